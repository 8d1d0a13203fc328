"""What the user asked for: the limits, the tolerances and the estimates that must meet them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import floor, inf

from distsim.errors import InputError
from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.stats.intervals import ConfidenceLevel

Tolerance = float | Mapping[str, float] | None  # one for all, or one for each name

BUDGET_ROUNDING = 1 + 1e-12  # ten costs of 0.1 fit a budget of 1


@dataclass(frozen=True)
class Rule:
    n: int | None = None
    budget: float | None = None
    seconds: float | None = None
    atol: Tolerance = None
    rtol: Tolerance = None
    confidence: float = 0.95
    targets: Names | None = None
    joint: bool = False
    min_n: int | None = None

    @property
    def sequential(self) -> bool:
        return self.atol is not None or self.rtol is not None

    @property
    def limited(self) -> bool:
        return self.n is not None or self.budget is not None or self.seconds is not None

    @property
    def confidence_level(self) -> ConfidenceLevel:
        return ConfidenceLevel(self.confidence, self.sequential)

    @cached_property
    def with_own_tolerance(self) -> Names:
        return tuple(name for given in (self.atol, self.rtol) if isinstance(given, dict) for name in given)

    @property
    def named(self) -> Names:
        """In the targets, or by a tolerance."""
        return (*(self.targets or ()), *self.with_own_tolerance)

    def budget_left(self, spent: float) -> float:
        """Return what the budget still allows, which is infinite if there is no budget."""
        return (self.budget or inf) * BUDGET_ROUNDING - spent

    def whole_budget_left(self, spent: float) -> float:
        """Return that in whole units."""
        return inf if self.budget is None else floor(self.budget_left(spent))

    def tolerances(self, name: str) -> tuple[float, float]:
        """Absolute and relative, with 0 for none. An entry's own comes before its curve's."""
        return _for(self.atol, name), _for(self.rtol, name)

    def allowed(self, name: str, size: float) -> float:
        """The half-width that suffices for an estimate of this size."""
        absolute, relative = self.tolerances(name)
        return max(absolute, relative * abs(size))

    def choose(self, default: Names, every: Iterable[str]) -> Names:
        """The targets."""
        if self.targets is None and not self.with_own_tolerance:
            return default
        names = tuple(every)
        own = curves.expand(self.with_own_tolerance, names, "name in atol or rtol:")
        if self.targets is None:
            has_one_for_all = any(isinstance(given, float) for given in (self.atol, self.rtol))
            return tuple(dict.fromkeys((*own, *default))) if has_one_for_all else own
        chosen = curves.expand(self.targets, names, "target")
        if own and (bare := [name for name in chosen if not any(self.tolerances(name))]):
            raise InputError(
                f"The target {curves.listing(bare)} has no tolerance. Add it to atol or rtol, or leave it "
                "out of targets."
            )
        return chosen


def _for(tolerance: Tolerance, name: str) -> float:
    if tolerance is None or isinstance(tolerance, int | float):
        return tolerance or 0.0
    return next((tolerance[owner] for owner in curves.owners(name) if owner in tolerance), 0.0)
