"""Give each call of a Python model a private folder, which is the option ``workdir="private"``.

The folder holds the files that the model names, as a program's does. The current folder belongs to the whole
process, so such calls take turns, and a run makes them on worker processes unless it has just one worker.
"""

import os
import threading
from collections.abc import Callable, Iterable
from contextlib import chdir
from itertools import islice
from pathlib import Path
from typing import TypeVar

from distsim.models import guard
from distsim.models.programs import input_files, watchdog, workspace
from distsim.models.programs.input_files import FileSet
from distsim.snapshot import data_files
from distsim.snapshot.graph import ReachableSet

T = TypeVar("T")

# A folder whose name the model mentions is included if it has no more files than this. The word may mean
# something else, so a large folder is not worth the time that it would add to each call.
_MAX_FILES_OF_NAMED_FOLDER = 1000
_current_folder_lock = threading.RLock()


def files_named_by_model(strings: Iterable[str], reachable: ReachableSet) -> FileSet:
    """Return the files and folders that a model's strings lead to from the current folder."""
    base = Path.cwd()
    sources: dict[str, Path] = {}
    for name, path in data_files.find_named_paths(strings, reachable):
        is_relative = path == Path(os.path.normpath(base / name)) and not os.path.isabs(name)
        if is_relative and name.strip("./") and not input_files.holds_no_input(path):
            contents = dict(islice(input_files.walk(name, path), _MAX_FILES_OF_NAMED_FOLDER + 2))
            sources |= contents if len(contents) <= _MAX_FILES_OF_NAMED_FOLDER + 1 else {}
    return input_files.read({name: path for name, path in sources.items() if os.access(path, os.R_OK)}, base)


def in_private_folders(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a model's function so that each call has a folder of its own, if the run asks for that."""
    space = workspace.current.get()
    if space is None or space.settings.python_files is None:
        return function
    files = space.settings.python_files

    def call(*args: object, **kwargs: object) -> T:
        folder = space.new_folder(files)
        try:
            try:
                with _current_folder_lock, chdir(folder.working):
                    value = function(*args, **kwargs)
            except (Exception, SystemExit, guard.TimedOut) as error:
                error.add_note(space.keep(folder, {}))
                raise
            finally:
                if folder.copies:
                    folder.copies.check()
            space.release(folder, {})
            return value
        finally:
            watchdog.remove_folder(folder.root)

    return call
