"""From the batch means of one or more chains to estimates with intervals."""

from collections.abc import Mapping, Sequence
from functools import reduce
from math import isfinite, sqrt
from typing import NamedTuple

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.rule import Rule
from distsim.experiments.shared import curved, means
from distsim.experiments.steady import troubles
from distsim.experiments.steady.cycles import Cycles
from distsim.experiments.steady.method import BATCHED, INCREMENTS, Method
from distsim.inputs import checks
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import Array, batches, intervals, long_run, projection, settling
from distsim.stats.batches import Batches
from distsim.stats.derivatives import Expansion
from distsim.stats.intervals import Estimate

_FEWEST_CYCLES = 30
# The chains disagree if their spread is this unlikely, and also this much more than their own variances say.
_UNLIKELY, _NOTABLE = 0.9995, 1.2
_FEWEST_TO_PAIR = 8  # chains; fewer are paired by stretches of time
_PAIRED_STRETCHES = 64
_PLOTTED = 256


class Series(NamedTuple):
    names: Names
    chains: Sequence[Batches]  # after any warm-up that the user fixed
    observations: int  # in those batches
    cycles: Sequence[Cycles] = ()
    step: float = 1.0  # the time that one row of a batch stands for


class _Error(NamedTuple):
    variance: float  # of the mean
    df: float
    skew: float = 0.0
    variance_of_variance: float = 0.0


def default_targets(
    names: Names, derived: Mapping[str, Formula], method: Method, rule: Rule
) -> tuple[str, ...]:
    default = tuple(derived) or tuple(name for name in names if name != method.regenerations) or names
    return rule.choose(default, (*names, *derived))


