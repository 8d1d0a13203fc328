"""Measure how much variance a sampling scheme has saved, and warn if it has saved none."""

from collections.abc import Iterable, Mapping
from math import inf
from statistics import median

from distsim.engine.analysis import Analysis
from distsim.experiments.replications.fit import Fit, Weights
from distsim.inputs import curves
from distsim.sampling.schemes.base import Scheme
from distsim.stats import quantiles

_CHANCE = 0.025  # that a run with no gain passes for one with some
_LITTLE = 1.1
_FEWEST = 100  # replications; fewer show little of a gain, which also grows with their number


def variance_ratios(
    analysis: Analysis, fitted: Fit, linear: Mapping[str, Weights], names: Iterable[str], confidence: float
) -> dict[str, float]:
    """The variance that as many independent replications would have, over each estimate's own."""
    sample, by_row = fitted.sample, fitted.by_row
    places, of_outputs = curves.places(sample.names), by_row.shapes().variance
    sketches = {
        curves.quantile_name(sample.names[j], level): (sketch._replace(by_set=None), level)
        for sketch, (j, levels) in zip(sample.summary.sketches, sample.layout.quantiles, strict=True)
        for level in levels
    }

    def independent(name: str) -> float:
        if name in sketches:
            return (quantiles.estimate(*sketches[name], confidence).stderr or 0.0) ** 2
        return (
            float(by_row.shape(linear[name]).variance if name in linear else of_outputs[places[name]])
            / fitted.n
        )

    variances = {name: (analysis.estimates[name].stderr or 0.0) ** 2 for name in names}
    ratios = {name: independent(name) / variance for name, variance in variances.items() if variance}
    return {name: ratio for name, ratio in ratios.items() if 0 < ratio < inf}


def describe(analysis: Analysis, ratios: Mapping[str, float], scheme: Scheme) -> None:
    from scipy.special import chdtri  # slow to import, and workers do not need it

    of_targets = [ratios[name] for name in analysis.targets if name in ratios]
    analysis.details |= {"variance_ratio": next(iter(of_targets), None), "variance_ratios": dict(ratios)}
    if not of_targets or analysis.n < _FEWEST:
        return
    by_chance = analysis.df / float(chdtri(analysis.df, 1 - _CHANCE))
    if median(of_targets) < max(by_chance, _LITTLE):
        analysis.warnings.append(
            f'sampling="{scheme.name}" showed little or no gain over independent sampling. The intervals '
            f"hold all the same. {scheme.helps_where}, and only the draws that can be inverted take part, "
            "such as uniform, normal and exponential ones. Leaving sampling out would do about as well."
        )
