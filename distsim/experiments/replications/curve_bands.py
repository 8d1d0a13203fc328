"""This module gives each curve a simultaneous confidence band, which holds for all its entries at once.

An entry is one number of a curve, such as ``infected[3]``. The band is each entry's ordinary interval at a
higher confidence level. The errors of neighbouring entries are correlated, so ``stats/bands.py`` finds that
level from the batch means of the curve. Quantiles have no batch means, so a curve of k quantiles gets Šidák's
level, which is ``confidence ** (1 / k)``. So do the entries that are unseen events.
"""

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.experiments.replications import derived, unseen_events
from distsim.experiments.replications.catalogue import ReplicationCatalogue
from distsim.experiments.replications.fit import MeansFit
from distsim.inputs import curves
from distsim.stats import Array, bands, batches, quantiles
from distsim.stats.batches import Batches
from distsim.stats.intervals import ConfidenceLevel, Estimate


def add_bands(
    analysis: Analysis,
    fit: MeansFit,
    catalogue: ReplicationCatalogue,
    level: ConfidenceLevel,
    jackknife: bool,
) -> None:
    """Fill in ``analysis.bands``. With ``jackknife``, the derived values have their bias removed."""
    entries_by_curve = curves.entries_by_curve(catalogue.names)
    batch_means = fit.batches
    if not entries_by_curve or batch_means is None or not fit.n:
        return
    # Antithetic pairs and the scenarios of a sweep keep more batches than a band needs. Joining them also
    # gives a scenario the band that it would have in a run of its own.
    while len(batch_means.n) > bands.MAX_BAND_RESIDUALS:
        batch_means = batches.doubled(batch_means)
    influences = fit.influences(batch_means)
    # An entry that was defined only once, or never, has not varied either.
    constant = analysis.special.unvaried | {name for name, count in analysis.counts.items() if count < 2}

    for entries in entries_by_curve.values():
        varying = [name for name in entries if name not in constant]
        by_entry = fit.batches_by_estimate(influences, varying)
        residuals = _residuals(list(by_entry.values()), len(varying))
        band_level = level._replace(confidence=bands.pointwise_level(residuals, level.confidence))
        bounded = analysis.special.bounded
        bound_level = bands.sidak_level(level.confidence, len(entries))
        if outputs := [name for name in entries if name in fit.columns]:
            figures = fit.output_intervals([fit.columns[name] for name in outputs], band_level)
            analysis.bands.update(zip(outputs, map(Estimate, *figures.tolist()), strict=True))
        for name in entries:
            if name in fit.columns and name in bounded:
                analysis.bands[name] = unseen_events.output_interval(name, fit, bound_level)
            elif name in fit.linearized:
                outcome = derived.estimate(catalogue.derived[name], fit, band_level, jackknife)
                if not isinstance(outcome, str):
                    events = bounded if name in bounded else analysis.special.events
                    analysis.bands[name] = unseen_events.widen_derived(
                        outcome.estimate, catalogue.derived[name], fit, events, bound_level
                    )

    curve_length = {name: len(entries) for entries in entries_by_curve.values() for name in entries}
    for name, _, sketch, quantile_level in fit.quantile_sketches():
        if name in curve_length:
            confidence = bands.sidak_level(level.confidence, curve_length[name])
            analysis.bands[name] = quantiles.estimate(sketch, quantile_level, confidence)


def _residuals(by_entry: list[Batches], entry_count: int) -> Array:
    """Return each batch's total deviation from the entry's mean, with shape (entries, nonempty batches).

    A curve of quantiles has no batch means, and gets an array with no columns.
    """
    if not by_entry:
        return np.zeros((entry_count, 0))
    has_rows = by_entry[0].n > 0
    counts = by_entry[0].n[has_rows]
    batch_means = np.concatenate([entry.mean for entry in by_entry])[:, has_rows]
    overall_means = (batch_means * counts).sum(axis=1, keepdims=True) / counts.sum()
    return np.asarray((batch_means - overall_means) * counts)
