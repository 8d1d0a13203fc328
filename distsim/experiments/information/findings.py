"""This module reports the value of information: an analysis's estimates, stop blockers, warnings and details.

It starts from the bounds on the value of learning each subset of the inputs, which ``bounds.py`` gives.
The subset of all the inputs gives EVPI. Its calls are plain draws of all the inputs, so they also give each
option's mean net benefit. An option's regret is how far its net benefit falls short of the best option's.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import isnan

import numpy as np

from distsim._types import JsonObject
from distsim.engine import stopping
from distsim.engine.analysis import Analysis
from distsim.engine.rule import StoppingRule
from distsim.errors import InputError
from distsim.experiments.information import cross_fit
from distsim.experiments.information.bounds import EvppiBounds, estimate_bounds, mean_benefits
from distsim.experiments.information.regrets import BENEFIT, NOISE, UPPER
from distsim.experiments.information.state import PooledSummary, RegretJumps, SubsetSummary
from distsim.experiments.information.subsets import ALL_INPUTS, EVPI, InputSubsets
from distsim.experiments.shared import heavy_tails, table_error
from distsim.experiments.shared.uncertain import reporting
from distsim.experiments.shared.uncertain.kept_calls import KeptRound
from distsim.experiments.shared.uncertain.reporting import ErrorContributions
from distsim.inputs import checks, curves
from distsim.models.outputs import Names
from distsim.sampling.distributions import EmpiricalDistribution
from distsim.stats.intervals import Estimate

_MAX_OPTIONS = 1000  # a judgement, which bounds the width of a row and so the memory of a batch of calls
_ROUNDING = 1e-26  # of the squared benefits; a regret that varies less is only the rounding of a difference
_NEGLIGIBLE_NOISE = 1e-9  # of a regret's variance; so little is only the rounding of noise that cancels


def _option_names(outputs: Names) -> Names:
    """Check that the outputs are a decision's options, and name them. An array's entries go by label."""
    advice = 'Return one net benefit for each option, by name, such as {"usual care": 0.0, "new drug": gain}.'
    if not 2 <= len(outputs) <= _MAX_OPTIONS:
        count = f"the single option {outputs[0]!r}" if len(outputs) == 1 else f"{len(outputs):,} options"
        raise InputError(
            f"The model returned {count}, and a decision needs from 2 to {_MAX_OPTIONS:,}. {advice}"
        )
    if len(curves.entries_by_output(outputs)) == 1:
        return tuple(curves.entry_labels(outputs))
    if arrays := curves.entries_by_curve(outputs):
        raise InputError(
            f"The option {next(iter(arrays))!r} is not one number. {advice} For several thresholds, use a "
            "sweep."
        )
    return outputs


def benefit_names(outputs: Names) -> Names:
    """Return the names of the estimates of the options' mean net benefits."""
    return tuple(f"benefit[{option}]" for option in _option_names(outputs))


