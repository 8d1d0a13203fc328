"""This module measures how much variance a sampling scheme has saved, and warns if it has saved none.

The variance ratio of an estimate is the variance that as many independent replications would give it, over
the variance that it has. Each antithetic or Sobol replication has the model's own distribution, so the first
of those comes from the same replications, treated as if they were independent.
"""

from collections.abc import Iterable
from math import inf
from statistics import median

from distsim.engine.analysis import Analysis
from distsim.experiments.replications.fit import MeansFit
from distsim.sampling.schemes.base import SamplingScheme
from distsim.stats import quantiles

_SIGNIFICANCE = 0.025  # the chance that a run with no gain passes for one with some
_MIN_USEFUL_RATIO = 1.1  # a judgement: a smaller gain, even if it is real, is not worth the scheme's overhead
_MIN_N_TO_WARN = 100  # fewer replications show little of a gain, which also grows with their number


def measure(analysis: Analysis, fit: MeansFit, names: Iterable[str], confidence: float) -> dict[str, float]:
    """Return the variance ratios of these estimates, where they are positive and finite."""
    independent = fit.as_independent
    sketches = {name: (sketch, level) for name, _, sketch, level in fit.quantile_sketches()}

    def variance_if_independent(name: str) -> float:
        if name in sketches:
            sketch, level = sketches[name]
            stderr = quantiles.estimate(sketch._replace(by_randomization=None), level, confidence).stderr
            return (stderr or 0.0) ** 2
        if name in fit.linearized:
            return float(independent.shape(fit.linearized[name]).variance) / fit.n
        return float(independent.output_shapes.variance[fit.columns[name]]) / fit.n

    ratios = {}
    for name in names:
        if variance := (analysis.estimates[name].stderr or 0.0) ** 2:
            ratios[name] = variance_if_independent(name) / variance
    return {name: ratio for name, ratio in ratios.items() if 0 < ratio < inf}


def report(analysis: Analysis, fit: MeansFit, scheme: SamplingScheme, confidence: float) -> None:
    """Add the ratios to the details, and warn if the targets' median ratio is small or could be chance."""
    from scipy.special import chdtri  # slow to import, and workers do not need it

    ratios = measure(analysis, fit, analysis.estimates, confidence)
    target_ratios = [ratios[name] for name in analysis.targets if name in ratios]
    analysis.details |= {"variance_ratio": next(iter(target_ratios), None), "variance_ratios": ratios}
    if not target_ratios or analysis.n < _MIN_N_TO_WARN:
        return
    # With no gain, a ratio is about df over a chi-square variable with df degrees of freedom.
    critical_ratio = analysis.df / float(chdtri(analysis.df, 1 - _SIGNIFICANCE))
    if median(target_ratios) < max(critical_ratio, _MIN_USEFUL_RATIO):
        analysis.warnings.append(
            f'sampling="{scheme.name}" showed little or no gain over independent sampling. The intervals '
            f"hold all the same. {scheme.advice}, and only the draws that can be inverted take part, "
            "such as uniform, normal and exponential ones. Leaving sampling out would do about as well."
        )
