"""The rows that ``keep`` keeps: held in memory when there is no store, and read back from either."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from distsim.sampling.streams import Streams
from distsim.stats import Columns

MOST_IN_MEMORY = 2**25  # numbers, which take 256 MB


class Held:
    """Each run's first rows. The scenarios of a sweep share the room equally."""

    def __init__(self) -> None:
        self.chunks: dict[str, list[Columns]] = {}
        self.overflowed = False
        self._numbers: dict[str, int] = {}

    def add(self, observations: Mapping[str, Sequence[Columns]]) -> None:
        for run_id, chunks in observations.items():
            for chunk in chunks:
                rows, width = len(chunk["index"]), sum(column[:1].size for column in chunk.values())
                room = (MOST_IN_MEMORY // len(observations) - self._numbers.get(run_id, 0)) // max(width, 1)
                if rows > room:
                    self.overflowed, chunk = True, {name: one[:room].copy() for name, one in chunk.items()}
                if room:
                    self.chunks.setdefault(run_id, []).append(chunk)
                    self._numbers[run_id] = self._numbers.get(run_id, 0) + min(rows, room) * width


class Source(NamedTuple):
    """Where a result finds them."""

    out: str | None = None
    chunks: Mapping[str, Sequence[Columns]] | None = None

    def table(self, run_id: str) -> Any:
        import pyarrow as pa

        from distsim.store import reading, schemas

        if self.out is not None:
            parts = reading.observations(self.out, run_id)
        else:
            chunks = (self.chunks or {}).get(run_id)
            parts = [schemas.observations(run_id, chunks)] if chunks else []
        if not parts:
            return pa.table({"index": pa.array([], pa.int64())})
        return pa.concat_tables(parts).drop_columns("run_id").replace_schema_metadata()


def seeds_to_store(seeds: Sequence[int] | None) -> dict[str, Any]:
    """Of a seeded model. The table of observations has no column for them, and cannot gain one."""
    if isinstance(seeds, range):
        return {"start": seeds.start, "step": seeds.step}
    return {"given": seeds and list(seeds)}


def with_seeds(table: Any, stored: Mapping[str, Any], run_seed: int) -> Any:
    index = table["index"].to_numpy()
    if "start" in stored:
        seeds = stored["start"] + stored["step"] * index
    else:
        seeds = np.array(stored["given"])[index] if stored["given"] else Streams(run_seed).integers(index)
    return with_column(table, 1, "seed", [seeds])


def with_column(table: Any, place: int, name: str, column: Any) -> Any:
    """An output that has this name itself gains an underscore."""
    names = [f"{own}_" if own.rstrip("_") == name else own for own in table.column_names]
    return table.rename_columns(names).add_column(place, name, column)
