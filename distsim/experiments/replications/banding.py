"""What the batch means of the rows give: each curve's band, and the units that pair scenarios."""

from collections.abc import Iterable, Mapping

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.experiments.replications import derived
from distsim.experiments.replications.catalogue import Catalogue
from distsim.experiments.replications.fit import Fit, Weights
from distsim.experiments.shared import means
from distsim.inputs import curves
from distsim.stats import Array, bands, batches, quantiles
from distsim.stats.batches import Batches
from distsim.stats.intervals import ConfidenceLevel, Estimate


def pairing(fit: Fit, linear: Mapping[str, Weights]) -> dict[str, Batches]:
    """``linear`` has the derived values."""
    if (held := fit.batches) is None:
        return {}
    return _by_estimate(fit, fit.influences(held), linear, (*fit.sample.names, *linear))


def _by_estimate(
    fit: Fit, units: Batches, linear: Mapping[str, Weights], names: Iterable[str]
) -> dict[str, Batches]:
    places, found = curves.places(fit.sample.names), {}
    for name in names:
        if name in linear or (name in places and fit.controls):
            outputs, values = linear.get(name) or fit.weights(places[name])
            found[name] = means.combined(units, values, outputs)
        elif name in places:
            own = slice(places[name], places[name] + 1)
            found[name] = Batches(units.first, units.size, units.n, units.mean[own], units.squares[own])
    return found


def add(
    analysis: Analysis,
    fit: Fit,
    listed: Catalogue,
    linear: Mapping[str, Weights],
    level: ConfidenceLevel,
    by_jackknife: bool,
) -> None:
    """A band is its curve's intervals at a higher level."""
    every, held = curves.among(listed.names), fit.batches
    if not every or held is None or not fit.n:
        return
    while len(held.n) > bands.MOST_UNITS:  # as they would be in a run made alone
        held = batches.doubled(held)
    units, shapes, places = fit.influences(held), fit.shapes(), curves.places(fit.sample.names)
    for entries in every.values():
        varying = [
            name
            for name in entries
            if name not in analysis.special.unvaried and analysis.counts.get(name, 2) > 1
        ]
        residuals = _residuals(list(_by_estimate(fit, units, linear, varying).values()), len(varying))
        raised = level._replace(confidence=bands.pointwise_level(residuals, level.confidence))
        if outputs := [name for name in entries if name in places]:
            figures = fit.intervals(shapes, [places[name] for name in outputs], raised)
            analysis.bands.update(zip(outputs, map(Estimate, *figures.tolist()), strict=True))
        for name in filter(linear.__contains__, entries):
            if not isinstance(made := derived.estimate(listed.derived[name], fit, raised, by_jackknife), str):
                analysis.bands[name] = made.estimate
    _add_for_quantiles(analysis, fit, every, level.confidence)


def _residuals(each: list[Batches], points: int) -> Array:
    """By point and batch. Quantiles have no batches."""
    if not each:
        return np.zeros((points, 0))
    counts = each[0].n[each[0].n > 0]
    mean = np.concatenate([one.mean for one in each])[:, each[0].n > 0]
    return np.asarray((mean - (mean * counts).sum(axis=1, keepdims=True) / counts.sum()) * counts)


def _add_for_quantiles(
    analysis: Analysis, fit: Fit, every: Mapping[str, tuple[str, ...]], confidence: float
) -> None:
    points = {name: len(entries) for entries in every.values() for name in entries}
    for sketch, (j, levels) in zip(fit.sample.summary.sketches, fit.sample.layout.quantiles, strict=True):
        for level in levels:
            if (name := curves.quantile_name(fit.sample.names[j], level)) in points:
                analysis.bands[name] = quantiles.estimate(
                    sketch, level, bands.sidak(confidence, points[name])
                )
