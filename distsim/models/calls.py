"""A batch of calls of a model, which is what ``Model.evaluate`` takes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from distsim.sampling.rng.points import Points
from distsim.sampling.streams import Streams
from distsim.stats import Array

Column = Array | tuple[Array, ...]  # of values that are tuples, it has an array for each item


def mapped(function: Callable[[Array], Array], column: Column) -> Column:
    return like(column, map(function, column)) if isinstance(column, tuple) else function(column)


def like(example: tuple[Any, ...], items: Iterable[Any]) -> tuple[Any, ...]:
    """A named tuple stays one."""
    return cast(tuple[Any, ...], getattr(example, "_make", tuple)(items))


@dataclass(frozen=True)
class Calls:
    """Calls to make. Call i uses the stream ``indices[i]`` and the i-th entry of each array."""

    streams: Streams
    indices: Array | range  # with a step of 1
    start: int = 0  # what the first call is numbered in failures
    leading: Sequence[Array] = ()
    named: Mapping[str, Column] = field(default_factory=dict)
    ignored: tuple[str, ...] = ()  # outputs that may be anything, None and NaN too; they come back as 0
    points: Points | None = None  # to draw from before the streams; the indices must then be consecutive
    # A vectorized model makes a batch in one call, on the stream of its first index. If the outputs must not
    # depend on how a range of indices was cut into batches, it makes whole blocks that the indices fix.
    in_fixed_blocks: bool = False
    names: tuple[str, ...] | None = None  # the outputs that each of those blocks must have, if they are known

    @cached_property
    def index_array(self) -> Array:
        """Write a range out only when it is needed, since that takes a third of a short compiled call."""
        if isinstance(self.indices, range):
            return np.arange(self.indices.start, self.indices.stop, dtype=np.int64)
        return np.ascontiguousarray(self.indices, dtype=np.int64)

    def only(self, i: int) -> "Calls":
        named = {name: mapped(lambda one: one[i : i + 1], column) for name, column in self.named.items()}
        leading = [column[i : i + 1] for column in self.leading]
        return replace(
            self, indices=self.indices[i : i + 1], start=self.start + i, leading=leading, named=named
        )


def evaluate(caller: Any, index: int, i: int, out: Array) -> bool:
    """Call the model from a body of ``FunctionModel.loop``, on stream ``index``, into ``out[:, i]``."""
    return bool(caller(index, i, out))
