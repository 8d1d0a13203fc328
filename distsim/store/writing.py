"""This module writes one run to its store, so that the run survives a crash at any moment.

The tables that grow during a run (the trace, the failures and the observations) are written as numbered
files, called parts. A checkpoint records how many parts it accounts for, and is written after them. A resume
deletes the parts beyond that number, since it will produce them again. The other tables are written whole at
the end.
"""

import os
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress

import pyarrow as pa

from distsim._types import JsonObject
from distsim.engine.schema import PlainData
from distsim.errors import InputError, StoreError, tell
from distsim.stats import Array
from distsim.store import FORMAT_VERSION, checkpoints, listing, schemas
from distsim.store.checkpoints import Checkpoint
from distsim.store.files import DamagedFileError, StoreFolder, describe_cause, to_parquet
from distsim.store.rows import Row
from distsim.store.run_files import CHECKPOINTS, RunFiles
from distsim.store.write_queue import QueuedWrite, WriteQueue

_RowsByTable = Mapping[str, Sequence[Row]]

# A run that has to wait for a remote store gives up once the outage has lasted this long. The second limit
# applies after a signal, when a cluster's scheduler may allow no more than half a minute in all.
MAX_OUTAGE_SECONDS, _MAX_OUTAGE_SECONDS_IF_HURRIED = 60.0, 10.0
MAX_BACKLOG_BYTES = 256 * 2**20  # trades the driver's memory against the outage that a run can work through
_BRIEF_WAIT_SECONDS = 0.2  # enough for a disk to finish its writes, and less than a task on Ray takes


def open_folder(out: object) -> StoreFolder:
    """Open a store for writing. Raise InputError now, rather than after the work, if it cannot be written."""
    folder = StoreFolder(out)
    probe = f"state/probe-{uuid.uuid4().hex}"
    try:
        folder.write(probe, b"", "state")
        folder.delete(probe)
    except (OSError, ValueError) as error:
        message = f"out={folder.label!r} cannot be written: {describe_cause(error)}. Choose another place."
        raise InputError(message) from None
    with suppress(DamagedFileError):  # a listing reports it
        listing.check_table_version(folder, folder.read_table("runs/schema.parquet"))
    return folder