class Inference:
    def __init__(self, series: Series, method: Method, derived: Mapping[str, Formula], rule: Rule) -> None:
        self.series, self.method, self.derived, self.rule = series, method, derived, rule
        first = series.chains[0]
        self.size, self.counts = first.size, first.n
        self.every = np.stack([chain.mean for chain in series.chains], axis=1)  # (outputs, chains, batches)
        self.whole = len(first.n) - int(first.n[-1] < first.size)
        self.cut, self.unended = self._warmup()
        kept, counts = self.every[:, :, self.cut :], first.n[self.cut :]
        self.rows = int(counts.sum()) * len(series.chains)
        origin = kept[:, :1, -1:]
        self.mean = origin[:, 0, 0] + ((kept - origin) * counts).sum(axis=(1, 2)) / self.rows
        with np.errstate(over="ignore"):
            within = sum(chain.squares[:, self.cut :].sum(axis=1) for chain in series.chains)
            self.spread = (within + ((kept - self.mean[:, None, None]) ** 2 * counts).sum(axis=(1, 2))) / max(
                self.rows - 1, 1
            )
        self.x = self.every[:, :, self.cut : self.whole] - self.mean[:, None, None]
        self.observations = max(round(series.observations * counts.sum() / first.n.sum()), 1)
        self.cycles = None
        if method.name == "regenerative":
            self.cycles = reduce(series.cycles[0].basis.merge, (cycles.whole for cycles in series.cycles))
            self.mean = self.cycles.mean[:-1] / self.cycles.mean[-1] if self.cycles.n else self.mean
        self.weights: dict[str, Array] = {}
        self.expansions: dict[str, Expansion] = {}  # of the derived values
        self.errors: dict[str, _Error] = {}
        self.batch = 1

    def _warmup(self) -> tuple[int, set[int]]:
        """One cut for all outputs, and the outputs whose warm-up does not end."""
        if (
            self.method.warmup is not None
            or self.whole < troubles.FEWEST
            or self.method.name == "regenerative"
        ):
            return 0, set()
        cuts = [settling.warmup(output[:, : self.whole].mean(axis=0)) for output in self.every]
        return max((cut for cut in cuts if cut is not None), default=0), {
            j for j, cut in enumerate(cuts) if cut is None
        }

    def _linear(self, weights: Array) -> Array:
        used = np.flatnonzero(weights)
        return np.asarray((self.x[used] * weights[used, None, None]).sum(axis=0))

    def _error(self, x: Array, weights: Array) -> _Error:
        method, (chains, length) = self.method, x.shape
        if self.cycles is not None:
            n = self.cycles.n
            shape = self.series.cycles[0].basis.combination(
                self.cycles, np.append(weights, -(weights * self.mean).sum())
            )
            if n < 2:
                return _Error(0.0, 0)
            return _Error(
                shape.variance / n / self.cycles.mean[-1] ** 2,
                n - 1,
                shape.skewness / sqrt(n),
                (shape.kurtosis - 1) / n,
            )
        if length < troubles.FEWEST // 2:
            return _Error(float(x.var(ddof=1)) / x.size if x.size > 1 else 0.0, x.size - 1)
        if method.name in INCREMENTS:
            sigma = np.mean([long_run.increments(row, int(method.name[1]), method.p, self.size) for row in x])
            return _Error(float(sigma) ** 2 / self.rows, 1e9)
        b = max(length // method.batches, 1) if method.batches else long_run.batch_size(x, self.observations)
        found = BATCHED[method.name](x, b)
        self.batch = b
        skew, kurtosis = long_run.shape(x, b) if method.name == "auto" else (0.0, 0.0)
        return _Error(
            found.variance * self.size / self.rows,
            found.df,
            skew,
            2 / found.df + max(kurtosis, 0.0) * b / length / chains,
        )

    def _trouble(self, name: str, x: Array, weights: Array, strict: bool) -> str | None:
        is_warming = not self.unended.isdisjoint(np.flatnonzero(weights).tolist())
        if found := troubles.unsettled(name, x, self.observations, is_warming, strict):
            return found
        if 4 * self.cut > self.whole:
            return (
                "The run is too short: over a quarter of it was cut as warm-up. Run longer, or give warmup."
            )
        if self.cycles is not None and self.cycles.n < _FEWEST_CYCLES:
            return (
                f"The run is too short: it has only {self.cycles.n} whole cycle(s). Run longer, or check "
                "regenerations."
            )
        return None

    def _between(self, x: Array, error: _Error) -> _Error | None:
        """The spread of the chains' means, if that is more than their own correlation explains."""
        from scipy.special import fdtri

        chains = len(x)
        if chains < 2 or not x.size or error.df < 1:
            return None
        variance = float(x.mean(axis=1).var(ddof=1)) / chains
        apart = variance > error.variance * max(fdtri(chains - 1, min(error.df, 1e6), _UNLIKELY), _NOTABLE)
        return _Error(variance, chains - 1, variance_of_variance=2 / (chains - 1)) if apart else None

    def analyze(self, final: bool) -> Analysis:
        names, rule = self.series.names, self.rule
        analysis = Analysis(targets=default_targets(names, self.derived, self.method, rule))
        values = self._linearise_derived(analysis) | dict(zip(names, self.mean.tolist(), strict=True))
        self.weights |= zip(names, np.eye(len(names)), strict=True)
        for name in reversed(self.weights):
            self._add_estimate(analysis, name, values[name], final)
        analysis.estimates = {name: analysis.estimates[name] for name in (*self.derived, *names)}
        analysis.df = min(
            (self.errors[name].df for name in analysis.targets if name in self.errors), default=0
        )
        if rule.joint:
            known = all(name in self.errors for name in analysis.targets)
            analysis.covariance = (
                self._covariance(analysis.targets) if known else np.zeros((len(analysis.targets),) * 2)
            )
        if final:
            self._describe(analysis)
        return analysis

    def _linearise_derived(self, analysis: Analysis) -> dict[str, float]:
        """The values of those that have one."""
        values, names = {}, self.series.names
        for name, formula in self.derived.items():
            used = means.columns(formula, names)
            found = means.expand(formula, self.mean[used], np.sqrt(self.spread[used] / self.rows))
            analysis.estimates[name] = Estimate()
            if isinstance(found, str):
                analysis.warnings.append(found)
                if name in analysis.targets:
                    analysis.block_stop(found)
            else:
                values[name], self.expansions[name] = found.value, found
                self.weights[name] = np.zeros(len(names))
                self.weights[name][used] = found.gradient
        return values

    def _checked_error(
        self, analysis: Analysis, name: str, x: Array, final: bool
    ) -> tuple[_Error, str | None]:
        """And why it may not be trusted."""
        weights, trouble = self.weights[name], None
        with np.errstate(over="ignore", invalid="ignore"):
            error = self._error(x, weights)
        if not (self.spread * weights).any() and self.rows > 1:
            analysis.special.unvaried.add(name)
        elif not isfinite(error.variance):
            trouble = (
                f"{name!r} is too large for its variance to be computed: it may be drifting without bound. "
                "Check the model."
            )
        elif final or self._decides_stop(analysis, name):
            trouble = self._trouble(name, x, weights, strict=self._decides_stop(analysis, name))
        if between := self._between(x, error):
            return between, trouble or (
                f"The chains disagree about {name!r}: each is too short, or they settle in different "
                "places. Run longer."
            )
        return error, trouble

    def _decides_stop(self, analysis: Analysis, name: str) -> bool:
        return self.rule.sequential and name in analysis.targets

    def _add_estimate(self, analysis: Analysis, name: str, value: float, final: bool) -> None:
        x = self._linear(self.weights[name])
        error, trouble = self._checked_error(analysis, name, x, final)
        self.errors[name] = error
        made = intervals.interval(
            value,
            error.variance,
            error.df,
            self.rule.confidence_level,
            skew=error.skew,
            variance_of_variance=error.variance_of_variance,
        )
        if made.stderr and name in self.derived and (final or self._decides_stop(analysis, name)):
            made, doubt = self._follow_curve(name, made)
            trouble = doubt or trouble
        if made.stderr and final:
            made = self._over_suspected_bias(x, made)
            if name in analysis.targets and not trouble:
                analysis.warnings += self._of_shape(name, x, made)
        if trouble and name in analysis.targets:
            analysis.block_stop(trouble)
        if trouble and name != self.method.regenerations:
            analysis.warnings.append(trouble)
        analysis.estimates[name] = made

    def _follow_curve(self, name: str, straight: Estimate) -> curved.Followed:
        formula, expansion = self.derived[name], self.expansions[name]
        used = means.columns(formula, self.series.names)
        if self.x.shape[2] < 2:
            return curved.Followed(straight)
        windows = self._windows(list(self.x[used]))
        shape = np.einsum("ak,bk->ab", windows, windows)
        if not (own := projection.spread(expansion.gradient, shape)):
            return curved.Followed(straight)
        covariance = shape * self.errors[name].variance / own**2  # so that it agrees with the chosen method
        one_signed = all(output.min() >= 0 or output.max() <= 0 for output in self.every[used])
        curve = curved.Curve(formula, self.mean[used], expansion, covariance, one_signed)
        return curved.followed(curve, straight, self.rule.confidence_level)

    def _over_suspected_bias(self, x: Array, made: Estimate) -> Estimate:
        """A start that stands out, but not so clearly as to be cut. A tolerance has other allowances."""
        is_own_choice = self.method.name == "auto" and self.method.warmup is None
        if not is_own_choice or self.rule.sequential:
            return made
        return intervals.stretched(made, settling.suspected_bias(x.mean(axis=0)))

    def _of_shape(self, name: str, x: Array, made: Estimate) -> list[str]:
        offsets = self.every[:, :, : self.cut] - self.mean[:, None, None]
        cut_off = (offsets * self.weights[name][:, None, None]).sum(axis=0)
        return troubles.of_shape(name, x, cut_off, made.stderr or 0.0, self.rule.sequential)

    def _windows(self, each: Sequence[Array]) -> Array:
        """For each series, its sums over overlapping batches of one size."""
        b = max(long_run.batch_size(x, self.observations) for x in each)
        sums = np.array([long_run.partial_sums(x) for x in each])
        return np.asarray((sums[:, :, b:] - sums[:, :, :-b]).reshape(len(each), -1))

    def _covariance(self, names: Sequence[str]) -> Array:
        """Of the means: each variance by the chosen method, and the correlations by overlapping batches."""
        scale = np.sqrt([self.errors[name].variance for name in names])
        if self.x.shape[2] < 2 or not np.isfinite(scale).all():
            return np.diag(scale**2)
        windows = self._windows([self._linear(self.weights[name]) for name in names])
        windows /= np.maximum(np.sqrt((windows**2).sum(axis=1, keepdims=True)), 1e-300)
        return np.asarray(np.einsum("ak,bk->ab", windows, windows) * np.outer(scale, scale))

    def pairing(self) -> dict[str, Batches]:
        """By chain if there are many. Otherwise by long stretches of time, on all chains together."""
        made = {}
        for name, weights in self.weights.items():
            x = self._linear(weights)
            if len(x) >= _FEWEST_TO_PAIR and x.size:
                made[name] = batches.singletons(x.mean(axis=1))
            elif x.size:
                fine = Batches(
                    self.cut,
                    self.size,
                    self.counts[self.cut : self.whole],
                    x.mean(axis=0)[None, :],
                    0 * x[:1],
                )
                made[name] = batches.coarsened(
                    fine, self.size * batches.size_for(self.whole, _PAIRED_STRETCHES)
                )
        return made

    def _describe(self, analysis: Analysis) -> None:
        series, method = self.series, self.method
        span = self.rows * series.step
        sigmas = {name: sqrt(error.variance * span) for name, error in self.errors.items() if error.df >= 1}
        effective = {
            name: float(spread) / self.errors[name].variance
            for name, spread in zip(series.names, self.spread, strict=True)
            if self.errors[name].variance > 0
        }
        cut = (method.warmup or 0) + (
            series.cycles[0].before if self.cycles is not None else self.cut * self.size * series.step
        )
        cut = int(cut) if series.step == 1 else cut
        first = analysis.targets[0]
        analysis.details |= {
            "method": method.name,
            "warmup": cut,
            "sigma": sigmas.get(first),
            "effective_sample_size": effective.get(first, min(effective.values(), default=None)),
            "sigmas": sigmas,
            "effective_sample_sizes": effective,
            "chains": len(series.chains),
        }
        if self.cycles is not None:
            analysis.details["cycles"] = self.cycles.n
        elif method.name in BATCHED and method.name != "autoregressive":
            analysis.details["batch_size"] = self.batch * self.size * series.step
        if len(series.names) > 1:
            analysis.details["covariance"] = {
                "names": list(series.names),
                "matrix": self._covariance(series.names) * span,
            }
        if method.name in INCREMENTS:
            coarse = " Here it also saw only batch means, which makes it smaller." * (
                self.size * 30 > self.rows**method.p and self.size > 1
            )
            analysis.warnings.append(
                f"The method {method.name!r} is not consistent in practice: its error shrinks only like "
                f"(log t)^(-1/2), so intervals and stopping based on it can be well off.{coarse} Prefer "
                'method="auto".'
            )
        if method.batches and self.rule.sequential:
            analysis.warnings.append(
                "A fixed number of batches is not consistent, so stopping on it may not cover. Leave "
                "batches out."
            )
        if flat := [name for name in analysis.targets if name in analysis.special.unvaried and self.cut]:
            analysis.warnings.append(
                f"{checks.listing(flat)} is constant after the first {cut:,}: the system may have stopped "
                "or been absorbed."
            )
        analysis.figures["warmup"] = self._picture(first, cut)

    def _picture(self, name: str, cut: float) -> dict[str, object] | None:
        """The start of the series, up to several times the cut."""
        if name not in self.weights:
            return None
        weights = self.weights[name]
        level = (weights * self.mean).sum()
        path = ((self.every * weights[:, None, None]).sum(axis=0).mean(axis=0) - level)[
            : max(6 * self.cut, _PLOTTED) if self.cut else None
        ]
        stride = -(-len(path) // _PLOTTED)
        path = path[: len(path) - len(path) % stride].reshape(-1, stride).mean(axis=1)
        width = stride * self.size * self.series.step
        return {"name": name, "start": self.method.warmup or 0, "width": width, "offsets": path, "cut": cut}
