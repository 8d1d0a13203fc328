"""Give the calls on one machine a single read-only copy of each large input file.

Links to the user's own files would need no copy, but a program could then spoil those. Read-only permissions
do not bind an administrator, so the copies are also checked after every call.
"""

import json
import os
import shutil
from pathlib import Path

from distsim.errors import InputError
from distsim.models.programs import input_files
from distsim.models.programs.input_files import FileSet, InputFile
from distsim.models.programs.watchdog import remove_folder

_READ_AND_RUN = 0o555


class CallFolderError(InputError):
    """The error for a call's folder that cannot be trusted or made. It ends a run that skips failures too."""


class SharedCopies:
    """The copies of one set of files. The first process on the machine to need them makes them."""

    def __init__(self, folder: Path, files: FileSet) -> None:
        from filelock import FileLock  # it is slow to import, and most programs have no large file

        self.folder = folder / files.working_subfolder
        record = folder.with_suffix(".json")
        with FileLock(folder.with_suffix(".lock")):
            if not record.exists():
                remove_folder(folder)  # a process may have died half way
                unfinished = folder.with_suffix(".new")
                unfinished.write_text(json.dumps(self._make_copies(folder, files)))
                unfinished.rename(record)
        self._stamps = {name: tuple(stamp) for name, stamp in json.loads(record.read_text()).items()}

    def _make_copies(self, folder: Path, files: FileSet) -> dict[str, input_files.FileStamp | None]:
        """Copy the files, and return the stamps of the large ones and of their folders.

        The small files are there too, for an executable that looks for them beside its real path.
        """
        input_files.write(folder, files, links_to=None)
        for file in files.large_files:
            _copy(file, self.folder / file.name)
        names = [file.name for file in files.large_files]
        watched = dict.fromkeys([*names, *(os.path.dirname(name) or "." for name in names)])
        for name in watched:
            os.utime(self.folder / name, (0, 0))  # so that a write within the same tick of the clock shows
        return {name: input_files.stamp_of(self.folder / name) for name in watched}

    def check(self) -> None:
        """Raise InputError if a copy has changed. That ends the run, since other calls may have read it."""
        for name, stamp in self._stamps.items():
            if input_files.stamp_of(os.path.join(self.folder, name)) == stamp:
                continue
            if (self.folder / name).is_dir():
                raise CallFolderError(
                    "The program wrote beside the real path of one of its large files, in a folder that all "
                    "calls share. Let it write to its working folder. Your own files are unchanged."
                )
            raise CallFolderError(
                f"The program changed its input file {name}. Calls share the files that go beyond "
                f"{input_files.COPIED_BYTES >> 20} MB in all, so others may have read the change. Let it "
                "write to another name, or copy the file first. Your own file is unchanged."
            )


def _copy(file: InputFile, destination: Path) -> None:
    """Copy a large file, and check that it is still the one that the run began with."""
    assert file.source is not None
    if not os.path.isfile(file.source):
        raise CallFolderError(
            f"The file {file.source} is missing on this machine. It has been deleted since the run began, or "
            "is too large to be sent. Put it at the same path on every node."
        )
    shutil.copyfile(file.source, destination)
    destination.chmod(file.mode & _READ_AND_RUN | 0o400)
    is_untouched = input_files.stamp_of(file.source) == file.stamp
    if not is_untouched and input_files.hash_of(destination) != file.content_hash:
        raise CallFolderError(
            f"The file {file.name} has changed since the run began, or differs on this machine. Leave the "
            "program's files alone during a run, and keep them the same on every node."
        )
