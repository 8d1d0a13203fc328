"""Check that a node of a Slurm job sees the same files as the driver, which therefore sends it none.

A path such as /tmp/model.py may exist on both machines and be two different files, so the contents are
compared. A file that changes meanwhile on the driver's side too, such as a log, is excused.
"""

import os
from collections.abc import Iterable
from contextlib import suppress

from distsim.models.programs.input_files import hash_of

FOLDER, MISSING = "folder", "missing"  # the descriptions of what is not a file
_MAX_HASHED_BYTES = 64 * 2**20  # a larger file is compared by its size, so that no start waits for it
_OF_THE_MACHINE = ("/etc/", "/proc/", "/sys/", "/dev/", "/run/")  # each node rightly has its own


def describe(path: str) -> str:
    """Return a short text that is the same on two machines if they have the same at this path."""
    with suppress(OSError):
        if os.path.isdir(path):
            return FOLDER
        size = os.path.getsize(path)
        return hash_of(path) if size <= _MAX_HASHED_BYTES else str(size)
    return MISSING


def expectations(paths: Iterable[str]) -> list[tuple[str, str]]:
    """Return each path that a node must see, with its description. This runs in the driver."""
    described = {path: describe(path) for path in paths if not path.startswith(_OF_THE_MACHINE)}
    return [(path, description) for path, description in described.items() if description != MISSING]


def explain(path: str, expected: str, on_node: str) -> str | None:
    """Return a clause on how a node differs, or None if the driver's own file has changed since."""
    if describe(path) != expected:
        return None
    if on_node != MISSING:
        return f"has another version of {path}"
    return f"cannot see the {'folder' if expected == FOLDER else 'file'} {path}"
