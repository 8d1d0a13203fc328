"""Writing one run, so that it survives a crash at any moment.

Rows that accumulate go into numbered parts. A checkpoint records how many parts it accounts for,
and is written after them. A resume deletes the parts past that number, since it makes them again.
"""

import os
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from distsim.errors import InputError, StoreError, tell
from distsim.stats import Array
from distsim.store import FORMAT_VERSION, checkpoints, destination, listing, schemas
from distsim.store.checkpoints import Checkpoint
from distsim.store.destination import Destination
from distsim.store.files import Damaged, Folder, cause_of, parquet
from distsim.store.outbox import Outbox, Step

Tables = Mapping[str, Sequence[Mapping[str, Any]]]
Observations = Mapping[str, Sequence[Mapping[str, Array]]]  # by run_id

# How long an outage may have lasted before a run that has to wait gives up. A disk does not mend itself.
# After a signal, a scheduler may allow no more than half a minute in all.
PATIENCE_SECONDS, HURRIED_SECONDS = 60.0, 10.0
MOST_BYTES_WAITING = 256 * 2**20
_SENDING_SECONDS = 0.2  # enough for a disk, and less than a task on Ray


def open_folder(out: Any) -> Folder:
    """Fails now, rather than after the work, if results could not be kept."""
    folder, probe = Folder(out), f"state/probe-{uuid.uuid4().hex}"
    try:
        folder.write(probe, b"", "state")
        folder.delete(probe)
    except (OSError, ValueError) as error:
        raise InputError(
            f"out={folder.label!r} cannot be written: {cause_of(error)}. Choose another place."
        ) from None
    with suppress(Damaged):  # a listing names it
        listing.check_format(folder, folder.read_table("runs/schema.parquet"))
    return folder


