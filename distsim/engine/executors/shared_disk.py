"""Check that a node of a Slurm job sees the same files as the driver, which therefore sends it none.

A path such as /tmp/model.py may exist on both machines and be two different files. A file of a shared file
system has the same inode number on every node. Any other file must have the same contents.
"""

import os
from collections.abc import Iterable
from contextlib import suppress

from distsim.models.programs.input_files import hash_of

# By path: None for a folder, and for a file its inode number, its size and the hash of its contents.
Expectations = dict[str, tuple[int, int, str | None] | None]

_MAX_HASHED_BYTES = 64 * 2**20  # a larger file is compared by its size, so that no start waits for it
_OF_THE_MACHINE = ("/etc/", "/proc/", "/sys/", "/dev/", "/run/")  # each node rightly has its own


def expectations(paths: Iterable[str]) -> Expectations:
    """Return what a node must find at these paths. This runs in the driver."""
    expected: Expectations = {}
    for path in paths:
        with suppress(OSError):  # deleted since it was found
            if os.path.isdir(path):
                expected[path] = None
            elif not path.startswith(_OF_THE_MACHINE):
                status = os.stat(path)
                content_hash = hash_of(path) if status.st_size <= _MAX_HASHED_BYTES else None
                expected[path] = status.st_ino, status.st_size, content_hash
    return expected


def first_difference(expected: Expectations) -> str | None:
    """Return a clause that says how this node's files differ from the driver's, or None if they do not."""
    for path, file in expected.items():
        try:
            status = os.stat(path)
            if file is None or status.st_ino == file[0]:
                continue
            _, size, content_hash = file
            if status.st_size != size or (content_hash and hash_of(path) != content_hash):
                return f"has another version of {path}"
        except OSError:
            return f"cannot see {'the folder' if file is None else 'the file'} {path}"
    return None
