"""The ``Rotation`` experiment integrates a function over [0, 1] on randomly shifted grids.

This is Monte Carlo integration with rotation, from Glynn and Whitt (1992), The Asymptotic Efficiency of
Simulation Estimators, section 6, example 10. Iteration k sums f over k evenly spaced points, with one uniform
shift U_k:

    X_k = the sum of f((j + U_k) / k) over j = 0, ..., k - 1
    estimate = (X_1 + ... + X_n) / (1 + ... + n)

The paper shifts the grid by U_k modulo 1, which gives its points the same distribution.

If f has a bounded derivative, the error of X_k stays bounded as k grows (their theorem 6). So the estimate's
error falls like n ** (-3/2), which is the cost to the power -3/4. Plain Monte Carlo has the power -1/2.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np

from distsim import kinds
from distsim._types import UserFunction
from distsim.engine.analysis import Analysis, Convergence
from distsim.engine.policies import STEPS_PER_REPLICATION, AnalysisNeeds, WorkUnit
from distsim.engine.rule import StoppingRule
from distsim.engine.stages.estimator import Estimator
from distsim.engine.stages.evidence import Evidence
from distsim.engine.stages.runner import StagedProcedure
from distsim.engine.stages.sampler import RowRange, Sampler
from distsim.engine.stages.stage import RowCost, Stage
from distsim.engine.stages.summary import SummaryLayout
from distsim.errors import InputError
from distsim.experiments.shared import means
from distsim.experiments.shared.base import Experiment
from distsim.experiments.shared.binding import is_compiled, model_signature
from distsim.models import guard as guards
from distsim.models import outputs
from distsim.models.guard import Guard
from distsim.models.model import CALL_EXCEPTIONS
from distsim.models.outputs import Names, Rows, UnusableOutput
from distsim.models.params import ParameterCopier
from distsim.models.values import to_vector
from distsim.results.run_presenter import RunPresenter
from distsim.sampling.point_sets import to_unit_interval
from distsim.sampling.streams import Streams
from distsim.stats import Array, intervals
from distsim.stats.moments import Moments

_COLUMNS = ("sum", "points")  # The row of iteration k holds X_k and k.
_RATE = 1.5  # The error falls like n to minus this power, by the paper's theorem 7.
_MIN_RELATIVE_VARIANCE = 1e-13  # Below this, the noise is lost in the rounding of the sums.
# A spike is a sum this many times that of the largest grid, with a kurtosis of this share of the iterations,
# so that under 15 of them rule the variance. These are judgements, as is the least number of iterations.
_SPIKE_RATIO, _SPIKE_SHARE, _MIN_ITERATIONS_FOR_SPIKE = 1.5, 0.07, 50


class RotationPresenter(RunPresenter):
    """The presenter of a rotation estimate, which counts iterations."""

    unit = "iterations"


@kinds.experiment("rotation", RotationPresenter)
@dataclass(frozen=True)
class Rotation(Experiment):
    """An integral over [0, 1] by randomly rotated grids, which converges faster than plain Monte Carlo.

    Iteration k sums f over k evenly spaced points, shifted at random, and costs k.

    Parameters
    ----------
    f : callable
        ``f(x, **params)``, where ``x`` is an array of points.
    params : dict, optional
        The function's other arguments, by name.
    chains : int, default 1
        Independent copies, whose results are averaged. ``n`` and ``budget`` count all of them.

    References
    ----------
    Glynn and Whitt (1992), The Asymptotic Efficiency of Simulation Estimators, example 10.

    Examples
    --------
    >>> import distsim
    >>> round(distsim.run(distsim.Rotation(lambda x: x**2), atol=1e-4, seed=1).estimate.value, 3)
    0.333
    """

    f: UserFunction
    _: KW_ONLY
    chains: int = 1

    def _procedure(self) -> StagedProcedure[None, None]:
        if not isinstance(self.f, np.ufunc):
            model_signature(self.f, ("x",)).check(self._params)
        return StagedProcedure(_GridSampler(self.f, self._params, self.chains), _RotationEstimator())


class _GridSampler(Sampler[None]):
    """The sampler of sums over shifted grids. Row i has a grid of k = i // chains + 1 points.

    ``f`` takes an array of points and no ``rng``, so this calls it directly and not through a ``Model``.
    """

    def __init__(self, f: UserFunction, param_values: Mapping[str, object], chains: int) -> None:
        super().__init__(None)
        self.f = f
        self.param_values = param_values
        self.params = ParameterCopier(param_values, f)
        self.chains = chains
        self.compiled = is_compiled(f)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the arguments alone, so that each worker prepares the parameters for itself."""
        return type(self), (self.f, self.param_values, self.chains)

    def rows(self, row_range: RowRange[None], guard: Guard) -> Rows:
        """Return the sum of f over each iteration's grid, and the number of its points."""
        indices = np.arange(row_range.start, row_range.stop)
        streams = Streams(row_range.seed)
        shifts = to_unit_interval(streams.states(indices)[:, 0])  # from one word of each stream's state
        sizes = indices // self.chains + 1
        rows = Rows(_COLUMNS, np.array([np.full(len(indices), np.nan), sizes]))
        largest_grid = np.arange(sizes[-1], dtype=float)
        for i, (shift, k) in enumerate(zip(shifts.tolist(), sizes.tolist(), strict=True)):
            if guards.thread_state.cancelled[0]:
                raise guards.Cancelled
            index = row_range.start + i
            try:
                if index in guard.crashing_indices:
                    raise UnusableOutput(guard.crashing_indices[index])
                values = self._call_f((largest_grid[:k] + shift) / k, streams, index, guard.timeout)
                rows.data[0, i] = to_vector("f", values, k).sum()
            except InputError as error:
                return Rows(_COLUMNS, rows.data[:, :i], input_error=str(error))
            except CALL_EXCEPTIONS as error:
                rows.failures.append(guards.record_failure(index, error))
                rows.data[:, i] = np.nan
                if not guard.skip:
                    rows.data = rows.data[:, :i]
                    break
        rows.notes.update(self.params.notes())
        return outputs.fail_non_finite(rows, row_range.start, guard.skip)

    def _call_f(self, points: Array, streams: Streams, index: int, timeout: float | None) -> object:
        """Return f at the points. If it fails by writing to a shared parameter, call it again with a copy."""
        f = guards.with_timeout(self.f, timeout)
        try:
            return f(points.copy(), **self.params.values_for_call(streams, index))
        except Exception as error:
            if not self.params.should_retry_on_copies(error):
                raise
        return self._call_f(points, streams, index, timeout)