class RunWriter:
    """What it is given waits in an outbox until ``send`` or ``deliver``."""

    def __init__(self, folder: Folder, run_id: str) -> None:
        self.folder, self.run_id = folder, run_id
        self.parts = 0
        self.begun = False
        self._outbox = Outbox(Destination(folder.hasty(), run_id))
        self._resuming = self._told = False
        self._damaged: list[int] = []
        self._number = 0  # of the latest checkpoint
        self._checkpoint = b""  # its bytes
        self._checkpointing: Step[Destination] | None = None

    def take_over(self, notes: list[str]) -> Checkpoint | None:
        """Become the writer of a stored run. Returns its newest checkpoint that is whole."""
        self._resuming = True
        self._outbox.add(Step(lambda place: place.hold.take(contested=True)))
        if not self.deliver(lambda: False):
            raise StoreError(f"{self.trouble()}. Mend that, and run again with resume.")
        numbers = destination.checkpoint_numbers(self.folder, self.run_id)
        self._number = max(numbers, default=0)
        for number in reversed(numbers):
            data = self.folder.read(destination.checkpoint_name(self.run_id, number))
            try:
                found = checkpoints.loads(data or b"")
            except checkpoints.DAMAGE:
                notes.append(
                    f"Checkpoint {number} of {self.run_id} is damaged, so the run went on from the one "
                    "before."
                )
                self._damaged.append(number)
                continue
            listing.check_version(self.folder, found.header["format_version"])
            self.parts = found.header["parts"]
            self._outbox.place.has_parts = self.parts > 0
            return found
        if numbers:
            raise InputError(
                f"Every checkpoint of {self.run_id} in {self.folder.label} is damaged, so it cannot be "
                "resumed. Its tables are untouched. Start a new run with the same seed to get the same "
                "answer."
            )
        return None

    def begin(self, runs: Sequence[Mapping[str, Any]], header: dict[str, Any] | None) -> None:
        """List the run as live, and drop what its checkpoint does not account for.

        A new run first gets an empty checkpoint with this ``header``, so that any listed run can be resumed.
        """
        live, run_ids, parts = parquet(schemas.table("runs", runs)), [r["run_id"] for r in runs], self.parts
        self._outbox.add(Step(Destination.open))
        if header and not self._resuming:
            self.checkpoint(header, None)
        self._outbox.add(Step(lambda place: place.list_as_live(live), len(live)))
        if self._resuming:
            self._outbox.add(Step(lambda place: place.trim(run_ids, parts, self._damaged)))
        self.begun = True

    def _put(self, name: str, table: Any) -> None:
        data = parquet(table)
        self._outbox.add(Step(lambda place: place.put(name, data), len(data)))

    @property
    def has_stored_parts(self) -> bool:
        return self._outbox.place.has_parts

    def append(self, tables: Tables, observations: Observations) -> None:
        if not any(tables.values()) and not any(observations.values()):
            return
        part = f"part-{self.parts:06}.parquet"
        for name, rows in tables.items():
            if rows:
                self._put(f"{name}/{self.run_id}-{part}", schemas.table(name, rows))
        for run_id, chunks in observations.items():
            if chunks:
                self._put(f"observations/{run_id}/{part}", schemas.observations(run_id, chunks))
        self.parts += 1

    def checkpoint(self, header: dict[str, Any], tree: Any) -> None:
        self._put_checkpoint(header | {"parts": self.parts, "format_version": FORMAT_VERSION}, tree)

    def _put_checkpoint(self, header: dict[str, Any], tree: Any) -> None:
        self._checkpoint = data = checkpoints.dumps(header, tree)
        self._number = number = self._number + 1
        self._checkpointing = Step(lambda place: place.put_checkpoint(number, data), len(data))
        self._outbox.add(self._checkpointing)

    def publish(self, tables: Tables) -> None:
        """Write whole tables. The run's own row goes last, since it says that the rest is there."""
        for name in sorted(tables, key=lambda name: name == "runs"):
            if tables[name]:
                self._put(f"{name}/{self.run_id}.parquet", schemas.table(name, tables[name]))
        self._outbox.add(Step(lambda place: place.list_as_ended(tables["runs"][0])))

    def send(self) -> None:
        self._outbox.send(_SENDING_SECONDS)

    def deliver(self, is_hurried: Callable[[], bool]) -> bool:
        """Wait until all is stored. False if the store fails for too long."""

        def patience() -> float:
            if self.folder.local:
                return 0.0
            self._report()
            return HURRIED_SECONDS if is_hurried() else PATIENCE_SECONDS

        return self._outbox.deliver(patience)

    def is_behind(self) -> bool:
        """Whether the latest checkpoint is still on its way."""
        self._report()
        return self._checkpointing in self._outbox.waiting()

    def is_swamped(self) -> bool:
        return sum(step.size for step in self._outbox.waiting()) > MOST_BYTES_WAITING

    def trouble(self) -> str:
        cause = cause_of(outage.error) if (outage := self._outbox.outage) else "it failed for too long"
        return f"Results cannot be written to {self.folder.label}: {cause}"

    def _report(self) -> None:
        is_failing = self._outbox.outage is not None
        if is_failing and not self._told:
            tell(f"{self.trouble()}. The work is kept, and the write will be tried again.")
        elif self._told and not is_failing:
            tell(f"Results are being written to {self.folder.label} again.")
        self._told = is_failing

    def rescue(self, tables: Tables, lasting_notes: list[str]) -> Folder | None:
        """Put all that the store did not get, and the whole ``tables``, in a new folder on this machine."""
        unsent = self._outbox.waiting()
        for base in _rescue_places():
            with suppress(OSError):
                os.makedirs(base, exist_ok=True)
                spare = RunWriter(Folder(tempfile.mkdtemp(prefix=f"{self.run_id}-", dir=base)), self.run_id)
                spare._number = self._number
                for step in (Step(Destination.open), *unsent):
                    spare._outbox.add(step)
                if self._checkpoint:
                    header, tree, _ = checkpoints.loads(self._checkpoint)
                    spare._put_checkpoint(header | {"notes": lasting_notes}, tree)
                spare.publish(tables)
                is_saved = spare.deliver(lambda: True)
                spare.close()
                if is_saved:
                    return spare.folder
                spare.folder.delete_folder("")
        return None

    def close(self) -> None:
        self._outbox.close(self._outbox.place.hold.release)


def _rescue_places() -> Iterator[str]:
    """Not the working folder: a submitted job's is deleted when it ends."""
    if (home := os.path.expanduser("~")) != "~":
        yield os.path.join(home, "distsim", "rescued")
    with suppress(OSError):
        yield tempfile.gettempdir()
