"""Where a series' warm-up ends, and whether it has settled enough for an interval."""

from math import log, sqrt
from typing import NamedTuple

import numpy as np

from distsim.stats import Array, long_run

DRIFTS, LONG_MEMORY, TOO_SHORT = "drifts", "long_memory", "too_short"


_EARLY = 1 / 32  # of a series; its largest excursion falls there so seldom that cutting it biases little
_WILD, _LONE = 2, 4  # times as far out as any other value: early, and anywhere
_STARTS_TRIED = 2.0 ** np.arange(-6, -1.9, 0.5)  # shares of a series, up to a quarter
_FEWEST_TO_TEST, _BATCHES_TO_TEST = 128, 12
# Standard errors. A stationary series passes the first in about one run of 6, and the second in one of 300.
_SUSPECTED, _CLEAR = 2.0, 4.0
_UNMATCHED = 1.5  # times as far out as any later stretch, since skewed output has large excursions too
_LONG_STAY = 1 / 16  # of a series
# Of the variance with the batch size, over two ranges. Correlation that dies away would flatten the second.
_CLEAR_POWER, _SAME_POWER = 0.3, 0.82
_FEWEST_IN_BATCH = 2.5  # observations; below it, any correlation looks like a power
_AS_FAR = 0.7  # as a share of another stretch's distance from the level


class Start(NamedTuple):
    """The first part of a series that stands out most from the rest."""

    length: int = 0
    stderrs: float = 0.0
    is_unmatched: bool = False

    @property
    def reach(self) -> int:
        """An exponential decay stands out most over 1.26 time constants. Twice that leaves a twelfth."""
        return 2 * self.length


