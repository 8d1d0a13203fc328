"""The final analysis's warnings about the outputs' tails."""

from collections.abc import Iterable, Mapping

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.experiments.replications.fit import Fit, Weights
from distsim.experiments.shared import heavy_tails
from distsim.inputs import curves
from distsim.stats import tails

_CURE = "Ask for quantiles, or cap the output at the most that is possible."
_FEWEST = 25  # replications; fewer can hardly show a skewness that warns, and a sweep has many such runs
_NEGLIGIBLE = 0.1  # of the widest interval along a curve; an epidemic's dead tail is then no surprise


def warnings(analysis: Analysis, fitted: Fit, linear: Mapping[str, Weights], sequential: bool) -> list[str]:
    """``linear`` has the derived values."""
    if fitted.n < _FEWEST:
        return []
    indices = _heavy_indices(analysis, fitted, linear, sequential)
    skewed = [name for name in _too_skewed(analysis, fitted, linear) if name not in indices]
    return heavy_tails.of_infinite_variance(indices, _CURE) + heavy_tails.of_skew(skewed, fitted.n)


def _heavy_indices(
    analysis: Analysis, fitted: Fit, linear: Mapping[str, Weights], sequential: bool
) -> dict[str, float]:
    """Of the outputs that a target is, or is made from."""
    sample, moments, found = fitted.sample, fitted.sample.summary.moments, {}
    used = {j for name in analysis.targets if name in linear for j in linear[name].outputs}
    for j, extremes in zip(sample.layout.tails, sample.summary.extremes, strict=True):
        is_target = sample.names[j] in curves.places(analysis.targets)
        if is_target or j in used:
            needed = tails.USUAL if is_target and not sequential else tails.STRONG
            count = int(fitted.counts[j])
            kurtosis = fitted.output_shape(j).kurtosis * count / fitted.n
            if index := tails.heavy_index(extremes, count, moments.mean[j], kurtosis, needed):
                found[sample.names[j]] = index
    return found


def _too_skewed(analysis: Analysis, fitted: Fit, linear: Mapping[str, Weights]) -> Iterable[str]:
    names, moments, shapes = fitted.sample.names, fitted.sample.summary.moments, fitted.shapes()
    skewness = dict(zip(names, shapes.skewness.tolist(), strict=True))
    skewness |= {name: fitted.shape(linear[name]).skewness for name in analysis.targets if name in linear}
    # One event among shares has an exact interval.
    shares = {names[j] for j in np.flatnonzero((moments.low == 0) & (moments.high == 1))}
    skewed = {
        name
        for name in analysis.targets
        if heavy_tails.is_too_skewed(skewness.get(name, 0.0), fitted.n) and name not in shares
    }
    for entries in curves.outputs(analysis.targets).values() if skewed else ():
        if not skewed.isdisjoint(entries):
            stderrs = {name: analysis.estimates[name].stderr or 0.0 for name in entries}
            least = _NEGLIGIBLE * max(stderrs.values())
            yield from (name for name in entries if name in skewed and stderrs[name] > least)
