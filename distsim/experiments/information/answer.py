"""From what is known of each question to the estimates, the doubts and the details of an analysis."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isnan
from typing import Any

from distsim.engine import stopping
from distsim.engine.analysis import Analysis
from distsim.engine.rule import Rule
from distsim.errors import InputError
from distsim.experiments.information import bounds
from distsim.experiments.information.bounds import Bounds
from distsim.experiments.information.design import Measured
from distsim.experiments.information.knowledge import Jumps
from distsim.experiments.information.questions import EVERYTHING, EVPI, Questions
from distsim.experiments.information.regrets import BENEFIT, UPPER
from distsim.experiments.shared import heavy_tails, table_error
from distsim.experiments.shared.uncertain import rounds
from distsim.experiments.shared.uncertain import sets as by_set
from distsim.experiments.shared.uncertain.sets import Linearised
from distsim.inputs import checks, curves
from distsim.models.outputs import Names
from distsim.sampling.distributions import Draws
from distsim.stats.intervals import Estimate

_MOST_OPTIONS = 1000
_ROUNDING = 1e-26  # of the squared benefits; a regret that varies less is the rounding of a difference


def options(outputs: Names) -> Names:
    """The entries of a single array or table go by their labels."""
    cure = 'Return one net benefit for each option, by name, such as {"usual care": 0.0, "new drug": gain}.'
    if not 2 <= len(outputs) <= _MOST_OPTIONS:
        count = f"the single option {outputs[0]!r}" if len(outputs) == 1 else f"{len(outputs):,} options"
        raise InputError(
            f"The model returned {count}, and a decision needs from 2 to {_MOST_OPTIONS:,}. {cure}"
        )
    if len(curves.outputs(outputs)) == 1:
        return tuple(curves.labels(outputs))
    if several := curves.among(outputs):
        raise InputError(
            f"The option {next(iter(several))!r} is not one number. {cure} For several thresholds, use a "
            "sweep."
        )
    return outputs


def benefit_names(outputs: Names) -> Names:
    return tuple(f"benefit[{option}]" for option in options(outputs))


@dataclass(frozen=True)
class Answer:
    questions: Questions
    outputs: Names
    held: Mapping[int, Measured]  # by question
    jumps: Jumps
    found: Mapping[int, Bounds]
    rule: Rule

    def add_estimates(self, analysis: Analysis, is_paired: bool) -> None:
        """The benefits come from the calls for EVPI, which are draws of all the inputs."""
        linearised = dict[str, Linearised]()
        for name, k in self.questions.by_name.items():
            analysis.estimates[name] = self.found[k].estimate if k in self.found else Estimate()
            if one := self.found.get(k):
                linearised[name] = Linearised(one.errors, self.held[k].rounds)
                value = one.estimate.value or 0.0
                analysis.pairing.bias_bounds[name] = max(value - one.lower, 0.0), max(one.upper - value, 0.0)
        means = bounds.benefits(everything := self.held[EVERYTHING], self.jumps)
        each = zip(
            benefit_names(self.outputs),
            means.figures(self.rule.confidence_level).T,
            means.errors,
            strict=True,
        )
        for name, figures, errors in each:
            analysis.estimates[name] = by_set.estimate(figures)
            linearised[name] = Linearised(errors, everything.rounds)
        analysis.targets = self.rule.choose(tuple(self.questions.by_name), analysis.estimates)
        by_set.relate(analysis, linearised, self.rule, is_paired)
        if least_evpi := analysis.estimates[EVPI].low:
            parts = [
                name
                for name in analysis.targets
                if self.questions.by_name.get(name, EVERYTHING) != EVERYTHING
            ]
            analysis.special.one_signed = set(parts)
            rounds.excuse_negligible(analysis, dict.fromkeys(parts, least_evpi), self.rule)

    def why_constant(self) -> str | None:
        everything = self.held[EVERYTHING]
        sets = everything.sets
        has_varied = (sets.variance[UPPER] > _ROUNDING * (sets.means[BENEFIT] ** 2).max()).any()
        if has_varied or self.jumps.unexplained.any():
            return None
        return (
            f"The differences between the options {checks.listing(options(self.outputs))} did not vary in "
            f"{everything.points:,} draws of the inputs, so there is nothing to learn. Check that the model "
            "uses its inputs. If they change only rarely, raise min_n."
        )

    def doubt_if_worthless(self, analysis: Analysis) -> None:
        best, rule = self.found[EVERYTHING], self.rule
        targets = (name for name in analysis.targets if name in self.questions.by_name)
        is_relative = rule.sequential and any(not rule.tolerances(name)[0] for name in targets)
        if is_relative and not best.upper and not self.jumps.of_call[best.option]:
            analysis.block_stop(
                f"{options(self.outputs)[best.option]!r} was the best option in all {analysis.cost:,.0f} "
                "calls, so information seems to be worth nothing, and no relative tolerance can be met. "
                "Give atol as well. If another option wins only rarely, raise min_n.",
                is_permanent=analysis.cost >= stopping.UNVARIED_BOUND,
            )

    def add_warnings(self, analysis: Analysis) -> None:
        most = analysis.estimates[EVPI].high or 0.0
        if above := [name for name in self.questions.by_name if (analysis.estimates[name].low or 0.0) > most]:
            analysis.warnings.append(
                f"{curves.listing(above)} is clearly above evpi, which cannot be, so an interval is wrong. "
                "Rare values may rule the answer: allow more work. Or failed calls were skipped, which "
                "changes each estimate in its own way."
            )
        indices = self.held[EVERYTHING].sets.tail_index
        of_benefits = zip(benefit_names(self.outputs), indices[BENEFIT], strict=True)
        every = {name: index for name, index in of_benefits if name in analysis.targets}
        every[EVPI] = indices[UPPER, self.found[EVERYTHING].option]
        heavy = {name: index for name, index in every.items() if not isnan(index)}
        analysis.warnings += heavy_tails.of_infinite_variance(
            heavy, "Cap the net benefits at what is possible."
        )

    def add_details(self, analysis: Analysis, table: Draws | None) -> None:
        best = self.found[EVERYTHING].option
        analysis.details |= {
            "best": options(self.outputs)[best],
            "groups": {name: list(members) for name, members in self.questions.groups.items()},
            "splits": {name: self._split(k) for name, k in self.questions.by_name.items() if k in self.held},
        }
        if table:
            variance = self.held[EVERYTHING].sets.variance
            spreads = dict(zip(benefit_names(self.outputs), variance[BENEFIT], strict=True))
            spreads |= dict.fromkeys(self.questions.by_name, variance[UPPER, best])
            table_error.record(analysis, spreads, bool(self.found[EVERYTHING].inner_share), table)

    def _split(self, k: int) -> dict[str, Any]:
        measured, found = self.held[k], self.found[k]
        return {
            "outer": measured.points,
            "inner": 2 * measured.split.inner,
            "sets": len(measured.sets.counts),
            "shared": measured.split.is_tiled,
            "lower": found.lower,
            "upper": found.upper,
        }
