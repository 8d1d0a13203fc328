"""An analysis is what an estimator concludes from the evidence so far: estimates, and how to treat them.

A runner asks for an interim analysis at fixed counts, to judge the stopping rule and to add to the trace. It
asks for the final analysis when the run ends, and only that one has the details and the bands.
"""

from collections.abc import Iterator, MutableMapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.sampling.schemes.base import ErrorUnits
from distsim.stats import Array
from distsim.stats.batches import Batches
from distsim.stats.intervals import Estimate

_ALL_TRACED, _MOST_TRACED = 16, 256  # estimates in each row of the trace


class EstimateTable(MutableMapping[str, Estimate]):
    """Estimates by name, held as arrays, since an object for each of thousands would be slow."""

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
        """Return the values and the half-widths of these estimates."""
        value, _, low, high, _ = self.figures[:, list(map(self._places.__getitem__, names))]
        return value, (high - low) / 2


class Convergence(NamedTuple):
    """How soon the intervals will narrow, which is used to project the work that is left."""

    rate: float = 0.5  # half-widths shrink like n ** -rate
    earliest_stop: float = 0.0  # the count before which no rows whatever could meet the tolerance


class StopBlocker(NamedTuple):
    """Why the intervals cannot be trusted to stop on, however narrow they are."""

    reason: str
    is_permanent: bool = False  # whether more work cannot remove it, so that the run should give up


@dataclass
class SpecialCases:
    """The names of the estimates that the stopping rule treats apart."""

    unvaried: set[str] = field(default_factory=set)  # their precision is unknown
    one_signed: set[str] = field(default_factory=set)  # their mean cannot be zero
    negligible: set[str] = field(default_factory=set)  # no `rtol` waits for so small a part of a whole


@dataclass
class Pairing:
    """What a sweep needs to subtract one scenario's estimates from another's, on common random numbers."""

    # Each estimate, linearised, in batches that share their random numbers between scenarios.
    batches: dict[str, Batches] = field(default_factory=dict)
    # Each estimate's errors in the first single rows, if the batches are so few that all could miss a jump.
    first_rows: dict[str, Array] = field(default_factory=dict)
    # How far down and up an interval was widened, for a bias of which only bounds are known.
    bias_bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    is_bias_removed: bool = False  # whether each Estimate.bias has already been taken off its value
    skipped: int = 0  # rows that failed, which `n` leaves out


@dataclass
class Analysis:
    """The estimates of one run so far. An estimator fills it in step by step."""

    estimates: MutableMapping[str, Estimate] = field(default_factory=dict)
    targets: tuple[str, ...] = ()
    n: int = 0
    cost: float = 0.0
    counts: dict[str, int] = field(default_factory=dict)  # of the estimates defined in fewer rows than n
    bands: dict[str, Estimate] = field(default_factory=dict)  # intervals that hold for a whole curve at once
    df: float = 0.0
    error_units: ErrorUnits = ErrorUnits.ROWS
    covariance: Array | None = None  # of the targets' estimates, if `joint` asks for it
    pairing: Pairing = field(default_factory=Pairing)

    convergence: Convergence = Convergence()  # noqa: RUF009  (immutable)
    special: SpecialCases = field(default_factory=SpecialCases)
    stop_blocker: StopBlocker | None = None
    input_error: str | None = None  # a run alone raises it; a sweep goes on with its other scenarios
    fatal_error: str | None = None  # why there is no answer at all; a run that ends on this raises it

    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)  # data for plots

    def block_stop(self, reason: str | None, is_permanent: bool = False) -> None:
        """Forbid a stop on precision, if there is a reason to. A later reason replaces an earlier one."""
        if reason:
            self.stop_blocker = StopBlocker(reason, is_permanent or self.is_blocked_for_good)

    @property
    def is_blocked_for_good(self) -> bool:
        return self.stop_blocker is not None and self.stop_blocker.is_permanent

    def traced(self) -> Names:
        """Return the names to trace. Of many, these are the targets first, and each curve's last entry."""
        names = tuple(self.estimates)
        return _traced(names, self.targets) if len(names) > _ALL_TRACED else names

    def for_trace(self) -> "Analysis":
        return Analysis(
            {name: self.estimates[name] for name in self.traced()}, self.targets, self.n, self.cost
        )


@lru_cache(maxsize=4)
def _traced(names: Names, targets: Names) -> Names:
    chosen, ends = set(targets), [entries[-1] for entries in curves.outputs(names).values()]
    if len(ends) > _MOST_TRACED:
        ends.sort(key=lambda name: name not in chosen)
    return tuple(ends[:_MOST_TRACED])
