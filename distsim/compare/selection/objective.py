"""This module estimates the objective of a selection: the mean of one output, or a function of several means.

A function f is linearized by the delta method. With the outputs' sample means m_j, batch b gets the value

    f(m) + sum over j of (df / dm_j) * e_jb,

where e_jb is that batch's error in output j. These values have the mean f(m) and, to first order, its
sampling error, so they can be treated as batch means. How far f departs from its tangent, at the ends of the
outputs' confidence intervals, is added to every bound as the linearization error. That rule is distsim's own.
It keeps a scenario from being eliminated while it may lie on either side of a step or a pole of f.
"""

from typing import NamedTuple

import numpy as np

from distsim.compare.selection.rare_events import RareEventAllowance
from distsim.compare.selection.state import BatchHistory
from distsim.engine.policies import MIN_N
from distsim.errors import InputError
from distsim.experiments.replications.experiment import Replications
from distsim.experiments.shared import means
from distsim.inputs import curves
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import Array, comparisons

# The step of a central difference, as a share of the output's half-width. It is a judgement: small enough to
# give the local slope, and large enough to stay clear of rounding.
_DIFFERENCE_STEP = 0.01


class ObjectiveScores(NamedTuple):
    """The objective's estimates for some scenarios, signed so that higher is better."""

    value: Array  # shape (scenarios,); NaN for a scenario that has none
    batch_means: Array  # linearized; shape (scenarios, batches)
    linearization_error: Array  # shape (scenarios,); infinite if the estimate cannot be trusted at all

    @property
    def stderr(self) -> Array:
        return np.where(np.isnan(self.value), np.nan, comparisons.stderr(self.batch_means))

    def subset(self, positions: Array) -> "ObjectiveScores":
        return ObjectiveScores(*(array[positions] for array in self))


class SelectionObjective(NamedTuple):
    """The output or derived value by which scenarios are ranked."""

    name: str
    sign: int  # 1 to maximize, -1 to minimize
    formula: Formula | None  # None for a plain output

    @property
    def goal(self) -> str:
        return "maximize" if self.sign > 0 else "minimize"

    @property
    def outputs(self) -> Names:
        """Return the outputs that the objective uses. They are the first outputs of a ``BatchHistory``."""
        return self.formula.names if self.formula else (self.name,)

    def _means_and_errors(self, history: BatchHistory) -> tuple[Array, Array]:
        """Return the outputs' means, of shape (outputs, scenarios), and their errors in each batch.

        An output may be missing from some calls, so its mean m is a ratio. By the delta method, a batch with
        the sum S of N values then has the error (S - N * m) / (the mean of N over the batches).
        """
        merged = history.merged()
        used = slice(len(self.outputs))
        sums, counts = merged.sums[used], merged.counts[used]
        output_means = merged.means()[used]
        with np.errstate(all="ignore"):
            errors = (sums - counts * output_means[..., None]) / counts.mean(axis=2, keepdims=True)
        return output_means, errors

    def output_intervals(self, history: BatchHistory, rare_events: RareEventAllowance) -> tuple[Array, Array]:
        """Return the outputs' means and the half-widths of their intervals, of shape (outputs, scenarios)."""
        output_means, errors = self._means_and_errors(history)
        return output_means, _output_half_widths(errors, rare_events)

    def record_jumps(self, history: BatchHistory, rare_events: RareEventAllowance) -> RareEventAllowance:
        """Record the jumps in a formula's outputs, which a step function may hide from its value."""
        if not self.formula:
            return rare_events
        output_means, errors = self._means_and_errors(history)
        return rare_events.with_output_jumps(output_means[..., None] + errors)

    def scores(self, history: BatchHistory, rare_events: RareEventAllowance) -> ObjectiveScores:
        """Estimate the objective for each scenario in the history."""
        output_means, errors = self._means_and_errors(history)
        if self.formula:
            half_widths = _output_half_widths(errors, rare_events)
            value, slopes, linearization_error = _linearize(self.formula, output_means, half_widths)
        else:
            value, slopes = output_means[0], np.ones_like(output_means)
            linearization_error = np.zeros(len(value))
        with np.errstate(all="ignore"):
            batch_means = value[:, None] + (slopes[..., None] * errors).sum(axis=0)
        has_value = np.isfinite(batch_means).all(axis=1)
        # The few values of an output that is seldom defined may agree by chance.
        times_defined = history.counts[: len(output_means)].sum(axis=2).min(axis=0)
        is_seldom_defined = times_defined < min(history.n / 2, MIN_N)
        return ObjectiveScores(
            np.where(has_value, self.sign * value, np.nan),
            np.where(has_value[:, None], self.sign * batch_means, 0.0),
            np.where(has_value & ~is_seldom_defined, linearization_error, np.inf),
        )


def _output_half_widths(errors: Array, rare_events: RareEventAllowance) -> Array:
    """Return the half-width of each output's confidence interval, with shape (outputs, scenarios)."""
    critical_value = comparisons.critical_value(errors.shape[2], rare_events.error_probability)
    student = critical_value * comparisons.stderr(errors)
    return np.asarray(np.maximum(student, rare_events.min_output_half_widths[:, None]))


def _linearize(formula: Formula, output_means: Array, half_widths: Array) -> tuple[Array, Array, Array]:
    """Return the formula's value, its slopes and its linearization error.

    The means, half-widths and slopes have shape (outputs, scenarios), and the rest shape (scenarios,).
    """

    def shifted(output: int, half_width_share: float) -> Array:
        point = output_means.copy()
        point[output] += half_width_share * half_widths[output]
        return formula.on_arrays(*point)

    value = formula.on_arrays(*output_means)
    slopes = np.zeros_like(output_means)
    error = np.zeros(output_means.shape[1])
    with np.errstate(all="ignore"):
        for j in range(len(output_means)):
            # The tangent rises by this much over one half-width.
            rise = (shifted(j, _DIFFERENCE_STEP) - shifted(j, -_DIFFERENCE_STEP)) / (2 * _DIFFERENCE_STEP)
            slopes[j] = np.where(np.isfinite(rise) & (half_widths[j] > 0), rise / half_widths[j], 0.0)
            error += np.maximum(np.abs(shifted(j, 1) - value - rise), np.abs(shifted(j, -1) - value + rise))
    return value, slopes, np.nan_to_num(error, nan=np.inf, posinf=np.inf)


def parse_objective(maximize: object, minimize: object, experiment: Replications) -> SelectionObjective:
    """Check the user's ``maximize`` and ``minimize``, and return the objective that one of them names."""
    if (maximize is None) == (minimize is None):
        raise InputError(
            "Give one of maximize and minimize, with the name of an output or a derived value, such as "
            'minimize="wait". A model that returns one number calls it "value". To weigh two outputs, '
            'combine them, as in Replications(derived={"loss": "cost + 50 * wait"}).'
        )
    name, sign = (minimize, -1) if maximize is None else (maximize, 1)
    if not isinstance(name, str) or not name:
        goal = "maximize" if sign > 0 else "minimize"
        raise InputError(
            f"{goal} must be the name of one output or derived value, not {name!r:.80}. A model "
            'that returns one number calls it "value".'
        )
    formulas = means.parse_formulas(experiment.derived)
    if name not in formulas and formulas.keys() & curves.selecting_names(name):
        raise InputError(
            f"{name!r} is one entry of a derived curve. To select by it, give it a formula of its own, in "
            "which each curve has that entry named."
        )
    return SelectionObjective(name, sign, formulas.get(name))
