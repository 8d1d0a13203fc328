"""This module has the operations on one run's files in a store.

Each operation is idempotent, since the write queue repeats one that an outage has interrupted.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa

from distsim.store import listing, schemas
from distsim.store.files import StoreFolder, to_parquet
from distsim.store.locks import WriterLock
from distsim.store.rows import Row

_PART_NAME = re.compile(r"part-(\d+)\.parquet$")
_CHECKPOINTS_KEPT = 2  # the older stands in for a newer one that is damaged


class NumberedFiles(NamedTuple):
    """One kind of numbered file in a run's folder under state/."""

    prefix: str

    def name(self, run_id: str, number: int) -> str:
        """Return the path of one such file within the store."""
        return f"state/{run_id}/{self.prefix}-{number:06}.npz"

    def numbers(self, folder: StoreFolder, run_id: str) -> list[int]:
        """Return the numbers of a run's stored files of this kind, oldest first."""
        matches = (
            re.fullmatch(rf"{self.prefix}-(\d+)\.npz", name) for name in folder.names(f"state/{run_id}")
        )
        return sorted(int(match[1]) for match in matches if match)


CHECKPOINTS, CALL_FILES = NumberedFiles("checkpoint"), NumberedFiles("calls")


class RunFiles:
    """The files of one run in one store, and the lock that allows this process to change them.

    A part is one of the numbered files to which a run appends its trace, failures and observations.
    """

    def __init__(self, folder: StoreFolder, run_id: str) -> None:
        self._folder = folder
        self._run_id = run_id
        self._state_folder = f"state/{run_id}"
        self._unfinished_row = f"{listing.UNFINISHED_FOLDER}/{run_id}.parquet"
        self.lock = WriterLock(folder, run_id)
        self.has_parts = False  # whether any part has reached the store

    def open(self) -> None:
        """Take the lock, and give each table an empty file, so that every table can be read from the start.

        A store from an earlier release lacks the newer tables.
        """
        self.lock.acquire(may_be_held=False)
        if "schema.parquet" in self._folder.names(schemas.NEWEST_TABLE):
            return
        for name in sorted(schemas.SCHEMAS, key=lambda name: name == schemas.NEWEST_TABLE):
            if "schema.parquet" not in self._folder.names(name):
                empty_table = to_parquet(schemas.table(name, []))
                self._folder.write(f"{name}/schema.parquet", empty_table, self._state_folder)

    def write(self, name: str, data: bytes | pa.Buffer) -> None:
        """Write one file, unless another driver has taken the run over."""
        self.lock.check_still_held()
        self._folder.write(name, data, self._state_folder)
        self.has_parts |= bool(_PART_NAME.search(name))

    def write_checkpoint(self, number: int, data: bytes) -> None:
        """Write a checkpoint, and delete those that are no longer needed."""
        self.write(CHECKPOINTS.name(self._run_id, number), data)
        for old in CHECKPOINTS.numbers(self._folder, self._run_id)[:-_CHECKPOINTS_KEPT]:
            self._folder.delete(CHECKPOINTS.name(self._run_id, old))

    def mark_unfinished(self, runs_table: pa.Buffer) -> None:
        """List the run as in progress. ``runs_table`` is a Parquet file of its rows of the runs table."""
        self.write(self._unfinished_row, runs_table)

    def mark_finished(self, row: Row) -> None:
        """Stop listing the run as in progress. Its ``row`` must already be in the runs table."""
        self._folder.delete(self._unfinished_row)
        listing.add_to_index(self._folder, row)

    def delete(self, name: str) -> None:
        """Delete one file if it exists, unless another driver has taken the run over."""
        self.lock.check_still_held()
        self._folder.delete(name)

    def roll_back(self, parts: int, damaged_checkpoints: Sequence[int]) -> None:
        """Delete all but the first ``parts`` parts, the damaged checkpoints, and any half-written files.

        Each scenario has its own folder of observations, and so may one that the run no longer has.
        """
        self.lock.check_still_held()
        folder = self._folder
        with suppress(OSError):
            folder.clear_staging(self._state_folder)
        for number in damaged_checkpoints:
            folder.delete(CHECKPOINTS.name(self._run_id, number))
        locations = [("trace", self._run_id), ("failures", self._run_id)]
        run_ids = [name for name in folder.names("observations") if name.startswith(self._run_id)]
        locations += [(f"observations/{run_id}", "") for run_id in run_ids]
        for subfolder, prefix in locations:
            names = [name for name in folder.names(subfolder) if name.startswith(prefix)]
            matches = map(_PART_NAME.search, names)
            surplus = [match.string for match in matches if match and int(match[1]) >= parts]
            if surplus and not prefix and surplus == names:  # readers fail on an empty folder
                folder.delete_folder(subfolder)
            for name in reversed(surplus):
                folder.delete(f"{subfolder}/{name}")
