"""The limit of terms whose means approach it like b * k ** -eta (Glynn and Whitt 1992, theorem 5)."""

from typing import NamedTuple

import numpy as np

from distsim.stats import Array

# A slower approach than 1/4 is entertained only when the data show a trend: it looks just like a constant.
_ORDERS = np.geomspace(0.1, 4.0, 81)
_SLOWEST_UNSEEN = 0.25


class Fit(NamedTuple):
    limit: float
    low: float
    high: float
    order: float
    variance: float  # of the plain mean of the terms
    growth: float  # the terms' variance goes like k ** growth


def fit(counts: Array, means: Array, squares: Array, last: int, q: float, order: float | None) -> Fit | None:
    """From the octaves of k up to ``last``.

    The range holds every limit that fits within ``q`` standard errors.
    """
    starts = 2.0 ** np.arange(len(counts))
    ends = np.minimum(2 * starts - 1, last)
    middles, spread = np.sqrt(starts * ends), squares / np.maximum(counts - 1, 1)
    seen = (counts >= 8) & (spread > 0)
    if (counts > 0).sum() < 4 or not seen.any():
        return None
    x, y, w = np.log(middles[seen]), np.log(spread[seen]), counts[seen] / counts[seen].sum()
    growth = float((w * (x - w @ x) * y).sum() / (w * (x - w @ x) ** 2).sum()) if seen.sum() > 1 else 0.0
    modelled = np.exp(w @ y + np.clip(growth, -3, 3) * (np.log(middles) - w @ x))
    variance = float((np.where(counts >= 8, spread, modelled) * counts).sum() / counts.sum() ** 2)
    # The first terms may be far from their power law, so each is also allowed an error of order 1/k.
    offsets = means - means[counts.argmax()]
    weights = np.where(
        counts > 0,
        1 / (np.maximum(modelled, spread) / np.maximum(counts, 1) + (0.5 * offsets / middles) ** 2),
        0.0,
    )
    orders = _ORDERS[:, None] if order is None else np.array([[order]])
    levers = _mean_power(starts, ends, orders)
    total = weights.sum()
    lever, level = (levers * weights).sum(axis=1) / total, (offsets * weights).sum() / total
    leverage = ((levers - lever[:, None]) ** 2 * weights).sum(axis=1)
    slopes = ((levers - lever[:, None]) * offsets * weights).sum(axis=1) / leverage
    explained = slopes**2 * leverage
    allowed = (orders[:, 0] >= _SLOWEST_UNSEEN) | (explained.max() > 9) | (order is not None)
    best = int(np.where(allowed, explained, -1).argmax())
    slack = q * q - (explained[best] - explained)
    limits, fits = means[counts.argmax()] + level - slopes * lever, allowed & (slack >= 0)
    reach = np.sqrt(np.maximum(slack, 0.0) * (1 / total + lever**2 / leverage))
    return Fit(
        float(limits[best]),
        float((limits - reach)[fits].min()),
        float((limits + reach)[fits].max()),
        float(orders[best, 0]),
        variance,
        growth,
    )


def _mean_power(starts: Array, ends: Array, orders: Array) -> Array:
    """The mean of k ** -order over each octave."""
    rise = np.where(np.abs(1 - orders) < 1e-6, 1e-6, 1 - orders)
    integral = ((ends + 0.5) ** rise - (starts - 0.5) ** rise) / rise / (ends - starts + 1)
    return np.asarray(np.where(starts <= 2, (starts**-orders + ends**-orders) / 2, integral))
