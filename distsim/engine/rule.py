"""A stopping rule holds what the user asked for: limits, tolerances, and the estimates that must meet them.

A tolerance bounds the half-width of a confidence interval, and a *target* is an estimate that must meet one.
stopping.py checks an analysis against the tolerances, and the runners and the driver enforce the limits.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import floor, inf

from distsim.errors import InputError
from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.stats.intervals import ConfidenceLevel

Tolerance = float | Mapping[str, float] | None  # one number for all the targets, or one for each name

# A budget is multiplied by this to absorb rounding error, so that ten costs of 0.1 fit a budget of 1.
BUDGET_ROUNDING = 1 + 1e-12


@dataclass(frozen=True)
class StoppingRule:
    """The conditions that end a run. The first limit that is reached ends it, and so does the tolerance."""

    n: int | None = None  # the limit on the count of replications, or of the experiment's own unit of work
    budget: float | None = None  # the limit on the cost
    seconds: float | None = None  # the limit on the elapsed time
    atol: Tolerance = None  # the absolute tolerance on a half-width
    rtol: Tolerance = None  # the relative one; it suffices to meet either
    confidence: float = 0.95
    targets: Names | None = None  # the estimates that must meet the tolerance; None for the default ones
    joint: bool = False  # whether the tolerance applies to the targets' joint confidence region
    min_n: int | None = None  # the count before which no tolerance ends the run; None for the default

    @property
    def sequential(self) -> bool:
        """Return whether the rule has a tolerance, so that the data decide when the run stops."""
        return self.atol is not None or self.rtol is not None

    @property
    def has_limit(self) -> bool:
        """Return whether the rule limits the count, the cost or the time."""
        return self.n is not None or self.budget is not None or self.seconds is not None

    @property
    def confidence_level(self) -> ConfidenceLevel:
        return ConfidenceLevel(self.confidence, self.sequential)

    @cached_property
    def names_with_tolerance(self) -> Names:
        """Return the names that are keys of ``atol`` or ``rtol``."""
        by_name = [tolerance for tolerance in (self.atol, self.rtol) if isinstance(tolerance, dict)]
        return tuple(name for tolerance in by_name for name in tolerance)

    @property
    def named_estimates(self) -> Names:
        """Return every name that the user gave, in ``targets`` or as a key of a tolerance."""
        return (*(self.targets or ()), *self.names_with_tolerance)

    def budget_left(self, spent: float) -> float:
        """Return what the budget still allows, which is infinite if there is no budget."""
        return (self.budget or inf) * BUDGET_ROUNDING - spent

    def whole_budget_left(self, spent: float) -> float:
        """Return what the budget still allows, rounded down to a whole number."""
        return inf if self.budget is None else floor(self.budget_left(spent))

    def tolerances(self, name: str) -> tuple[float, float]:
        """Return the absolute and the relative tolerance of an estimate, with 0 for one that is not set."""
        return _tolerance_for(self.atol, name), _tolerance_for(self.rtol, name)

    def allowed_half_width(self, name: str, value: float) -> float:
        """Return the largest half-width that meets the tolerance, for an estimate with this value."""
        absolute, relative = self.tolerances(name)
        return max(absolute, relative * abs(value))

    def resolve_targets(self, default: Names, available: Iterable[str]) -> Names:
        """Return the targets among the ``available`` estimates, and raise InputError for an unknown name.

        If the user gave no ``targets``, they are the names that have a tolerance of their own. The
        experiment's ``default`` targets apply if there are no such names, or if one tolerance is a number.
        """
        if self.targets is None and not self.names_with_tolerance:
            return default
        names = tuple(available)
        with_tolerance = curves.expand_names(self.names_with_tolerance, names, "name in atol or rtol:")
        if self.targets is None:
            if isinstance(self.atol, float) or isinstance(self.rtol, float):
                return tuple(dict.fromkeys((*with_tolerance, *default)))
            return with_tolerance
        targets = curves.expand_names(self.targets, names, "target")
        if with_tolerance and (lacking := [name for name in targets if not any(self.tolerances(name))]):
            raise InputError(
                f"The target {curves.abbreviated_list(lacking)} has no tolerance. Add it to "
                "atol or rtol, or leave it out of targets."
            )
        return targets


def _tolerance_for(tolerance: Tolerance, name: str) -> float:
    """Return one estimate's tolerance, or 0. For a curve (an array output), an entry's own takes priority."""
    if tolerance is None or isinstance(tolerance, int | float):
        return tolerance or 0.0
    return next((tolerance[owner] for owner in curves.selecting_names(name) if owner in tolerance), 0.0)