class RunWriter:
    """The writer of one run. Its writes wait in a queue until ``start_writing`` or ``flush`` is called."""

    def __init__(self, folder: StoreFolder, run_id: str) -> None:
        self.folder = folder
        self.run_id = run_id
        self.parts = 0  # the number of parts so far, stored or queued
        self.has_begun = False
        self._queue = WriteQueue(RunFiles(folder.failing_fast(), run_id))
        self._is_resuming = False
        self._has_reported_outage = False
        self._damaged_checkpoints: list[int] = []
        # These three describe the latest checkpoint.
        self._checkpoint_number = 0
        self._checkpoint_bytes = b""
        self._last_checkpoint: QueuedWrite | None = None

    def take_over(self, notes: list[str]) -> Checkpoint | None:
        """Become the writer of a stored run, and return its newest intact checkpoint, or None if it has none.

        A warning about each damaged checkpoint is appended to ``notes``.
        """
        self._is_resuming = True
        self._queue.add(lambda files: files.lock.acquire(may_be_held=True))
        if not self.flush(lambda: False):
            raise StoreError(f"{self.describe_outage()}. Mend that, and run again with resume.")
        numbers = CHECKPOINTS.numbers(self.folder, self.run_id)
        self._checkpoint_number = max(numbers, default=0)
        for number in reversed(numbers):
            data = self.folder.read(CHECKPOINTS.name(self.run_id, number))
            try:
                checkpoint = checkpoints.loads(data or b"")
            except checkpoints.DAMAGE_ERRORS:
                notes.append(
                    f"Checkpoint {number} of {self.run_id} is damaged, so the run went on from the one "
                    "before."
                )
                self._damaged_checkpoints.append(number)
                continue
            listing.check_version(self.folder, checkpoint.header["format_version"])
            self.parts = checkpoint.header["parts"]
            self._queue.files.has_parts = self.parts > 0
            return checkpoint
        if numbers:
            raise InputError(
                f"Every checkpoint of {self.run_id} in {self.folder.label} is damaged, so it cannot be "
                "resumed. Its tables are untouched. Start a new run with the same seed to get the same "
                "answer."
            )
        return None

    def begin(self, runs: Sequence[Row], header: JsonObject | None) -> None:
        """List the run as unfinished, with these rows, and delete what its checkpoint does not account for.

        A new run first gets an empty checkpoint with this ``header``, so that any listed run can be resumed.
        """
        runs_table = to_parquet(schemas.table("runs", runs))
        self._queue.add(RunFiles.open)
        if header and not self._is_resuming:
            self.checkpoint(header, None)
        self._queue.add(lambda files: files.mark_unfinished(runs_table), len(runs_table))
        if self._is_resuming:
            parts = self.parts  # as it is now, and not when the write's turn comes
            self._queue.add(lambda files: files.roll_back(parts, self._damaged_checkpoints))
        self.has_begun = True

    def _queue_table(self, name: str, table: pa.Table) -> None:
        self.queue_file(name, to_parquet(table))

    def queue_file(self, name: str, data: bytes | pa.Buffer) -> None:
        self._queue.add(lambda files: files.write(name, data), len(data))

    def queue_deletion(self, name: str) -> None:
        self._queue.add(lambda files: files.delete(name))

    @property
    def has_stored_parts(self) -> bool:
        """Return whether any part has reached the store."""
        return self._queue.files.has_parts

    def append(self, tables: _RowsByTable, observations: Mapping[str, Sequence[Mapping[str, Array]]]) -> None:
        """Queue the next part, if there is anything in it. ``observations`` has the new chunks by run id."""
        if not any(tables.values()) and not any(observations.values()):
            return
        part = f"part-{self.parts:06}.parquet"
        for name, rows in tables.items():
            if rows:
                self._queue_table(f"{name}/{self.run_id}-{part}", schemas.table(name, rows))
        for run_id, chunks in observations.items():
            if chunks:
                self._queue_table(f"observations/{run_id}/{part}", schemas.observations_table(run_id, chunks))
        self.parts += 1

    def checkpoint(self, header: JsonObject, tree: PlainData) -> None:
        """Queue a checkpoint that accounts for all the parts so far. ``tree`` has the runners' states."""
        self._queue_checkpoint(header | {"parts": self.parts, "format_version": FORMAT_VERSION}, tree)

    def _queue_checkpoint(self, header: JsonObject, tree: PlainData) -> None:
        self._checkpoint_bytes = data = checkpoints.dumps(header, tree)
        self._checkpoint_number = number = self._checkpoint_number + 1
        self._last_checkpoint = self._queue.add(lambda files: files.write_checkpoint(number, data), len(data))

    def publish(self, tables: _RowsByTable) -> None:
        """Queue the tables that are written whole. The runs table goes last, as it implies the rest."""
        for name in sorted(tables, key=lambda name: name == "runs"):
            if tables[name]:
                self._queue_table(f"{name}/{self.run_id}.parquet", schemas.table(name, tables[name]))
            elif self._is_resuming:  # a sweep that is down to one scenario has lost its differences
                self.queue_deletion(f"{name}/{self.run_id}.parquet")
        self._queue.add(lambda files: files.mark_finished(tables["runs"][0]))

    def start_writing(self) -> None:
        """Start on the queued writes in the background, and wait for them only briefly."""
        self._queue.start(_BRIEF_WAIT_SECONDS)

    def flush(self, is_hurried: Callable[[], bool]) -> bool:
        """Wait until everything is stored and return True, or return False if the store fails for too long.

        ``is_hurried`` tells whether a signal has asked the run to end.
        """

        def max_outage() -> float:
            if self.folder.is_local:  # a disk does not mend itself
                return 0.0
            self._report_outage()
            return _MAX_OUTAGE_SECONDS_IF_HURRIED if is_hurried() else MAX_OUTAGE_SECONDS

        return self._queue.flush(max_outage)

    def is_checkpoint_pending(self) -> bool:
        """Return whether the latest checkpoint is still in the queue, and report any outage to the user."""
        self._report_outage()
        return self._last_checkpoint in self._queue.pending()

    def is_backlog_full(self) -> bool:
        """Return whether the queued writes take so much memory that the run must wait for them."""
        return sum(write.size for write in self._queue.pending()) > MAX_BACKLOG_BYTES

    def describe_outage(self) -> str:
        """Return a sentence, without its full stop, that says why the store cannot be written."""
        outage = self._queue.outage
        cause = describe_cause(outage.error) if outage else "it failed for too long"
        return f"Results cannot be written to {self.folder.label}: {cause}"

    def _report_outage(self) -> None:
        """Tell the user if an outage has begun or ended since the last call."""
        is_failing = self._queue.outage is not None
        if is_failing and not self._has_reported_outage:
            tell(f"{self.describe_outage()}. The work is kept, and the write will be tried again.")
        elif self._has_reported_outage and not is_failing:
            tell(f"Results are being written to {self.folder.label} again.")
        self._has_reported_outage = is_failing

    def save_locally(self, tables: _RowsByTable, lasting_notes: list[str]) -> StoreFolder | None:
        """Save the unwritten files and the final ``tables`` in a new store on this machine, and return it.

        Its checkpoint carries ``lasting_notes``, the warnings that a resume keeps. Return None if that fails
        too.
        """
        unwritten = self._queue.pending()
        for parent in _fallback_folders():
            with suppress(OSError):
                os.makedirs(parent, exist_ok=True)
                folder = StoreFolder(tempfile.mkdtemp(prefix=f"{self.run_id}-", dir=parent))
                writer = RunWriter(folder, self.run_id)
                writer._checkpoint_number = self._checkpoint_number
                for write in (QueuedWrite(RunFiles.open), *unwritten):
                    writer._queue.add(write.apply, write.size)
                if self._checkpoint_bytes:
                    header, tree, _ = checkpoints.loads(self._checkpoint_bytes)
                    writer._queue_checkpoint(header | {"notes": lasting_notes}, tree)
                writer.publish(tables)
                is_saved = writer.flush(lambda: True)
                writer.close()
                if is_saved:
                    return folder
                folder.delete_folder("")
        return None

    def close(self) -> None:
        """Abandon any queued writes, and release the run's lock."""
        self._queue.close()


def _fallback_folders() -> Iterator[str]:
    """Yield the places in which to save a run whose store has failed, best first.

    The working folder is not one of them, since a submitted job's is deleted when it ends.
    """
    home = os.path.expanduser("~")
    if home != "~":
        yield os.path.join(home, "distsim", "rescued")
    with suppress(OSError):
        yield tempfile.gettempdir()