class _RotationEstimator(Estimator[None, None]):
    """The ratio estimator that divides the sum of f over all the points by their number."""

    work_unit = WorkUnit("iterations", cost_per_replication=STEPS_PER_REPLICATION)
    analysis_needs = AnalysisNeeds(user_code=False)

    def next_stage(self, evidence: Evidence[None, None], rule: StoppingRule) -> Stage[None]:
        return Stage(None, cost=RowCost(output="points", exponent=1))

    def layout(self, setting: None, names: Names, rule: StoppingRule) -> SummaryLayout:
        """Keep the joint moments of both columns, which a ratio needs."""
        return SummaryLayout(len(_COLUMNS), groups=((0, 1),))

    def estimate(self, evidence: Evidence[None, None], rule: StoppingRule) -> Analysis:
        """Return the ratio, with the delta method's interval from the residuals X_k - k * ratio."""
        sample, n = evidence.sample, evidence.successes
        if sample is None or not n:
            return Analysis(cost=evidence.cost, convergence=Convergence(_RATE))
        targets = rule.resolve_targets(("value",), ("value",))
        analysis = Analysis({}, targets, n=n, cost=evidence.cost, df=n - 1, convergence=Convergence(_RATE))
        moments = sample.summary.moments
        mean_sum, mean_points = moments.mean
        value = float(mean_sum / mean_points)
        gradient = np.array([1.0, -value]) / mean_points
        residuals = sample.layout.basis.combination(moments, gradient)
        variance = max(residuals.variance, _MIN_RELATIVE_VARIANCE * value**2)
        # Rounding in the large sums swamps the residuals' fourth moment, so assume a normal kurtosis.
        analysis.estimates["value"] = intervals.interval(
            value, variance / n, n - 1, rule.confidence_level, variance_of_variance=2 / n
        )
        analysis.covariance = np.array([[variance / n]])
        if not variance and n > 1:
            analysis.special.unvaried.add("value")
        if evidence.stop_reason and _has_spike(moments, residuals.kurtosis):
            analysis.warnings.append(
                "A few points rule the integral, as they do if f is unbounded or has a narrow peak, so the "
                "interval may miss by far. Check that the integral is finite, and change the variable to "
                "flatten f."
            )
        if batches := sample.summary.batches:
            analysis.pairing.batches["value"] = means.combine_batches(batches, gradient)
        return analysis


def _has_spike(moments: Moments, kurtosis: float) -> bool:
    """Return whether f keeps one sign, and a few grids have sums far beyond what their sizes explain.

    The first grids err most on a smooth f. Their sums are small, so they do not count as a spike.
    """
    low, high = moments.low[0], moments.high[0]
    expected_largest = abs(moments.mean[0]) / moments.mean[1] * moments.high[1]
    is_far_beyond = low * high >= 0 and max(-low, high) > _SPIKE_RATIO * expected_largest
    return bool(
        moments.n >= _MIN_ITERATIONS_FOR_SPIKE and is_far_beyond and kurtosis > _SPIKE_SHARE * moments.n
    )
