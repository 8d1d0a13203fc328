"""This module checks that an inner run's second argument is its effort t, and that its noise falls with t.

Nested simulation needs the inner run to settle at r(z) as t grows. That can fail in three ways:

1. The argument is one of the model's own parameters, which t overwrites. The signature gives a hint of that,
   and the stages show whether the noise falls and whether the mean moves.
2. The run returns a total, whose mean grows in proportion to t.
3. The noise does not fall like 1 / t. A mean of the outputs, or of a linear transform, is still right. But a
   tail or a nonlinear transform is then that of r plus noise, and no extrapolation in t reveals it.

Each gives a warning and a stop blocker. The check calls no model, and its rules are distsim's own.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.errors import InputError
from distsim.experiments.nested import extrapolation, noise_decay
from distsim.experiments.nested.catalogue import NestedCatalogue, StepThreshold
from distsim.experiments.nested.stage_estimate import UniformStages
from distsim.experiments.nested.tails.stage_estimate import AdaptiveStages
from distsim.experiments.shared.effort_argument import EffortArgument
from distsim.inputs import curves
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.stats import Array

# Noise may be flat in a sound run that is shorter than its autocorrelation time. So it counts against the
# argument only from this effort on, or from this multiple of its default. These limits are judgements.
_LONG_EFFORT, _LONG_TO_DEFAULT = 4096, 10
_MOVED_STDERRS = 6  # a change of the mean that chance does not give, even with few degrees of freedom
_SUSPECT_STDERRS = 4  # a smaller one suffices where the noise is already unlike that of an average
_TOTAL_POWER = 0.85  # a total grows like t ** 1, and a sound run that is too short grows more slowly
_ROUNDING = 1e-9  # a relative difference below this may be floating-point error


@dataclass(frozen=True)
class EffortCheck:
    """The check of how an inner run's noise and mean change with its second argument."""

    argument: EffortArgument
    order: float  # the order of the bias that the uniform stages assume
    transforms: Mapping[str, Formula]
    noiseless: Set[str]  # the inputs and the parameters, which a transform may use besides the outputs
    is_effort_fixed: bool  # whether the user gave m or t, so that no stages can be compared

    def review(
        self, analysis: Analysis, catalogue: NestedCatalogue, uniform: UniformStages, adaptive: AdaptiveStages
    ) -> None:
        """Warn, and block the stop, if the stages so far show that the argument is not an effort."""
        needed = catalogue.underlying(analysis.targets)
        # The outer means follow the derived values. Adaptive stages replace those of step functions.
        means = catalogue.names[len(catalogue.derived) :][: len(uniform[0].value) if uniform else 0]
        checked = set(needed) - set(catalogue.tails if adaptive else ())
        is_checked = np.array([name in checked for name in means], dtype=bool)

        argument = self.argument
        is_permanent = False
        in_tails = {threshold.name for threshold in catalogue.thresholds}
        if totals := [name for name in self._totals(means, uniform) if name in needed or name in in_tails]:
            warning = (
                f"{curves.abbreviated_list(totals)} grows in proportion to {argument.name!r}, the second "
                f"argument of {argument.label}, which the run raises as its effort. So the estimate means "
                "nothing yet. If it is a total, return a mean. If it is a mean, the runs are too short, so "
                "allow more work. If the argument is one of the model's own parameters, put the effort "
                "before it, or use Replications."
            )
        elif finding := self._unlike_effort(uniform, adaptive, has_doubt=bool(analysis.stop_blocker)):
            warning = argument.warning("the effort t", finding)
        elif biased := [
            *self._biased_transforms(catalogue, means, is_checked, uniform),
            *self._biased_tails(analysis, catalogue, needed, adaptive),
        ]:
            warning = self._noise_warning(biased)
            is_permanent = argument.is_ignored
        else:
            return
        analysis.warnings.append(warning)
        analysis.block_stop(analysis.stop_blocker.reason if analysis.stop_blocker else warning, is_permanent)

    def _noise_warning(self, names: list[str]) -> str:
        """Return the warning that noise which does not fall biases these estimates."""
        name, label = self.argument.name, self.argument.label
        if self.argument.is_ignored:
            cause = f"{label} never reads it"
        else:
            cause = (
                f"Unless the runs are still too short, {label} ignores it, draws a part of its noise once in "
                "each call, or returns a total"
            )
        return (
            f"The inner noise does not fall with the effort {name!r} as that of an average does, so it "
            f"biases {curves.abbreviated_list(names)}, and the interval may miss. {cause}. Return the mean "
            f"of {name} independent runs. If a draw is an uncertain input, move it to outer. For the "
            "distribution of single runs, use Replications."
        )

    def _totals(self, means: Names, stages: UniformStages) -> list[str]:
        """Return the means that grow about like t, up to the longest effort."""
        if not stages:
            return []
        longest = max(stages, key=lambda stage: stage.design.effort)
        if longest.bias:
            long, middle, _ = longest.design.efforts
            change = -longest.bias.plain.value / extrapolation.gain(long, middle, self.order)
            at_long = longest.value + longest.bias.plain.value  # this undoes the extrapolation
            grows = np.abs(at_long) > (long / middle) ** _TOTAL_POWER * np.abs(at_long - change)
            return _select(means, grows & longest.bias.is_not_falling)
        shorter = [stage for stage in stages if 2 * stage.design.effort <= longest.design.effort]
        if not shorter:
            return []
        earlier = max(shorter, key=lambda stage: stage.cost)
        growth = (longest.design.effort / earlier.design.effort) ** _TOTAL_POWER
        stderr = np.sqrt(longest.variance + earlier.variance)
        has_moved = np.abs(longest.value - earlier.value) > _MOVED_STDERRS * stderr
        return _select(means, has_moved & (np.abs(longest.value) > growth * np.abs(earlier.value)))

    def _unlike_effort(self, uniform: UniformStages, adaptive: AdaptiveStages, has_doubt: bool) -> str | None:
        """Return a clause that says why the argument seems to be a parameter of the model, if it does.

        The more its signature is like an effort's, the more evidence that takes. ``has_doubt`` says that the
        run has a warning already, which this may explain.
        """
        argument = self.argument
        if argument.is_named_as_effort or argument.is_ignored:
            return None
        is_suspect = argument.looks_like_model_parameter
        if argument.is_named_as_count and argument.default is None:  # such as the steps to a final state
            return None
        if self.is_effort_fixed and (is_suspect or argument.has_small_default):
            return "its name or its default is not that of an effort"
        trend = noise_decay.latest_trend(uniform, adaptive, self.order)
        if is_suspect and (not trend.is_like_average or (has_doubt and self._has_moved(uniform))):
            return "the noise is not seen to fall like that of an average as it grows"
        if trend.is_like_average:
            return None

        is_saturated = trend.has_no_effect or (argument.may_draw and _is_saturated(uniform))
        if argument.is_named_as_count:
            is_unlike = is_saturated
        elif is_saturated and argument.default is not None:  # as for a capacity that is never reached
            return "its greater values have no effect on the outputs"
        else:
            is_long = trend.effort >= min(_LONG_EFFORT, _LONG_TO_DEFAULT * (argument.default or _LONG_EFFORT))
            is_unlike = is_saturated or trend.is_too_fast or (is_long and trend.is_flat) or has_doubt
        if is_unlike and (self._has_moved(uniform) or _is_saturated(uniform)):
            return "the mean changes with it, and the noise is not seen to fall like that of an average"
        return None

    def _has_moved(self, stages: UniformStages) -> bool:
        """Return whether some mean clearly changes between two efforts, up to one beyond the default."""
        for stage in stages:
            if stage.bias and stage.design.effort <= (self.argument.default or 0):
                continue
            changes = [
                (stage.value - other.value, np.sqrt(stage.variance + other.variance)) for other in stages
            ]
            for change, stderr in [stage.bias.plain] if stage.bias else changes:
                if (np.abs(change) > _SUSPECT_STDERRS * stderr + _ROUNDING * np.abs(stage.value)).any():
                    return True
        return False

    def _biased_transforms(
        self, catalogue: NestedCatalogue, means: Names, is_checked: Array, stages: UniformStages
    ) -> list[str]:
        """Return the checked means of nonlinear transforms that noise biases at any effort."""
        if not (self.transforms and is_checked.any()):
            return []
        is_step = np.array([name in catalogue.steps for name in means])
        if any(stage.noise for stage in stages):
            has_floor = noise_decay.has_floor(stages, self.order, is_step)
        else:  # with one run at each point, only an effort that has no effect can be seen
            last = stages[-1]
            is_unchanged = last.bias is not None and not np.any(last.bias.plain)
            has_no_effect = self.argument.is_ignored | (is_unchanged & ~is_step)  # a step seldom changes
            has_floor = has_no_effect & (last.variance > 0) & self.argument.may_draw
        suspects = _select(means, is_checked & has_floor)
        return [name for name in suspects if self._nonlinear & set(curves.selecting_names(name))]

    @cached_property
    def _nonlinear(self) -> set[str]:
        """Return the names of the transforms that are not linear in the outputs."""
        return {name for name, formula in self.transforms.items() if not _is_linear(formula, self.noiseless)}

    def _biased_tails(
        self, analysis: Analysis, catalogue: NestedCatalogue, needed: Names, stages: AdaptiveStages
    ) -> list[str]:
        """Return the ``needed`` tail estimates that are notably biased by noise which does not fall."""
        biased = []
        for k, threshold in enumerate(catalogue.thresholds if stages else ()):
            bias = noise_decay.floor_shift(stages, k, self.argument.is_ignored)
            if not bias:
                continue
            if isinstance(threshold, StepThreshold):
                bias *= noise_decay.density_at(stages, k) * catalogue.steps[threshold.name].height
                names: list[str | None] = [threshold.name]
            else:
                names = [threshold.quantile_name, threshold.shortfall_name]
            for name in filter(None, names):
                stderr = analysis.estimates[name].stderr or 0.0
                if name in needed and bias > noise_decay.MAX_BIAS_STDERRS * stderr:
                    biased.append(name)
        return list(dict.fromkeys(biased))


