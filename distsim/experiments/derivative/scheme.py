"""What the sampler and the estimator agree on: the differences, their widths and the parts of a row."""

from typing import NamedTuple

from distsim.models.outputs import Names
from distsim.stats import Array

COST = "cost"


class Scheme(NamedTuple):
    """What the user's options fix."""

    at: Array
    names: Names
    order: int  # of the bias, in the width: 2 for central differences and 1 for forward ones
    common: bool
    chains: int
    width: Array | None

    @property
    def is_scalar(self) -> bool:
        return self.names == ("derivative",)

    @property
    def lower_end(self) -> int:
        """A difference runs from ``at`` plus this many widths to ``at`` plus one."""
        return -1 if self.order == 2 else 0

    @property
    def length(self) -> int:
        """Of a difference, in widths."""
        return 1 - self.lower_end

    @property
    def probe_calls(self) -> int:
        """A probe takes a difference at two widths, all on one stream, to show the bias."""
        return (2 + self.order) * len(self.at)

    @property
    def row_names(self) -> Names:
        unnamed = RowParts.size(len(self.at)) - len(self.at) - 1
        return (*self.names, *(f"_{k}" for k in range(unnamed)), COST)


class Widths(NamedTuple):
    """The k-th width is ``first * k ** -power``. In the pilot, every row is a probe at the first."""

    first: Array
    power: float
    is_pilot: bool = False


class RowParts(NamedTuple):
    """Views of rows, or of their summaries. The first three have an entry for each coordinate."""

    difference: Array
    bias_coefficient: Array  # in a probe: the bias is about this times width ** order
    narrow_difference: Array  # in the pilot: at half the width
    shrinkage: Array  # (width / first) ** order
    is_probe: Array
    cost: Array

    @property
    def value(self) -> Array:
        """A pilot without common numbers needs the model's own noise, so it holds a value in this place."""
        return self.difference

    @staticmethod
    def size(coordinates: int) -> int:
        return 3 * coordinates + 3

    @classmethod
    def of(cls, data: Array) -> "RowParts":
        d = len(data) // 3 - 1
        return cls(data[:d], data[d : 2 * d], data[2 * d : 3 * d], data[-3], data[-2], data[-1])
