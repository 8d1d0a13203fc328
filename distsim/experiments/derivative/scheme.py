"""This module defines what the sampler and the estimator of a ``Derivative`` must agree on.

That is the kind of finite difference, the schedule of its widths, and the layout of a row. A row holds one
difference along each coordinate of theta. A few rows also hold a probe, which takes a difference at two
widths to measure its bias. A run may begin with a pilot, a short stage of probes that chooses the widths.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from distsim.engine.schema import ARRAY, FLAG, REAL, attribute, record
from distsim.engine.stages.estimator import StageSchemas
from distsim.models.outputs import Names
from distsim.stats import Array


class DifferenceScheme(NamedTuple):
    """The kind of finite difference to take, and where, as the user's options fix it."""

    at: Array  # (coordinates,): the value of theta
    names: Names  # of the estimates, one for each coordinate
    bias_order: int  # The bias shrinks like width ** bias_order: 2 for central differences, 1 for forward.
    has_common_numbers: bool  # whether both ends of a difference use the same random numbers
    chains: int  # the number of differences at each width
    width: Array | None  # (coordinates,): the first width, or None if the pilot is to choose it

    @property
    def is_scalar(self) -> bool:
        """Return whether the model takes theta as a number, and not as an array."""
        return self.names == ("derivative",)

    @property
    def lower_end(self) -> int:
        """Return the offset of a difference's lower end from ``at``, in widths. The upper end's is 1."""
        return -1 if self.bias_order == 2 else 0

    @property
    def length(self) -> int:
        """Return the distance between a difference's ends, in widths."""
        return 1 - self.lower_end

    @property
    def probe_calls(self) -> int:
        """Return the model calls in a probe: for each coordinate 4 if central, and 3 if forward."""
        return (2 + self.bias_order) * len(self.at)

    @property
    def row_names(self) -> Names:
        """Return a name for each number in a row. Only the differences and the cost need real ones."""
        unnamed = DifferenceColumns.size(len(self.at)) - len(self.at) - 1
        return (*self.names, *(f"_{k}" for k in range(unnamed)), "cost")


class WidthSchedule(NamedTuple):
    """The widths of a stage's differences. The k-th is ``first * k ** -power``."""

    first: Array  # (coordinates,)
    power: float
    is_pilot: bool = False  # In the pilot, every row is a probe at the first width.


class DifferenceColumns(NamedTuple):
    """Named views of an array whose first axis runs over the numbers in a row.

    The array may hold many rows, or a summary such as their mean. The first three fields keep an axis for the
    coordinates.
    """

    difference: Array
    bias_coefficient: Array  # In a probe, the bias is about this times width ** bias_order. Otherwise 0.
    narrow_difference: Array  # In the pilot, this is the difference at half the width.
    relative_bias: Array  # (width / first width) ** bias_order
    is_probe: Array  # 1 or 0
    cost: Array  # in calls of the model

    @classmethod
    def view(cls, data: Array) -> "DifferenceColumns":
        """Split an array into its named parts, which share its memory."""
        d = len(data) // 3 - 1
        return cls(data[:d], data[d : 2 * d], data[2 * d : 3 * d], data[-3], data[-2], data[-1])

    @classmethod
    @cache
    def positions(cls, coordinates: int) -> "DifferenceColumns":
        """Return the position in a row of each of its numbers."""
        return cls.view(np.arange(cls.size(coordinates)))

    @staticmethod
    def size(coordinates: int) -> int:
        """Return how many numbers a row holds."""
        return 3 * coordinates + 3

    @property
    def model_value(self) -> Array:
        """Return the model's own values, which a pilot without common numbers puts in ``difference``."""
        return self.difference

    @property
    def excess_growth(self) -> Array:
        """Return the main stage's use of ``narrow_difference``, which ``diagnostics`` explains."""
        return self.narrow_difference


# A schedule is a stage's setting, and also the pilot's result.
_SCHEDULE = record("widths", WidthSchedule, first=ARRAY, power=REAL, pilot=attribute("is_pilot", FLAG))
SCHEMAS = StageSchemas(setting=_SCHEDULE, result=_SCHEDULE)