def _is_saturated(stages: UniformStages) -> bool:
    """Return whether the last stage's long and middle runs were equal, while its short one differed."""
    bias = stages[-1].bias if stages else None
    return bias is not None and not np.any(bias.plain) and bool(np.any(bias.residual))


def _select(names: Names, is_selected: Array) -> list[str]:
    """Return the names at which the mask is true."""
    return [names[j] for j in np.flatnonzero(is_selected)]


def _is_linear(formula: Formula, noiseless: Set[str]) -> bool:
    """Return whether the formula is linear in its noisy arguments, on segments of every scale and sign."""
    rng = np.random.default_rng(0)
    scales = np.repeat(10.0 ** np.arange(-6, 13), 4)
    ends = rng.standard_normal((2, len(formula.names), len(scales))) * scales
    is_fixed = [name in noiseless for name in formula.names]
    ends[:, is_fixed] = rng.uniform(0.5, 1.5, (sum(is_fixed), 1))
    try:
        first, middle, last = (formula.on_arrays(*x) for x in (ends[0], ends.mean(axis=0), ends[1]))
    except InputError:  # it is not defined everywhere
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        is_straight = np.abs(first + last - 2 * middle) <= _ROUNDING * (np.abs(first) + np.abs(last))
    return bool(is_straight.all())
