"""This module bounds the means of events that a run has never seen, or has seen in every replication.

Student's interval of such an output has no width. It gets the Clopper-Pearson interval instead, which is in
``stats/counts.py``. A bool is known to be an event's indicator, and so is a curve that has been both 0 and 1
and nothing else. Any other number that is always 0, or always 1, may well be a constant, such as a cost that
does not apply. Its bound comes with a warning, and affects nothing else unless the run has to wait for it to
vary. Otherwise only a target that is a single 0 shows it, since a 1 or a curve is more often a constant.

The bound counts independent trials. An antithetic pair is one trial, since its members may always agree.
Sobol points count singly. That is not exact, but even spacing makes an event harder to miss, and the 16
scramblings alone would bound no chance below 0.2.

A derived value f(m) moves by some d if its unseen events take the far ends of their intervals. The side of
its own interval that has the length h then gets the length sqrt(h**2 + d**2).
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from math import ceil, hypot

import numpy as np

from distsim.engine import stopping
from distsim.engine.analysis import Analysis
from distsim.engine.rule import StoppingRule
from distsim.errors import InputError
from distsim.experiments.replications.fit import MeansFit
from distsim.experiments.shared import means
from distsim.inputs import curves
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import Array, counts
from distsim.stats.intervals import Estimate

# A d below this share of h costs a 95% interval under half a percentage point of coverage, and is left out.
_NEGLIGIBLE_SHIFT = 0.5
_FEW_EVENTS = 30  # until an estimate's variance rests on so many events, its mean may seem to be 0 by chance


def add_bounds(
    analysis: Analysis, fit: MeansFit, derived: Mapping[str, Formula], booleans: Names, rule: StoppingRule
) -> None:
    """Give the exact interval to the outputs that are unseen events, and widen what is derived from them."""
    special = analysis.special
    events = special.unvaried.intersection([*booleans, *_indicator_entries(special.unvaried, fit)])
    awaited = special.unvaried.intersection(analysis.targets) - stopping.exempt_targets(rule, analysis)
    for name in awaited & derived.keys():
        if events.isdisjoint(derived[name].names):  # as for a count of losses over the arrivals
            awaited.update(derived[name].names)
    constants = set(_zeros_and_ones(special.unvaried, fit))
    for name in events | (constants & awaited):
        analysis.bound_unseen_event(name, _trials(name, fit), rule.confidence, is_event=name in events)

    zeros = {name for name in constants - events if not fit.mean[fit.columns[name]]}
    for name in zeros.intersection(analysis.targets) - special.bounded:
        if not curves.parse_entry(name):
            bias = analysis.estimates[name].bias
            analysis.estimates[name] = replace(output_interval(name, fit, rule.confidence), bias=bias)
    for name in fit.linearized:
        formula, estimate = derived[name], analysis.estimates[name]
        # An output that may be a constant must not widen an interval that is sound without it.
        bounded = special.bounded if name in special.unvaried else events
        widened = widen_derived(estimate, formula, fit, bounded, rule.confidence)
        if widened != estimate:
            analysis.estimates[name] = widened
            special.widened.add(name)
            if name in special.unvaried:
                special.bounded.add(name)
                if events.issuperset(bounded.intersection(formula.names)):
                    special.events.add(name)
        elif name not in special.unvaried and name in curves.index_by_name(analysis.targets):
            analysis.warnings += _zero_argument_warnings(estimate, formula, fit, zeros, rule.confidence)


def _indicator_entries(unvaried: set[str], fit: MeansFit) -> Iterator[str]:
    """Yield the entries of each curve that varies, but only between 0 and 1, except its fixed start."""
    moments = fit.sample.summary.moments
    for entries in curves.entries_by_curve(fit.sample.names).values():
        if unvaried.isdisjoint(entries) or unvaried.issuperset(entries):
            continue
        outputs = [fit.columns[name] for name in entries if fit.counts[fit.columns[name]]]
        low, high = moments.low[outputs], moments.high[outputs]
        if np.isin([low, high], (0, 1)).all():
            variance = fit.basis.marginals(moments).variance[outputs] / fit.n
            is_proportion = counts.are_proportions(moments.mean[outputs], variance, fit.counts[outputs], high)
            if (is_proportion | (low == high)).all():
                yield from entries[1:]


def _zeros_and_ones(unvaried: set[str], fit: MeansFit) -> Iterator[str]:
    """Yield the entries of each output that has been 0 throughout, or 1 throughout."""
    low = fit.sample.summary.moments.low
    for entries in curves.entries_by_output(fit.sample.names).values():
        if unvaried.issuperset(entries) and {low[fit.columns[name]] for name in entries} in ({0}, {1}):
            yield from entries


def _zero_argument_warnings(
    estimate: Estimate, formula: Formula, fit: MeansFit, zeros: set[str], confidence: float
) -> list[str]:
    """Warn if a derived value's interval would be too narrow, should one of the ``zeros`` be an event."""
    if widen_derived(estimate, formula, fit, zeros, confidence) == estimate:
        return []
    outputs = curves.abbreviated_list(name for name in formula.names if name in zeros)
    return [
        f"{formula.label} uses {outputs}, which was always 0. If that is a rare event and not a constant, "
        "the interval is too narrow: return it as a bool, or run longer."
    ]


