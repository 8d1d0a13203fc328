"""An analysis is what an estimator concludes from the data so far: the estimates, and how to treat them.

A runner asks for an interim analysis at fixed counts, to check the stopping rule and to extend the trace (the
history of the estimates over the run). It asks for the final analysis when the run ends, and only that one
has the details and the simultaneous bands.

A *row* is the outputs of one sampling unit, such as a replication. A *curve* is an array output, which has an
estimate for each entry. A *sweep* runs several scenarios and compares them.
"""

from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from distsim._types import JsonObject
from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.sampling.schemes.base import ErrorUnits
from distsim.stats import Array, counts
from distsim.stats.batches import Batches
from distsim.stats.intervals import Estimate

# These limits trade the detail of the trace against its size. Up to the first number of estimates, all are
# traced. Beyond it, a curve is traced by its last entry alone, and the second number caps the total.
_TRACE_ALL_UP_TO, _MAX_TRACED = 16, 256

CANONICAL_RATE = 0.5  # the half-width of a sample mean shrinks like n ** -0.5


class EstimateTable(MutableMapping[str, Estimate]):
    """A mapping from names to estimates backed by one array, since thousands of objects would be slow.

    ``figures`` has the shape (fields of ``Estimate``, names). NaN stands for None.
    """

    def __init__(self, names: Names) -> None:
        self._column_of = curves.index_by_name(names)
        self.figures = np.full((len(vars(Estimate())), len(names)), np.nan)

    def __getitem__(self, name: str) -> Estimate:
        column = self.figures[:, self._column_of[name]].tolist()
        return Estimate(*[None if x != x else x for x in column])  # only NaN differs from itself

    def __setitem__(self, name: str, estimate: Estimate) -> None:
        self.figures[:, self._column_of[name]] = np.array(list(vars(estimate).values()), dtype=float)

    def __delitem__(self, name: str) -> None:
        raise TypeError("The names of a table of estimates are fixed.")

    def __contains__(self, name: object) -> bool:
        return name in self._column_of

    def __iter__(self) -> Iterator[str]:
        return iter(self._column_of)

    def __len__(self) -> int:
        return len(self._column_of)

    def values_and_half_widths(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Return the values and the half-widths of these estimates, each of shape (len(names),)."""
        columns = list(map(self._column_of.__getitem__, names))
        value, _, low, high, _ = self.figures[:, columns]
        return value, (high - low) / 2


class Convergence(NamedTuple):
    """The speed at which the intervals will narrow, which is used to project the work that is left."""

    rate: float = CANONICAL_RATE  # half-widths shrink like n ** -rate
    earliest_stop: float = 0.0  # before this count the tolerance cannot be met, whatever data arrive


class StopBlocker(NamedTuple):
    """A reason why the run may not stop on precision, however narrow its intervals are."""

    reason: str
    is_permanent: bool = False  # whether more work cannot remove it, so that the run should give up


@dataclass
class SpecialCases:
    """The names of the estimates that the stopping rule treats specially."""

    unvaried: set[str] = field(default_factory=set)  # constant so far, so their precision is unknown
    one_signed: set[str] = field(default_factory=set)  # their mean cannot be zero
    negligible: set[str] = field(default_factory=set)  # too small a part of a whole for `rtol` to wait for
    bounded: set[str] = field(default_factory=set)  # unvaried, but with the interval of an unseen event
    events: set[str] = field(default_factory=set)  # bounded, and known to be indicators
    # A kink or an unseen event has made the interval of these wider than their standard error implies.
    widened: set[str] = field(default_factory=set)
    rare: set[str] = field(default_factory=set)  # their variance rests on a few events so far
    is_deterministic: bool = False  # whether the model draws nothing, so that more work cannot make it vary


@dataclass
class Pairing:
    """The data with which a sweep takes differences between scenarios, on common random numbers."""

    # The batch means of each estimate's linear approximation. Batch k has the same random numbers in every
    # scenario.
    batches: dict[str, Batches] = field(default_factory=dict)
    # Each estimate's errors in the first rows, one by one. They are kept if the batches are so few that a
    # rare difference between scenarios could escape them all.
    first_rows: dict[str, Array] = field(default_factory=dict)
    # How far down and up an interval was widened, for a bias of which only bounds are known.
    bias_bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    is_bias_removed: bool = False  # whether each Estimate.bias has already been taken off its value
    skipped: int = 0  # rows that failed, which `n` leaves out


@dataclass
class Analysis:
    """The estimates of one run so far. An estimator fills it in step by step."""

    estimates: MutableMapping[str, Estimate] = field(default_factory=dict)
    targets: tuple[str, ...] = ()  # the estimates that a tolerance applies to
    n: int = 0  # the work that succeeded, in the estimator's `work_unit`
    cost: float = 0.0  # of all the work, in the units of the budget
    counts: dict[str, int] = field(default_factory=dict)  # the rows behind each estimate with fewer than n
    bands: dict[str, Estimate] = field(default_factory=dict)  # intervals that hold for a whole curve at once
    df: float = 0.0  # the degrees of freedom of the variance estimates
    error_units: ErrorUnits = ErrorUnits.ROWS  # the independent units from which the errors are estimated
    covariance: Array | None = None  # of the targets' estimates, (targets, targets), if `joint` asks for it
    pairing: Pairing = field(default_factory=Pairing)

    convergence: Convergence = Convergence()  # noqa: RUF009  (immutable)
    special: SpecialCases = field(default_factory=SpecialCases)
    stop_blocker: StopBlocker | None = None
    input_error: str | None = None  # a single run raises it; a sweep goes on with its other scenarios
    fatal_error: str | None = None  # why there is no answer at all; a run that ends on this raises it

    warnings: list[str] = field(default_factory=list)
    details: JsonObject = field(default_factory=dict)  # becomes `Result.details`
    figures: JsonObject = field(default_factory=dict)  # data for plots
    # The names in each formula, in the order of evaluation. A curve that it gives inherits their axis.
    formula_arguments: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def bound_unseen_event(self, name: str, count: float, confidence: float, is_event: bool = False) -> None:
        """Give the exact binomial bound to an estimate that was 0, or 1, in ``count`` independent trials.

        ``is_event`` says that it is known to be an indicator. Otherwise it may be a count or an amount, so
        the result warns, and a tolerance is slower to accept the bound.
        """
        estimate = self.estimates[name]
        bounded = counts.unseen_event_estimate(estimate.value or 0.0, count, confidence)
        self.estimates[name] = replace(bounded, bias=estimate.bias)
        self.special.unvaried.add(name)
        self.special.bounded.add(name)
        if is_event:
            self.special.events.add(name)

    def block_stop(self, reason: str | None, is_permanent: bool = False) -> None:
        """Forbid a stop on precision, if there is a reason to. A later reason replaces an earlier one."""
        if reason:
            self.stop_blocker = StopBlocker(reason, is_permanent or self.is_blocked_permanently)

    @property
    def is_blocked_permanently(self) -> bool:
        return self.stop_blocker is not None and self.stop_blocker.is_permanent

    def traced_names(self) -> Names:
        """Return the names of the estimates that go into the trace."""
        names = tuple(self.estimates)
        return _select_for_trace(names, self.targets) if len(names) > _TRACE_ALL_UP_TO else names

    def for_trace(self) -> "Analysis":
        """Return a copy that holds only what the trace stores."""
        estimates = {name: self.estimates[name] for name in self.traced_names()}
        return Analysis(estimates, self.targets, self.n, self.cost)


@lru_cache(maxsize=4)
def _select_for_trace(names: Names, targets: Names) -> Names:
    """Return the scalar estimates and each curve's last entry. If they are too many, prefer the targets."""
    last_entries = [entries[-1] for entries in curves.entries_by_output(names).values()]
    if len(last_entries) > _MAX_TRACED:
        target_set = set(targets)
        last_entries.sort(key=lambda name: name not in target_set)
    return tuple(last_entries[:_MAX_TRACED])
