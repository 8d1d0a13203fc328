"""An integral over [0, 1] by randomly rotated grids, which converges faster than plain Monte Carlo."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from distsim import kinds
from distsim.engine.analysis import Analysis, Convergence
from distsim.engine.policies import STEPS_PER_REPLICATION, WorkUnit
from distsim.engine.rule import Rule
from distsim.engine.stages.estimator import Estimator
from distsim.engine.stages.evidence import Evidence
from distsim.engine.stages.runner import Staged
from distsim.engine.stages.sampler import Sampler, Span
from distsim.engine.stages.stage import Cost, Stage
from distsim.engine.stages.summary import Layout
from distsim.errors import InputError
from distsim.experiments.shared import means
from distsim.experiments.shared.base import Experiment
from distsim.experiments.shared.binding import is_compiled
from distsim.models import guard as guards
from distsim.models import outputs
from distsim.models.guard import Guard
from distsim.models.model import FAULTS
from distsim.models.outputs import Names, Rows, Unusable
from distsim.models.params import Params, Signature
from distsim.models.values import vector
from distsim.results.run_presenter import RunPresenter
from distsim.sampling.streams import Streams
from distsim.stats import Array, intervals

_NAMES = ("sum", "points")
_RATE = 1.5  # each sum's error stays bounded, while the points add up to n ** 2 / 2
_ROUNDING = 1e-13  # below this relative variance, the noise is lost in the rounding of the sums


class _Presenter(RunPresenter):
    unit = "iterations"


@kinds.experiment("rotation", _Presenter)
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

    f: Callable[..., Any]
    _: KW_ONLY
    chains: int = 1

    def _procedure(self) -> Staged[None, None]:
        if not isinstance(self.f, np.ufunc):
            Signature(self.f, ("x",)).check(self._params)
        return Staged(_GridSampler(self.f, self._params, self.chains), _RatioOfSums())


class _GridSampler(Sampler[None]):
    def __init__(self, f: Callable[..., Any], params: Mapping[str, Any], chains: int) -> None:
        super().__init__(None)
        self.f, self.values, self.params, self.chains = f, params, Params(params, f), chains
        self.compiled = is_compiled(f)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.f, self.values, self.chains)

    def _at(self, points: Array, streams: Streams, index: int, timeout: float | None) -> Any:
        try:
            return guards.limited(self.f, timeout)(points.copy(), **self.params.fresh(streams, index))
        except Exception as error:
            if not self.params.start_copying(error):
                raise
        return self._at(points, streams, index, timeout)

    def rows(self, span: Span[None], guard: Guard) -> Rows:
        index, streams = np.arange(span.start, span.stop), Streams(span.seed)
        shifts = (streams.states(index)[:, 0] >> np.uint64(12)).astype(float) * 2.0**-52 + 2.0**-53
        rows = Rows(_NAMES, np.array([np.full(len(index), np.nan), index // self.chains + 1.0]))
        grid = np.arange(rows.data[1, -1])
        for i, (shift, k) in enumerate(
            zip(shifts.tolist(), (index // self.chains + 1).tolist(), strict=True)
        ):
            if guards.place.cancelled[0]:
                raise guards.Cancelled
            try:
                if span.start + i in guard.doomed:
                    raise Unusable(guard.doomed[span.start + i])
                rotated = (grid[:k] + shift) / k
                values = self._at(rotated, streams, span.start + i, guard.timeout)
                rows.data[0, i] = vector("f", values, k).sum()
            except InputError as error:
                return Rows(_NAMES, rows.data[:, :i], problem=str(error))
            except FAULTS as error:
                rows.failures.append(guards.failure(span.start + i, error))
                rows.data[:, i] = np.nan
                if not guard.skip:
                    rows.data = rows.data[:, :i]
                    break
        rows.notes.update(self.params.notes())
        return outputs.screen(rows, span.start, guard.skip)


class _RatioOfSums(Estimator[None, None]):
    """The sum of f over all the points, divided by their number."""

    work_unit = WorkUnit("iterations", cost_per_replication=STEPS_PER_REPLICATION)

    def next_stage(self, evidence: Evidence[None, None], rule: Rule) -> Stage[None]:
        return Stage(None, cost=Cost(output="points", exponent=1))

    def layout(self, setting: None, names: Names, rule: Rule) -> Layout:
        return Layout(len(_NAMES), groups=((0, 1),))

    def estimate(self, evidence: Evidence[None, None], rule: Rule) -> Analysis:
        sample, n = evidence.sample, evidence.successes
        if sample is None or not n:
            return Analysis(cost=evidence.cost, convergence=Convergence(_RATE))
        moments = sample.summary.moments
        mean_sum, mean_points = moments.mean
        value = float(mean_sum / mean_points)
        gradient = np.array([1.0, -value]) / mean_points
        variance = max(sample.layout.basis.combination(moments, gradient).variance, _ROUNDING * value**2)
        # The fourth moment of the residual drowns in that of the sums, so take a normal's.
        estimate = intervals.interval(
            value, variance / n, n - 1, rule.confidence_level, variance_of_variance=2 / n
        )
        analysis = Analysis(
            {"value": estimate},
            rule.choose(("value",), ("value",)),
            n=n,
            cost=evidence.cost,
            df=n - 1,
            convergence=Convergence(_RATE),
            covariance=np.array([[variance / n]]),
        )
        if not variance and n > 1:
            analysis.special.unvaried.add("value")
        if batches := sample.summary.batches:
            analysis.pairing.batches["value"] = means.combined(batches, gradient)
        return analysis
