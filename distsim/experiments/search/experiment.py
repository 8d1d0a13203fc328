"""``RobbinsMonro`` and ``KieferWolfowitz``."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from distsim import kinds
from distsim.engine.chains.runner import Chained
from distsim.errors import InputError
from distsim.experiments.search.estimator import SearchEstimator
from distsim.experiments.search.iterate import Chain
from distsim.experiments.search.options import Search
from distsim.experiments.search.sampler import SearchSampler
from distsim.experiments.shared import vectors
from distsim.experiments.shared.base import Experiment
from distsim.experiments.shared.binding import bind
from distsim.inputs import checks
from distsim.results.run_presenter import RunPresenter
from distsim.stats import Array

Numbers = float | Sequence[float]


@dataclass(frozen=True)
class _Approximation(Experiment):
    @abstractmethod
    def _search(self) -> Search: ...

    def _check(self) -> None:
        self._search()

    def _chained(self, chains: int) -> Chained[Chain]:
        model, search = bind(self._function, self._params, ("rng", "theta")), self._search()
        model.signature.check(self._params)
        return Chained(SearchSampler(model, search, chains), SearchEstimator(search, chains))


class _Presenter(RunPresenter):
    unit = "iterations"
    method_details = (("gain_times_slope", "Gain times slope"),)


@kinds.experiment("robbins_monro", _Presenter)
@dataclass(frozen=True)
class RobbinsMonro(_Approximation):
    """The root of a function that is observed with noise, by Robbins and Monro's stochastic approximation.

    Parameters
    ----------
    gradient : callable
        ``gradient(rng, theta, **params)``, whose mean rises through 0 at the root.
    start : float or list of float
        The first value of theta.
    params : dict, optional
        The function's other arguments, by name.
    gain : float or list of float, default 1
        Step n subtracts ``gain / n`` times the gradient.
    average : bool, default False
        Whether to take steps of ``gain / n**0.75`` and report the mean of the iterates, which needs less
        tuning.
    bounds : pair or list of pairs, optional
        ``(low, high)``, or such a pair for each coordinate.
    chains : int, default 1
        Independent copies, whose results are averaged. ``n`` and ``budget`` count all of them.

    Examples
    --------
    >>> import distsim
    >>> experiment = distsim.RobbinsMonro(lambda rng, theta: theta - rng.exponential(2.0), start=0.0)
    >>> round(distsim.run(experiment, atol=0.02, seed=1)["theta"].value, 1)
    2.0
    """

    gradient: Callable[..., Any]
    start: float | Sequence[float]
    _: KW_ONLY
    gain: float | Sequence[float] = 1.0
    average: bool = False
    bounds: Any = None
    chains: int = 1

    def _search(self) -> Search:
        search = _checked(self.start, self.gain, self.bounds)
        return search._replace(average=checks.flag("average", self.average))

    def _procedure(self) -> Chained[Chain]:
        return self._chained(self.chains)


@kinds.experiment("kiefer_wolfowitz", _Presenter)
@dataclass(frozen=True)
class KieferWolfowitz(_Approximation):
    """The minimiser of a function that is observed with noise, by Kiefer and Wolfowitz's stochastic
    approximation.

    Parameters
    ----------
    objective : callable
        ``objective(rng, theta, **params)``, whose mean is to be minimised.
    start : float or list of float
        The first value of theta.
    params : dict, optional
        The function's other arguments, by name.
    gain : float or list of float, default 1
        Step n subtracts ``gain / n`` times the gradient.
    width : float or list of float, default 1
        The gradient comes from central differences at ``width * n**(-1/6)`` on either side, on independent
        streams.
    bounds : pair or list of pairs, optional
        ``(low, high)``, or such a pair for each coordinate.
    chains : int, default 1
        Independent copies, whose results are averaged. ``n`` and ``budget`` count all of them.

    Examples
    --------
    >>> import distsim
    >>> experiment = distsim.KieferWolfowitz(lambda rng, theta: (theta - 3) ** 2 + rng.normal(), start=2.0)
    >>> round(distsim.run(experiment, n=20_000, seed=1)["theta"].value, 1)
    3.0
    """

    objective: Callable[..., Any]
    start: float | Sequence[float]
    _: KW_ONLY
    gain: float | Sequence[float] = 1.0
    width: float | Sequence[float] = 1.0
    bounds: Any = None
    chains: int = 1

    def _search(self) -> Search:
        search = _checked(self.start, self.gain, self.bounds)
        return search._replace(width=vectors.numbers("width", self.width, len(search.start), positive=True))

    def _procedure(self) -> Chained[Chain]:
        return self._chained(self.chains)


def _checked(start: Numbers, gain: Numbers, bounds: Any) -> Search:
    """The options that the two have in common."""
    theta = vectors.numbers("start", start)
    low, high = _bounds(bounds, len(theta))
    if ((theta < low) | (theta > high)).any():
        raise InputError(f"start={start!r} lies outside bounds={bounds!r}. Move it inside.")
    gains = vectors.numbers("gain", gain, len(theta), positive=True)
    return Search(vectors.names("theta", start), theta, gains, np.zeros(len(theta)), low, high, average=False)


def _bounds(given: Any, d: int) -> tuple[Array, Array]:
    """As in SciPy, two pairs are read as one for each coordinate. None leaves a side open."""
    try:
        ends = np.array((None, None) if given is None else given, dtype=float)
        pairs = np.broadcast_to(ends if ends.shape in ((2,), (d, 2)) else ends.reshape(2, d).T, (d, 2))
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be (low, high), or such a pair for each coordinate, not {given!r:.80}."
        ) from None
    low, high = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T.copy()
    if (low >= high).any():
        raise InputError(
            f"In bounds={given!r}, each low must be below its high. Give one (low, high) for each coordinate."
        )
    return low, high
