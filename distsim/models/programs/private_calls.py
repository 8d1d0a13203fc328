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

from distsim.errors import InputError
from distsim.models import guard
from distsim.models.programs import input_files, watchdog, workspace
from distsim.models.programs.input_files import FileSet
from distsim.snapshot import data_files
from distsim.snapshot.graph import ReachableSet

T = TypeVar("T")

_current_folder_lock = threading.RLock()


def files_named_by_model(strings: Iterable[str], reachable: ReachableSet) -> FileSet:
    """Return the files and folders that a model's strings lead to from the current folder."""
    base = Path.cwd()
    sources: dict[str, Path] = {}
    for name, path in data_files.find_named_paths(strings, reachable):
        is_relative = path == Path(os.path.normpath(base / name)) and not os.path.isabs(name)
        if is_relative and name.strip("./") and not input_files.holds_no_input(path):
            sources |= islice(input_files.walk(name, path), input_files.MAX_FILES + 1)
        if len(sources) > input_files.MAX_FILES:
            raise InputError(
                f"The model names {name}, so each call's private folder would need more than "
                f"{input_files.MAX_FILES:,} files. Let the model use an absolute path for that folder."
            )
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
            space.note_rewritten_files(folder)
            space.release(folder, {})
            return value
        finally:
            watchdog.remove_folder(folder.root)

    return call
