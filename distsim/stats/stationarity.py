"""Find where the warm-up of a series ends, and test whether the rest is stationary enough for an interval.

The warm-up is found by White's marginal standard error rule (MSER). It cuts the first d of n values, where d
minimises

    sum over i > d of (x_i - mean of those values)**2 / (n - d)**2.

MSER overlooks a decay that is slow and faint, so a cumulative sum (CUSUM) test follows it. That test compares
the mean of each of several prefixes of the series with the mean of the rest.

The test of stationarity is a variance-time analysis. V(b) = b * Var(mean of b values) levels off once batches
are longer than the correlation, and under long-range dependence it grows like a power of b at every scale.

The safeguards around these methods are distsim's own, and docs/steady-state.md describes them. Their limits
are judgements, which trade false alarms on stationary but skewed series against missed warnings.
``python -m benchmarks.honesty`` measures both. ``x`` is a single series, except in ``diagnose``.
"""

from itertools import pairwise
from math import copysign, inf, log, sqrt
from typing import NamedTuple

import numpy as np

from distsim.stats import Array, long_run

# The problems that `diagnose` can find.
DRIFTS, LONG_MEMORY, TOO_SHORT = "drifts", "long_memory", "too_short"

# Which cuts of MSER are accepted
_WARMUP_PIECES = 8  # the part to be cut is split into this many pieces, whose means are compared
_ABOUT_AS_FAR = 0.7  # two pieces are about as far from the final level if their distances have this ratio
# A burst is early if it lies in this first share of a series. The largest excursion of a stationary series
# falls there so seldom that cutting it causes little bias.
_EARLY_SHARE = 1 / 32
_EARLY_BURST_RATIO = 2  # an early burst is this many times as far out as any later value

# The CUSUM test of the prefixes
_MIN_LENGTH_TO_TEST = 128  # a shorter series gives too rough a standard error
_BATCHES_TO_TEST = 12  # in the later half, which gives that standard error
_PREFIX_SHARES = 2.0 ** np.arange(-6, -1.9, 0.5)  # the lengths tried, from 1/64 to 1/4 of the series
# A stationary series exceeds the first of these in about one run in 6, and the second in one in 300.
_SUSPECTED_STDERRS, _CLEAR_STDERRS = 2.0, 4.0
# A prefix is cut only if it is this many times as far out as any later part, since skewed output has large
# excursions too.
_UNMATCHED_RATIO = 1.5

# Plateaus and bursts
_MIN_PLATEAU_SHARE = 1 / 16  # of a series; a shorter stay at another level is an ordinary warm-up
_PLATEAU_PIECES = 4  # a plateau is split into this many pieces, whose means are compared
_MIN_PLATEAU_LENGTH = 8  # so that each piece has at least two values
_MIN_PLATEAU_SPREAD = 1 / 4  # of the later standard deviation; a start that hardly varies is no steady state
_ISOLATED_BURST_RATIO = 4  # an isolated burst is this many times as far out as any value away from it

# The variance-time analysis. A slope is that of log V(b) against log b: 0 when V has levelled off, and 1 for
# a series that does not mix at all. The upper slope is between the two largest sizes b, and the middle and
# lower slopes are between the next smaller ones.
_MIN_BATCHES, _MAX_BATCHES = 8, 64  # of the largest size, in all the chains together
_MIN_BATCHES_PER_CHAIN = 4  # since centring a chain uses up one
_SIZE_RATIO = 4  # between one batch size and the next
_SLOPE_NOISE = 0.75  # the upper slope's standard error, called the noise, is this times sqrt(b / x.size)
_LENIENT_STDERRS = 1.5  # unless the test is strict, a slope may exceed its limit by this many times the noise
_MAX_UPPER_SLOPE = 0.25  # the limit on the upper slope
_CORRELATED_SLOPE = 0.15  # a lower slope of at least this shows correlation at short range
_FLAT_SLOPE = 0.1  # the limit on the middle slope, without such correlation
_DYING_RATIO = 0.6  # the limit on the middle slope with such correlation, as a share of the lower slope
_STRICT_STDERRS = 1.2  # a strict test lowers that last limit by this many times the excess noise
_TOLERATED_NOISE = 0.1  # the excess noise is the part above this
# V is a power law if the lower and middle slopes both exceed the first of these, and middle / lower exceeds
# the second. Correlation that dies away would flatten the middle slope.
_POWER_LAW_SLOPE, _POWER_LAW_RATIO = 0.3, 0.82
_MIN_POWER_LAW_BATCH = 2.5  # observations in the smallest batch; below it, any correlation looks like a power
# The remaining limits only choose which problem to report.
_DRIFT_STDERRS, _DRIFT_SLOPE = 5, 0.5  # a drift has a clear linear trend, and a steep upper slope
_LONG_MEMORY_RATIO = 0.75  # under long memory, the middle slope keeps this share of the lower one
_MAX_LONG_MEMORY_SLOPE = 0.9  # with a steeper slope, the series is reported as too short instead
_TREND_BATCHES = 8  # few, so that their means are nearly independent


