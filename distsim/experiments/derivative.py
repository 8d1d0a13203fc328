"""The derivative of a mean, by finite differences whose width shrinks as the run goes on."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from distsim.engine import process, summary
from distsim.engine.indexed import Indexed
from distsim.engine.process import Context
from distsim.engine.sampler import Sampler, Span
from distsim.engine.stopping import Reading
from distsim.engine.summary import Layout
from distsim.errors import Failure, InputError
from distsim.experiments import means, probes, vectors
from distsim.experiments.base import Experiment
from distsim.experiments.replications import PAIRING_BATCHES
from distsim.inputs import checks
from distsim.models.guard import Guard
from distsim.models.model import Calls, Model, bind
from distsim.models.outputs import Names, Rows
from distsim.models.streams import Streams
from distsim.stats import Array, intervals

_PILOT_ROWS = 32
_ROUNDING = 1e-10  # what a difference may lose to it, even with no noise
_PILOT_WIDTH = 0.1  # of |theta|, or of 1 at 0


@dataclass(frozen=True)
class Derivative(Experiment):
    """The derivative at ``at`` of the mean of ``model(rng, theta, **params)``; for a vector, its gradient.

    width: the first difference's width; later ones shrink at the best rate. By default a pilot picks it.
    scheme: ``"central"`` or ``"forward"``.
    common: use the same random numbers at both ends of a difference.
    chains: independent copies, whose results are averaged.
    """

    model: Callable[..., Any]
    at: float | Sequence[float]
    _: KW_ONLY
    width: float | Sequence[float] | None = None
    scheme: str = "central"
    common: bool = True
    chains: int = 1

    _kind = "derivative"

    def _check(self) -> None:
        size = len(vectors.numbers("at", self.at))
        if self.width is not None:
            vectors.numbers("width", self.width, size, positive=True)
        checks.choice("scheme", self.scheme, ("central", "forward"))
        checks.flag("common", self.common)

    def _kernel(self) -> Sampler:
        model = bind(self.model, self._params, ("rng", "theta"))
        model.signature.check(self._params)
        return _Sampler(model, self)

    def _process(self, kernel: Any, context: Context) -> Indexed:
        return _Process(kernel, context)


class _Widths(NamedTuple):
    first: Array
    power: float  # the k-th width is first * k ** -power
    pilot: bool = False


class _Sampler(Sampler):
    """A row holds each coordinate's difference, and then what is needed for its bias and cost."""

    def __init__(self, model: Model, experiment: Derivative) -> None:
        super().__init__(model)
        self.model, self.at = model, vectors.numbers("at", experiment.at)
        self.names = vectors.names("derivative", experiment.at)
        self.common, self.chains = experiment.common, experiment.chains
        self.width = (
            None if experiment.width is None else vectors.numbers("width", experiment.width, len(self.at))
        )
        self.order = 2 if experiment.scheme == "central" else 1  # of the bias, in the width
        self.probe_calls = (2 + self.order) * len(self.at)

    def rows(self, span: Span, guard: Guard) -> Rows:
        widths: _Widths = span.setting
        index, d = np.arange(span.start, span.stop), len(self.at)
        k = index // self.chains + 1
        found = Rows(None, np.empty((0, 0)))
        failed: dict[int, Failure] = {}

        def values(purpose: str, which: Array, j: int, steps: Array, side: int) -> Array:
            theta = np.tile(self.at, (len(which), 1))
            theta[:, j] += steps
            streams, ids = Streams(span.seed, purpose, 2**31 * (purpose != "model")), 2 * index[which] + side
            doomed = (
                {i: why for i, at in enumerate(index[which].tolist()) if (why := guard.doomed.get(at))}
                if guard.doomed
                else {}
            )
            calls = Calls(streams, ids, 0, [theta[:, 0] if self.names == ("derivative",) else theta])
            rows, made = self.model.rows(calls, replace(guard, doomed=doomed)), np.full(len(which), np.nan)
            if rows.problem or len(rows.data) > 1:
                raise InputError(
                    rows.problem or f"{self.model.signature.label} must return one number for Derivative."
                )
            made[: rows.data.shape[1]] = rows.data[0] if len(rows.data) else np.nan
            found.notes |= rows.notes
            for f in rows.failures:
                at, why = (
                    int(index[which[f.index]]),
                    f"{f.error} at theta={theta[f.index].squeeze().tolist()}",
                )
                failed.setdefault(
                    at, Failure(at, f"{why}. If that is out of range, give a smaller width", f.traceback)
                )
            return made

        every = np.arange(len(index))
        data = np.zeros((3 * d + 3, len(index)))
        probed = (
            every
            if widths.pilot
            else np.flatnonzero(np.isin(index + 1, probes.between(span.start, span.stop)))
        )
        for j, first in enumerate(widths.first):
            if not widths.pilot:
                h = first * k**-widths.power
                below = values("model", every, j, h * (1 - self.order), int(not self.common))
                data[j] = (values("model", every, j, h, 0) - below) / (self.order * h)
            if len(probed):  # a difference at two widths, all on one stream, shows the bias
                h, purpose = (
                    first * k[probed] ** (0 if widths.pilot else -0.05),
                    "pilot" if widths.pilot else "probe",
                )
                up, half_up, down = (
                    values(purpose, probed, j, h * share, 0) for share in (1, 0.5, 1 - self.order)
                )
                half_down = values(purpose, probed, j, -h / 2, 0) if self.order == 2 else down
                wide, narrow = (up - down) / (self.order * h), (half_up - half_down) / (self.order * h / 2)
                data[d + j, probed] = (wide - narrow) / (h**self.order * (1 - 0.5**self.order))
                if widths.pilot:
                    data[j], data[2 * d + j] = (wide, narrow) if self.common else (down, down)
        data[-3], data[-2, probed] = k ** (-widths.power * self.order), 1.0
        data[-1] = 2 * d * (not widths.pilot) + self.probe_calls * data[-2]
        found.failures = [failed[at] for at in sorted(failed)][: None if guard.skip else 1]
        data[:, [f.index - span.start for f in found.failures]] = np.nan
        found.names = (*self.names, *(f"_{row}" for row in range(2 * d + 2)), "cost")
        found.data = data[:, : found.failures[0].index - span.start] if failed and not guard.skip else data
        found.kept = dict(zip(self.names, data, strict=False)) | {"width": widths.first[0] * k**-widths.power}
        return found


