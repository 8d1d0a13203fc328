"""This module turns the batch means of a series into estimates with intervals, warnings and details.

Both ``SteadyState`` and ``analyze`` end here. The steps are:

1. Cut the warm-up, and average what is left (``series``).
2. Write every estimate as a weighted sum of the outputs. For an output itself, one weight is 1. For a derived
   value g(means), the weights are the gradient of g. This is the delta method, as in Glynn and Whitt (1992),
   The Asymptotic Efficiency of Simulation Estimators, example 4.
3. Estimate the variance of that sum's time average (``variance``), and form a Student interval.
4. Adjust the interval if g is markedly curved, or if the start of the series may still bias the mean.
5. Check whether the series has settled enough for the interval to be trusted (``diagnostics``). If not, the
   reason becomes a stop blocker, which keeps the run going even if it has met its tolerance.
"""

from collections.abc import Sequence
from math import ceil, isfinite, sqrt

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.policies import may_meet_tolerance
from distsim.engine.rule import StoppingRule
from distsim.experiments.shared import fieller, means
from distsim.experiments.steady import diagnostics, variance
from distsim.experiments.steady.method import METHODS_WITH_BATCH_SIZE, DerivedFormulas, SteadyStateMethod
from distsim.experiments.steady.series import BatchedSeries, TruncatedSeries
from distsim.experiments.steady.variance import TimeAverageUncertainty
from distsim.inputs import checks
from distsim.models.outputs import Names
from distsim.stats import Array, batches, intervals, projection, stationarity
from distsim.stats.batches import Batches
from distsim.stats.derivatives import TaylorExpansion
from distsim.stats.intervals import Estimate

# A sweep pairs its scenarios chain by chain if there are this many. Fewer would give it too few degrees of
# freedom, so it then pairs periods of time. More periods would be shorter, and so more correlated.
_MIN_CHAINS_TO_PAIR, _MAX_PAIRED_PERIODS = 8, 64
_MAX_PLOTTED_POINTS = 256  # More would not show in one panel.
_PLOTTED_WARMUPS = 6  # The plot is this many warm-ups long, to show both the warm-up and the level after it.
# The methods s1 to s5 seek extreme increments over a window. If that holds fewer stored batches than this,
# their means hide some of the extremes, and the warning says so.
_MIN_BATCHES_PER_WINDOW = 30


def choose_targets(
    names: Names, derived: DerivedFormulas, method: SteadyStateMethod, rule: StoppingRule
) -> Names:
    """Return the estimates that a tolerance applies to, or raise InputError if the rule names an unknown one.

    By default they are the derived values, or else the outputs apart from the one that marks regenerations.
    """
    ordinary_outputs = tuple(name for name in names if name != method.regenerations)
    return rule.resolve_targets(tuple(derived) or ordinary_outputs or names, (*names, *derived))


