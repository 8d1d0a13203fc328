"""An integral over [0, 1] by randomly rotated grids, which converges faster than plain Monte Carlo."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from math import sqrt
from typing import Any

import numpy as np

from distsim.engine.indexed import Indexed
from distsim.engine.process import Context
from distsim.engine.sampler import Sampler, Span
from distsim.engine.stopping import Reading
from distsim.engine.summary import Layout
from distsim.errors import InputError
from distsim.experiments import means
from distsim.experiments.base import Experiment
from distsim.experiments.replications import PAIRING_BATCHES
from distsim.models import guard as guards
from distsim.models import outputs
from distsim.models.guard import Guard
from distsim.models.model import FAULTS, is_compiled
from distsim.models.outputs import Names, Rows, Unusable
from distsim.models.params import Params, Signature
from distsim.models.streams import Streams
from distsim.stats import Array, intervals

_NAMES = ("sum", "points")


@dataclass(frozen=True)
class Rotation(Experiment):
    """The integral of ``f(x, **params)`` over [0, 1]; ``x`` is an array.

    Iteration k sums f over k evenly spaced points, shifted at random, and costs k (Glynn and Whitt
    1992, example 10). ``chains`` independent copies are averaged.
    """

    f: Callable[..., Any]
    _: KW_ONLY
    chains: int = 1

    _kind = "rotation"

    def _kernel(self) -> Sampler:
        if not isinstance(self.f, np.ufunc):
            Signature(self.f, ("x",)).check(self._params)
        return _Sampler(self.f, self._params, self.chains)

    def _process(self, kernel: Any, context: Context) -> Indexed:
        return _Process(kernel, context)


class _Sampler(Sampler):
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

    def rows(self, span: Span, guard: Guard) -> Rows:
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
                rows.data[0, i] = outputs.arrays(("f",), [values], k).sum()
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


class _Process(Indexed):
    unit = "iterations"
    cost_name = "points"

    def layout(self, names: Names) -> Layout:
        return Layout(2, ((0, 1),), most_batches=PAIRING_BATCHES * self.context.paired)

    def age(self, reading: Reading) -> float:
        return max(reading.n, reading.cost / 64)

    def _projected(self) -> float:
        """The cost grows with the square of the count."""
        by_budget = sqrt(2 * self.rule.budget * self.kernel.chains) + 1 if self.rule.budget else np.inf
        return float(min(super()._projected(), max(by_budget, self.position + 1)))

    def read(self, final: bool = False) -> Reading:
        out = Reading(cost=self.cost(), rate=1.5)
        if self.tally is None or not (so_far := self.tally.summary()).moments.n:
            return out
        moments = so_far.moments
        n, value = moments.n, float(moments.mean[0] / moments.mean[1])
        weights = np.array([1.0, -value]) / moments.mean[1]
        shape = self.tally.layout.basis.combination(moments, weights)
        # Below this, the noise is lost in the rounding of the sums.
        variance = max(shape.variance, 1e-13 * value**2)
        out.n, out.df, out.targets = n, n - 1, self.rule.choose(("value",), ("value",))
        # The fourth moment of the residual drowns in that of the sums, so take a normal's.
        out.estimates["value"] = intervals.interval(value, variance / n, n - 1, self.rule.level, wobble=2 / n)
        out.covariance = np.array([[variance / n]])
        if not variance and n > 1:
            out.unvaried.add("value")
        if so_far.batches:
            out.pairing["value"] = means.combined(so_far.batches, weights)
        return out
