"""Why the interval of a series may not cover, in words for the user.

A series here is by chain and batch, less its mean.
"""

from distsim.experiments.shared import heavy_tails
from distsim.stats import Array, moments, settling, tails

FEWEST = 16  # observations in a chain, below which correlation cannot be estimated at all
_CLEAR_TREND = 5  # standard errors; more than usual, since correlation makes them too small
# A queue that has not met a long excursion seems calm, and understates its correlation too. So a series that
# is skewed, and worth only one independent value in ten, must be worth this many.
_SKEWED, _CORRELATED, _FEWEST_IF_SKEWED = 0.7, 10, 150
_UNSETTLED = {
    settling.DRIFTS: (
        "{} is drifting: it has a trend that the warm-up does not remove. If the system is unstable, as an "
        "overloaded queue is, it has no steady-state mean. Otherwise run longer, or start nearer the "
        "steady state."
    ),
    settling.LONG_MEMORY: (
        "The variance of {} does not settle: it keeps growing with the batch size, as under long-range "
        "dependence, so the interval is too narrow. Run much longer, or use independent replications of a "
        "fixed length."
    ),
    settling.TOO_SHORT: (
        "The run is too short for the correlation in {}, so the interval may be too narrow. Run longer."
    ),
}


def unsettled(name: str, x: Array, observations: int, is_warming: bool, strict: bool) -> str | None:
    """``is_warming`` if no end to its warm-up was found. ``strict`` wants evidence that all is well."""
    if x.shape[1] < FEWEST:
        return (
            "The series is too short to estimate its correlation, so the interval may be far too narrow. "
            "Run longer."
        )
    found = settling.trouble(x, observations, strict)
    if found is None and is_warming:
        if abs(settling.trend(x.mean(axis=0))) > _CLEAR_TREND:
            found = settling.DRIFTS
        elif strict:
            found = settling.TOO_SHORT
    return _UNSETTLED[found].format(repr(name)) if found else None


def of_shape(name: str, x: Array, cut_off: Array, stderr: float, sequential: bool) -> list[str]:
    """What more work need not mend, so that it warns but holds no run up. ``cut_off`` is the warm-up."""
    if x.shape[1] < FEWEST:
        return []
    if any(map(settling.is_plateau, cut_off, x)):
        return [
            f"{name!r} stayed at another level and then jumped, and that stretch was cut as warm-up. It may "
            "have several steady states. If the series is chains laid end to end, give analyze their "
            "column as chain. If it did only warm up, give warmup."
        ]
    values = x.ravel()
    shape, needed = moments.shape_of(values), tails.STRONG if sequential else tails.USUAL
    if index := tails.heavy_index(tails.reduce(values), values.size, values.mean(), shape.kurtosis, needed):
        return heavy_tails.of_infinite_variance({name: index}, "Cap it at the most that is possible.")
    if (place := settling.lone_burst(x.mean(axis=0), stderr)) is not None:
        return [
            f"{name!r} has one burst, {place:.0%} of the way through, far beyond all its other values. It "
            "moves the mean, and one burst cannot tell how often they come. If it is an artefact, cut it "
            "out or give warmup. Otherwise run much longer."
        ]
    worth = shape.variance / stderr**2
    if (
        not sequential
        and abs(shape.skewness) > _SKEWED
        and worth < min(_FEWEST_IF_SKEWED, x.size / _CORRELATED)
    ):
        return [
            f"The run is too short for the skew of {name!r}: it is worth only about {worth:.0f} independent "
            "values, and may have missed the long excursions that raise the mean. Run ten times as long."
        ]
    return []
