"""Independent replications: means, functions of means, quantiles, control variates and budgets."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from distsim.engine import summary
from distsim.engine.indexed import Indexed
from distsim.engine.process import Context
from distsim.engine.sampler import Sampler, Span, conform
from distsim.engine.stopping import Reading
from distsim.engine.summary import Layout
from distsim.errors import InputError
from distsim.experiments import means
from distsim.experiments.base import Experiment
from distsim.experiments.estimators import Estimators, histograms
from distsim.inputs import checks
from distsim.models.guard import Guard
from distsim.models.model import CPU, Calls, Model, bind
from distsim.models.outputs import Names, Rows
from distsim.models.streams import Streams

PAIRING_BATCHES = 16_384
_SMALLEST_BLOCK, _LARGEST_BLOCK = 64, 8192
_MOST_PAIRED = 8  # with more outputs, covariances are tracked only where they are needed


@dataclass(frozen=True)
class Replications(Experiment):
    """Independent calls of ``model(rng, **params)``, each on its own random stream.

    outputs: names for a model that returns a tuple or an array.
    vectorized: the model is ``model(rng, size, **params)`` and returns arrays.
    derived: smooth functions of the means, such as ``{"wait": "total / served"}``.
    cost: the output that a budget is counted in, or ``"cpu"`` for measured seconds.
    overrun: ``"drop"``, ``"finish"`` or ``"finish_first"``, for the replication that crosses the budget.
    jackknife: remove the first-order bias of derived values (Glynn and Heidelberger 1992).
    quantiles: levels by output, such as ``{"wait": [0.5, 0.99]}``.
    controls: outputs whose true means are known, such as ``{"service": 1.0}``.
    """

    model: Callable[..., Any]
    _: KW_ONLY
    outputs: Sequence[str] | None = None
    vectorized: bool = False
    derived: Mapping[str, str | Callable[..., float]] | None = None
    cost: str | None = None
    overrun: str = "drop"
    jackknife: bool = False
    quantiles: Mapping[str, Sequence[float]] | None = None
    controls: Mapping[str, float] | None = None

    _kind = "replications"

    def _check(self) -> None:
        checks.flag("vectorized", self.vectorized)
        checks.flag("jackknife", self.jackknife)
        checks.choice("overrun", self.overrun, ("drop", "finish", "finish_first"))
        check_cost(self.cost)
        means.formulas(self.derived)
        levels = {}
        for name, given in checks.mapping("quantiles", self.quantiles, '{"wait": [0.5, 0.99]}').items():
            several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
            levels[name] = tuple(
                dict.fromkeys(checks.fraction(f"A quantile of {name!r}", p) for p in several)
            )
        self._set("quantiles", levels or None)
        known = checks.mapping("controls", self.controls, '{"service": 1.0}')
        self._set(
            "controls", {k: checks.number(f"The mean of control {k!r}", v) for k, v in known.items()} or None
        )

    def _kernel(self) -> Sampler:
        leading = ("rng", "size") if self.vectorized else ("rng",)
        model = bind(self.model, self._params, leading, self.outputs, timed=self.cost == CPU)
        model.signature.check(self._params)
        return _Blocks(model) if self.vectorized else _Singles(model)

    def _process(self, kernel: Any, context: Context) -> Indexed:
        return _Process(kernel, context, self)


def check_cost(cost: Any) -> None:
    if cost is not None and not isinstance(cost, str):
        raise InputError(
            f'cost must name an output, or be "cpu", not {cost!r}. Return the cost from the model.'
        )


class _Singles(Sampler):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.model = model

    def rows(self, span: Span, guard: Guard) -> Rows:
        return self.model.rows(Calls(Streams(span.seed), np.arange(span.start, span.stop), span.start), guard)


class _Blocks(_Singles):
    """Blocks are fixed by index and always made whole, so a row does not depend on where the run ends."""

    def atom(self, index: int) -> tuple[int, int]:
        size = min(max(1 << max(index.bit_length() - 1, 0), _SMALLEST_BLOCK), _LARGEST_BLOCK)
        return index - index % size, index - index % size + size

    def rows(self, span: Span, guard: Guard) -> Rows:
        joined, pieces, at = Rows(span.names, np.empty((0, 0))), [], span.start
        while at < span.stop:
            start, stop = self.atom(at)
            block = self.model.block(Streams(span.seed), start, stop - start, guard, at)
            block = conform(block, joined.names)
            wanted = min(stop, span.stop) - at
            pieces.append(block.data[:, :wanted])
            joined.names = joined.names or block.names
            joined.notes |= block.notes
            joined.failures += [failure for failure in block.failures if failure.index < span.stop]
            if pieces[-1].shape[1] < wanted:
                joined.problem = block.problem
                break
            at = stop
        width = len(joined.names or ())
        joined.data = np.hstack(
            [p if len(p) == width else np.full((width, p.shape[1]), np.nan) for p in pieces]
        )
        return joined


class _Process(Indexed):
    saved = (*Indexed.saved, "histograms")

    def __init__(self, kernel: Any, context: Context, experiment: Replications) -> None:
        super().__init__(kernel, context)
        self.experiment = experiment
        self.overrun, self.cost_name = experiment.overrun, experiment.cost
        self.derived = means.formulas(experiment.derived)
        self.histograms: dict[str, Any] | None = None
        if experiment.cost == CPU and context.rule.budget:
            self.notes.add(
                "A budget in CPU seconds ends at a count that differs between runs; n repeats this one."
            )

    def _quantile_names(self) -> list[str]:
        return [f"{name}_q{p}" for name, levels in (self.experiment.quantiles or {}).items() for p in levels]

    def _targets(self, names: Names) -> tuple[str, ...]:
        aside = {self.cost_name, *(self.experiment.controls or ())}
        default = tuple(self.derived) or tuple(name for name in names if name not in aside) or names
        return self.rule.choose(default, (*names, *self.derived, *self._quantile_names()))

    def layout(self, names: Names) -> Layout:
        experiment = self.experiment
        levels, known = experiment.quantiles or {}, experiment.controls or {}
        checks.known([self.cost_name] if self.cost_name else [], names, "output given as cost:")
        checks.known(levels, names, "output in quantiles:")
        checks.known(known, names, "output in controls:")
        means.check_names(self.derived, names)
        checks.names("The list of estimates", (*names, *self.derived, *self._quantile_names()))
        self._targets(names)
        controls = [names.index(name) for name in known]
        groups = [means.columns(formula, names) for formula in self.derived.values()]
        groups += [[j] for j in range(len(names)) if controls]
        return Layout(
            len(names),
            tuple(tuple(sorted({*group, *controls})) for group in groups),
            tuple(range(len(names))) if self.rule.joint or len(names) <= _MOST_PAIRED else (),
            tuple((names.index(name), tuple(ps)) for name, ps in levels.items()),
            most_batches=PAIRING_BATCHES if self.context.paired else 0,
            leaf=summary.LEAF if experiment.jackknife else summary.leaf_for(len(names)),
        )

    def look(self, record: bool = True) -> None:
        if self.tally and self.context.traced and self.position == self.tally.layout.leaf:
            self.histograms = self._histograms()  # the last moment at which the first rows are at hand
        super().look(record)

    def _histograms(self) -> dict[str, Any] | None:
        if self.tally and self.names and not self.tally.stack:
            return histograms(self.names, summary.successes(self.tally.raw()))
        return self.histograms

    def read(self, final: bool = False) -> Reading:
        if self.tally is None or self.names is None:
            return Reading(cost=self.cost())
        found = Estimators(
            self.names, self.tally, self.rule, self.experiment.controls or {}, self.experiment.jackknife
        )
        reading = found.reading(self.derived, self._targets(self.names), self.context.paired)
        reading.cost = self.cost()
        if final:
            found.describe(reading)
            if self.context.traced:
                reading.figures["histograms"] = self._histograms()
            if self.reason == "budget" and not self.position:
                reading.warnings.append(
                    f"The budget of {self.rule.budget:g} is too small for even the first replication, so "
                    'there is no estimate. Raise it, or set overrun="finish_first".'
                )
        return reading
