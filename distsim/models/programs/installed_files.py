"""Find and watch the files of a command line that are used where they are, and not in a call's folder.

These are executables and the parts of installed software, which may need whatever lies around them. Each
machine has its own installed software. The user's own executable is sent to a worker that lacks it.
"""

import os
import shutil
import socket
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from distsim.errors import InputError
from distsim.models.programs import input_files

_SYSTEM_FOLDERS = (
    "/usr",
    "/bin",
    "/sbin",
    "/lib",
    "/opt",
    "/etc",
    "/nix",
    "/snap",
    "/Applications",
    "/Library",
)


class InstalledFile(NamedTuple):
    """A file that is used where it is, as the driver has it."""

    name: str  # the last part of its path
    content_hash: str  # empty for one that may be run but not read
    # The user's own file has its path as text, which is changed on a worker that got a copy. Installed
    # software has it in bytes, which are not changed.
    path: str | bytes
    is_on_path: bool = False  # whether the user gave only its name

    @classmethod
    def at(cls, path: Path, base: Path, is_on_path: bool = False) -> "InstalledFile":
        """Describe the file at this absolute path."""
        content_hash = input_files.hash_of(path) if os.access(path, os.R_OK) else ""
        location = os.fsencode(path) if is_on_path or is_installed(path, base) else str(path)
        return cls(path.name, content_hash, location, is_on_path)


def is_installed(path: Path, base: Path) -> bool:
    """Return whether a file belongs to installed software. The user's ``base`` may be in /opt too."""
    if needs_its_surroundings(path):
        return True
    if path.is_relative_to(base) and len(base.parts) > 2 and str(base) not in os.get_exec_path():
        return False
    is_on_path = str(path.parent) in os.get_exec_path()
    return is_on_path or any(map(path.is_relative_to, (*_SYSTEM_FOLDERS, sys.base_prefix)))


def needs_its_surroundings(path: Path) -> bool:
    """Return whether a file is a program of a virtual environment, which a copy would lose."""
    marks = (path.parent.parent / mark for mark in ("pyvenv.cfg", "conda-meta"))
    return path.parent.name in ("bin", "Scripts") and any(map(os.path.exists, marks))


def stays_in_place(path: Path, base: Path) -> bool:
    """Return whether a file that the command line names by an absolute path is used where it is."""
    is_executable = os.access(path, os.X_OK) if os.name == "posix" else bool(shutil.which(path))
    return is_executable or is_installed(path, base)


class LocalInstallation:
    """This machine's versions of some files. ``search_path`` is the command's own PATH, if it sets one."""

    def __init__(self, files: Iterable[InstalledFile], search_path: str | None) -> None:
        self.paths = {file: _locate(file, search_path) for file in files}
        self.notes: set[str] = set()  # warnings for the result
        self._stamps = {file: input_files.stamp_of(path) for file, path in self.paths.items()}
        for file, path in self.paths.items():
            if not file.content_hash or input_files.hash_of(path) == file.content_hash:
                continue
            if isinstance(file.path, str):
                raise _changed_error(file)
            self.notes.add(
                f"{file.name} on a worker differs from the one where the run began, so the result may mix "
                "two versions of it. Install the same one on every node."
            )

    def check(self) -> None:
        """Raise InputError if one of the files has changed. Its times alone may, as after a `touch`."""
        for file, path in self.paths.items():
            if (stamp := input_files.stamp_of(path)) != self._stamps[file]:
                if not (stamp and input_files.hash_of(path) == file.content_hash):
                    raise _changed_error(file)
                self._stamps[file] = stamp


def _locate(file: InstalledFile, search_path: str | None) -> str:
    """Return where this machine has a file."""
    path: str | None = os.fsdecode(file.path)
    if not os.path.isfile(file.path):
        path = shutil.which(file.name, path=search_path) if isinstance(file.path, bytes) else None
    if path is None:
        raise InputError(
            f"{file.name} is missing on {socket.gethostname()}. Install it on every node, in a folder that "
            "is on the PATH of Ray's workers."
        )
    return os.path.abspath(path)


def _changed_error(file: InstalledFile) -> InputError:
    """Return the error for an executable that has been replaced during the run."""
    return InputError(
        f"{file.name} has changed since the run began, so the run would mix two programs. Leave it alone "
        "during a run, or name it by a relative path, in which case the run uses a copy."
    )
