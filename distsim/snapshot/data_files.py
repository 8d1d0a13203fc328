"""Find the data files that a model may read, so that they can be sent to a cluster and checked at a resume.

Each string or path in the model's code or values may name a file, either alone or joined to others, as in
``ROOT / "data" / "beds.csv"``. So the search starts from the working folder and the folders of the user's
code, and joins on those strings level by level, as long as the result exists on disk.

In a model that starts programs, a string may be a whole command line. So each of its words counts too, and so
do the words in the scripts that are found.
"""

import os
import re
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType

from distsim.snapshot import bytecode
from distsim.snapshot.digest import relative_path
from distsim.snapshot.graph import ReachableSet

# A file's or folder's relative name, which stays the same if the project is moved, and its absolute path.
_NamedPath = tuple[str, Path]

# These limits are judgements. Each trades the time of the search against the chance of missing a file.
_MAX_PATH_LENGTH = 1000  # in characters
_MAX_JOINED_STRINGS = 4  # enough for ROOT / "data" / scenario / "beds.csv"
_MAX_FOLDERS_PER_LEVEL = 20_000  # two for each scenario of the largest sweep
_MAX_PARENT_LEVELS = 3  # how far above its own __file__ code may go
_MAX_SCRIPT_BYTES = 2**20  # a larger file is no script that a person wrote

_PROGRAM_STARTERS = frozenset({"subprocess", "Popen", "check_output", "check_call", "popen"})
_STARTING_FUNCTIONS = (subprocess, subprocess.run, subprocess.call, subprocess.getoutput, os.system)
_SCRIPT_SUFFIX = re.compile(r"\.(sh|bash|bat|ps1|r|py|jl|m|pl|rb|js|do|awk)", re.IGNORECASE)
NO_FILES = ("/dev/", "/proc/", "/sys/")  # what lies there differs for each process, as /dev/stdout does
_COMMENT = re.compile(r"(^|\s)#.*")
_WORD = re.compile(r"""[^\s=,;:'"`()<>|&@\0]{1,255}""")


def starts_programs(reachable: ReachableSet) -> bool:
    """Return whether a model's code may start other programs."""
    # A function that was imported by name, as `run` or `system`, shows only as the value of a variable.
    values = (variable.value for variable in reachable.variables)
    if any(value is starter for value in values for starter in _STARTING_FUNCTIONS):
        return True
    if _PROGRAM_STARTERS.isdisjoint(reachable.names) and "system" not in reachable.names:
        return False
    return any(code_starts_programs(function.__code__) for function in reachable.functions())


def code_starts_programs(code: CodeType) -> bool:
    """Return whether this code may start a program. Many models have a "system" of their own."""
    usage = bytecode.usage(code)
    imports_os = any(statement.module == "os" for statement in usage.imports)
    calls_system = ("os", "system") in usage.reads or (imports_os and "system" in usage.names)
    return calls_system or not _PROGRAM_STARTERS.isdisjoint(usage.names)


def words_in(text: str) -> list[str]:
    """Return the parts of a command line or a script that could each be a path."""
    return [word for word in _WORD.findall(text) if not word.startswith(NO_FILES)]


def find_named_files(strings: Iterable[str], reachable: ReachableSet) -> list[_NamedPath]:
    """Return the name and path of each file that these strings, or the code's string literals, lead to.

    A name is relative to the working folder if the file was found from there, and otherwise to the model's
    folder. The user's source files are left out.
    """
    return [(name, path) for name, path in find_named_paths(strings, reachable) if os.path.isfile(path)]


def find_named_paths(strings: Iterable[str], reachable: ReachableSet) -> list[_NamedPath]:
    """Return the files of ``find_named_files``, and the folders that the strings lead to."""
    texts = {*strings, *reachable.strings}
    paths = _search(texts, reachable)
    if not starts_programs(reachable):
        return paths
    docstrings = {getattr(definition, "__doc__", None) for definition in reachable.functions()}
    texts |= {word for text in texts - docstrings for word in words_in(text)}
    read_scripts: set[Path] = set()
    while True:
        # A folder counts only if a whole string names it, since any word of a message might.
        paths = sorted({*paths, *(item for item in _search(texts, reachable) if os.path.isfile(item[1]))})
        new_files = {path for _, path in paths} - read_scripts
        words = {word for path in new_files for word in words_of_script(path)}
        if words <= texts:
            return paths
        texts |= words
        read_scripts |= new_files


def words_of_script(path: Path) -> list[str]:
    """Return the words outside the comments of a script, or none if the file is no script."""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(2)
        if start == b"#!" or _SCRIPT_SUFFIX.fullmatch(path.suffix):
            text = (start + file.read(_MAX_SCRIPT_BYTES)).decode(errors="replace")
            return words_in(_COMMENT.sub("", text))
    return []


def _search(strings: Iterable[str], reachable: ReachableSet) -> list[_NamedPath]:
    """Return the files and folders that whole strings lead to, alone or joined."""
    candidates = set(filter(_could_be_path, strings))
    home = model_folder(reachable)
    paths: list[_NamedPath] = []
    by_first_component: dict[str, list[str]] = {}
    for text in candidates:
        if os.path.isabs(text):
            paths.append((relative_path(text, home), Path(text)))
        else:
            first_component = text.replace(os.sep, "/").partition("/")[0]
            by_first_component.setdefault(first_component, []).append(text)

    folders = [("", Path.cwd())]
    folders += [(relative_path(str(folder), home), folder) for folder in _code_folders(reachable)]
    folders += [(name, path) for name, path in paths if os.path.isdir(path)]
    seen = {(os.path.normpath(name), path) for name, path in folders}
    for _ in range(_MAX_JOINED_STRINGS):
        searched = sorted(folders)[:_MAX_FOLDERS_PER_LEVEL]
        new_paths = {path for folder in searched for path in _join_strings(folder, by_first_component)} - seen
        seen |= new_paths
        paths += new_paths
        folders = [(name, path) for name, path in new_paths if os.path.isdir(path)]

    source_files = {Path(str(namespace.get("__file__"))).absolute() for namespace in reachable.namespaces()}
    existing = {(name, path) for name, path in paths if os.path.isfile(path) or os.path.isdir(path)}
    return sorted((name, path) for name, path in existing if path not in source_files)


def model_folder(reachable: ReachableSet) -> Path:
    """Return the folder of the model's source file, or the working folder if it has no file."""
    return next(iter(reachable.folders()), Path.cwd())


def _could_be_path(text: str) -> bool:
    """Return whether a string is worth looking for on disk. Separators alone are not."""
    return bool(text.strip("/\\")) and len(text) < _MAX_PATH_LENGTH and "\0" not in text and "\n" not in text


def _code_folders(reachable: ReachableSet) -> list[Path]:
    """Return the folders of the user's code and, if the code uses ``__file__``, the nearest ones above."""
    folders = reachable.folders()
    if "__file__" in reachable.names:
        folders += [parent for folder in folders for parent in folder.parents[:_MAX_PARENT_LEVELS]]
    return folders


def _join_strings(folder: _NamedPath, by_first_component: dict[str, list[str]]) -> Iterator[_NamedPath]:
    """Yield the folder joined to each string whose first component exists in it."""
    name, path = folder
    try:
        entries = {*os.listdir(path), os.curdir, os.pardir}
    except OSError:
        return
    for component in entries & by_first_component.keys():
        for text in by_first_component[component]:
            yield Path(os.path.normpath(Path(name, text))).as_posix(), Path(os.path.normpath(path / text))
