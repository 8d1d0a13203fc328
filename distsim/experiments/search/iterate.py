"""The recursion itself. The same function runs in Python or compiled, as the model does."""

from typing import Any, NamedTuple

from distsim.models.model import evaluate
from distsim.stats import Array

SLOTS = 3  # sums are kept by octave of n, and only the last three are used: the start is forgotten
FINE, MISSHAPEN, NOT_FINITE, DIVERGED = range(4)
_DIVERGED_AT = 1e100


class Sums(NamedTuple):
    """Sums over recent iterations.

    Z is the gradient estimate. A probe takes it again at theta ± delta, on the same streams.
    """

    steps: float
    probes: float
    theta: Array
    z: Array
    z4: Array
    delta2: Array
    delta4: Array
    bend: Array  # second differences of Z, times delta squared
    bend2: Array
    zz: Array
    slope: Array  # half the central differences of Z, times delta; row: Z's coordinate, column: theta's
    slope2: Array


def slot_size(d: int) -> int:
    return 2 + 7 * d + 3 * d * d


def unpack(flat: Array, d: int) -> Sums:
    slot = flat.reshape(SLOTS, -1).sum(axis=0)
    return Sums(slot[0], slot[1], *slot[2 : 2 + 7 * d].reshape(7, d), *slot[2 + 7 * d :].reshape(3, d, d))


def iterate(
    caller: Any,
    at: Any,
    point: Any,
    out: Any,
    path: Any,
    probes: Any,
    state: Any,
    options: Any,
    work: Any,
    span: Any,
) -> int:
    """Make the iterations after ``at[0]``.

    ``width`` is 0 for Robbins-Monro, whose model gives the gradient itself.
    """
    theta, totals, sums = state
    gain, width, low, high = options
    stop, chain, chains, power = span
    d, first, done = len(theta), int(at[0]), 0
    size, differences = 2 + 7 * d + 3 * d * d, width[0] > 0
    pairs = 2 + 7 * d
    slot = -1
    for n in range(first + 1, stop + 1):
        if slot < 0 or n & (n - 1) == 0:
            octave = 0
            while n >> octave > 1:
                octave += 1
            slot = octave % SLOTS * size
            if n & (n - 1) == 0:
                for k in range(size):
                    sums[slot + k] = 0.0
        index, narrowing, delta = (n - 1) * chains + chain, float(n) ** (-1 / 6) if differences else 1.0, 0.0
        probing = done < len(probes) and probes[done] == n
        # `work` holds Z at theta, at theta + delta and at theta - delta.
        for variant in range(1 + 2 * d if probing else 1):
            j, side = (variant - 1) // 2, (variant - 1) % 2 + 1 if variant else 0
            if side == 1:
                seen = tried = z2 = d2 = g = g2 = 0.0
                for s in range(0, SLOTS * size, size):
                    seen, tried, d2 = seen + sums[s], tried + sums[s + 1], d2 + sums[s + 2 + 3 * d + j]
                    own = s + pairs + j * d + j
                    z2, g, g2 = z2 + sums[own], g + sums[own + d * d], g2 + sums[own + 2 * d * d]
                # Short steps suit a smooth model. Longer ones are taken only as far as the probes are noisy.
                noisy = 0.0 if tried < 2 else 1.0 if g == 0 else max(g2 * d2 / (g * g) - 1, 0.0) ** 0.5
                if differences:
                    delta = 2 * width[j] * narrowing * min(max(noisy, 0.25), 1.0)
                else:
                    reach = min(gain[j], d2 / g) if g > 0 else gain[j]
                    delta = (
                        (z2 / max(seen, 1.0)) ** 0.5 * reach * float(n) ** -0.125 * min(max(noisy, 0.05), 1.0)
                    )
                delta = min(max(delta, 1e-7 * abs(theta[j]), 1e-30), theta[j] - low[j], high[j] - theta[j])
            for call in range(2 * d if differences else 1):
                for k in range(d):
                    point[k] = theta[k]
                if side:
                    point[j] += delta if side == 1 else -delta
                i, distance = call // 2, 1.0
                if differences:
                    up, down = (
                        min(point[i] + width[i] * narrowing, high[i]),
                        max(point[i] - width[i] * narrowing, low[i]),
                    )
                    point[i], distance = down if call % 2 else up, up - down
                if not evaluate(caller, index * 2 * d + call if differences else index, 0, out):
                    return MISSHAPEN
                for k in range(len(out)):
                    value = float(out[k, 0])
                    if value - value != 0:
                        return NOT_FINITE
                    if not differences:
                        work[side * d + k] = value
                    elif call % 2 == 0:
                        work[side * d + i] = value
                    elif distance > 0:
                        work[side * d + i] = (work[side * d + i] - value) / distance
                    else:
                        return DIVERGED  # so far out that the width is lost in rounding
            if side == 2:
                bend = work[d + j] + work[2 * d + j] - 2 * work[j]
                sums[slot + 2 + 3 * d + j] += delta * delta
                sums[slot + 2 + 4 * d + j] += delta * delta * delta * delta
                sums[slot + 2 + 5 * d + j] += bend * delta * delta
                sums[slot + 2 + 6 * d + j] += bend * bend
                for k in range(d):
                    change = (work[d + k] - work[2 * d + k]) / 2
                    sums[slot + pairs + d * d + k * d + j] += change * delta
                    sums[slot + pairs + 2 * d * d + k * d + j] += change * change
        sums[slot] += 1.0
        if probing:
            sums[slot + 1] += 1.0
            done += 1
        step = 1 / n if power == 1 else float(n) ** -power
        for k in range(d):
            z = work[k] * narrowing
            sums[slot + 2 + k] += theta[k]
            sums[slot + 2 + d + k] += work[k]
            sums[slot + 2 + 2 * d + k] += z * z * z * z
            for m in range(d):
                sums[slot + pairs + k * d + m] += z * work[m] * narrowing
            totals[k] += theta[k]
            totals[d + k] += work[k]
            theta[k] = min(max(theta[k] - gain[k] * step * work[k], low[k]), high[k])
            if not abs(theta[k]) < _DIVERGED_AT:
                return DIVERGED
            if len(path):
                path[n - 1 - first, k] = theta[k]
        at[0] = n
    return FINE
