"""This module writes and reads the files that hold a run's slow calls until a checkpoint has counted them.

Each file has the calls that finished within a moment of one another. It is in the format of a checkpoint, so
it is written whole or not at all, has checksums, and holds no code. docs/checkpoints.md describes it.
"""

from collections.abc import Sequence
from typing import NamedTuple

from distsim._types import JsonObject
from distsim.engine.journal import CallId
from distsim.models.call_records import CallRecord
from distsim.store import FORMAT_VERSION, checkpoints


class CallFile(NamedTuple):
    """The contents of one file of calls."""

    header: JsonObject  # the run that made the calls, and the rules under which it did
    calls: Sequence[tuple[CallId, CallRecord]]


def dumps(file: CallFile) -> bytes:
    """Return the bytes of a file. Each list of output names is stored once, since a curve's may be long."""
    name_lists = list(dict.fromkeys(record.names for _, record in file.calls))
    calls = [
        {
            "scope": call.scope,
            "key": call.key.hex(),
            "names": name_lists.index(record.names),
            "data": record.data,
            "details": record.details,
            "failed": record.has_failed,
            "seconds": record.seconds,
        }
        for call, record in file.calls
    ]
    header = file.header | {"format_version": FORMAT_VERSION}
    return checkpoints.dumps(header, {"names": name_lists, "calls": calls})


def loads(data: bytes) -> CallFile:
    """Read a file, and raise one of ``checkpoints.DAMAGE_ERRORS`` unless all of it passes its checksums."""
    header, tree, _ = checkpoints.loads(data)
    if not isinstance(tree, dict):
        raise ValueError("The file holds no calls.")
    name_lists = [None if names is None else tuple(names) for names in tree["names"]]
    calls = [
        (
            CallId(call["scope"], bytes.fromhex(call["key"])),
            CallRecord(
                name_lists[call["names"]], call["data"], call["details"], call["failed"], call["seconds"]
            ),
        )
        for call in tree["calls"]
    ]
    return CallFile(header, calls)
