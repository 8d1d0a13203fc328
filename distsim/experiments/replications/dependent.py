"""The estimators of replications that depend on each other: in mirrored pairs, or in sets of Sobol points."""

from dataclasses import dataclass
from math import log

import numpy as np

from distsim.engine.analysis import Analysis, Convergence
from distsim.engine.policies import PlanDependsOn, SequentialPolicy
from distsim.engine.rule import Rule
from distsim.engine.stages.estimator import Schemas
from distsim.engine.stages.evidence import Evidence, Sample
from distsim.engine.stages.stage import Stage
from distsim.engine.stages.summary import Layout
from distsim.errors import InputError
from distsim.experiments.replications import clustered, design, gains, pilot
from distsim.experiments.replications.design import PILOT_ROWS, WITHOUT_PILOT_FROM, Design, Pilot
from distsim.experiments.replications.estimator import SampleMeans
from distsim.experiments.replications.fit import Fit, Weights, fit
from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.sampling import RANDOMIZATIONS
from distsim.stats import Array, bands, batches
from distsim.stats.batches import Batches

# Up to this many, each pair is a batch; after that, batches of pairs leave thousands of degrees of freedom.
_MOST_PAIRS = 4096
_MOST_VALUES = 2**18  # of all the outputs, in those batches or in the first rows that a scenario keeps
_SOBOL_LOOKS_PER_OCTAVE = 2  # each look falls on one whole net or two; between them, more points hardly help
# The joint region of more targets would be vast, since the randomizations hardly fix its shape.
_MOST_JOINT = RANDOMIZATIONS // 2
_MOST_GROWTH = 64  # the first rows hardly show the gain to come, and would start workers for nothing
_FASTEST_RATE = 1.0  # the allowance for unseen jumps shrinks no faster


@dataclass(frozen=True)
class ClusteredMeans(SampleMeans):
    """The standard errors come from the spread of independent units of rows, and not of single rows."""

    def _batches(self, sample: Sample[Design], evidence: Evidence[Design, Pilot]) -> Batches | None:
        return sample.summary.batches

    def _fit(self, sample: Sample[Design], evidence: Evidence[Design, Pilot]) -> Fit:
        cut = self._batches(sample, evidence)
        if cut is None or not cut.n.any():
            return fit(sample, self.wanted.controls)
        return clustered.fit(sample, cut, self.wanted.controls)

    def _complete(
        self,
        analysis: Analysis,
        fitted: Fit,
        linear: dict[str, Weights],
        evidence: Evidence[Design, Pilot],
        rule: Rule,
    ) -> None:
        analysis.error_units = self.scheme.error_units
        if analysis.covariance is not None:  # its diagonal lacks the allowance for unseen jumps
            variances = [(analysis.estimates[name].stderr or 0.0) ** 2 for name in analysis.targets]
            np.fill_diagonal(analysis.covariance, variances)
        names = analysis.estimates if evidence.ending else analysis.targets[:1]
        ratios = gains.variance_ratios(analysis, fitted, linear, names, rule.confidence)
        if (
            analysis.targets
            and (first := ratios.get(analysis.targets[0], 1.0)) > 1
            and analysis.n > RANDOMIZATIONS
        ):
            analysis.convergence = Convergence(rate=self._rate(first, analysis.n))
        if evidence.ending:
            gains.describe(analysis, ratios, self.scheme)

    def _rate(self, variance_ratio: float, n: int) -> float:
        return 0.5


@dataclass(frozen=True)
class GroupMeans(ClusteredMeans):
    """The replications come in independent groups, such as antithetic pairs."""

    def _layout(self, names: Names, rule: Rule) -> Layout:
        room = _MOST_VALUES >> (len(names) - 1).bit_length()
        most = max(min(_MOST_PAIRS, room), bands.MOST_UNITS)
        return super()._layout(names, rule)._replace(most_batches=most, together=self.scheme.group_size)


