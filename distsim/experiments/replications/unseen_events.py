"""This module bounds the means of events that a run has never seen, or has seen in every replication.

Student's interval of such an output has no width. It gets the Clopper-Pearson interval instead, which is in
``stats/counts.py``. An output that is always 0 or always 1 is taken as an event's indicator, unless it is the
cost or a control, the model draws nothing, or it is a number in a curve that has other values too. Only a
bool is known to be one. Any other may be a count or an amount, and the result then warns.

The bound counts independent trials. An antithetic pair is one trial, since its members may always agree.
Sobol points count singly. That is not exact, but even spacing makes an event harder to miss, and the 16
scramblings alone would bound no chance below 0.2.

A derived value f(m) moves by some d if its unseen events take the far ends of their intervals. The side of
its own interval that has the length h then gets the length sqrt(h**2 + d**2).
"""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from math import ceil, hypot

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.conclusion import BOUND_CAVEAT
from distsim.errors import InputError
from distsim.experiments.replications.fit import MeansFit
from distsim.experiments.shared import means
from distsim.inputs import checks, curves
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names, OutputTraits
from distsim.stats import Array, counts
from distsim.stats.intervals import Estimate

# A d below this share of h costs a 95% interval under half a percentage point of coverage, and is left out.
_NEGLIGIBLE_SHIFT = 0.5
_FEW_EVENTS = 30  # until an estimate's variance rests on so many events, its mean may seem to be 0 by chance


def bound_outputs(
    analysis: Analysis, fit: MeansFit, traits: OutputTraits, auxiliary: Collection[object], confidence: float
) -> None:
    """Give the exact interval to the outputs that are unseen events, except the ``auxiliary`` ones."""
    names, unvaried = fit.sample.names, analysis.special.unvaried
    if traits.is_deterministic and len(unvaried) == len(names):
        analysis.special.is_deterministic = True
        return
    booleans = set(traits.booleans)
    for entries in curves.entries_by_output(names).values():
        if unvaried.isdisjoint(entries):
            continue
        are_indicators = _may_be_indicators(entries, fit)
        for name in entries:
            if name in unvaried and name not in auxiliary and (are_indicators or name in booleans):
                analysis.bound_unseen_event(name, _trials(name, fit), confidence, is_event=name in booleans)


def _may_be_indicators(entries: Names, fit: MeansFit) -> bool:
    """Return whether an output has been only 0 or 1, and is not a fixed pattern of both."""
    moments = fit.sample.summary.moments
    outputs = [j for j in map(fit.columns.__getitem__, entries) if fit.counts[j]]
    low, high = moments.low[outputs], moments.high[outputs]
    if not (((low == 0) | (low == 1)) & ((high == 0) | (high == 1))).all():
        return False
    if (low == high).all():
        return bool((low == low[0]).all())
    variance = fit.basis.marginals(moments).variance[outputs] / fit.n
    is_proportion = counts.are_proportions(moments.mean[outputs], variance, fit.counts[outputs], high)
    return bool((is_proportion | (low == high)).all())


def _trials(name: str, fit: MeansFit) -> int:
    """Return the number of independent trials in which an output was defined."""
    return ceil(int(fit.counts[fit.columns[name]]) / fit.sample.layout.rows_per_randomization)


def output_interval(name: str, fit: MeansFit, confidence: float) -> Estimate:
    """Return the exact interval of an output that is an unseen event."""
    return counts.unseen_event_estimate(float(fit.mean[fit.columns[name]]), _trials(name, fit), confidence)


def bound_derived(analysis: Analysis, name: str, formula: Formula, fit: MeansFit, confidence: float) -> None:
    """Widen a derived value's interval for the unseen events that it uses, and mark it as they are."""
    special, estimate = analysis.special, analysis.estimates[name]
    widened = widen_derived(estimate, formula, fit, special.bounded, confidence)
    if widened == estimate:
        return
    analysis.estimates[name] = widened
    special.widened.add(name)
    in_doubt = [
        output for output in formula.names if output in special.bounded and output not in special.events
    ]
    if name in special.unvaried:
        special.bounded.add(name)
        if not in_doubt:
            special.events.add(name)
    elif in_doubt and name in curves.index_by_name(analysis.targets):
        outputs = checks.quoted_list(dict.fromkeys(map(curves.output_of, in_doubt)))
        analysis.warnings.append(f"{formula.label} uses {outputs}, which did not vary. {BOUND_CAVEAT}")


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
