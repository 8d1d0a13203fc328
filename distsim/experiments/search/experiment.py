"""``RobbinsMonro`` and ``KieferWolfowitz``."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distsim.engine.chains import Arrival, Chained, Leg
from distsim.engine.indexed import numbered
from distsim.engine.process import Context, Kernel
from distsim.engine.stopping import Reading
from distsim.errors import Failure, InputError, ModelError
from distsim.experiments import probes, vectors
from distsim.experiments.base import Experiment
from distsim.experiments.search import iterate, scale
from distsim.experiments.search.scale import Search
from distsim.inputs import checks
from distsim.models import guard as guards
from distsim.models.guard import Guard
from distsim.models.model import FAULTS, Model, bind
from distsim.models.streams import Streams
from distsim.stats import Array, intervals
from distsim.stats.batches import Batches
from distsim.stats.intervals import Estimate

_AVERAGED_POWER = 0.75
_CURE = (
    "Lower the gain, set bounds, or check the sign: the recursion steps against the gradient, to a minimum."
)


@dataclass(frozen=True)
class _Recursion(Experiment):
    def _search(self) -> Search:
        given: Any = self
        start = vectors.numbers("start", given.start)
        d = len(start)
        width = (
            vectors.numbers("width", given.width, d, positive=True) if hasattr(self, "width") else np.zeros(d)
        )
        low, high = _bounds(given.bounds, d)
        if ((start < low) | (start > high)).any():
            raise InputError(f"start={given.start!r} lies outside bounds={given.bounds!r}. Move it inside.")
        average = checks.flag("average", getattr(self, "average", False))
        return Search(start, vectors.numbers("gain", given.gain, d, positive=True), width, low, high, average)

    def _check(self) -> None:
        self._search()

    def _kernel(self) -> Kernel:
        given: Any = self
        model = bind(self._function, self._params, ("rng", "theta"))
        model.signature.check(self._params)
        return _Kernel(model, self._search(), vectors.names("theta", given.start), given.chains)

    def _process(self, kernel: Any, context: Context) -> Chained:
        d = len(kernel.search.start)
        first = _Chain(kernel.search.start, np.zeros(2 * d), np.zeros(iterate.SLOTS * iterate.slot_size(d)))
        return _Process(kernel, context, [first] * kernel.chains)


@dataclass(frozen=True)
class RobbinsMonro(_Recursion):
    """The root of the mean of ``gradient(rng, theta, **params)``, by steps of ``-gain / n`` times it.

    average: take steps of ``gain / n**0.75`` and report the mean of the iterates, which needs less tuning.
    bounds: ``(low, high)``, or such a pair for each coordinate.
    chains: independent copies, whose results are averaged. ``n`` and ``budget`` count all of them.
    """

    gradient: Callable[..., Any]
    start: float | Sequence[float]
    _: KW_ONLY
    gain: float | Sequence[float] = 1.0
    average: bool = False
    bounds: Any = None
    chains: int = 1

    _kind = "robbins_monro"


@dataclass(frozen=True)
class KieferWolfowitz(_Recursion):
    """The minimiser of the mean of ``objective(rng, theta, **params)``.

    The gradient comes from central differences at ``width * n**(-1/6)`` either side, on independent
    streams. The other options are those of ``RobbinsMonro``.
    """

    objective: Callable[..., Any]
    start: float | Sequence[float]
    _: KW_ONLY
    gain: float | Sequence[float] = 1.0
    width: float | Sequence[float] = 1.0
    bounds: Any = None
    chains: int = 1

    _kind = "kiefer_wolfowitz"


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


class _Chain(NamedTuple):
    theta: Array
    totals: Array  # of theta and of the gradient, over all iterations
    sums: Array


class _Kernel(Kernel):
    def __init__(self, model: Model, search: Search, names: tuple[str, ...], chains: int) -> None:
        self.model, self.search, self.names, self.chains = model, search, names, chains
        self.compiled, self.threads = model.compiled, model.threads

    def __call__(self, work: Leg, guard: Guard) -> Arrival:
        search, d = self.search, len(self.names)
        own: Any = np.array if self.compiled else np.ndarray.tolist  # in Python, lists are the faster
        state, options = tuple(map(own, work.state)), tuple(map(own, search[1:5]))
        point = np.zeros(1 if self.names == ("theta",) else (1, d))
        at, out = np.array([work.start]), np.zeros((1 if search.growth else d, 1))
        path = np.zeros(((work.stop - work.start) * work.keep, d))
        span = (work.stop, work.chain, self.chains, _AVERAGED_POWER if search.average else 1.0)
        extra = (
            at,
            point.reshape(d),
            out,
            path,
            own(probes.between(work.start, work.stop)),
            state,
            options,
            own(np.zeros(3 * d)),
            span,
        )
        failure = None
        with self.model.watching() as notes:
            try:
                status = self.model.loop(iterate.iterate, Streams(work.seed), point, guard, *extra)
            except InputError as error:
                return Arrival(None, notes, problem=str(error))
            except FAULTS as error:
                status, failure = iterate.NOT_FINITE, guards.failure(0, error)
        if status == iterate.MISSHAPEN:
            return Arrival(
                None,
                notes,
                problem=f"{self.model.signature.label} must return {len(out)} number(s) from every call.",
            )
        if status != iterate.FINE:
            failure = failure or Failure(
                0, "it returned NaN or infinity" if status == iterate.NOT_FINITE else "the step was too large"
            )
            why = f"{failure.error} at theta={point[0].tolist()}"
            if (
                status == iterate.DIVERGED
                or not (np.abs(point - search.start) <= 100 * (1 + np.abs(search.start))).all()
            ):
                why = f"the iterate diverged: {why}. {_CURE}"
            return Arrival(
                None, notes, failure=replace(failure, index=int(at[0]) * self.chains + work.chain, error=why)
            )
        kept = None
        if work.keep:
            steps = np.arange(work.start, work.stop)
            columns = {"chain": np.full(len(steps), work.chain), "step": steps} | dict(
                zip(self.names, path.T, strict=True)
            )
            kept = numbered(steps * self.chains + work.chain, columns)
        return Arrival(_Chain(*map(np.array, state)), notes, kept)


class _Process(Chained):
    unit = "iterations"
    kernel: _Kernel

    def classes(self) -> Iterable[type]:
        return (*super().classes(), _Chain)

    @property
    def least(self) -> int:
        return self.rule.min_n or self.min_n * self.chains

    def _calls(self, n: int) -> int:
        d = len(self.kernel.names)
        return (n + 2 * d * probes.count(n)) * (2 * d if self.kernel.search.growth else 1)

    def afforded(self, budget: float) -> int:
        return bisect_right(range(int(budget) + 2), budget * (1 + 1e-12), key=self._calls) - 1

    def read(self, final: bool = False) -> Reading:
        (n, states), search, names, chains = self.reached, self.kernel.search, self.kernel.names, self.chains
        out = Reading(
            n=n * chains,
            cost=self._calls(n) * chains,
            rate=search.rate,
            targets=self.rule.choose(names, names),
        )
        if not n:
            return replace(out, targets=())
        d = len(names)
        each = np.array([state.totals[:d] / n if search.average else state.theta for state in states])
        value, gradient = each.mean(axis=0), np.mean([state.totals[d:] / n for state in states], axis=0)
        out.estimates = {name: Estimate(float(v)) for name, v in zip(names, value, strict=True)}
        out.covariance = np.zeros((len(out.targets),) * 2)
        with np.errstate(all="ignore"):
            sums = iterate.unpack(np.sum([state.sums for state in states], axis=0), d)
            slope = scale.slope(search, sums)
            if slope and slope.slowest > 0:
                self._intervals(out, each, scale.scale(search, sums, slope, value, gradient, n, chains))
        out.doubt = self._doubt(out, slope, value) or out.doubt
        if slope:
            out.details |= {"slope": slope.matrix, "gain_times_slope": slope.slowest, "rate": search.rate}
        fleeing = (
            slope
            and slope.slowest < -3 * slope.stderr
            and not ((value == search.low) | (value == search.high)).any()
        )
        if final and fleeing and self.reason not in ("failed", "interrupted"):
            raise ModelError(
                f"The iterate diverges: at theta={value.tolist()} each step takes it further from a root. "
                f"{_CURE}",
                self.context.seed,
            )
        if chains >= 3 and self.context.paired:
            ones = np.ones(chains, dtype=int)
            out.pairing = {
                name: Batches(0, 1, ones, row[None, :], 0 * row[None, :])
                for name, row in zip(names, each.T, strict=True)
            }
        return out

    def _intervals(self, out: Reading, each: Array, found: scale.Scale) -> None:
        from scipy.special import chdtri

        names, chains = self.kernel.names, self.chains
        out.df = float(np.clip(2 / max(found.wobble, 1e-9), 2, out.n))
        for j, name in enumerate(names):
            variance, df = float(found.covariance[j, j]), out.df
            between = float(each[:, j].var(ddof=1)) / chains if chains > 1 else 0.0
            if between > 2 * variance * chdtri(chains - 1, 1e-4) / max(chains - 1, 1):
                variance, df = between, chains - 1
                out.doubt = (
                    f"The chains disagree about {name!r}: there may be several roots. Set bounds around "
                    "one, or run longer."
                )
            bias = float(found.bias[j]) if np.isfinite(found.bias[j]) else None
            out.estimates[name] = intervals.interval(
                float(each[:, j].mean()), variance, df, self.rule.level, wobble=found.wobble, bias=bias
            )
        chosen = [names.index(name) for name in out.targets]
        out.covariance = found.covariance[np.ix_(chosen, chosen)]

    def _doubt(self, out: Reading, slope: scale.Slope | None, value: Array) -> str | None:
        search = self.kernel.search
        stderr = np.array([estimate.stderr or 0.0 for estimate in out.estimates.values()])
        if (np.minimum(value - search.low, search.high - value) <= stderr).any():
            return (
                "The iterate is at or near a bound, where the interval does not apply. If the root may lie "
                "beyond it, widen bounds."
            )
        if slope is None:
            return (
                "There were too few iterations to measure the gradient's slope, so there is no interval. "
                "Run longer."
            )
        if slope.slowest <= 0:
            return (
                "The gradient does not rise through the iterate, so there is no interval. Raise the gain, "
                "start nearer the root, or run longer."
            )
        if search.average and any(
            abs(e.bias or 0) > 30 * (e.stderr or np.inf) for e in out.estimates.values()
        ):
            return (
                "The average is still ruled by the first iterates, which overshot or crept. Change the "
                "gain, set bounds, or run longer."
            )
        if not search.average and slope.slowest <= search.rate:
            out.rate = slope.slowest
            other = "" if search.growth else ", or set average=True"
            return (
                f"The gain is too small for the theory: gain x slope is about {slope.slowest:.2g}, and must "
                f"exceed {search.rate:.2g}, or convergence is slow. Multiply the gain by "
                f"{2 * search.rate / slope.slowest:.2g}{other}."
            )
        return None
