"""This module defines ``SteadyState``, which checks its options and builds a sampler and an estimator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from distsim import kinds
from distsim._types import UserFunction
from distsim.engine.chains.runner import ChainProcedure
from distsim.experiments.shared import arguments, means
from distsim.experiments.shared.base import Experiment
from distsim.experiments.shared.binding import bind
from distsim.experiments.steady.estimator import SteadyStateEstimator
from distsim.experiments.steady.method import SteadyStateMethod, parse_method
from distsim.experiments.steady.presenter import SteadyStatePresenter
from distsim.experiments.steady.sampler import SeriesChain, SeriesSampler
from distsim.inputs import job_values


@kinds.experiment("steady_state", SteadyStatePresenter, derived=job_values.functions_by_name)
@dataclass(frozen=True)
class SteadyState(Experiment):
    """The long-run averages of a process, with intervals that allow for warm-up and autocorrelation.

    Parameters
    ----------
    process : callable
        ``process(rng, state, n, **params)`` returns the next n values and the new state.
    start : object
        The first state of every chain.
    params : dict, optional
        The function's other arguments, by name.
    outputs : list of str, optional
        Names for the values of a tuple or an array that the function returns, or the keys to take of a dict.
    derived : dict, optional
        Smooth functions of the means, as expressions or functions by name, such as ``{"wait": "total /
        served"}``.
    chains : int, default 1
        Independent copies, whose results are averaged. ``n`` and ``budget`` count all of them.
    warmup : int or "auto", default "auto"
        How many observations to drop from the start of each chain.
    method : str, default "auto"
        The estimator of the variance: ``"auto"``, ``"batch_means"``, ``"overlapping"``, ``"spectral"``,
        ``"autoregressive"``, ``"standardized"``, ``"regenerative"``, or ``"s1"`` to ``"s5"`` of Glynn and
        Iglehart.
    regenerations : str, optional
        The series that is true where a cycle starts, for the regenerative method.
    p : float, optional
        The exponent of the window of s1 to s5.
    batches : int, optional
        A fixed number of batches.

    References
    ----------
    Glynn and Iglehart (1988), A New Class of Strongly Consistent Variance Estimators for Steady-State
    Simulations.

    Examples
    --------
    >>> import distsim
    >>> def waits(rng, wait, n):
    ...     values = []
    ...     for step in rng.exponential(0.5, n) - rng.exponential(1.0, n):
    ...         wait = max(wait + step, 0.0)
    ...         values.append(wait)
    ...     return values, wait
    >>> round(distsim.run(distsim.SteadyState(waits, start=0.0), atol=0.02, seed=1).estimate.value, 1)
    0.5
    """

    process: UserFunction
    start: object
    _: KW_ONLY
    outputs: Sequence[str] | None = None
    derived: Mapping[str, str | Callable[..., float]] | None = None
    chains: int = 1
    warmup: float | str = "auto"
    method: str = "auto"
    regenerations: str | None = None
    p: float | None = None
    batches: int | None = None

    def _method(self) -> SteadyStateMethod:
        """Check and return the options that say how the series is analysed."""
        return parse_method(self.method, self.warmup, self.regenerations, self.p, self.batches)

    def _check(self) -> None:
        self._method()
        means.parse_formulas(self.derived)

    def _procedure(self) -> ChainProcedure[SeriesChain]:
        """Bind the process, and return the sampler and the estimator of its chains."""
        model = bind(self.process, self._params, ("rng", "state", "n"), self.outputs)
        model.signature.check(self._params)
        checked_method = self._method()
        derived = means.parse_formulas(self.derived)
        sampler = SeriesSampler(model, self.chains, checked_method, derived, self.start)
        lost_state = arguments.describe_lost_state(model, self.start)
        return ChainProcedure(sampler, SteadyStateEstimator(checked_method, derived, lost_state))
