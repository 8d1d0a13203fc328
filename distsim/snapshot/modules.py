"""Which modules are the user's own, and where another process would find them."""

import functools
import os
import site
import sys
import sysconfig
from functools import cache, reduce
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

Namespace = dict[str, Any]  # the globals of a module, a script, a notebook or an `exec`


@cache
def _installed() -> tuple[str, ...]:
    places = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib", "scripts")]
    places += [*site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parents[1])]
    # Windows keeps the standard library's extensions apart. Homebrew's Python is named through a link.
    places += [os.path.join(sys.base_exec_prefix, "DLLs"), os.path.dirname(functools.__file__)]
    return tuple(os.path.normcase(place) + os.sep for place in places)


def is_users_path(path: Any) -> bool:
    if not isinstance(path, str) or os.path.normcase(path).startswith(_installed()):
        return False
    real = os.path.isabs(path) or os.path.isfile(path)
    return real and "site-packages" not in path and "dist-packages" not in path


def users_file(module: Any) -> Path | None:
    """The module's file, if it is the user's own rather than an installed package's."""
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    return Path(str(file)).absolute() if is_users_path(file) else None


def is_users(module: Any) -> bool:
    """Whether it is Python code of the user's. All the rest is a library, which workers import."""
    if not isinstance(module, ModuleType):
        return False
    namespace = vars(module)
    if namespace.get("__name__") == "__main__" or module_of(namespace) is None:
        return True
    if is_users_path(file := namespace.get("__file__")):
        return not str(file).endswith(tuple(EXTENSION_SUFFIXES))
    return "__path__" in namespace and any(map(is_users_path, namespace["__path__"]))


def would_be_users(name: str) -> bool:
    """The same for a top-level module that may not be loaded yet."""
    if name in sys.modules:
        return is_users(sys.modules[name])
    spec = find_spec(name)
    return spec is not None and any(
        map(is_users_path, [spec.origin, *(spec.submodule_search_locations or ())])
    )


def module_of(namespace: Namespace) -> ModuleType | None:
    module = sys.modules.get(str(namespace.get("__name__")))
    return module if getattr(module, "__dict__", None) is namespace else None


def is_library(module: Any) -> bool:
    return isinstance(module, ModuleType) and not is_users(module)


def is_librarys(namespace: Namespace) -> bool:
    return is_library(module_of(namespace))


def lookup(module: Any, qualname: str) -> Any:
    try:
        return reduce(getattr, qualname.split("."), module)
    except Exception:  # a module's own __getattr__ may raise anything
        return None


def import_root(module: ModuleType | None) -> Path | None:
    """The folder from which a fresh process could import this module by its name."""
    if module is None or (file := users_file(module)) is None or module.__name__ == "__main__":
        return None
    if getattr(module.__spec__, "_initializing", False):
        return None  # it is in the middle of calling distsim, as a script would be
    place = file.parent if file.stem == "__init__" else file.with_name(file.name.split(".")[0])
    parts = tuple(module.__name__.split("."))
    if place.parts[-len(parts) :] != parts:
        return None
    root = place.parents[len(parts) - 1]
    if len(parts) > 1 and not (root / parts[0] / "__init__.py").exists():
        # A plain folder loses to any installed package of its name, as tests/ often does.
        rival = PathFinder.find_spec(parts[0])
        return None if rival and rival.origin else root
    return root


def title(namespace: Namespace) -> str:
    """What a message calls the place where these globals live."""
    file = namespace.get("__file__")
    if not isinstance(file, str):
        return "the script or notebook"
    return "/".join(Path(file).parts[-2:]) if file.endswith("__init__.py") else Path(file).name