@dataclass(frozen=True)
class EvppiFindings:
    """The bounds on each subset's value so far, with the methods that write them into an analysis."""

    subsets: InputSubsets
    outputs: Names  # of the model, one for each option
    summaries: Mapping[int, SubsetSummary]  # by subset, for those that have had a round; EVPI's always has
    bounds: Mapping[int, EvppiBounds]  # for the same subsets
    jumps: RegretJumps
    rule: StoppingRule
    pooled: Mapping[int, PooledSummary] = field(default_factory=dict)  # if any, the bounds rest on these

    def cross_fitted(self, kept: Sequence[KeptRound]) -> "EvppiFindings":
        """Return the findings with the bounds from all the kept calls, if those are narrower in sum."""
        best = self.bounds[ALL_INPUTS].best_option
        if not self.jumps.per_call[best] or len(self.bounds) < len(self.subsets):
            return self  # the best option has never lost beyond rounding, or the first rounds were cut short
        variance = self.summaries[ALL_INPUTS].summary.variance
        has_noise = bool((variance[NOISE] > _NEGLIGIBLE_NOISE * variance[UPPER]).any())
        pooled = cross_fit.summarize(self.subsets, kept, best, has_noise)
        bounds = {k: estimate_bounds(pooled[k], self.jumps, self.rule.confidence_level) for k in pooled}
        if pooled and sum(bounds[k].half_width - self.bounds[k].half_width for k in pooled) < 0:
            return replace(self, bounds=bounds, pooled=pooled)
        return self

    def add_estimates(self, analysis: Analysis, is_paired: bool) -> None:
        """Add EVPI and the EVPPIs, which are the default targets, and then the options' benefits."""
        contributions: dict[str, ErrorContributions] = {}
        summaries = self.pooled or self.summaries
        for name, k in self.subsets.by_name.items():
            if k not in self.bounds:
                analysis.estimates[name] = Estimate()
                continue
            bounds = self.bounds[k]
            analysis.estimates[name] = bounds.estimate
            contributions[name] = ErrorContributions(bounds.errors, summaries[k].rounds)
            value = bounds.estimate.value or 0.0
            bias_bounds = max(value - bounds.lower, 0.0), max(bounds.upper - value, 0.0)
            analysis.pairing.bias_bounds[name] = bias_bounds  # for the differences in a sweep

        evpi_summary = summaries[ALL_INPUTS]
        benefits = mean_benefits(evpi_summary, self.jumps)
        figures = benefits.interval_arrays(self.rule.confidence_level)
        for option, name in enumerate(benefit_names(self.outputs)):
            analysis.estimates[name] = reporting.to_estimate(figures[:, option])
            contributions[name] = ErrorContributions(benefits.errors[option], evpi_summary.rounds)

        analysis.targets = self.rule.resolve_targets(tuple(self.subsets.by_name), analysis.estimates)
        reporting.add_error_structure(analysis, contributions, self.rule, is_paired)
        if least_evpi := analysis.estimates[EVPI].low:
            evppis = [name for name in analysis.targets if self.subsets.behind(name) != ALL_INPUTS]
            analysis.special.one_signed = set(evppis)
            reporting.mark_negligible(analysis, evppis, least_evpi, self.rule)

    def draws_of(self, name: str) -> list[int]:
        """Return the draws of this input that each subset has had. A jump in one widens them all."""
        outer = {k for value, k in self.subsets.by_name.items() if name in self.subsets.members[value]}
        return [
            summary.points if k in outer or summary.loops.is_shared else summary.calls
            for k, summary in self.summaries.items()
        ]

    def constant_regrets_message(self) -> str | None:
        """Return a message if the differences between the options have never varied, or else None."""
        evpi_summary = self.summaries[ALL_INPUTS]
        summary = evpi_summary.summary
        # Each option has its own magnitude, since one may carry a huge penalty that rules it out.
        magnitudes = (np.abs(summary.means[BENEFIT]) + summary.means[UPPER]).max(axis=1)
        rounding_variance = _ROUNDING * magnitudes**2
        if (summary.variance[UPPER] > rounding_variance).any() or self.jumps.unexplained.any():
            return None
        return (
            f"The differences between the options {checks.quoted_list(_option_names(self.outputs))} did not "
            f"vary in {evpi_summary.points:,} draws of the inputs, beyond rounding error, so there is "
            "nothing to learn. Check that the model uses its inputs. If they change only rarely, raise min_n."
        )

    def block_stop_if_worthless(self, analysis: Analysis) -> None:
        """Forbid a stop under ``rtol`` alone if one option has won every call, so that EVPI seems to be 0."""
        evpi, rule = self.bounds[ALL_INPUTS], self.rule
        tolerances = (rule.tolerances(name) for name in analysis.targets if name in self.subsets.by_name)
        lacks_atol = rule.sequential and any(not atol for atol, _ in tolerances)
        if lacks_atol and not evpi.upper and not self.jumps.per_call[evpi.best_option]:
            best = _option_names(self.outputs)[evpi.best_option]
            analysis.block_stop(
                f"{best!r} was the best option in all {analysis.cost:,.0f} "
                "calls, so information seems to be worth nothing, and no relative tolerance can be met. "
                "Give atol as well. If another option wins only rarely, raise min_n.",
                is_permanent=analysis.cost >= stopping.CONSTANT_STALL_LIMIT,
            )

    def add_warnings(self, analysis: Analysis) -> None:
        """Warn of an EVPPI whose interval lies above EVPI's, and of heavy tails in the regret or benefits."""
        evpi_high = analysis.estimates[EVPI].high or 0.0
        lows = {name: analysis.estimates[name].low or 0.0 for name in self.subsets.by_name}
        if too_high := [name for name, low in lows.items() if low > evpi_high]:
            analysis.warnings.append(
                f"{curves.abbreviated_list(too_high)} is clearly above evpi, which cannot be, so an interval "
                "is wrong. Rare values may rule the answer: allow more work. Or failed calls were skipped, "
                "which changes each estimate in its own way."
            )
        tail_index = self.summaries[ALL_INPUTS].summary.tail_index
        of_benefits = zip(benefit_names(self.outputs), tail_index[BENEFIT], strict=True)
        by_name = {name: index for name, index in of_benefits if name in analysis.targets}
        by_name[EVPI] = tail_index[UPPER, self.bounds[ALL_INPUTS].best_option]
        heavy = {name: index for name, index in by_name.items() if not isnan(index)}
        advice = "Cap the net benefits at what is possible."
        analysis.warnings += heavy_tails.infinite_variance_warnings(heavy, advice)

    def add_details(self, analysis: Analysis, table: EmpiricalDistribution | None) -> None:
        """Add the keys of ``result.details``, and if the inputs are a ``table`` of draws, its own error."""
        evpi = self.bounds[ALL_INPUTS]
        analysis.details |= {
            "best": _option_names(self.outputs)[evpi.best_option],
            "groups": {name: list(members) for name, members in self.subsets.groups.items()},
            "splits": {
                name: self._subset_details(k) for name, k in self.subsets.by_name.items() if k in self.bounds
            },
        }
        if table:
            row_variance = self.summaries[ALL_INPUTS].summary.variance
            variances = dict(zip(benefit_names(self.outputs), row_variance[BENEFIT], strict=True))
            variances |= dict.fromkeys(self.subsets.by_name, row_variance[UPPER, evpi.best_option])
            # If the model has noise, that is in the rows' variance too, which is then only an upper bound.
            table_error.record(analysis, variances, bool(evpi.inner_share), table)

    def _subset_details(self, k: int) -> JsonObject:
        """Return the loop sizes and the bounds of subset k, under their public keys."""
        subset = self.summaries[k]
        summary, outer, inner = subset.summary, subset.points, 2 * subset.loops.inner
        if self.pooled:
            summary = self.pooled[k].summary
            outer, inner = summary.rows, 1
        return {
            "outer": outer,
            "inner": inner,
            "sets": summary.randomizations,
            "shared": subset.loops.is_shared or bool(self.pooled),
            "lower": self.bounds[k].lower,
            "upper": self.bounds[k].upper,
        }
