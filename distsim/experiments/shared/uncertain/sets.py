"""What is kept of a round's rows, and the intervals that its independent sets give."""

from collections.abc import Mapping, Sequence
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.rule import Rule
from distsim.engine.schema import ARRAY, record
from distsim.engine.stages import summary
from distsim.engine.stages.evidence import Sample
from distsim.engine.stages.summary import Layout
from distsim.sampling.schemes.base import ErrorUnits
from distsim.stats import Array, batches, randomizations, tails
from distsim.stats.intervals import Estimate
from distsim.stats.randomizations import UNSEEN_JUMPS

_MOST_WATCHED = 32  # outputs, whose extremes take 8 kB for each layer in every summary


class Sets(NamedTuple):
    """Each array but the first is by layer and output."""

    counts: Array  # of the rows in each set
    means: Array  # and then by set
    variance: Array  # of the rows
    skewness: Array
    high: Array
    squared_jump: Array  # the size of a rare event that would explain the rows' kurtosis
    tail_index: Array  # if the rows were watched, and may have no variance; otherwise NaN

    @property
    def rows(self) -> int:
        return int(self.counts.sum())

    def layers(self, which: slice) -> "Sets":
        return Sets(self.counts, *(figures[which].copy() for figures in self[1:]))

    def pooled(self) -> tuple[Array, Array]:
        """The means, and what each set adds to their errors."""
        flat = self.means.reshape(-1, len(self.counts))
        mean, errors = randomizations.pool(batches.Batches(0, 1, self.counts, flat, flat))
        return mean.reshape(self.variance.shape), errors.reshape(self.means.shape)

    def unseen(self) -> Array:
        """The variance of the means that the sets cannot rule out, since all of them may miss a jump."""
        return np.asarray(np.minimum(UNSEEN_JUMPS * self.squared_jump / self.rows, self.variance) / self.rows)


SCHEMA = record(
    "sets",
    Sets,
    counts=ARRAY,
    means=ARRAY,
    variance=ARRAY,
    skewness=ARRAY,
    high=ARRAY,
    squared_jump=ARRAY,
    tail_index=ARRAY,
)


def of(sample: Sample[Any], least: int = 2, expects_heavy_tail: bool = False) -> Sets | None:
    """Of the sets that have a row. None if they are too few."""
    if (cut := sample.summary.batches) is None or np.count_nonzero(cut.n) < least:
        return None
    variance, skewness, kurtosis = (
        figures.reshape(-1, len(sample.names))
        for figures in sample.layout.basis.marginals(sample.summary.moments)
    )
    needed = tails.SLIGHT if expects_heavy_tail else tails.STRONG
    means = cut.mean[:, cut.n > 0].reshape(*variance.shape, -1)
    return Sets(
        cut.n[cut.n > 0],
        means,
        variance,
        skewness,
        sample.summary.moments.high.reshape(variance.shape),
        variance * (kurtosis + 3),
        _tail_indices(sample, kurtosis, needed),
    )


def layout(layers: int, outputs: int, sets: int, watched: Sequence[int]) -> Layout:
    """The tails of the ``watched`` layers are judged."""
    columns = (layer * outputs + j for layer in watched for j in range(min(outputs, _MOST_WATCHED)))
    return Layout(layers * outputs, sets=sets, leaf=summary.leaf_for(layers * outputs), tails=tuple(columns))


def _tail_indices(sample: Sample[Any], kurtosis: Array, needed: tails.Evidence) -> Array:
    found, moments = np.full(kurtosis.shape, np.nan), sample.summary.moments
    for j, extremes in zip(sample.layout.tails, sample.summary.extremes, strict=True):
        index = tails.heavy_index(extremes, moments.n, moments.mean[j], kurtosis.flat[j], needed)
        found.flat[j] = index or np.nan
    return found


def joined(a: Sets, b: Sets) -> Sets:
    """Of two rounds whose rows are alike."""
    share = b.rows / (a.rows + b.rows)
    return Sets(
        np.concatenate([a.counts, b.counts]),
        np.concatenate([a.means, b.means], axis=-1),
        a.variance + share * (b.variance - a.variance),
        a.skewness + share * (b.skewness - a.skewness),
        np.maximum(a.high, b.high),
        np.maximum(a.squared_jump, b.squared_jump),
        np.fmin(a.tail_index, b.tail_index),
    )


def estimate(figures: Array) -> Estimate:
    """From one column of ``Means.figures``."""
    return Estimate(*(x if isfinite(x) else None for x in figures.tolist()))


class Linearised(NamedTuple):
    errors: Array  # by set
    source: object = None  # the same for estimates from the same sets


def relate(analysis: Analysis, linearised: Mapping[str, Linearised], rule: Rule, is_paired: bool) -> None:
    """Add what a joint region and a sweep need to know of the estimates' errors."""
    analysis.error_units = ErrorUnits.RANDOMIZATIONS
    analysis.df = min((len(one.errors) for one in linearised.values()), default=1) - 1
    if is_paired:
        analysis.pairing.batches = {name: batches.singletons(one.errors) for name, one in linearised.items()}
    if rule.joint:
        each = [linearised.get(name) for name in analysis.targets]
        analysis.covariance = np.array([[_covariance(a, b) for a in each] for b in each])
        stderrs = [analysis.estimates[name].stderr or 0.0 for name in analysis.targets]
        np.fill_diagonal(analysis.covariance, np.square(stderrs))


def _covariance(a: Linearised | None, b: Linearised | None) -> float:
    if a is None or b is None or a.source != b.source:
        return 0.0
    return float((a.errors * b.errors).sum() * len(a.errors) / (len(a.errors) - 1))
