"""What an estimator returns."""

from collections.abc import Iterator, MutableMapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.sampling import INDEPENDENT
from distsim.stats import Array
from distsim.stats.batches import Batches
from distsim.stats.intervals import Estimate

_ALL_TRACED, _MOST_TRACED = 16, 256  # estimates at each look


class EstimateTable(MutableMapping[str, Estimate]):
    """Estimates by name, held as arrays, since a look at thousands cannot afford an object for each."""

    def __init__(self, names: Names) -> None:
        self._places = curves.places(names)
        self.figures = np.full((len(vars(Estimate())), len(names)), np.nan)  # NaN stands for None

    def __getitem__(self, name: str) -> Estimate:
        return Estimate(*[None if x != x else x for x in self.figures[:, self._places[name]].tolist()])

    def __setitem__(self, name: str, estimate: Estimate) -> None:
        self.figures[:, self._places[name]] = np.array(list(vars(estimate).values()), dtype=float)

    def __delitem__(self, name: str) -> None:
        raise TypeError("The names of a table of estimates are fixed.")

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def sizes(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Their values and their half-widths."""
        value, _, low, high, _ = self.figures[:, list(map(self._places.__getitem__, names))]
        return value, (high - low) / 2


@dataclass
class Reading:
    """What an experiment knows so far."""

    estimates: MutableMapping[str, Estimate] = field(default_factory=dict)
    targets: tuple[str, ...] = ()
    n: int = 0
    cost: float = 0.0
    df: float = 0.0
    unmet_before: float = 0.0  # the count before which no rows whatever could meet the tolerance
    rate: float = 0.5  # half-widths shrink like n ** -rate
    covariance: Array | None = None  # of the targets' estimates, if `joint` asks for it
    bias_removed: bool = False  # whether each Estimate.bias has already been taken off its value
    doubt: str | None = None  # why the intervals cannot be trusted to stop on
    is_hopeless: bool = False  # whether more work cannot remove that doubt
    refusal: str | None = None  # an error for a run alone; a sweep goes on with its other scenarios
    fault: str | None = None  # why there is no answer at all; a run that ends on this raises it
    unvaried: set[str] = field(default_factory=set)
    one_signed: set[str] = field(default_factory=set)  # cannot have a mean of zero
    negligible: set[str] = field(
        default_factory=set
    )  # so small a part of a whole that no `rtol` waits for them
    # How far down and up an interval was stretched, for a bias of which only bounds are known.
    slack: dict[str, tuple[float, float]] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)  # of those that were defined in fewer rows than n
    sampling: str = INDEPENDENT  # otherwise `df` counts clusters of rows
    skipped: int = 0  # rows that failed, which `n` leaves out
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)  # data for plots
    # At the last reading: for a curve's entries, intervals that hold all at once.
    bands: dict[str, Estimate] = field(default_factory=dict)
    # Each estimate, linearised, in units that share their random numbers between scenarios.
    pairing: dict[str, Batches] = field(default_factory=dict)
    # And its errors in the first single rows, if the units are so few that they could all miss a jump.
    first_rows: dict[str, Array] = field(default_factory=dict)

    def traced(self) -> Names:
        """Of many estimates, only some: the targets first, and of each curve its last entry."""
        names = tuple(self.estimates)
        return _traced(names, self.targets) if len(names) > _ALL_TRACED else names

    def for_trace(self) -> "Reading":
        return Reading(
            {name: self.estimates[name] for name in self.traced()}, self.targets, self.n, self.cost
        )


@lru_cache(maxsize=4)
def _traced(names: Names, targets: Names) -> Names:
    chosen, ends = set(targets), [entries[-1] for entries in curves.outputs(names).values()]
    if len(ends) > _MOST_TRACED:
        ends.sort(key=lambda name: name not in chosen)
    return tuple(ends[:_MOST_TRACED])
