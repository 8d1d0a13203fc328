"""Load a user's function from a reference in text: ``FILE.py:FUNCTION`` or ``package.module:function``.

Job files and the command line name models in this way. A file or a module is looked for in ``folder``, which
is the job's. ``key`` is the option that held the reference, for messages.
"""

import importlib
import importlib.util
import re
import sys
import traceback
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import TypeGuard

from distsim._types import UserFunction
from distsim.errors import InputError
from distsim.inputs import checks, text_files

_MAX_YIELDED = 10**6  # more than any caller accepts; it only stops a generator that never ends
_REFERENCE = re.compile(r"(.+\.py|[\w.]+):([\w.]+)")


def is_reference(value: object) -> TypeGuard[str]:
    """Return whether the value is text in the form of a reference."""
    return isinstance(value, str) and bool(_REFERENCE.fullmatch(value))


def file_of(reference: str) -> str | None:
    """Return the file that a reference names, or None if it names a module."""
    location = reference.rpartition(":")[0]
    return location if location.endswith(".py") else None


def load_function(reference: object, folder: Path, key: str) -> UserFunction:
    """Import and return the function that a reference names. Its name may have dots, as ``Class.method``."""
    if not is_reference(reference):
        raise InputError(f'{key} must be "FILE.py:FUNCTION" or "package.module:function", not {reference!r}.')
    location, _, name = reference.rpartition(":")
    target: object
    try:
        if file_of(reference):
            target = _import_file(text_files.require_file(folder / location).resolve())
        else:
            _add_to_path(folder.resolve())
            target = importlib.import_module(location)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        failure = InputError(f"{location} could not be loaded:\n{_user_traceback(error)}")
        if isinstance(error, ModuleNotFoundError):
            failure = InputError(
                f"Loading {location} needs the module {error.name!r}. Install it, or check its name."
            )
        failure._may_depend_on_machine = not isinstance(error, SyntaxError)
        raise failure from None
    for part in name.split("."):
        if not hasattr(target, part):
            functions = [k for k, v in vars(target).items() if callable(v) and not k.startswith("_")]
            raise InputError(f"{location} has no function {name!r}. {checks.choices_hint(part, functions)}")
        target = getattr(target, part)
    return checks.function(reference, target)


def load_and_call(reference: str, folder: Path, key: str) -> object:
    """Call the function without arguments, and return its result, or a list of what it yields."""
    function = load_function(reference, folder, key)
    try:
        result = function()
        if isinstance(result, Iterator):
            result = list(islice(result, _MAX_YIELDED))
    except (Exception, SystemExit) as error:
        raise InputError(f"{reference} was called for {key}, and failed:\n{_user_traceback(error)}") from None
    if result is None:
        raise InputError(f"{reference} was called for {key}, and returned None. Let it return or yield them.")
    return result


def _user_traceback(error: BaseException) -> str:
    """Format an error's traceback without the frames of the import machinery and of this module."""
    report = traceback.TracebackException.from_exception(error)
    frames = [f for f in report.stack if "importlib" not in f.filename and f.filename != __file__]
    report.stack = traceback.StackSummary.from_list(frames)
    return "".join(report.format()).rstrip()


def _add_to_path(folder: Path, last: bool = False) -> None:
    """Add a folder to ``sys.path``, before the installed packages unless it is to be ``last``.

    It always comes after the standard library, so that a user's file such as queue.py does not hide that.
    """
    if str(folder) in sys.path:
        return
    installed = [k for k, entry in enumerate(sys.path) if entry.endswith("-packages")]
    position = installed[0] if installed and not last else len(sys.path)
    sys.path.insert(position, str(folder))


def _import_file(file: Path) -> ModuleType:
    """Import a file, as a part of its package if it lies in one.

    It gets its own name if that is free, so that the files beside it and Ray's workers import the same
    module. Otherwise it gets an alias.
    """
    root, parts = file.parent, [file.stem]
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        parts.insert(0, root.name)
        root = root.parent
    name = ".".join(parts)
    if _is_imported_as(name, file):
        return sys.modules[name]
    is_name_free = "." not in file.stem and parts[0] != "__main__" and not _is_name_taken(parts[0], root)
    _add_to_path(root, last=not is_name_free)
    _add_to_path(file.parent, last=True)
    importlib.invalidate_caches()
    if is_name_free:
        return importlib.import_module(name)
    alias = "_job_" + re.sub(r"\W", "_", name)
    if not _is_imported_as(alias, file):
        spec = importlib.util.spec_from_file_location(alias, file)
        assert spec is not None and spec.loader is not None
        sys.modules[alias] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[alias])
    return sys.modules[alias]


def _is_imported_as(name: str, file: Path) -> bool:
    """Return whether the module of this name has been imported, and came from this file."""
    return getattr(sys.modules.get(name), "__file__", None) == str(file)


def _is_name_taken(name: str, root: Path) -> bool:
    """Return whether importing this top-level name would give a module or package from outside ``root``."""
    spec = importlib.util.find_spec(name)
    if spec is None or spec.origin is None:
        return name in sys.modules
    return root not in Path(spec.origin).resolve().parents[:2]
