"""The ``Replications`` experiment and its options."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from distsim.engine.stages.runner import Staged
from distsim.engine.stages.stage import Cost
from distsim.experiments import means
from distsim.experiments.base import Experiment, check_cost
from distsim.experiments.replications.estimator import SampleMeans
from distsim.experiments.replications.sampler import BlockSampler, CallSampler
from distsim.inputs import checks
from distsim.models.binding import bind
from distsim.models.model import CPU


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

    def _procedure(self) -> Staged[None, None]:
        leading = ("rng", "size") if self.vectorized else ("rng",)
        model = bind(self.model, self._params, leading, self.outputs, timed=self.cost == CPU)
        model.signature.check(self._params)
        estimator = SampleMeans(
            derived=means.formulas(self.derived),
            quantiles=self.quantiles or {},
            controls=self.controls or {},
            jackknife=self.jackknife,
            cost=Cost(output=self.cost, overrun=self.overrun),
        )
        return Staged(BlockSampler(model) if self.vectorized else CallSampler(model), estimator)
