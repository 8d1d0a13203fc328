"""This module defines ``RobbinsMonro`` and ``KieferWolfowitz``, and checks their options.

The two share one sampler and one estimator, and differ only in how they get a noisy gradient.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from distsim import kinds
from distsim._types import UserFunction
from distsim.engine.chains.runner import ChainProcedure
from distsim.errors import InputError
from distsim.experiments.search.estimator import SearchEstimator
from distsim.experiments.search.options import SearchOptions
from distsim.experiments.search.recursion import SearchChain
from distsim.experiments.search.sampler import SearchSampler
from distsim.experiments.shared import vectors
from distsim.experiments.shared.base import Experiment
from distsim.experiments.shared.binding import bind
from distsim.inputs import checks
from distsim.results.run_presenter import RunPresenter
from distsim.stats import Array


class _StochasticApproximation(Experiment):
    """The base of the two experiments that step against a noisy gradient."""

    chains: int  # Each subclass makes this its last field.

    @abstractmethod
    def _search_options(self) -> SearchOptions:
        """Check the options, and return them as arrays."""

    def _check(self) -> None:
        self._search_options()

    def _procedure(self) -> ChainProcedure[SearchChain]:
        model = bind(self._function, self._params, ("rng", "theta"))
        model.signature.check(self._params)
        options, chains = self._search_options(), self.chains
        return ChainProcedure(SearchSampler(model, options, chains), SearchEstimator(options, chains))


class SearchPresenter(RunPresenter):
    """The presenter of a stochastic approximation, which reports whether its gain was large enough."""

    unit = "iterations"
    method_details = (("gain_times_slope", "Gain times slope"),)


@kinds.experiment("robbins_monro", SearchPresenter)
@dataclass(frozen=True)
class RobbinsMonro(_StochasticApproximation):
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

    gradient: UserFunction
    start: float | Sequence[float]
    _: KW_ONLY
    gain: float | Sequence[float] = 1.0
    average: bool = False
    bounds: object = None
    chains: int = 1

    def _search_options(self) -> SearchOptions:
        options = _common_options(self.start, self.gain, self.bounds)
        return options._replace(average=checks.flag("average", self.average))


@kinds.experiment("kiefer_wolfowitz", SearchPresenter)
@dataclass(frozen=True)
class KieferWolfowitz(_StochasticApproximation):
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

    objective: UserFunction
    start: float | Sequence[float]
    _: KW_ONLY
    gain: float | Sequence[float] = 1.0
    width: float | Sequence[float] = 1.0
    bounds: object = None
    chains: int = 1

    def _search_options(self) -> SearchOptions:
        options = _common_options(self.start, self.gain, self.bounds)
        width = vectors.read_vector("width", self.width, len(options.start), positive=True)
        return options._replace(width=width)


def _common_options(start: ArrayLike, gain: ArrayLike, bounds: object) -> SearchOptions:
    """Check the options that both experiments have, and return them as those of plain Robbins-Monro."""
    theta = vectors.read_vector("start", start)
    d = len(theta)
    low, high = _parse_bounds(bounds, d)
    if ((theta < low) | (theta > high)).any():
        raise InputError(f"start={start!r} lies outside bounds={bounds!r}. Move it inside.")
    gains = vectors.read_vector("gain", gain, d, positive=True)
    names = vectors.coordinate_names("theta", start)
    return SearchOptions(names, theta, gains, np.zeros(d), low, high, average=False)


def _parse_bounds(bounds: object, d: int) -> tuple[Array, Array]:
    """Return the lower and the upper bounds of d coordinates. None leaves a side open.

    ``bounds`` is one pair for all coordinates, a pair for each, or (lows, highs). If d is 2, two pairs are
    read as one for each coordinate, as in SciPy.
    """
    try:
        ends = np.array((None, None) if bounds is None else bounds, dtype=float)  # None becomes NaN.
        if ends.shape not in ((2,), (d, 2)):
            ends = ends.reshape(2, d).T
        pairs = np.broadcast_to(ends, (d, 2))
    except (TypeError, ValueError):
        message = f"bounds must be (low, high), or such a pair for each coordinate, not {bounds!r:.80}."
        raise InputError(message) from None
    low, high = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T.copy()
    if (low >= high).any():
        raise InputError(
            f"In bounds={bounds!r}, each low must be below its high. Give one (low, high) for each "
            "coordinate."
        )
    return low, high
