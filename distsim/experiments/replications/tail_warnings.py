"""This module warns, at the end of a run of replications, of tails that make an interval unreliable.

Student's interval for a mean fails if the output has an infinite variance. It also fails if the sample is so
skewed that one replication carries most of its variance. The limits for both warnings are distsim's own.
"""

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.experiments.replications.fit import MeansFit
from distsim.experiments.shared import heavy_tails
from distsim.inputs import curves
from distsim.stats import tails

_MIN_N = 25  # fewer replications can hardly show a skewness that warns, and a sweep has many such runs
# A mean's skewness, which is the sample's over sqrt(n), is nearly 1 when one value carries all its variance.
_MAX_SKEWNESS_OF_MEAN = 0.7
# An exponential's sample skewness seldom passes this, so a short run of an ordinary output does not warn.
_ORDINARY_SKEWNESS = 4.0
# An entry of a curve gets no warning if its standard error is under this share of the curve's largest. The
# nearly empty end of an epidemic is very skewed, but that is no surprise and hardly matters.
_NEGLIGIBLE_STDERR_SHARE = 0.1


def tail_warnings(analysis: Analysis, fit: MeansFit, is_sequential: bool) -> list[str]:
    """Return the warnings for the targets. ``fit`` must treat the rows as independent."""
    if fit.n < _MIN_N:
        return []
    heavy = _heavy_tail_indices(analysis, fit, is_sequential)
    advice = "Ask for quantiles, or cap the output at the most that is possible."
    warnings = heavy_tails.infinite_variance_warnings(heavy, advice)
    if skewed := [name for name in _too_skewed_targets(analysis, fit) if name not in heavy]:
        warnings.append(
            f"{fit.n:,} replications are too few for the skew of {curves.abbreviated_list(skewed)}: one of "
            "them carries most of its variance, so the interval may not cover. Run ten times as many, or "
            "give a tolerance."
        )
    return warnings


def _heavy_tail_indices(analysis: Analysis, fit: MeansFit, is_sequential: bool) -> dict[str, float]:
    """Return the tail index of each output that may have no variance, and is a target or is used by one."""
    sample, linearized = fit.sample, fit.linearized
    used_by_targets = {j for name in analysis.targets if name in linearized for j in linearized[name].outputs}
    tail_indices = {}
    for j, extremes in zip(sample.layout.tails, sample.summary.extremes, strict=True):
        is_target = sample.names[j] in curves.index_by_name(analysis.targets)
        if not is_target and j not in used_by_targets:
            continue
        # A heavy tail does less harm to a sequential interval, which is wider, and to a derived value, in
        # which the output is only one term. So those need stronger evidence before they warn.
        evidence_needed = tails.USUAL_EVIDENCE if is_target and not is_sequential else tails.STRONG_EVIDENCE
        count = int(fit.counts[j])
        kurtosis = fit.output_shape(j).kurtosis * count / fit.n  # among the replications that define it
        mean = sample.summary.moments.mean[j]
        if index := tails.heavy_tail_index(extremes, count, mean, kurtosis, evidence_needed):
            tail_indices[sample.names[j]] = index
    return tail_indices


def _too_skewed_targets(analysis: Analysis, fit: MeansFit) -> list[str]:
    """Return the targets of which one replication carries most of the variance."""
    names, moments = fit.sample.names, fit.sample.summary.moments
    skewness = dict(zip(names, fit.output_shapes.skewness.tolist(), strict=True))
    for name in analysis.targets:
        if name in fit.linearized:
            skewness[name] = fit.shape(fit.linearized[name]).skewness
    limit = max(_ORDINARY_SKEWNESS, _MAX_SKEWNESS_OF_MEAN * fit.n**0.5)
    skewed = {name for name in analysis.targets if abs(skewness.get(name, 0.0)) > limit}
    if not skewed:
        return []
    # A proportion has an exact interval, even after a single event.
    skewed -= {names[j] for j in np.flatnonzero((moments.low == 0) & (moments.high == 1))}
    notable = []
    for entries in curves.entries_by_output(analysis.targets).values():
        if not skewed.isdisjoint(entries):
            stderrs = {name: analysis.estimates[name].stderr or 0.0 for name in entries}
            negligible_stderr = _NEGLIGIBLE_STDERR_SHARE * max(stderrs.values())
            notable += [name for name in entries if name in skewed and stderrs[name] > negligible_stderr]
    return notable
