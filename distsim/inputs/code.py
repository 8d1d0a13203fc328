"""Functions named as text: ``FILE.py:FUNCTION`` or ``package.module:function``."""

import importlib
import importlib.util
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any

from distsim.errors import InputError
from distsim.inputs import checks, text

_MOST_YIELDED = 10**6  # more than any reader takes, in case it never ends
_REFERENCE = re.compile(r"(.+\.py|[\w.]+):([\w.]+)")


def is_reference(value: Any) -> bool:
    return isinstance(value, str) and bool(_REFERENCE.fullmatch(value))


def file_of(reference: str) -> str | None:
    place = reference.rpartition(":")[0]
    return place if place.endswith(".py") else None


def function(reference: Any, folder: Path, key: str) -> Callable[..., Any]:
    if not is_reference(reference):
        raise InputError(f'{key} must be "FILE.py:FUNCTION" or "package.module:function", not {reference!r}.')
    place, _, name = reference.rpartition(":")
    try:
        if file_of(reference):
            found: Any = _from_file(text.existing(folder / place).resolve())
        else:
            _add_to_path(folder.resolve())
            found = importlib.import_module(place)
    except InputError:
        raise
    except ModuleNotFoundError as error:
        raise InputError(
            f"Loading {place} needs the module {error.name!r}. Install it, or check its name."
        ) from None
    except (Exception, SystemExit) as error:
        raise InputError(f"{place} could not be loaded:\n{_own_traceback(error)}") from None
    for part in name.split("."):
        if not hasattr(found, part):
            own = [k for k, v in vars(found).items() if callable(v) and not k.startswith("_")]
            raise InputError(f"{place} has no function {name!r}. {checks.hint(part, own)}")
        found = getattr(found, part)
    checks.function(reference, found)
    return found  # type: ignore[no-any-return]


def called(reference: str, folder: Path, key: str) -> Any:
    """What the function returns when it is given nothing; or as a list, what it yields."""
    found = function(reference, folder, key)
    try:
        made = found()
        made = list(islice(made, _MOST_YIELDED)) if isinstance(made, Iterator) else made
    except (Exception, SystemExit) as error:
        raise InputError(f"{reference} was called for {key}, and failed:\n{_own_traceback(error)}") from None
    if made is None:
        raise InputError(f"{reference} was called for {key}, and returned None. Let it return or yield them.")
    return made


def _own_traceback(error: BaseException) -> str:
    report = traceback.TracebackException.from_exception(error)
    own = [f for f in report.stack if "importlib" not in f.filename and f.filename != __file__]
    report.stack = traceback.StackSummary.from_list(own)
    return "".join(report.format()).rstrip()


def _add_to_path(folder: Path, last: bool = False) -> None:
    """After the standard library, so that a file such as queue.py does not hide it."""
    if str(folder) not in sys.path:
        installed = (k for k, place in enumerate(sys.path) if place.endswith("-packages") and not last)
        sys.path.insert(next(installed, len(sys.path)), str(folder))


def _from_file(file: Path) -> ModuleType:
    """Under its own name if that is free, so that its siblings and Ray's workers get the same module."""
    root, parts = file.parent, [file.stem]
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        root, parts = root.parent, [root.name, *parts]
    name = ".".join(parts)
    if getattr(sys.modules.get(name), "__file__", None) == str(file):
        return sys.modules[name]
    free = "." not in file.stem and parts[0] != "__main__" and not _taken(parts[0], root)
    _add_to_path(root, last=not free)
    _add_to_path(file.parent, last=True)
    importlib.invalidate_caches()
    if free:
        return importlib.import_module(name)
    alias = "_job_" + re.sub(r"\W", "_", name)
    if getattr(sys.modules.get(alias), "__file__", None) != str(file):
        spec = importlib.util.spec_from_file_location(alias, file)
        assert spec is not None and spec.loader is not None
        sys.modules[alias] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[alias])
    return sys.modules[alias]


def _taken(name: str, root: Path) -> bool:
    spec = importlib.util.find_spec(name)
    if spec is None or spec.origin is None:
        return name in sys.modules
    return root not in Path(spec.origin).resolve().parents[:2]
