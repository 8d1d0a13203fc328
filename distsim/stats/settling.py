"""Where a series' warm-up ends, and whether it has settled enough for an interval."""

from math import log, sqrt

import numpy as np

from distsim.stats import Array, long_run

DRIFTS, LONG_MEMORY, TOO_SHORT = "drifts", "long_memory", "too_short"


def warmup(x: Array) -> int | None:
    """White's MSER: the cut that leaves the smallest marginal standard error. None if it is past half way."""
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
    while scores[cut] and cut > 1 and not _fades(x[:cut] - x[cut:].mean()):
        cut = int(scores[: 3 * cut // 4 + 1].argmin())
    return cut if scores[cut] < (1 - 1 / sqrt(n)) * scores[0] else 0


def _fades(offsets: Array) -> bool:
    """Whether the series is at its furthest from its level at the start, as it is in a warm-up."""
    first, *later = (abs(float(part.mean())) for part in np.array_split(offsets, min(len(offsets), 8)))
    return bool(first >= 0.7 * max(later))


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
    if upper < 0.25 + 1.5 * allowance and middle < ceiling + 1.5 * allowance:
        return None
    if abs(trend(x.mean(axis=0))) > 5 and upper > 0.5:
        return DRIFTS
    steady_power = min(middle, lower) > 0.1 + noise and lower < 0.9 and middle > 0.75 * lower
    return LONG_MEMORY if steady_power and upper < 0.9 + noise and len(slopes) == 3 else TOO_SHORT
