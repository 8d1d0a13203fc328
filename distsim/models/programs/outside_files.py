"""Find the files that a program seems to read by absolute paths, and so from outside its private folder.

They are neither copied nor sent, but a resume compares them, as it does a Python model's data files. One that
changes during the run is taken for a log.
"""

import glob
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from distsim.models.programs import input_files, installed_files
from distsim.snapshot import data_files

# A folder or a pattern with more than this is taken for a shared data set, which is too slow to hash.
_MAX_FILES, _MAX_BYTES = 2000, 2**30
_ABSOLUTE_PATH = re.compile(r"(?:-\w+)?(/.+)")  # it may follow an option directly, as in -f/data/x.csv
_PLACEHOLDER = re.compile(r"\{[^{}]*\}")


def find(words: Iterable[str], scripts: Iterable[Path], base: Path) -> list[Path]:
    """Return the user's files that the command line, or a script among its files, names by absolute paths."""
    patterns = [_PLACEHOLDER.sub("*", word) for word in words]
    files = []
    for path in _absolute_paths(part for word in patterns for part in (word, *data_files.words_in(word))):
        files += _within_limits(path, base)
    own_scripts = [*scripts, *files]
    for path in _absolute_paths(
        word for script in own_scripts for word in data_files.words_of_script(script)
    ):
        if os.path.isfile(path) and not installed_files.is_installed(Path(path), base):
            files.append(Path(path))
    return sorted(set(files))


def _absolute_paths(words: Iterable[str]) -> Iterator[str]:
    """Yield each distinct absolute path among the words."""
    for match in filter(None, map(_ABSOLUTE_PATH.fullmatch, dict.fromkeys(words))):
        if not match[1].startswith(data_files.NO_FILES):
            yield match[1]


def _within_limits(pattern: str, base: Path) -> list[Path]:
    """Return the files that a path, a folder or a pattern means, or none if they are too many."""
    shared_folders = (Path("/"), Path("/tmp"), Path(tempfile.gettempdir()), Path.home(), base)
    fixed_folder = Path(pattern.partition("*")[0])
    if fixed_folder in shared_folders or installed_files.is_installed(fixed_folder, base):
        return []
    matches = map(Path, [pattern] if os.path.exists(pattern) else glob.iglob(pattern))
    contents = list(
        islice((path for match in matches for _, path in input_files.walk("", match)), _MAX_FILES + 1)
    )
    files = [path for path in contents if path.is_file()]
    is_small = len(contents) <= _MAX_FILES and sum(path.stat().st_size for path in files) <= _MAX_BYTES
    return files if is_small else []
