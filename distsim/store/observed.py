"""This module handles the individual observations of a run with ``keep=True``.

They are held in memory when there is no store, and are read back as one Arrow table from either place. A
chunk is some consecutive observations, as columns by name.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distsim._types import JsonObject
from distsim.sampling.streams import Streams
from distsim.stats import Columns

if TYPE_CHECKING:
    import pyarrow as pa  # slow to import, and a run without a store seldom needs it

MAX_VALUES_IN_MEMORY = 2**25  # numbers, which take 256 MB


class ObservationBuffer:
    """A bounded buffer of each run's first observations. The scenarios of a sweep share its room equally."""

    def __init__(self) -> None:
        self.chunks: dict[str, list[Columns]] = {}  # by run id
        self.overflowed = False  # whether any observations were dropped
        self._value_counts: dict[str, int] = {}  # by run id

    def add(self, observations: Mapping[str, Sequence[Columns]]) -> None:
        """Add the new chunks of every run, by run id, and drop whatever exceeds a run's share."""
        for run_id, chunks in observations.items():
            share = MAX_VALUES_IN_MEMORY // len(observations)
            for chunk in chunks:
                rows = len(chunk["index"])
                values_per_row = sum(column[:1].size for column in chunk.values())
                value_count = self._value_counts.get(run_id, 0)
                room = (share - value_count) // max(values_per_row, 1)  # in rows
                if rows > room:
                    self.overflowed = True
                    chunk = {name: column[:room].copy() for name, column in chunk.items()}
                if room:
                    self.chunks.setdefault(run_id, []).append(chunk)
                    self._value_counts[run_id] = value_count + min(rows, room) * values_per_row


class Source(NamedTuple):
    """The place where a result finds its observations: a store, or chunks in memory.

    Users' pickled results refer to this class, so its name, its module and its fields must not change.
    """

    out: str | None = None  # the store's address
    chunks: Mapping[str, Sequence[Columns]] | None = None  # by run id, if there is no store

    def table(self, run_id: str) -> "pa.Table":
        """Return all the observations of one run, as a table that is empty if none were kept."""
        import pyarrow as pa

        from distsim.store import reading, schemas
        from distsim.store.files import StoreFolder

        if self.out is not None:
            parts = list(reading.read_observations(StoreFolder(self.out), run_id))
        else:
            chunks = (self.chunks or {}).get(run_id)
            parts = [schemas.observations_table(run_id, chunks)] if chunks else []
        if not parts:
            return pa.table({"index": pa.array([], pa.int64())})
        return pa.concat_tables(parts).drop_columns("run_id").replace_schema_metadata()


def seeds_to_store(seeds: Sequence[int] | None, is_program: bool) -> JsonObject:
    """Return a compact description of a seeded model's seeds. None means that distsim chose them.

    The stored observations have no column for the seeds, and their format cannot gain one.
    """
    if isinstance(seeds, range):
        return {"start": seeds.start, "step": seeds.step}
    return {"given": seeds and list(seeds)} | ({"program": True} if is_program else {})


def with_seeds(table: "pa.Table", stored: JsonObject, run_seed: int) -> "pa.Table":
    """Return the observations with a "seed" column, rebuilt from what ``seeds_to_store`` returned."""
    index = table["index"].to_numpy()
    if "start" in stored:
        seeds = stored["start"] + stored["step"] * index
    elif stored["given"]:
        seeds = np.array(stored["given"])[index]
    elif stored.get("program"):
        seeds = Streams(run_seed).program_seeds(index)
    else:
        seeds = Streams(run_seed).integer_seeds(index)
    return with_column(table, 1, "seed", [seeds])


def with_column(table: "pa.Table", position: int, name: str, column: object) -> "pa.Table":
    """Return the table with a column inserted. An output that already has its name gains an underscore."""
    names = [f"{other}_" if other.rstrip("_") == name else other for other in table.column_names]
    return table.rename_columns(names).add_column(position, name, column)
