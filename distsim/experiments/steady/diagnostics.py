"""This module finds the reasons why a steady-state interval may not cover, and words them for the user.

A stop blocker keeps a run going even if it has met its tolerance. It is for a fault that a longer run may
remove, such as a drift or a run that is too short for its correlation. A warning is for a feature of the
output that more work need not mend. The statistical tests are in ``stats.stationarity``. The thresholds are
distsim's own judgements, and docs/honesty.md has the coverage and the rate of warnings that they give.

An estimate is the time average of a weighted sum of the outputs, with these ``weights``. Its ``deviations``
are its stored batch means after the warm-up, less the time average, with the shape (chains, batches).
"""

from distsim.experiments.shared import heavy_tails
from distsim.experiments.steady.series import MIN_CHAIN_LENGTH, TruncatedSeries
from distsim.stats import Array, moments, stationarity, tails

_MIN_CYCLES = 30  # This is the usual rule of thumb for a normal approximation.
# A trend is clear at this many standard errors. It takes more than usual, since correlation understates them.
_CLEAR_TREND_STDERRS = 5
# A queue that has not met a long excursion seems calm, and understates its correlation too. So a series that
# is both skewed and strongly correlated needs a large effective sample size.
_SKEWED = 0.7  # A series counts as skewed above this skewness.
_CORRELATED = 10  # It is strongly correlated if this many batch means are worth one independent value.
_MIN_EFFECTIVE_SIZE = 150  # Below this, such a series gets a warning.

_UNSETTLED_MESSAGES = {
    stationarity.DRIFTS: (
        "{} is drifting: it has a trend that the warm-up does not remove. If the system is unstable, as an "
        "overloaded queue is, it has no steady-state mean. Otherwise run longer, or start nearer the "
        "steady state."
    ),
    stationarity.LONG_MEMORY: (
        "The variance of {} does not settle: it keeps growing with the batch size, as under long-range "
        "dependence, so the interval is too narrow. Run much longer, or use independent replications of a "
        "fixed length."
    ),
    stationarity.TOO_SHORT: (
        "The run is too short for the correlation in {}, so the interval may be too narrow. Run longer."
    ),
}


def find_stop_blocker(
    name: str, series: TruncatedSeries, weights: Array, deviations: Array, strict: bool
) -> str | None:
    """Return why the series has not settled enough for this estimate's interval, or None if it has.

    A ``strict`` test, for an estimate that decides when to stop, wants evidence that all is well. Otherwise
    it takes evidence that something is wrong.
    """
    if deviations.shape[1] < MIN_CHAIN_LENGTH:
        return (
            "The series is too short to estimate its correlation, so the interval may be far too narrow. "
            "Run longer."
        )
    finding = stationarity.diagnose(deviations, series.observations, strict)
    if finding is None and any(weights[j] for j in series.still_warming):
        if abs(stationarity.trend_statistic(deviations.mean(axis=0))) > _CLEAR_TREND_STDERRS:
            finding = stationarity.DRIFTS
        elif strict:
            finding = stationarity.TOO_SHORT
    if finding:
        return _UNSETTLED_MESSAGES[finding].format(repr(name))
    if series.warmup_batches > series.whole_batches / 4:
        return "The run is too short: over a quarter of it was cut as warm-up. Run longer, or give warmup."
    if series.cycles and series.cycles.completed.n < _MIN_CYCLES:
        return (
            f"The run is too short: it has only {series.cycles.completed.n} whole cycle(s). Run longer, or "
            "check regenerations."
        )
    return None


def shape_warnings(
    name: str, series: TruncatedSeries, weights: Array, deviations: Array, stderr: float, sequential: bool
) -> list[str]:
    """Return at most one warning: of a second steady state, a heavy tail, a burst or skew, in that order.

    ``sequential`` says whether the run has a tolerance.
    """
    if deviations.shape[1] < MIN_CHAIN_LENGTH:
        return []
    if any(map(stationarity.is_plateau, series.weighted_warmup(weights), deviations)):
        return [
            f"{name!r} stayed at another level and then jumped, and that stretch was cut as warm-up. It may "
            "have several steady states. If the series is chains laid end to end, give analyze their "
            "column as chain. If it did only warm up, give warmup."
        ]
    values = deviations.ravel()
    shape = moments.shape_of(values)
    evidence_needed = tails.STRONG_EVIDENCE if sequential else tails.USUAL_EVIDENCE
    tail_index = tails.heavy_tail_index(
        tails.reduce(values), values.size, values.mean(), shape.kurtosis, evidence_needed
    )
    if tail_index:
        advice = "Cap it at the most that is possible."
        return heavy_tails.infinite_variance_warnings({name: tail_index}, advice)
    burst_position = stationarity.isolated_burst_position(deviations.mean(axis=0), stderr)
    if burst_position is not None:
        return [
            f"{name!r} has one burst, {burst_position:.0%} of the way through, far beyond all its other "
            "values. It moves the mean, and one burst cannot tell how often they come. If it is an artefact, "
            "cut it out or give warmup. Otherwise run much longer."
        ]
    effective_size = shape.variance / stderr**2
    is_short = effective_size < min(_MIN_EFFECTIVE_SIZE, values.size / _CORRELATED)
    if not sequential and abs(shape.skewness) > _SKEWED and is_short:
        return [
            f"The run is too short for the skew of {name!r}: it is worth only about {effective_size:.0f} "
            "independent values, and may have missed the long excursions that raise the mean. Run ten times "
            "as long."
        ]
    return []
