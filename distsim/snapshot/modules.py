"""Tell the user's own modules from libraries, and find where another process could import them.

The difference decides how code reaches a worker. A library (the standard library, an installed package, an
extension module or distsim itself) is imported there by name. The user's code is sent as it is in memory.
"""

import functools
import os
import site
import sys
import sysconfig
from contextvars import ContextVar
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any, TypeGuard

Namespace = dict[str, Any]  # the globals of a module, a script, a notebook or an `exec`

# A stored run may have a fingerprint in which distsim counts as the user's. A resume sets this to compare it.
distsim_is_user_module = ContextVar("distsim is a user module", default=False)


@functools.cache
def _installed() -> tuple[str, ...]:
    """Return the folders that hold libraries, each with a separator at its end."""
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib", "scripts")]
    folders += [*site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parents[1])]
    # Windows keeps the standard library's extensions apart. Homebrew's Python is named through a link.
    folders += [os.path.join(sys.base_exec_prefix, "DLLs"), os.path.dirname(functools.__file__)]
    return tuple(os.path.normcase(folder) + os.sep for folder in folders)


def is_user_path(path: object) -> TypeGuard[str]:
    """Return whether this is the path of a file or folder outside every library."""
    if not isinstance(path, str) or os.path.normcase(path).startswith(_installed()):
        return False
    is_real_path = os.path.isabs(path) or os.path.isfile(path)  # unlike "<stdin>"
    return is_real_path and "site-packages" not in path and "dist-packages" not in path


def user_module_file(module: object) -> Path | None:
    """Return the module's file, or None if it has none or belongs to a library."""
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    return Path(file).absolute() if is_user_path(file) else None


def is_user_module(module: object) -> bool:
    """Return whether this is a module of Python code that the user wrote."""
    if not isinstance(module, ModuleType):
        return False
    namespace = vars(module)
    if namespace.get("__name__") == "__main__" or module_of(namespace) is None:
        return True  # a script, or a module that is not in sys.modules and so cannot be imported
    if namespace.get("__name__") == "distsim":  # its folder may lie anywhere, as in an editable install
        return distsim_is_user_module.get()
    file = namespace.get("__file__")
    if is_user_path(file):
        return not file.endswith(tuple(EXTENSION_SUFFIXES))
    return "__path__" in namespace and any(map(is_user_path, namespace["__path__"]))


def is_user_module_name(name: str) -> bool:
    """Return whether the top-level module of this name is the user's, without importing it."""
    if name in sys.modules:
        return is_user_module(sys.modules[name])
    spec = find_spec(name)
    if spec is None:
        return False
    return any(map(is_user_path, [spec.origin, *(spec.submodule_search_locations or ())]))


def module_of(namespace: Namespace) -> ModuleType | None:
    """Return the module in ``sys.modules`` whose globals these are, or None if there is none."""
    module = sys.modules.get(str(namespace.get("__name__")))
    return module if getattr(module, "__dict__", None) is namespace else None


def is_library_module(module: object) -> TypeGuard[ModuleType]:
    """Return whether this is a module that a worker imports for itself."""
    return isinstance(module, ModuleType) and not is_user_module(module)


def is_library_namespace(namespace: Namespace) -> bool:
    """Return whether these are the globals of a library module."""
    return is_library_module(module_of(namespace))


def lookup(module: ModuleType | None, qualname: str) -> object:
    """Return the object that has this dotted name in the module, or None if there is none."""
    try:
        return functools.reduce(getattr, qualname.split("."), module)
    except Exception:  # a module's own __getattr__ may raise anything
        return None


def import_root(module: ModuleType | None) -> Path | None:
    """Return the folder from which a fresh process could import this user module by name, or None."""
    file = user_module_file(module)
    if module is None or file is None or module.__name__ == "__main__":
        return None
    if getattr(module.__spec__, "_initializing", False):
        return None  # it is calling distsim while being imported, as a script would
    location = file.parent if file.stem == "__init__" else file.with_name(file.name.split(".")[0])
    parts = tuple(module.__name__.split("."))
    if location.parts[-len(parts) :] != parts:
        return None
    root = location.parents[len(parts) - 1]
    if len(parts) > 1 and not (root / parts[0] / "__init__.py").exists():
        # A folder with no __init__.py is shadowed by any installed package of its name, as tests/ often is.
        shadowing = PathFinder.find_spec(parts[0])
        if shadowing and shadowing.origin:
            return None
    return root


def namespace_label(namespace: Namespace) -> str:
    """Return the name by which messages refer to the file that these globals belong to."""
    file = namespace.get("__file__")
    if not isinstance(file, str):
        return "the script or notebook"
    return "/".join(Path(file).parts[-2:]) if file.endswith("__init__.py") else Path(file).name