class _Process(Indexed):
    unit = "differences"
    cost_name = "cost"
    kernel: _Sampler
    setting: _Widths

    def __init__(self, kernel: _Sampler, context: Context) -> None:
        super().__init__(kernel, context)
        given, price = kernel.width, _PILOT_ROWS * kernel.probe_calls
        affordable = (context.rule.budget or inf) >= 2 * price
        if given is None and not affordable:
            raise InputError(
                f"The budget is too small for a pilot of {price} calls. Give width, or a budget of "
                f"{2 * price} or more."
            )
        first = _PILOT_WIDTH * np.where(kernel.at, np.abs(kernel.at), 1.0) if given is None else given
        power = 1 / (2 * kernel.order + (1 if kernel.common else 2))
        self.setting = _Widths(first, power, pilot=given is None or (kernel.common and affordable))

    def classes(self) -> Iterable[type]:
        return (*super().classes(), _Widths)

    def layout(self, names: Names) -> Layout:
        paired = tuple(range(len(self.kernel.names))) if self.rule.joint else ()
        return Layout(
            len(names),
            (),
            paired,
            most_batches=PAIRING_BATCHES * self.context.paired,
            leaf=summary.leaf_for(len(names)),
        )

    def limit(self) -> tuple[float, str]:
        return (_PILOT_ROWS, "pilot") if self.setting.pilot else super().limit()

    def look_after(self, position: int, per_position: int = 1) -> float:
        return inf if self.setting.pilot else super().look_after(position)

    def refuse_less(self, done: int) -> None:
        super().refuse_less(0 if self.setting.pilot else done)

    def _keep(self, rows: Rows, first: int, count: int) -> None:
        if not self.setting.pilot:
            super()._keep(rows, first, count)

    def at_limit(self) -> None:
        if not self.setting.pilot:
            return super().at_limit()
        assert self.tally is not None
        rows = summary.successes(self.tally.raw())
        if rows.shape[1] < 2:
            raise self.error(self.failures[0], "The pilot's calls all failed, the first")
        self.setting, self.spent = self._chosen(rows), self.cost()
        self.tally, self.position, self.leaf_cost = None, 0, 0.0
        self.rewind()

    def _chosen(self, rows: Array) -> _Widths:
        """Balance noise, which grows like width ** -nu, against bias (Glynn and Whitt 1992, example 7)."""
        kernel, trial = self.kernel, self.setting.first
        p, (wide, curve, narrow) = kernel.order, rows[:-3].reshape(3, len(trial), -1)
        nu, noise = 2, 2 * wide.var(axis=1, ddof=1) / p**2
        if kernel.common:  # on a smooth model, the noise does not grow at all
            smooth = ((wide - narrow) ** 2).mean(axis=1) < 0.05 * (wide**2).mean(axis=1)
            grows = narrow.var(axis=1).sum() > 3 * wide.var(axis=1).sum()
            nu = 0 if smooth.all() else 2 if grows else 1
            noise = wide.var(axis=1, ddof=1) * trial**nu
        power = 1 / (2 * p + nu)
        if kernel.width is not None or nu == 0:
            return _Widths(trial, power)
        bias = curve.mean(axis=1) ** 2 + curve.var(axis=1, ddof=1) / curve.shape[1]
        with np.errstate(divide="ignore", invalid="ignore"):
            best = (nu * noise * (1 - power * p) ** 2 / ((1 + power * nu) * 2 * p * bias)) ** power
        return _Widths(
            np.clip(np.where(noise > 0, best, trial), trial / 100, 9 * trial), power
        )  # theta keeps its sign

    def read(self, final: bool = False) -> Reading:
        kernel, names = self.kernel, self.kernel.names
        out = Reading(cost=self.cost(), rate=kernel.order * self.setting.power)
        if self.tally is None or self.setting.pilot or not (so_far := self.tally.summary()).moments.n:
            return out
        moments, basis, d = so_far.moments, self.tally.layout.basis, len(names)
        n, probed = moments.n, float(moments.total[-2])
        out.n, out.df, out.targets = n, n - 1, self.rule.choose(names, names)
        for j, name in enumerate(names):
            shape, bias, doubt = basis.marginal(moments, j), None, 0.0
            if probed >= 2:
                lever, mean = (
                    self.setting.first[j] ** kernel.order * moments.mean[-3],
                    moments.total[d + j] / probed,
                )
                squares = basis.marginal(moments, d + j).variance * (n - 1) + n * moments.mean[d + j] ** 2
                bias, doubt = (
                    float(mean * lever),
                    max(squares - probed * mean**2, 0.0) / (probed - 1) / probed * lever**2,
                )
            made = intervals.interval(
                float(moments.mean[j]),
                shape.variance / n + doubt + (_ROUNDING * moments.mean[j]) ** 2,
                n - 1,
                self.rule.level,
                skew=shape.skewness / sqrt(n),
                wobble=(shape.kurtosis - 1) / n,
                bias=bias,
            )
            out.estimates[name] = (
                made if made.stderr is None else replace(made, stderr=sqrt(shape.variance / n))
            )
            if moments.low[j] == moments.high[j] == 0:
                out.unvaried.add(name)
            if so_far.batches:
                out.pairing[name] = means.combined(so_far.batches, np.eye(len(moments.mean))[j])
        if probed < 2:
            out.doubt = (
                "There were too few differences to estimate their bias, and the interval leaves it out. "
                "Run longer."
            )
        chosen = [names.index(name) for name in out.targets]
        out.covariance = (
            basis.covariance(moments)[np.ix_(chosen, chosen)] / n if self.tally.layout.paired else None
        )
        first = self.setting.first
        out.details = {
            "width": first if names != ("derivative",) else first[0],
            "width_power": self.setting.power,
        }
        out.details |= {"pilot_cost": self.spent, "rate": out.rate}
        return out

    def replay(self, index: int) -> dict[str, Any]:
        self.start()
        while self.setting.pilot:
            process.step(self)
        return super().replay(index)
