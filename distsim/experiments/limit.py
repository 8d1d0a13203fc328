"""The limit of a sequence of ever better approximations, by the mean of one term at each k."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from math import sqrt
from typing import Any

import numpy as np

from distsim.engine import summary
from distsim.engine.indexed import Indexed
from distsim.engine.process import Context
from distsim.engine.sampler import Sampler, Span
from distsim.engine.stopping import Reading
from distsim.engine.summary import Layout
from distsim.experiments.base import Experiment
from distsim.experiments.replications import check_cost
from distsim.inputs import checks
from distsim.models.guard import Guard
from distsim.models.model import CPU, Calls, Model, bind
from distsim.models.outputs import Names, Rows
from distsim.models.streams import Streams
from distsim.stats import intervals, limits


@dataclass(frozen=True)
class Limit(Experiment):
    """The limit, as k grows, of the mean of ``term(rng, k, **params)``. The estimate averages k = 1, 2, ...

    cost: the output that a budget is counted in, or ``"cpu"``.
    bias_order: the terms' bias falls like ``k ** -bias_order``. Left out, it is fitted, and the
        interval is wider.
    chains: independent copies, whose results are averaged.
    """

    term: Callable[..., Any]
    _: KW_ONLY
    outputs: Sequence[str] | None = None
    cost: str | None = None
    bias_order: float | None = None
    chains: int = 1

    _kind = "limit"

    def _check(self) -> None:
        check_cost(self.cost)
        if self.bias_order is not None:
            checks.positive("bias_order", self.bias_order)

    def _kernel(self) -> Sampler:
        model = bind(self.term, self._params, ("rng", "k"), self.outputs, timed=self.cost == CPU)
        model.signature.check(self._params)
        return _Sampler(model, self.chains)

    def _process(self, kernel: Any, context: Context) -> Indexed:
        return _Process(kernel, context, self)


class _Sampler(Sampler):
    def __init__(self, model: Model, chains: int) -> None:
        super().__init__(model)
        self.model, self.chains = model, chains

    def rows(self, span: Span, guard: Guard) -> Rows:
        index = np.arange(span.start, span.stop)
        return self.model.rows(
            Calls(Streams(span.seed), index, span.start, [index // self.chains + 1]), guard
        )


class _Process(Indexed):
    unit = "terms"

    def __init__(self, kernel: Any, context: Context, experiment: Limit) -> None:
        super().__init__(kernel, context)
        self.cost_name, self.chains, self.order = experiment.cost, experiment.chains, experiment.bias_order

    def layout(self, names: Names) -> Layout:
        checks.known([self.cost_name] if self.cost_name else [], names, "output given as cost:")
        paired = tuple(range(len(names))) if self.rule.joint else ()
        return Layout(len(names), (), paired, octave_copies=self.chains, leaf=summary.leaf_for(len(names)))

    def read(self, final: bool = False) -> Reading:
        out = Reading(cost=self.cost())
        if self.tally is None or not self.names or not (so_far := self.tally.summary()).moments.n:
            return out
        moments, octaves, basis = so_far.moments, so_far.batches, self.tally.layout.basis
        assert octaves is not None
        names = tuple(name for name in self.names if name != self.cost_name) or self.names
        n, last = moments.n, -(-self.position // self.chains)
        out.n, out.df, out.targets = n, n - 1, self.rule.choose(names, names)
        for name in names:
            j = self.names.index(name)
            shape, value = basis.marginal(moments, j), float(moments.mean[j])
            wobble = (shape.kurtosis - 1) / n
            q = intervals.student(max(n - 1, 1), self.rule.confidence) * sqrt(
                1 + 2 * sqrt(max(wobble, 0.0)) * self.rule.sequential
            )
            found = limits.fit(octaves.n, octaves.mean[j], octaves.squares[j], last, q, self.order)
            if found and self.order is None:  # a fast term of the bias must not hide a slow one
                late = np.where(np.arange(len(octaves.n)) >= len(octaves.n) // 3, octaves.n, 0)
                if other := limits.fit(late, octaves.mean[j], octaves.squares[j], last, q, None):
                    found = found._replace(low=min(found.low, other.low), high=max(found.high, other.high))
            variance = min(found.variance, shape.variance / n) if found else shape.variance / n
            made = intervals.interval(
                value, variance, n - 1, self.rule.level, skew=shape.skewness / sqrt(n), wobble=wobble
            )
            if moments.low[j] == moments.high[j] and n > 1:
                out.unvaried.add(name)
            elif found is None or made.low is None or made.high is None:
                out.doubt = (
                    "There were too few terms to estimate their bias, and the interval leaves it out. Run "
                    "longer."
                )
            else:
                made = replace(
                    made,
                    low=min(made.low, found.low),
                    high=max(made.high, found.high),
                    bias=value - found.limit,
                )
                if name == out.targets[0]:
                    trend = abs(value - found.limit) > 3 * sqrt(variance)
                    out.rate = min(max((1 - found.growth) / 2, 0.1), found.order if trend else 1.0, 1.0)
                    out.details = {
                        "limit": found.limit,
                        "bias_order": found.order,
                        "rate": out.rate,
                        "last_k": last,
                    }
            out.estimates[name] = made
        chosen = [self.names.index(name) for name in out.targets]
        out.covariance = (
            basis.covariance(moments)[np.ix_(chosen, chosen)] / n if self.tally.layout.paired else None
        )
        return out