def _trials(name: str, fit: MeansFit) -> int:
    """Return the number of independent trials in which an output was defined."""
    return ceil(int(fit.counts[fit.columns[name]]) / fit.sample.layout.rows_per_randomization)


def output_interval(name: str, fit: MeansFit, confidence: float) -> Estimate:
    """Return the exact interval of an output that is an unseen event."""
    return counts.unseen_event_estimate(float(fit.mean[fit.columns[name]]), _trials(name, fit), confidence)


def widen_derived(
    estimate: Estimate, formula: Formula, fit: MeansFit, bounded: Collection[str], confidence: float
) -> Estimate:
    """Return a derived value's estimate, with an interval that allows for its ``bounded`` arguments."""
    if estimate.value is None or estimate.low is None or estimate.high is None:
        return estimate
    if not any(name in bounded for name in formula.names):
        return estimate
    down, up = estimate.value - estimate.low, estimate.high - estimate.value
    low, high = estimate.low, estimate.high
    with suppress(InputError):  # the user's function need not work away from the means
        shift_down, shift_up = _largest_shifts(formula, fit, bounded, confidence)
        if shift_down > _NEGLIGIBLE_SHIFT * down:
            low = estimate.value - hypot(down, shift_down)
        if shift_up > _NEGLIGIBLE_SHIFT * up:
            high = estimate.value + hypot(up, shift_up)
    return replace(estimate, low=low, high=high)


def _largest_shifts(
    formula: Formula, fit: MeansFit, bounded: Collection[str], confidence: float
) -> tuple[float, float]:
    """Return how far down and up the formula moves, as its unseen events go to their far ends."""
    centre = fit.mean[means.argument_columns(formula, fit.sample.names)]
    far_ends = centre.copy()
    for k, name in enumerate(formula.names):
        if name in bounded:
            bound = counts.unseen_event_bound(_trials(name, fit), confidence)
            far_ends[k] = 1 - bound if centre[k] else bound

    def shifts(is_moved: Array) -> Array:
        """Return the change in the formula for each row of flags, which say which arguments move."""
        values = formula.on_arrays(*np.vstack([centre, np.where(is_moved, far_ends, centre)]).T)
        return np.asarray(np.nan_to_num(values[1:] - values[0], posinf=0.0, neginf=0.0))

    singly = shifts(np.eye(len(centre), dtype=bool))
    together = shifts(np.array([singly <= 0, singly >= 0]))
    all_shifts = np.concatenate([singly, together, [0.0]])
    return float(-all_shifts.min()), float(all_shifts.max())


def rare_targets(analysis: Analysis, fit: MeansFit) -> set[str]:
    """Return the targets whose variance rests on few events, of which there are about n over the kurtosis."""
    rows = fit.as_independent
    names = (name for name in analysis.targets if name in fit.columns or name in fit.linearized)
    return {name for name in names if rows.shape(rows.combination(name)).kurtosis * _FEW_EVENTS > fit.n}
