"""Writing one run, so that it survives a crash at any moment.

Rows that accumulate go into numbered parts. A checkpoint records how many parts it accounts for,
and is written after them. A resume deletes the parts past that number, since it makes them again.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from distsim.errors import InputError
from distsim.stats import Array
from distsim.store import FORMAT_VERSION, checkpoints, locks, reading, schemas
from distsim.store.checkpoints import Checkpoint
from distsim.store.files import Folder

Tables = Mapping[str, Sequence[Mapping[str, Any]]]
Observations = Mapping[str, Sequence[Mapping[str, Array]]]  # by run_id

_CHECKPOINT = re.compile(r"checkpoint-(\d+)\.npz")
_PART = re.compile(r"part-(\d+)\.parquet$")


def open_folder(out: Any) -> Folder:
    """Fails now, rather than after the work, if results could not be kept."""
    folder = Folder(out)
    try:
        folder.write("state/probe", b"", "state")
        folder.delete("state/probe")
    except (OSError, ValueError) as error:
        cause = str(error).rpartition(f"{folder.label}: ")[2].partition(". ")[0]
        raise InputError(f"out={folder.label!r} cannot be written: {cause}. Choose another place.") from None
    reading.check_format(folder, folder.read_table("runs/schema.parquet"))
    return folder


class RunWriter:
    def __init__(self, folder: Folder, run_id: str, resuming: bool) -> None:
        self.folder, self.run_id = folder, run_id
        self._state, self._live = f"state/{run_id}", f"{reading.LIVE}/{run_id}.parquet"
        self._lock = locks.acquire(folder, run_id, contested=True) if resuming else None
        self.parts = 0
        self.begun = False
        self._damaged: list[int] = []

    def _numbers(self) -> list[int]:
        return sorted(
            int(m[1]) for name in self.folder.names(self._state) if (m := _CHECKPOINT.fullmatch(name))
        )

    def _checkpoint_name(self, number: int) -> str:
        return f"{self._state}/checkpoint-{number:06}.npz"

    def latest(self, notes: list[str]) -> Checkpoint | None:
        """The newest checkpoint that is whole."""
        numbers = self._numbers()
        for number in reversed(numbers):
            data = self.folder.read(self._checkpoint_name(number))
            try:
                found = checkpoints.loads(data or b"")
            except checkpoints.DAMAGE:
                notes.append(
                    f"Checkpoint {number} of {self.run_id} is damaged, so the run went on from the one "
                    "before."
                )
                self._damaged.append(number)
                continue
            reading.check_version(self.folder, found.header["format_version"])
            self.parts = found.header["parts"]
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
        folder, resuming = self.folder, self._lock is not None
        self._lock = self._lock or locks.acquire(folder, self.run_id, contested=False)
        self._lock.check()
        if "schema.parquet" not in folder.names(schemas.NEWEST):
            self._lay_out()
        if header and not resuming:
            self.checkpoint(header, None)
        folder.write_table(self._live, schemas.table("runs", runs), self._state)
        self.begun = True
        if resuming:
            self._trim(runs)

    def _lay_out(self) -> None:
        """With an empty file in each folder, every table can be read at once. An older store lacks some."""
        for name in sorted(schemas.SCHEMAS, key=lambda name: name == schemas.NEWEST):
            if "schema.parquet" not in self.folder.names(name):
                self.folder.write_table(f"{name}/schema.parquet", schemas.table(name, []), self._state)

    def _trim(self, runs: Sequence[Mapping[str, Any]]) -> None:
        folder = self.folder
        for name in folder.names(self._state):
            if name.endswith(".tmp"):
                folder.delete_folder(f"{self._state}/{name}")
        for number in self._damaged:
            folder.delete(self._checkpoint_name(number))
        places = [
            ("trace", self.run_id),
            ("failures", self.run_id),
            *((f"observations/{r['run_id']}", "") for r in runs),
        ]
        for place, prefix in places:
            names = [name for name in folder.names(place) if name.startswith(prefix)]
            late = [name for name in names if (m := _PART.search(name)) and int(m[1]) >= self.parts]
            if late and not prefix and late == names:
                folder.delete_folder(place)
            for name in reversed(late):
                folder.delete(f"{place}/{name}")

    def append(self, tables: Tables, observations: Observations) -> None:
        if not any(tables.values()) and not any(observations.values()):
            return
        assert self._lock is not None
        self._lock.check()
        part = f"part-{self.parts:06}.parquet"
        for name, rows in tables.items():
            if rows:
                self.folder.write_table(
                    f"{name}/{self.run_id}-{part}", schemas.table(name, rows), self._state
                )
        for run_id, chunks in observations.items():
            if chunks:
                self.folder.write_table(
                    f"observations/{run_id}/{part}", schemas.observations(run_id, chunks), self._state
                )
        self.parts += 1

    def checkpoint(self, header: dict[str, Any], tree: Any) -> None:
        assert self._lock is not None
        header = header | {"parts": self.parts, "format_version": FORMAT_VERSION}
        data = checkpoints.dumps(header, tree)
        self._lock.check()
        numbers = self._numbers()
        self.folder.write(self._checkpoint_name(max(numbers, default=0) + 1), data, self._state)
        for number in numbers[:-1]:
            self.folder.delete(self._checkpoint_name(number))

    def publish(self, tables: Tables) -> None:
        """Write whole tables. The run's own row goes last, since it says that the rest is there."""
        for name in sorted(tables, key=lambda name: name == "runs"):
            if tables[name]:
                self.folder.write_table(
                    f"{name}/{self.run_id}.parquet", schemas.table(name, tables[name]), self._state
                )
        self.folder.delete(self._live)

    def close(self) -> None:
        if self._lock:
            self._lock.release()
