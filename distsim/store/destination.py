"""One run's files in one store, and the steps that change them. Each step may be repeated."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from distsim.store import listing, schemas
from distsim.store.files import Folder, parquet
from distsim.store.locks import Hold

_CHECKPOINT = re.compile(r"checkpoint-(\d+)\.npz")
_PART = re.compile(r"part-(\d+)\.parquet$")
_CHECKPOINTS_KEPT = 2  # the older stands in for a newer one that is damaged


def checkpoint_numbers(folder: Folder, run_id: str) -> list[int]:
    return sorted(int(m[1]) for name in folder.names(f"state/{run_id}") if (m := _CHECKPOINT.fullmatch(name)))


def checkpoint_name(run_id: str, number: int) -> str:
    return f"state/{run_id}/checkpoint-{number:06}.npz"


class Destination:
    def __init__(self, folder: Folder, run_id: str) -> None:
        self.folder, self.run_id, self.hold = folder, run_id, Hold(folder, run_id)
        self._state, self._live = f"state/{run_id}", f"{listing.LIVE}/{run_id}.parquet"
        self.has_parts = False

    def open(self) -> None:
        """With an empty file in each folder, every table can be read at once. An older store lacks some."""
        self.hold.take(contested=False)
        if "schema.parquet" in self.folder.names(schemas.NEWEST):
            return
        for name in sorted(schemas.SCHEMAS, key=lambda name: name == schemas.NEWEST):
            if "schema.parquet" not in self.folder.names(name):
                self.folder.write(f"{name}/schema.parquet", parquet(schemas.table(name, [])), self._state)

    def put(self, name: str, data: Any) -> None:
        self.hold.check()
        self.folder.write(name, data, self._state)
        self.has_parts |= bool(_PART.search(name))

    def put_checkpoint(self, number: int, data: bytes) -> None:
        self.put(checkpoint_name(self.run_id, number), data)
        for old in checkpoint_numbers(self.folder, self.run_id)[:-_CHECKPOINTS_KEPT]:
            self.folder.delete(checkpoint_name(self.run_id, old))

    def list_as_live(self, runs: Any) -> None:
        self.put(self._live, runs)

    def list_as_ended(self, row: Mapping[str, Any]) -> None:
        self.folder.delete(self._live)
        listing.note_finished(self.folder, dict(row))

    def trim(self, run_ids: Sequence[str], parts: int, damaged: Sequence[int]) -> None:
        """Delete the files of rows past the first ``parts``, and the ``damaged`` checkpoints."""
        self.hold.check()
        folder = self.folder
        with suppress(OSError):
            folder.clear_staging(self._state)
        for number in damaged:
            folder.delete(checkpoint_name(self.run_id, number))
        shared = [("trace", self.run_id), ("failures", self.run_id)]
        for place, prefix in (*shared, *((f"observations/{run_id}", "") for run_id in run_ids)):
            names = [name for name in folder.names(place) if name.startswith(prefix)]
            late = [name for name in names if (m := _PART.search(name)) and int(m[1]) >= parts]
            if late and not prefix and late == names:
                folder.delete_folder(place)
            for name in reversed(late):
                folder.delete(f"{place}/{name}")