class _OutlyingPrefix(NamedTuple):
    """The first part of a series whose mean differs most from that of the rest."""

    length: int = 0
    stderrs: float = 0.0  # the size of that difference
    is_unmatched: bool = False  # whether no later part of the same length is nearly as far out

    @property
    def transient_length(self) -> int:
        """Return how many values to cut, if the prefix is the start of an exponential decay.

        The standardized CUSUM of such a decay peaks at 1.26 time constants. At twice that time, a twelfth of
        the decay is left.
        """
        return 2 * self.length


def warmup_length(x: Array) -> int | None:
    """Return how many values to cut as warm-up, or None if the warm-up goes on past half way."""
    cut = _mser_cut(x)
    if cut is None:
        return None
    prefix = _most_outlying_prefix(x[cut:])
    if prefix.stderrs > _CLEAR_STDERRS and prefix.is_unmatched:
        return min(cut + prefix.transient_length, len(x) // 2)
    return cut


def suspected_warmup_bias(x: Array) -> float:
    """Return the bias in the mean from a prefix that may still be warming up, or 0 if none is suspected."""
    prefix = _most_outlying_prefix(x)
    if prefix.stderrs > _SUSPECTED_STDERRS:
        return float(x.mean() - x[prefix.transient_length :].mean())
    return 0.0


def _most_outlying_prefix(x: Array) -> _OutlyingPrefix:
    """Return the prefix with the largest standardized CUSUM, or an empty one if the series cannot be tested.

    MSER weighs a decay against the variance of one value. This test weighs it against the standard error of a
    mean, estimated from the later half of the series, and so finds fainter decays.
    """
    n = len(x)
    if n < _MIN_LENGTH_TO_TEST:
        return _OutlyingPrefix()
    scale = float(np.abs(x - x[-1]).max())  # divided by this, the squares stay within range
    if not 0 < scale < inf:
        return _OutlyingPrefix()
    later_half = x[None, n // 2 :] / scale
    variance = long_run.extrapolated_batch_means(later_half, later_half.size // _BATCHES_TO_TEST).variance
    if variance <= 0:
        return _OutlyingPrefix()
    sums = long_run.partial_sums(x[None, :] / scale)[0]
    lengths = (n * _PREFIX_SHARES).astype(int)
    stderrs = np.abs(sums[lengths]) / np.sqrt(variance * lengths * (1 - lengths / n))
    length = int(lengths[stderrs.argmax()])

    rest = x[2 * length :]
    prefix_offset = abs(x[:length].mean() - rest.mean()) / scale
    rest_sums = long_run.partial_sums(rest[None, :] / scale)[0]
    largest_later_offset = np.abs(rest_sums[length:] - rest_sums[:-length]).max() / length
    is_unmatched = bool(prefix_offset > _UNMATCHED_RATIO * largest_later_offset)
    return _OutlyingPrefix(length, float(stderrs.max()), is_unmatched)


def _mser_cut(x: Array) -> int | None:
    """Return how many values MSER cuts, or None if its best cut is the last that it tries, at half way."""
    n = len(x)
    backwards = x[::-1] - x[-1]
    backwards /= np.abs(backwards).max() or 1.0
    kept = np.arange(1.0, n + 1)
    squares = np.maximum(np.cumsum(backwards * backwards) - np.cumsum(backwards) ** 2 / kept, 0.0)
    scores = (squares / kept**2)[::-1][: n // 2 + 1]  # by the number of values cut
    cut = int(scores.argmin())
    if cut > 0 and cut == n // 2:
        return None
    # MSER would also cut through any large excursion, and on skewed output that biases the mean. So while the
    # part to be cut does not look like a warm-up, take the best cut that is at least a quarter shorter.
    while scores[cut] and cut > 1 and not (_starts_furthest_out(x, cut) or _is_early_burst(x, cut)):
        cut = int(scores[: 3 * cut // 4 + 1].argmin())
    gains_more_than_chance = scores[cut] < (1 - 1 / sqrt(n)) * scores[0]
    return cut if gains_more_than_chance else 0


def _starts_furthest_out(x: Array, cut: int) -> bool:
    """Return whether the first piece before ``cut`` is about as far from the final level as any later one."""
    pieces = np.array_split(x[:cut] - x[cut:].mean(), min(cut, _WARMUP_PIECES))
    first, *later = (abs(float(piece.mean())) for piece in pieces)
    return bool(first >= _ABOUT_AS_FAR * max(later))


def _is_early_burst(x: Array, cut: int) -> bool:
    """Return whether the part before ``cut`` is short, and holds a value far beyond all the later ones."""
    distances = np.abs(x - x[cut:].mean())
    is_early = cut <= _EARLY_SHARE * len(x)
    return bool(is_early and distances[:cut].max() > _EARLY_BURST_RATIO * distances[cut:].max())


def is_plateau(cut_off: Array, kept: Array) -> bool:
    """Return whether the cut part seems another steady state: it varies, but never nears the final level."""
    min_length = max(_MIN_PLATEAU_SHARE * (len(cut_off) + len(kept)), _MIN_PLATEAU_LENGTH)
    if len(cut_off) < min_length or cut_off.std() < _MIN_PLATEAU_SPREAD * kept.std():
        return False
    offsets = np.array([piece.mean() for piece in np.array_split(cut_off - kept.mean(), _PLATEAU_PIECES)])
    nearest = (offsets * np.sign(offsets[0])).min()  # negative if a piece is on the other side of the level
    return bool(nearest > max(_ABOUT_AS_FAR * np.abs(offsets).max(), kept.std()))


def isolated_burst_position(x: Array, stderr: float) -> float | None:
    """Return where an isolated burst lies, as a share of the series' length, or None if there is none.

    Such a burst is short, lies far beyond all the other values, and moves the mean by over half ``stderr``.
    """
    deviations = x - np.median(x)
    peak = int(np.abs(deviations).argmax())
    radius = max(int(_EARLY_SHARE * len(x) / 2), 1)  # the burst may be as long as an early one
    is_near_peak = np.abs(np.arange(len(x)) - peak) <= radius
    is_in_burst = np.abs(deviations) > _ISOLATED_BURST_RATIO * np.abs(deviations[~is_near_peak]).max()
    effect_on_mean = abs(deviations[is_in_burst].sum()) / len(x)
    return peak / len(x) if effect_on_mean > stderr / 2 else None


def trend_statistic(x: Array) -> float:
    """Return the t statistic of the slope through a few long batches' means. An exact slope gives ±inf."""
    means = x[len(x) % _TREND_BATCHES :].reshape(_TREND_BATCHES, -1).mean(axis=1)
    means = means - means.mean()
    time = np.arange(_TREND_BATCHES) - (_TREND_BATCHES - 1) / 2
    time_squares = float((time * time).sum())
    slope = float((time * means).sum()) / time_squares
    residual_variance = float(((means - slope * time) ** 2).sum()) / (_TREND_BATCHES - 2)
    stderr = sqrt(residual_variance / time_squares)
    if stderr:
        return slope / stderr
    return copysign(inf, slope) if slope else 0.0


def diagnose(x: Array, observations: int, strict: bool) -> str | None:
    """Return ``DRIFTS``, ``LONG_MEMORY`` or ``TOO_SHORT`` if V(b) has not levelled off, and otherwise None.

    ``x`` has the shape (chains, n), and its entries may be batch means of ``observations`` in all. V is
    estimated at up to four batch sizes, which give an upper, a middle and a lower slope, from long batches to
    short. A ``strict`` test passes a series only on evidence that V is level. A lenient one passes it unless
    there is evidence of a problem.
    """
    chains, n = x.shape
    batches = min(max(observations ** (1 / 3), _MIN_BATCHES), _MAX_BATCHES)
    largest_size = int(n / max(batches / chains, _MIN_BATCHES_PER_CHAIN))
    sizes = sorted({max(round(largest_size / _SIZE_RATIO**k), 1) for k in range(4)}, reverse=True)
    sums = long_run.partial_sums(x)
    variances = {b: long_run.overlapping_from_sums(sums, b) for b in sizes}
    if len(sizes) < 2 or min(variances.values()) <= 0:
        return None
    slopes = [log(variances[long] / variances[short]) / log(long / short) for long, short in pairwise(sizes)]
    upper, middle, lower = [*slopes, 0.0, 0.0][:3]  # a short series has fewer than three
    noise = _SLOPE_NOISE * sqrt(largest_size / x.size)

    leeway = 0.0 if strict else _LENIENT_STDERRS * noise
    is_level = upper < _MAX_UPPER_SLOPE + leeway and middle < _max_middle_slope(lower, noise, strict) + leeway
    is_power_law = (
        min(middle, lower) > _POWER_LAW_SLOPE
        and middle > _POWER_LAW_RATIO * lower
        and sizes[-1] * observations / x.size >= _MIN_POWER_LAW_BATCH
    )
    if is_level and not is_power_law:
        return None
    if abs(trend_statistic(x.mean(axis=0))) > _DRIFT_STDERRS and upper > _DRIFT_SLOPE:
        return DRIFTS
    has_long_memory = (
        len(slopes) == 3
        and min(middle, lower) > _FLAT_SLOPE + noise
        and middle > _LONG_MEMORY_RATIO * lower
        and lower < _MAX_LONG_MEMORY_SLOPE
        and upper < _MAX_LONG_MEMORY_SLOPE + noise
    )
    return LONG_MEMORY if has_long_memory else TOO_SHORT


def _max_middle_slope(lower: float, noise: float, strict: bool) -> float:
    """Return the limit on the middle slope, below which correlation at short range is seen to die away."""
    if lower < _CORRELATED_SLOPE:
        return _FLAT_SLOPE
    limit = _DYING_RATIO * lower
    if strict:  # with few batches, the slope must fall by more than chance would explain
        limit -= _STRICT_STDERRS * max(noise - _TOLERATED_NOISE, 0.0)
    return limit