def warmup(x: Array) -> int | None:
    """How much to cut. None if the warm-up goes on past half way."""
    if (cut := _mser(x)) is None:
        return None
    start = _start(x[cut:])
    return min(cut + start.reach, len(x) // 2) if start.stderrs > _CLEAR and start.is_unmatched else cut


def suspected_bias(x: Array) -> float:
    """What a start that may still be warming up adds to the mean."""
    start = _start(x)
    return float(x.mean() - x[start.reach :].mean()) if start.stderrs > _SUSPECTED else 0.0


def _start(x: Array) -> Start:
    """MSER weighs a decay against the variance of one value, and so overlooks one that is slow and faint.

    This weighs it against the error of a mean, which the later half of the series gives.
    """
    n, later = len(x), x[None, len(x) // 2 :]
    if n < _FEWEST_TO_TEST or not 0 < (scale := float(np.abs(x - x[-1]).max())) < np.inf:
        return Start()
    variance = long_run.corrected(later / scale, later.size // _BATCHES_TO_TEST).variance
    if variance <= 0:
        return Start()
    sums, lengths = long_run.partial_sums(x[None, :] / scale)[0], (n * _STARTS_TRIED).astype(int)
    stderrs = np.abs(sums[lengths]) / np.sqrt(variance * lengths * (1 - lengths / n))
    length = int(lengths[stderrs.argmax()])
    rest = long_run.partial_sums(x[None, 2 * length :] / scale)[0]
    offset = abs(x[:length].mean() - x[2 * length :].mean()) / scale
    furthest_later = np.abs(rest[length:] - rest[:-length]).max() / length
    return Start(length, float(stderrs.max()), bool(offset > _UNMATCHED * furthest_later))


def _mser(x: Array) -> int | None:
    """White's rule: the cut that leaves the smallest marginal standard error."""
    n = len(x)
    tail = x[::-1] - x[-1]
    tail /= np.abs(tail).max() or 1.0
    left = np.arange(1.0, n + 1)
    squares = np.maximum(np.cumsum(tail * tail) - np.cumsum(tail) ** 2 / left, 0.0)
    scores = (squares / left**2)[::-1][: n // 2 + 1]
    cut = int(scores.argmin())
    if cut == n // 2 > 0:
        return None
    # MSER would also cut through any large excursion, and on skewed output that biases the mean.
    while scores[cut] and cut > 1 and not (_fades(x[:cut] - x[cut:].mean()) or _is_early_burst(x, cut)):
        cut = int(scores[: 3 * cut // 4 + 1].argmin())
    return cut if scores[cut] < (1 - 1 / sqrt(n)) * scores[0] else 0


def _fades(offsets: Array) -> bool:
    """Whether the series is at its furthest from its level at the start, as it is in a warm-up."""
    first, *later = (abs(float(part.mean())) for part in np.array_split(offsets, min(len(offsets), 8)))
    return bool(first >= _AS_FAR * max(later))


def _is_early_burst(x: Array, cut: int) -> bool:
    distances = np.abs(x - x[cut:].mean())
    return bool(cut <= _EARLY * len(x) and distances[:cut].max() > _WILD * distances[cut:].max())


def is_plateau(cut_off: Array, kept: Array) -> bool:
    """Whether what was cut looks like another steady state: it varies, but comes no nearer."""
    if len(cut_off) < max(_LONG_STAY * (len(cut_off) + len(kept)), 8) or cut_off.std() < kept.std() / 4:
        return False
    offsets = np.array([part.mean() for part in np.array_split(cut_off - kept.mean(), 4)])
    return bool((offsets * np.sign(offsets[0])).min() > max(_AS_FAR * np.abs(offsets).max(), kept.std()))


def lone_burst(x: Array, stderr: float) -> float | None:
    """Where one short stretch is far beyond all else, and moves the mean by half a standard error."""
    distances, reach = x - np.median(x), max(int(_EARLY * len(x) / 2), 1)
    peak = int(np.abs(distances).argmax())
    near = np.abs(np.arange(len(x)) - peak) <= reach
    wild = np.abs(distances) > _LONE * np.abs(distances[~near]).max()
    return peak / len(x) if abs(distances[wild].sum()) / len(x) > stderr / 2 else None


def trend(x: Array) -> float:
    """The t statistic of a straight line through eight consecutive means."""
    means = x[len(x) % 8 :].reshape(8, -1).mean(axis=1)
    time, means = np.arange(8) - 3.5, means - means.mean()
    slope = float((time * means).sum()) / 42
    noise = sqrt(float(((means - slope * time) ** 2).sum()) / 6 / 42)
    return slope / noise if noise else slope and float("inf")


def trouble(x: Array, observations: int, strict: bool) -> str | None:
    """Judged by how b Var(batch mean) grows with the batch size b.

    It levels off once batches are longer than the correlation. Under long-range dependence it grows like a
    power of b at every scale. ``strict`` wants evidence that all is well; otherwise, that something is wrong.
    """
    chains, n = x.shape
    batches = min(max(observations ** (1 / 3), 8), 64)
    top = int(n / max(batches / chains, 4))
    sizes = sorted({max(round(top / 4**k), 1) for k in range(4)}, reverse=True)
    sums = long_run.partial_sums(x)
    levels = [long_run.overlapping_from(sums, b) for b in sizes]
    if len(sizes) < 2 or min(levels) <= 0:
        return None
    slopes = [log(levels[k] / levels[k + 1]) / log(sizes[k] / sizes[k + 1]) for k in range(len(sizes) - 1)]
    upper, middle, lower = [*slopes, 0.0, 0.0][:3]
    noise = 0.75 * sqrt(top / x.size)  # of the upper slope; the middle one has half of it
    allowance = 0.0 if strict else noise
    # Correlation at short range must be seen to die away, by more than chance when batches are few.
    ceiling = 0.1 if lower < 0.15 else 0.6 * lower - strict * 1.2 * max(noise - 0.1, 0.0)
    is_power_law = min(middle, lower) > _CLEAR_POWER and middle > _SAME_POWER * lower
    is_power_law &= sizes[-1] * observations / x.size >= _FEWEST_IN_BATCH
    if upper < 0.25 + 1.5 * allowance and middle < ceiling + 1.5 * allowance and not is_power_law:
        return None
    if abs(trend(x.mean(axis=0))) > 5 and upper > 0.5:
        return DRIFTS
    steady_power = min(middle, lower) > 0.1 + noise and lower < 0.9 and middle > 0.75 * lower
    return LONG_MEMORY if steady_power and upper < 0.9 + noise and len(slopes) == 3 else TOO_SHORT
