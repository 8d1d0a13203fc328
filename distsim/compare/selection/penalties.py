"""This module warns when the winner may be on the wrong side of a step or a kink of a derived objective.

A penalty such as ``cost + 1000 * (late > 0.05)`` favours the cheapest scenario whose sample mean happens to
lie within the limit, and the delta method sees no error in a formula that is flat there. So the formula is
evaluated along each output's confidence interval, with the other outputs at their means. On a fine grid, the
third differences of a smooth function are all of about one size. Those of a step or a kink are far larger
at one place than elsewhere. This rule is distsim's own.

Either of two intervals can show that the winner is clear of such a place. That of the elimination phase holds
for all the scenarios at once, and that of the fresh replications is independent of the choice, so neither is
misled by the selection. But the fresh interval must not lie on the steeper side of a kink, or on another side
than the elimination phase's mean.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from distsim.compare.selection.objective import SelectionObjective
from distsim.compare.selection.state import SelectionState
from distsim.engine.analysis import Analysis
from distsim.errors import InputError
from distsim.inputs.expressions import Formula
from distsim.stats import Array, comparisons, counts
from distsim.stats.intervals import Estimate

_GRID_POINTS = 65
# The largest third difference over the median one, beyond which a function is not smooth. For 1 / x, it is
# reached only when the interval's half-width is over 80% of its centre.
_ROUGHNESS_RATIO = 1000
# A kink is harmless if the objective changes over the interval by under this share of the winner's lead, as
# abs(wait - 5) may. The share is well under 1, since the lead may itself be a penalty that the others pay.
_HARMLESS_SHARE = 0.5
# A penalty that the winner surely pays is looked for at these multiples of each output's mean.
_SCAN_FACTORS = np.geomspace(1e-4, 1e4, 1001)
_STEP_RATIO = 10  # a step changes the formula by this many times as much as its two neighbours on that grid


class _Section(NamedTuple):
    """The objective as a function of one output, with the others held at their means."""

    formula: Formula
    means: Array
    output: int

    def at(self, points: Array) -> Array:
        """Return the objective where the output has these values, with NaN where it has none."""
        arguments = np.repeat(self.means[:, None], len(points), axis=1)
        arguments[self.output] = points
        with suppress(InputError):  # a user's function may reject values that the run never met
            return self.formula.on_arrays(*arguments)
        return np.full(len(points), np.nan)

    def slope(self, low: float, high: float) -> float:
        """Return the absolute slope of the chord over this range."""
        return float(np.ptp(self.at(np.array([low, high]))) / (high - low)) if low < high else 0.0

    def break_size(self, low: float, high: float) -> float:
        """Return how far a step or a kink in this range takes the objective from its chord, or else 0."""
        values = self.at(np.linspace(low, high, _GRID_POINTS))
        if not np.isfinite(values).all():
            return 0.0
        third = np.abs(np.diff(values, 3))
        rounding = comparisons.RELATIVE_ROUNDING * np.abs(values).max()
        if third.max() <= _ROUGHNESS_RATIO * np.median(third) + rounding:
            return 0.0
        return float(np.abs(values - np.linspace(values[0], values[-1], _GRID_POINTS)).max())


def penalty_warnings(
    objective: SelectionObjective, state: SelectionState, fresh: Analysis | None, zone: float | None
) -> list[str]:
    """Warn of each output that may put the winner beyond a limit. ``zone`` is the user's ``within``."""
    if not objective.formula:
        return []
    history = state.history.subset(state.survivors == state.sample_best)
    means, half_widths = (array[:, 0] for array in objective.output_intervals(history, state.rare_events))
    warnings = []
    for j, name in enumerate(objective.outputs):
        section = _Section(objective.formula, means, j)
        jump = float(state.rare_events.output_jumps[j])
        unseen_share = comparisons.unseen_event_shift(1.0, state.n, state.rare_events.error_probability)
        interval = Estimate(means[j], None, means[j] - half_widths[j], means[j] + half_widths[j])
        low, high = earlier = _ends(section, interval, jump, float(unseen_share))
        size = section.break_size(low, high)
        estimate = fresh.estimates.get(name, Estimate()) if fresh else Estimate()
        if fresh and estimate.half_width is not None:
            low, high = _ends(section, estimate, jump, counts.unseen_event_bound(fresh.n, state.confidence))
            if section.slope(low, high) <= section.slope(*earlier):
                size = min(size, section.break_size(low, high))
            size = max(size, section.break_size(means[j], np.clip(means[j], low, high)))
        change = np.ptp(section.at(np.array([low, means[j], high])))
        if size > (zone or 0.0) and not change < _HARMLESS_SHARE * _lead(state):
            warnings.append(
                f"The winner's {name!r} is between {low:.3g} and {high:.3g}, so it may be on the wrong side "
                f"of a step or a kink of {objective.name!r}, such as the limit of a penalty. Allow more "
                "work, or put the penalty at a stricter limit and check this interval against the true one."
            )
        elif step := _large_step(section, objective.sign, state):
            warnings.append(
                f"The winner's {name!r} is {means[j]:.3g}, on the wrong side of a step of {objective.name!r} "
                f"near {step:.2g}. If that is the limit of a penalty, no scenario was found that meets it. "
                "Add scenarios that may, or relax the limit."
            )
    return warnings


def _lead(state: SelectionState) -> float:
    """Return the distance from the winner's objective to the nearest of the others, or 0 if none has one."""
    values = state.estimates.value
    is_winner = np.arange(len(values)) == state.sample_best
    gaps = np.abs(values[~is_winner, None] - values[is_winner])
    return float(min(gaps[np.isfinite(gaps)], default=0.0))


def _ends(section: _Section, estimate: Estimate, jump: float, unseen_share: float) -> tuple[float, float]:
    """Return the ends of an output's interval, which allow for an unseen event if it was always 0 or 1.

    ``jump`` is the size of such events in other scenarios, or 0, and ``unseen_share`` bounds their chance.
    """
    mean, low, high = estimate.value or 0.0, estimate.low or 0.0, estimate.high or 0.0
    if mean not in (0, 1):
        return low, high
    direction = -1 if mean else 1
    if not jump and section.break_size(mean, mean + direction * comparisons.RELATIVE_ROUNDING):
        return mean, mean  # the output varied in no scenario, and no run could show a chance to be exactly 0
    end = mean + direction * (jump or 1.0) * unseen_share
    return min(low, end), max(high, end)


def _large_step(section: _Section, sign: int, state: SelectionState) -> float | None:
    """Return the place of a single step that would improve the objective by far more than any choice does.

    Such a step exceeds either the range of the scenarios' values, or the size of the objective beyond it.
    """
    mean = section.means[section.output]
    points = mean * _SCAN_FACTORS
    values = sign * section.at(points)
    with np.errstate(all="ignore"):
        changes = np.abs(np.diff(values))
        neighbours = changes[:-2] + changes[2:] + comparisons.RELATIVE_ROUNDING * np.abs(values[1:-2])
        steps = 1 + np.flatnonzero(changes[1:-1] > _STEP_RATIO * neighbours)
    if len(steps) != 1:
        return None
    (k,) = steps
    near, far = (k + 1, k) if _SCAN_FACTORS[k] < 1 else (k, k + 1)
    spread = np.nanmax(state.estimates.value) - np.nanmin(state.estimates.value)
    return float(points[k]) if values[far] - values[near] > min(spread, abs(values[far])) else None