@dataclass(frozen=True)
class PointSetMeans(ClusteredMeans):
    """The replications are the points of a few independent randomizations of a point set."""

    plan_depends_on = PlanDependsOn.TARGETS
    sequential_policy = SequentialPolicy(
        analyses_per_doubling=_SOBOL_LOOKS_PER_OCTAVE, max_projected_growth=_MOST_GROWTH
    )

    def schemas(self) -> Schemas[Design, Pilot]:
        return design.SCHEMAS

    def next_stage(self, evidence: Evidence[Design, Pilot], rule: Rule) -> Stage[Design]:
        stage = super().next_stage(evidence, rule)
        if evidence.finished.results:
            return stage._replace(setting=evidence.finished.results[0].design)
        return stage._replace(revised_at=PILOT_ROWS)

    def layout(self, setting: Design, names: Names, rule: Rule) -> Layout:
        return super().layout(setting, names, rule)._replace(idle=setting.idle)

    def _layout(self, names: Names, rule: Rule) -> Layout:
        listed = self._catalogue(names)
        if rule.joint and len(rule.choose(listed.default_targets, listed.names)) > _MOST_JOINT:
            raise InputError(
                f'With sampling="{self.scheme.name}", joint=True takes at most {_MOST_JOINT} targets, since '
                f"the region comes from {RANDOMIZATIONS} sets of points. Name fewer in targets, or leave "
                "joint out."
            )
        return super()._layout(names, rule)._replace(most_batches=0, sets=RANDOMIZATIONS)

    def revision(self, evidence: Evidence[Design, Pilot], rule: Rule, given: Array | None) -> Pilot:
        """``given`` has the normal draws of the rows. Very many outputs leave no rows to fit to them."""
        sample = evidence.sample
        if sample is None or sample.rows is None:
            return Pilot(Design())
        kept = _first_rows(sample.rows).copy() if evidence.paired else None
        if given is None or not sample.summary.moments.n:
            return Pilot(Design(), rows=kept)
        direction = pilot.direction(given, sample.rows, self._targets(self._fit(sample, evidence), rule))
        return Pilot(Design(True, direction), sample.summary.batches, kept)

    def _targets(self, fitted: Fit, rule: Rule) -> list[Weights]:
        """Each as a sum of outputs. A quantile stands for its output."""
        names, listed = fitted.sample.names, self._catalogue(fitted.sample.names)
        targets = rule.choose(listed.default_targets, listed.names)
        linear = self._add_derived(Analysis(), fitted, listed, targets, rule.confidence_level)
        places = dict(curves.places(names)) | {
            curves.quantile_name(names[j], level): j for j, levels in listed.quantiles for level in levels
        }
        return [
            linear.get(name) or fitted.weights(places[name])
            for name in targets
            if name in linear or name in places
        ]

    def _batches(self, sample: Sample[Design], evidence: Evidence[Design, Pilot]) -> Batches | None:
        every, first = sample.summary.batches, _left_out(evidence)
        if every is None or first is None or every.n.sum() == first.n.sum():
            return every
        return batches.merge_sets(every, first, sign=-1)

    def _describe(
        self, analysis: Analysis, fitted: Fit, evidence: Evidence[Design, Pilot], rule: Rule
    ) -> None:
        super()._describe(analysis, fitted, evidence, rule)
        direction, is_past_pilot = fitted.sample.setting.direction, fitted.sample.taken > PILOT_ROWS
        analysis.details["rotated"] = len(direction) if direction is not None and is_past_pilot else 0
        analysis.details["pilot_left_out"] = PILOT_ROWS if _left_out(evidence) else 0

    def _complete(
        self,
        analysis: Analysis,
        fitted: Fit,
        linear: dict[str, Weights],
        evidence: Evidence[Design, Pilot],
        rule: Rule,
    ) -> None:
        super()._complete(analysis, fitted, linear, evidence, rule)
        rows = evidence.finished.results[0].rows if evidence.finished.results else fitted.sample.rows
        if rows is not None:
            places = curves.places(fitted.sample.names)
            each = {
                name: linear.get(name) or fitted.weights(places[name]) for name in analysis.pairing.batches
            }
            analysis.pairing.first_rows = {
                name: pilot.deviations(_first_rows(rows), one) for name, one in each.items()
            }

    def _rate(self, variance_ratio: float, n: int) -> float:
        """As if the gain had grown evenly from one point in a set."""
        return min(0.5 + 0.5 * log(variance_ratio) / log(n / RANDOMIZATIONS), _FASTEST_RATE)


def _first_rows(rows: Array) -> Array:
    return rows[:, : _MOST_VALUES // len(rows)]


def _left_out(evidence: Evidence[Design, Pilot]) -> Batches | None:
    if evidence.sample is None or evidence.sample.taken < WITHOUT_PILOT_FROM:
        return None
    return evidence.finished.results[0].sets
