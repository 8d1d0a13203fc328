"""Describe a batch of calls of a model, which is what ``Model.evaluate`` takes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from distsim.sampling.rng.points import SchemePoints
from distsim.sampling.streams import Streams
from distsim.stats import Array

T = TypeVar("T")

# A call that takes this long is worth recording (see recording.py). A quicker one is cheap to repeat.
SLOW_CALL_SECONDS = 0.01

# The values of one argument, with the calls along the first axis. An argument that is a tuple has an array
# for each of its items.
ArgumentColumn = Array | tuple[Array, ...]


def map_column(function: Callable[[Array], Array], column: ArgumentColumn) -> ArgumentColumn:
    """Apply a function to a column's array, or to each of its arrays."""
    return tuple_like(column, map(function, column)) if isinstance(column, tuple) else function(column)


def tuple_like(example: tuple[object, ...], items: Iterable[T]) -> tuple[T, ...]:
    """Return the items as a named tuple of the example's class, or as a plain tuple if the example is one."""
    make_tuple: Callable[[Iterable[T]], tuple[T, ...]] = getattr(example, "_make", tuple)
    return make_tuple(items)


@dataclass(frozen=True)
class Calls:
    """A batch of calls to make. Call i uses the stream ``indices[i]`` and entry i of each column."""

    streams: Streams
    indices: Array | range  # a range must have a step of 1
    start: int = 0  # the number that the first call has in reports of failures
    leading: Sequence[Array] = ()  # the columns of the positional arguments that follow `rng`
    named: Mapping[str, ArgumentColumn] = field(default_factory=dict)  # the columns of keyword arguments
    ignored: tuple[str, ...] = ()  # outputs that may be anything, even None or NaN; they come back as 0
    # The uniforms of a sampling scheme, such as Sobol points. A call draws from them first, and from its
    # stream once they run out. They need consecutive indices.
    points: SchemePoints | None = None
    # By default a vectorized model makes a batch in one call, on the stream of its first index. With this
    # set it makes fixed blocks of indices, so that the outputs do not depend on where a batch starts or ends.
    in_fixed_blocks: bool = False
    names: tuple[str, ...] | None = None  # the outputs that each of those blocks must have, if they are known
    # If set, a Python model makes no further call once `time.perf_counter()` has passed this time plus
    # SLOW_CALL_SECONDS for each call so far. The outputs then end early, although nothing has failed.
    deadline: float | None = None

    @cached_property
    def index_array(self) -> Array:
        """Return the indices as an array.

        It is made only on demand, since making it takes a third as long as a short compiled model's calls.
        """
        if isinstance(self.indices, range):
            return np.arange(self.indices.start, self.indices.stop, dtype=np.int64)
        return np.ascontiguousarray(self.indices, dtype=np.int64)

    def part(self, positions: range) -> "Calls":
        """Return the batch that holds just the calls at these consecutive positions."""
        part = slice(positions.start, positions.stop)
        leading = [column[part] for column in self.leading]
        named = {name: map_column(lambda array: array[part], column) for name, column in self.named.items()}
        start = self.start + positions.start
        return replace(self, indices=self.indices[part], start=start, leading=leading, named=named)


def call_in_loop(caller: Any, index: int, i: int, out: Array) -> bool:
    """Call the model from the body of ``FunctionModel.run_loop``, on stream ``index``, into ``out[:, i]``.

    Return whether it gave ``len(out)`` numbers. ``compiled/loops.py`` overloads this function for Numba, so
    that one body serves both forms of model. The ``caller`` of a compiled one is a tuple, and not a function.
    """
    return bool(caller(index, i, out))
