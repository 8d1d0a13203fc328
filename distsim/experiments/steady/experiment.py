"""The ``SteadyState`` experiment and its options."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from distsim import kinds
from distsim.engine.chains.runner import Chained
from distsim.experiments.shared import means
from distsim.experiments.shared.base import Experiment
from distsim.experiments.shared.binding import bind
from distsim.experiments.steady.estimator import TimeAverages
from distsim.experiments.steady.method import Method, method
from distsim.experiments.steady.presenter import SteadyStatePresenter
from distsim.experiments.steady.sampler import Chain, SeriesSampler
from distsim.inputs import job_values


@kinds.experiment("steady_state", SteadyStatePresenter, derived=job_values.functions_by_name)
@dataclass(frozen=True)
class SteadyState(Experiment):
    """Long-run averages. ``process(rng, state, n, **params)`` returns ``(the next n values, state)``.

    start: the first state of every chain.
    chains: independent copies, which run side by side. ``n`` and ``budget`` count all of them.
    warmup: observations to drop from the start of each chain, or ``"auto"``.
    method: ``"auto"``, ``"batch_means"``, ``"overlapping"``, ``"spectral"``, ``"autoregressive"``,
        ``"standardized"``, ``"regenerative"``, or ``"s1"`` to ``"s5"`` (Glynn and Iglehart 1988).
    regenerations: the output that is true where a cycle starts.
    p: the exponent of the window of s1 to s5. batches: a fixed number of batches.
    """

    process: Callable[..., Any]
    start: Any
    _: KW_ONLY
    outputs: Sequence[str] | None = None
    derived: Mapping[str, str | Callable[..., float]] | None = None
    chains: int = 1
    warmup: float | str = "auto"
    method: str = "auto"
    regenerations: str | None = None
    p: float | None = None
    batches: int | None = None

    def _method(self) -> Method:
        return method(self.method, self.warmup, self.regenerations, self.p, self.batches)

    def _check(self) -> None:
        self._method()
        means.formulas(self.derived)

    def _procedure(self) -> Chained[Chain]:
        model = bind(self.process, self._params, ("rng", "state", "n"), self.outputs)
        model.signature.check(self._params)
        how, derived = self._method(), means.formulas(self.derived)
        return Chained(
            SeriesSampler(model, self.chains, how, derived, self.start), TimeAverages(how, derived)
        )
