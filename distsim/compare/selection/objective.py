"""The mean, or the function of means, by which scenarios are ranked."""

from typing import Any, NamedTuple

import numpy as np

from distsim.compare.selection.caution import Caution
from distsim.compare.selection.history import History
from distsim.engine.policies import MIN_N
from distsim.errors import InputError
from distsim.experiments.replications.experiment import Replications
from distsim.experiments.shared import means
from distsim.inputs import curves
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import Array, comparisons

_STEP = 0.01  # of an interval's reach, for a slope


class Scores(NamedTuple):
    """Of some scenarios, signed so that higher is better."""

    value: Array  # NaN if there is none
    units: Array  # by scenario and unit: values that have that mean, and to first order its error
    slack: Array  # by how much that first order may be off; infinite if it cannot be trusted

    @property
    def stderr(self) -> Array:
        return np.where(np.isnan(self.value), np.nan, comparisons.stderr(self.units))

    def of(self, scenarios: Array) -> "Scores":
        return Scores(*(part[scenarios] for part in self))


class Objective(NamedTuple):
    name: str
    sign: int  # -1 to minimize
    formula: Formula | None  # if it is derived

    @property
    def goal(self) -> str:
        return "maximize" if self.sign > 0 else "minimize"

    @property
    def outputs(self) -> Names:
        """A history has these first."""
        return self.formula.names if self.formula else (self.name,)

    def _by_output(self, history: History) -> tuple[Array, Array]:
        """Each output's mean by scenario, and its error in each unit."""
        merged, used = history.merged(), slice(len(self.outputs))
        sums, counts, at = merged.sums[used], merged.counts[used], merged.means()[used]
        with np.errstate(all="ignore"):
            return at, (sums - counts * at[..., None]) / counts.mean(axis=2, keepdims=True)

    def watching(self, history: History, caution: Caution) -> Caution:
        """A step in a formula hides its output's jumps from the scores, so these are noted too."""
        if not self.formula:
            return caution
        at, errors = self._by_output(history)
        return caution.with_outputs(at[..., None] + errors)

    def scores(self, history: History, caution: Caution) -> Scores:
        at, errors = self._by_output(history)
        value, slopes, slack = at[0], np.ones_like(at), np.zeros(at.shape[1])
        if self.formula:
            value, slopes, slack = _linearised(self.formula, at, _reach(errors, caution))
        with np.errstate(all="ignore"):
            units = value[:, None] + (slopes[..., None] * errors).sum(axis=0)
        has_value = np.isfinite(units).all(axis=1)
        # A few values may agree by chance.
        is_seldom = history.counts[: len(at)].sum(axis=2).min(axis=0) < min(history.n / 2, MIN_N)
        return Scores(
            np.where(has_value, self.sign * value, np.nan),
            np.where(has_value[:, None], self.sign * units, 0.0),
            np.where(has_value & ~is_seldom, slack, np.inf),
        )


def _reach(errors: Array, caution: Caution) -> Array:
    """Of each output's own interval."""
    reach = comparisons.critical_value(errors.shape[2], caution.error) * comparisons.stderr(errors)
    return np.asarray(np.maximum(reach, caution.output_reach[:, None]))


def _linearised(formula: Formula, at: Array, reach: Array) -> tuple[Array, Array, Array]:
    """Its value and its slopes; and how far it departs from those, at the ends of the outputs' intervals.

    That departure keeps a scenario in the race while it may lie on either side of a step or a pole.
    """

    def moved(output: int, share: float) -> Array:
        point = at.copy()
        point[output] += share * reach[output]
        return formula.on_arrays(*point)

    value, slopes, slack = formula.on_arrays(*at), np.zeros_like(at), np.zeros(at.shape[1])
    with np.errstate(all="ignore"):
        for j in range(len(at)):
            rise = (moved(j, _STEP) - moved(j, -_STEP)) / (2 * _STEP)
            slopes[j] = np.where(np.isfinite(rise) & (reach[j] > 0), rise / reach[j], 0.0)
            slack += np.maximum(np.abs(moved(j, 1) - value - rise), np.abs(moved(j, -1) - value + rise))
    return value, slopes, np.nan_to_num(slack, nan=np.inf, posinf=np.inf)


def parse(maximize: Any, minimize: Any, experiment: Replications) -> Objective:
    if (maximize is None) == (minimize is None):
        raise InputError(
            "Give one of maximize and minimize, with the name of an output or a derived value, such as "
            'minimize="wait". A model that returns one number calls it "value". To weigh two outputs, '
            'combine them, as in Replications(derived={"loss": "cost + 50 * wait"}).'
        )
    name, sign = (minimize, -1) if maximize is None else (maximize, 1)
    objective = Objective(name, sign, None)
    if not isinstance(name, str) or not name:
        raise InputError(
            f"{objective.goal} must be the name of one output or derived value, not {name!r:.80}. A model "
            'that returns one number calls it "value".'
        )
    formulas = means.formulas(experiment.derived)
    if name not in formulas and formulas.keys() & curves.owners(name):
        raise InputError(
            f"{name!r} is one entry of a derived curve. To select by it, give it a formula of its own, in "
            "which each curve has that entry named."
        )
    return objective._replace(formula=formulas.get(name))
