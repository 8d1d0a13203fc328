"""This module has the estimators for replications in antithetic pairs and on scrambled Sobol points.

Such replications, or rows, depend on each other, but fall into independent *randomizations*: each is one
pair, or one scrambling of the points. These estimators have the engine keep the randomizations' means, take
their standard errors from those, and report how much variance the scheme has saved. The estimator for Sobol
points also runs the pilot that ``design.py`` describes.
"""

from math import log

import numpy as np

from distsim.engine.analysis import Analysis, Convergence
from distsim.engine.policies import PlanDependsOn, SequentialPolicy
from distsim.engine.rule import StoppingRule
from distsim.engine.stages.estimator import StageSchemas
from distsim.engine.stages.stage import Stage
from distsim.engine.stages.summary import SummaryLayout
from distsim.errors import InputError
from distsim.experiments.replications import design, pilot, variance_ratios
from distsim.experiments.replications.design import ReplicationSample, ReplicationSetting, SobolPilotResult
from distsim.experiments.replications.estimator import ReplicationEvidence, SampleMeans
from distsim.experiments.replications.fit import LinearCombination, MeansFit
from distsim.experiments.replications.randomized_fit import fit_randomizations
from distsim.models.outputs import Names
from distsim.sampling import RANDOMIZATIONS
from distsim.stats import Array, bands, batches
from distsim.stats.batches import Batches
from distsim.stats.powers_of_two import ceil_power_of_two

# Up to this many, each pair is a batch. After that, batches of pairs leave thousands of degrees of freedom.
_MAX_PAIR_BATCHES = 4096
_MAX_KEPT_VALUES = 2**18  # 2 MB of all the outputs, in those batches or in a scenario's first rows
# Each interim analysis then falls on one whole digital net or two. Between those, more points hardly help.
_SOBOL_ANALYSES_PER_DOUBLING = 2
# The joint region of more targets would be vast, since the randomizations hardly fix its shape.
_MAX_SOBOL_JOINT_TARGETS = RANDOMIZATIONS // 2
# The work still needed is projected to be at most this multiple of the work so far. The first rows hardly
# show the gain to come, so an unbounded projection would start workers for nothing.
_MAX_PROJECTED_GROWTH = 64
_MAX_CONVERGENCE_RATE = 1.0  # the allowance for unobserved jumps shrinks like 1 / n, and no faster


class RandomizedMeans(SampleMeans):
    """An estimator whose standard errors come from the spread among randomizations, and not among rows."""

    def _fit(self, sample: ReplicationSample, evidence: ReplicationEvidence) -> MeansFit:
        return fit_randomizations(sample, sample.summary.batches, self.options.controls)

    def _add_scheme_results(
        self, analysis: Analysis, fit: MeansFit, evidence: ReplicationEvidence, rule: StoppingRule
    ) -> None:
        """Say which errors are independent, and at the end how much variance the scheme has saved."""
        analysis.error_units = self.scheme.error_units
        if analysis.covariance is not None:  # only the standard errors allow for jumps that went unobserved
            variances = [(analysis.estimates[name].stderr or 0.0) ** 2 for name in analysis.targets]
            np.fill_diagonal(analysis.covariance, variances)
        if evidence.stop_reason:
            variance_ratios.report(analysis, fit, self.scheme, rule.confidence)


class AntitheticMeans(RandomizedMeans):
    """The estimator for antithetic pairs, or any scheme whose randomizations are a few consecutive rows."""

    def _build_layout(self, names: Names, rule: StoppingRule) -> SummaryLayout:
        """Keep batch means that never split a pair, and as many as memory allows."""
        batches_that_fit = _MAX_KEPT_VALUES // ceil_power_of_two(len(names))
        max_batches = max(min(_MAX_PAIR_BATCHES, batches_that_fit), bands.MAX_BAND_RESIDUALS)
        layout = super()._build_layout(names, rule)
        return layout._replace(max_batches=max_batches, rows_per_randomization=self.scheme.group_size)