class SteadyStateInference:
    """The analysis of one series as it now stands. Call ``analyze`` once, and then ``pairing_batches``."""

    def __init__(
        self, series: BatchedSeries, method: SteadyStateMethod, derived: DerivedFormulas, rule: StoppingRule
    ) -> None:
        self._series = TruncatedSeries(series, method)
        self._method = method
        self._derived = derived
        self._rule = rule
        self._analysis = Analysis(targets=choose_targets(series.names, derived, method, rule))
        # These three are keyed by an estimate's name, and lack any derived value that is undefined.
        self._weights: dict[str, Array] = {}  # of the outputs
        self._expansions: dict[str, TaylorExpansion] = {}  # of the derived values, to second order
        self._uncertainties: dict[str, TimeAverageUncertainty] = {}

    def analyze(self, final: bool) -> Analysis:
        """Return the estimates. Only a ``final`` analysis has the details, and checks every estimate."""
        analysis, names = self._analysis, self._series.names
        analysis.estimates = {name: Estimate() for name in (*self._derived, *names)}
        self._linearise_derived()
        self._weights |= zip(names, np.eye(len(names)), strict=True)
        values = {name: expansion.value for name, expansion in self._expansions.items()}
        values |= zip(names, self._series.mean.tolist(), strict=True)
        # A later stop blocker replaces an earlier one, so the first estimate goes last.
        for name in reversed(self._weights):
            analysis.estimates[name] = self._estimate(name, values[name], final)

        defined_targets = [name for name in analysis.targets if name in self._uncertainties]
        analysis.df = min((self._uncertainties[name].df for name in defined_targets), default=0)
        if self._rule.joint:
            analysis.covariance = self._covariance(analysis.targets)
        if final:
            self._add_details()
            self._add_method_warnings()
        return analysis

    def _linearise_derived(self) -> None:
        """Expand each derived value about the means, or warn that it has no value or slope there."""
        series = self._series
        for name, formula in self._derived.items():
            used = means.argument_columns(formula, series.names)
            rough_stderrs = np.sqrt(series.row_variance[used] / series.rows)
            expansion = means.expand(formula, series.mean[used], rough_stderrs)
            if isinstance(expansion, str):
                self._analysis.warnings.append(expansion)
                if name in self._analysis.targets:
                    self._analysis.block_stop(expansion)
            else:
                self._expansions[name] = expansion
                self._weights[name] = np.zeros(len(series.names))
                self._weights[name][used] = expansion.gradient

    def _decides_stop(self, name: str) -> bool:
        """Return whether this estimate has a tolerance to meet."""
        return self._rule.sequential and name in self._analysis.targets

    def _estimate(self, name: str, value: float, final: bool) -> Estimate:
        """Return one estimate with its interval, and add its warnings and stop blocker to the analysis."""
        analysis, weights = self._analysis, self._weights[name]
        is_target = name in analysis.targets
        is_checked = final or self._decides_stop(name)  # The checks are slow, and the trace needs none.
        deviations = self._series.weighted_deviations(weights)
        uncertainty, blocker = self._uncertainty_and_blocker(name, deviations, is_checked)
        estimate = self._interval(value, uncertainty)
        if self._are_cycles_due_a_test(name, estimate, final) and (
            by_batches := variance.excess_over_cycles(self._series, deviations, uncertainty)
        ):
            uncertainty, estimate = by_batches, self._interval(value, by_batches)
            blocker = blocker or (
                f"The cycles of {name!r} are not independent, so the process does not start afresh where "
                f"{self._method.regenerations!r} is true. The interval is from batch means instead. Mark "
                'one exact state, such as an empty system, or use method="auto".'
            )
        self._uncertainties[name] = uncertainty
        if estimate.stderr and name in self._derived and is_checked:
            estimate, curvature_blocker = self._allow_for_curvature(name, estimate)
            blocker = curvature_blocker or blocker
        if estimate.stderr and final:
            if is_target and not blocker and not self._series.is_rounding_error(weights):
                analysis.warnings += diagnostics.shape_warnings(
                    name, self._series, weights, deviations, estimate.stderr, self._rule.sequential
                )
            estimate = self._allow_for_initial_bias(estimate, deviations)
        if blocker and is_target:
            analysis.block_stop(blocker)
        if blocker and name != self._method.regenerations:
            analysis.warnings.append(blocker)
        return estimate

    def _interval(self, value: float, uncertainty: TimeAverageUncertainty) -> Estimate:
        return intervals.interval(
            value,
            uncertainty.variance,
            uncertainty.df,
            self._rule.confidence_level,
            skew=uncertainty.skew,
            variance_of_variance=uncertainty.variance_of_variance,
        )

    def _are_cycles_due_a_test(self, name: str, estimate: Estimate, final: bool) -> bool:
        """Return whether this estimate rests on cycles, and is about to be reported or to end the run."""
        if not (self._series.cycles and estimate.stderr):
            return False
        if name in self._analysis.targets:
            is_due = final or may_meet_tolerance(self._rule, name, estimate)
        else:
            is_due = final and name != self._method.regenerations
        return is_due and not self._series.is_rounding_error(self._weights[name])

    def _uncertainty_and_blocker(
        self, name: str, deviations: Array, is_checked: bool
    ) -> tuple[TimeAverageUncertainty, str | None]:
        """Return an estimate's uncertainty, and the reason not to trust it, if there is one."""
        series, weights = self._series, self._weights[name]
        with np.errstate(over="ignore", invalid="ignore"):
            uncertainty = variance.estimate_uncertainty(series, self._method, weights, deviations)
        blocker = None
        if not (series.row_variance * weights).any() and series.rows > 1:
            self._analysis.special.unvaried.add(name)
        elif not isfinite(uncertainty.variance):
            blocker = (
                f"{name!r} is too large for its variance to be computed: it may be drifting without bound. "
                "Check the model."
            )
        elif is_checked:
            if series.is_rounding_error(weights):  # Its correlation is of no consequence.
                return uncertainty, None
            strict = self._decides_stop(name)
            blocker = diagnostics.find_stop_blocker(name, series, weights, deviations, strict)
        if between_chains := variance.excess_between_chains(deviations, uncertainty):
            uncertainty = between_chains
            blocker = blocker or (
                f"The chains disagree about {name!r}: each is too short, or they settle in different "
                "places. Run longer."
            )
        return uncertainty, blocker

    def _allow_for_curvature(self, name: str, linear: Estimate) -> tuple[Estimate, str | None]:
        """Return a derived value's estimate, and any reason not to trust it.

        ``linear`` has the delta method's interval. If the formula bends enough to matter, that is replaced by
        the formula's range over the confidence region of the means, which for a ratio is Fieller's interval.
        """
        series, formula, expansion = self._series, self._derived[name], self._expansions[name]
        if series.deviations.shape[2] < 2:
            return linear, None
        used = means.argument_columns(formula, series.names)
        sums = variance.overlapping_batch_sums(list(series.deviations[used]), series.observations)
        unscaled_covariance = np.einsum("ak,bk->ab", sums, sums)
        unscaled_stderr = projection.delta_method_stderr(expansion.gradient, unscaled_covariance)
        if not unscaled_stderr:
            return linear, None
        # Scale the means' covariance so that it gives the variance that the chosen method found.
        covariance = unscaled_covariance * self._uncertainties[name].variance / unscaled_stderr**2
        one_signed = all(output.min() >= 0 or output.max() <= 0 for output in series.batch_means[used])
        curve = fieller.ExpandedFormula(formula, series.mean[used], expansion, covariance, one_signed)
        return fieller.choose_interval(curve, linear, self._rule.confidence_level)

    def _allow_for_initial_bias(self, estimate: Estimate, deviations: Array) -> Estimate:
        """Widen the interval for the bias of a start that stands out, but not so clearly as to be cut.

        This applies only to a run of fixed length, whose user left the method and the warm-up to distsim. A
        run with a tolerance has a wider interval and stricter checks already.
        """
        is_automatic = self._method.name == "auto" and self._method.warmup is None
        if not is_automatic or self._rule.sequential:
            return estimate
        bias = stationarity.suspected_warmup_bias(deviations.mean(axis=0))
        return intervals.with_bias_allowance(estimate, bias)

    def _covariance(self, names: Sequence[str]) -> Array:
        """Return the covariance matrix of these estimates, or zeros if one of them is undefined."""
        if not all(name in self._uncertainties for name in names):
            return np.zeros((len(names), len(names)))
        weights = [self._weights[name] for name in names]
        variances = [self._uncertainties[name].variance for name in names]
        return variance.covariance(self._series, weights, variances)

    def pairing_batches(self) -> dict[str, Batches]:
        """Return each estimate's errors in batches, by which a sweep pairs its scenarios.

        With many chains, each is a batch. Otherwise a batch is a long period of time, in all chains together.
        """
        series = self._series
        if not series.deviations.size:
            return {}
        counts = series.batch_counts[series.warmup_batches : series.whole_batches]
        rows_per_period = series.rows_per_batch * batches.size_for(series.whole_batches, _MAX_PAIRED_PERIODS)
        by_name = {}
        for name, weights in self._weights.items():
            deviations = series.weighted_deviations(weights)
            if series.chains >= _MIN_CHAINS_TO_PAIR:
                by_name[name] = batches.singletons(deviations.mean(axis=1))
            else:
                path = deviations.mean(axis=0)[None, :]
                stored = Batches(series.warmup_batches, series.rows_per_batch, counts, path, 0 * path)
                by_name[name] = batches.coarsened(stored, rows_per_period)
        return by_name

    def _warmup_length(self) -> float:
        """Return the observations, or the time, cut from each chain, including what the user fixed."""
        series = self._series
        truncated = series.warmup_batches * series.rows_per_batch * series.time_per_row
        length = (self._method.warmup or 0) + (series.cycles.delay if series.cycles else truncated)
        return int(length) if series.time_per_row == 1 else length

    def _add_details(self) -> None:
        """Add the ``details`` that docs/details.md lists, and the data for the plot of the warm-up."""
        series, uncertainties, details = self._series, self._uncertainties, self._analysis.details
        run_length = series.rows * series.time_per_row
        sigmas = {name: sqrt(u.variance * run_length) for name, u in uncertainties.items() if u.df >= 1}
        effective_sizes = {
            name: float(row_variance) / uncertainties[name].variance
            for name, row_variance in zip(series.names, series.row_variance, strict=True)
            if uncertainties[name].variance > 0
        }
        least_effective_size = min(effective_sizes.values(), default=None)  # A derived value gets this one.
        first_target = self._analysis.targets[0]
        details |= {
            "method": self._method.name,
            "warmup": self._warmup_length(),
            "sigma": sigmas.get(first_target),
            "effective_sample_size": effective_sizes.get(first_target, least_effective_size),
            "sigmas": sigmas,
            "effective_sample_sizes": effective_sizes,
            "chains": series.chains,
        }
        if series.cycles:
            details["cycles"] = series.cycles.completed.n
        elif self._method.name in METHODS_WITH_BATCH_SIZE:
            batch_size = uncertainties.get(first_target, uncertainties[series.names[0]]).batch_size
            details["batch_size"] = batch_size * series.rows_per_batch * series.time_per_row
        if len(series.names) > 1:
            matrix = self._covariance(series.names) * run_length
            details["covariance"] = {"names": list(series.names), "matrix": matrix}
        self._analysis.figures["warmup"] = self._warmup_plot_data(first_target)

    def _add_method_warnings(self) -> None:
        """Warn of a method that is not consistent, and of a target that is constant after its warm-up."""
        series, method, analysis = self._series, self._method, self._analysis
        if method.uses_increments:
            size, window = series.rows_per_batch, series.rows**method.p
            is_coarse = size > 1 and size * _MIN_BATCHES_PER_WINDOW > window
            coarseness = " Here it also saw only batch means, which makes it smaller." if is_coarse else ""
            analysis.warnings.append(
                f"The method {method.name!r} is not consistent in practice: its error shrinks only like "
                f"(log t)^(-1/2), so intervals and stopping based on it can be well off.{coarseness} Prefer "
                'method="auto".'
            )
        if method.batches and self._rule.sequential:
            analysis.warnings.append(
                "A fixed number of batches is not consistent, so stopping on it may not cover. Leave "
                "batches out."
            )
        constant = [name for name in analysis.targets if name in analysis.special.unvaried]
        if constant and series.warmup_batches:
            analysis.warnings.append(
                f"{checks.quoted_list(constant)} is constant after the first {self._warmup_length():,}: the "
                "system may have stopped or been absorbed."
            )

    def _warmup_plot_data(self, name: str) -> dict[str, object] | None:
        """Return the start of an estimate's series for ``presenter`` to plot, or None if it is undefined.

        If nothing was cut, the plot has the whole series.
        """
        if name not in self._weights:
            return None
        series, weights = self._series, self._weights[name]
        path = (series.batch_means * weights[:, None, None]).sum(axis=0).mean(axis=0)
        offsets = path - (weights * series.mean).sum()
        if series.warmup_batches:
            offsets = offsets[: max(_PLOTTED_WARMUPS * series.warmup_batches, _MAX_PLOTTED_POINTS)]
        batches_per_point = ceil(len(offsets) / _MAX_PLOTTED_POINTS)
        points = len(offsets) // batches_per_point
        offsets = offsets[: points * batches_per_point].reshape(points, batches_per_point).mean(axis=1)
        return {
            "name": name,
            "start": self._method.warmup or 0,
            "width": batches_per_point * series.rows_per_batch * series.time_per_row,
            "offsets": offsets,
            "cut": self._warmup_length(),
        }