class PointSetMeans(RandomizedMeans):
    """The estimator for a few independent randomizations of a point set, such as Sobol's."""

    plan_depends_on = PlanDependsOn.TARGETS  # the pilot fits its rotation to them
    sequential_policy = SequentialPolicy(
        analyses_per_doubling=_SOBOL_ANALYSES_PER_DOUBLING, max_projected_growth=_MAX_PROJECTED_GROWTH
    )

    def schemas(self) -> StageSchemas[ReplicationSetting, SobolPilotResult]:
        return design.SCHEMAS

    def next_stage(self, evidence: ReplicationEvidence, rule: StoppingRule) -> Stage[ReplicationSetting]:
        """Return the endless stage, which is revised once: after the pilot, to the setting that it chose."""
        stage = super().next_stage(evidence, rule)
        if evidence.finished.results:
            return stage._replace(setting=evidence.finished.results[0].next_setting)
        return stage._replace(revised_at=design.PILOT_ROWS)

    def layout(self, setting: ReplicationSetting, names: Names, rule: StoppingRule) -> SummaryLayout:
        return super().layout(setting, names, rule)._replace(idle=setting.idle)

    def _build_layout(self, names: Names, rule: StoppingRule) -> SummaryLayout:
        """Check the number of joint targets, and keep a mean for each randomization."""
        if rule.joint and len(self._targets(names, rule)) > _MAX_SOBOL_JOINT_TARGETS:
            raise InputError(
                f'With sampling="{self.scheme.name}", joint=True takes at most {_MAX_SOBOL_JOINT_TARGETS} '
                f"targets, since the region comes from {RANDOMIZATIONS} sets of points. Name fewer in "
                "targets, or leave joint out."
            )
        return super()._build_layout(names, rule)._replace(max_batches=0, randomizations=RANDOMIZATIONS)

    def revision_result(
        self, evidence: ReplicationEvidence, rule: StoppingRule, normals: Array | None
    ) -> SobolPilotResult:
        """Use the first rows as a pilot if that is possible, and return the setting for the later rows.

        ``normals`` has the rows' normal draws, or None if the model has too few. With very many outputs, the
        engine does not keep the rows, and there is no pilot either.
        """
        sample = evidence.sample
        if sample is None or sample.raw_rows is None:
            return SobolPilotResult(ReplicationSetting())
        kept_rows = _first_rows(sample.raw_rows).copy() if evidence.paired else None
        if normals is None or not sample.summary.moments.n:
            return SobolPilotResult(ReplicationSetting(), rows=kept_rows)
        targets = self._target_combinations(self._fit(sample, evidence), rule)
        direction = pilot.choose_direction(normals, sample.raw_rows, targets)
        setting = ReplicationSetting(is_after_pilot=True, direction=direction)
        return SobolPilotResult(setting, sample.summary.batches, kept_rows)

    def _target_combinations(self, fit: MeansFit, rule: StoppingRule) -> list[LinearCombination]:
        """Return the combination behind each target that has a value. A quantile counts as its output."""
        targets = self._targets(fit.sample.names, rule)
        self._add_derived(Analysis(), fit, targets, rule.confidence_level)  # only to fill in `fit.linearized`
        columns = dict(fit.columns) | {name: j for name, j, _, _ in fit.quantile_sketches()}
        return [
            fit.linearized.get(name) or fit.output_combination(columns[name])
            for name in targets
            if name in fit.linearized or name in columns
        ]

    def _fit(self, sample: ReplicationSample, evidence: ReplicationEvidence) -> MeansFit:
        """Take the pilot's rows out of the means once the run is long enough, unless no others succeeded."""
        means, pilot_means = sample.summary.batches, _pilot_to_leave_out(evidence)
        if means is not None and pilot_means is not None and means.n.sum() != pilot_means.n.sum():
            means = batches.merge_by_randomization(means, pilot_means, sign=-1)
        return fit_randomizations(sample, means, self.options.controls)

    def _add_final_details(
        self, analysis: Analysis, fit: MeansFit, evidence: ReplicationEvidence, rule: StoppingRule
    ) -> None:
        """Add the usual details, the number of rotated draws, and the rows that the means leave out."""
        super()._add_final_details(analysis, fit, evidence, rule)
        direction = fit.sample.setting.direction
        is_past_pilot = fit.sample.row_count > design.PILOT_ROWS
        analysis.details["rotated"] = len(direction) if direction is not None and is_past_pilot else 0
        analysis.details["pilot_left_out"] = design.PILOT_ROWS if _pilot_to_leave_out(evidence) else 0

    def _add_scheme_results(
        self, analysis: Analysis, fit: MeansFit, evidence: ReplicationEvidence, rule: StoppingRule
    ) -> None:
        """Add the rate of convergence too, and the first rows' errors, which a sweep's differences need."""
        super()._add_scheme_results(analysis, fit, evidence, rule)
        ratios = variance_ratios.measure(analysis, fit, analysis.targets[:1], rule.confidence)
        gain = max(ratios.values(), default=1.0)  # of the first target, if it has one
        if gain > 1 and analysis.n > RANDOMIZATIONS:
            # Half-widths shrink like n ** -rate, if the gain has grown as a power of the points, starting
            # from 1 at one point in each randomization.
            rate = 0.5 + 0.5 * log(gain) / log(analysis.n / RANDOMIZATIONS)
            analysis.convergence = Convergence(rate=min(rate, _MAX_CONVERGENCE_RATE))
        rows = evidence.finished.results[0].rows if evidence.finished.results else fit.sample.raw_rows
        if rows is not None:
            analysis.pairing.first_rows = {
                name: pilot.row_influences(_first_rows(rows), fit.combination(name))
                for name in analysis.pairing.batches
            }


def _first_rows(rows: Array) -> Array:
    """Return as many of these rows, of shape (outputs, rows), as a scenario of a sweep may keep."""
    return rows[:, : _MAX_KEPT_VALUES // len(rows)]


def _pilot_to_leave_out(evidence: ReplicationEvidence) -> Batches | None:
    """Return the randomizations' means of the pilot, if there was one and the estimates now leave it out."""
    if evidence.sample is None or evidence.sample.row_count < design.PILOT_LEFT_OUT_FROM:
        return None
    return evidence.finished.results[0].randomization_means
