"""The recursion itself. The same functions run in Python or compiled, as the model does."""

from typing import Any, NamedTuple

from distsim.experiments.search.options import WIDTH_POWER
from distsim.experiments.search.sums import SLOTS, Offsets
from distsim.models.calls import evaluate
from distsim.stats import Array

FINE, MISSHAPEN, NOT_FINITE, DIVERGED = range(4)
AT_THETA, ABOVE, BELOW = range(3)  # where Z is taken
_DIVERGED_AT = 1e100  # its square is still a float
# A probe's delta, as a share of its longest: short on a smooth model, where the curvature is all that counts.
_SHORTEST_FOR_DIFFERENCES, _SHORTEST_FOR_GRADIENT = 0.25, 0.05
_PROBE_POWER = (
    0.125  # a gradient's probes shrink far more slowly than its error, so they rise above the noise
)
_RESOLVED, _SMALLEST_DELTA = 1e-7, 1e-30  # relative to theta, and at 0: less is lost in rounding

Vector = Any  # an array when compiled, and in Python a list, which is faster there


class Recursion(NamedTuple):
    gain: Vector
    width: Vector
    low: Vector
    high: Vector
    takes_differences: bool
    step_power: float
    chain: int
    chains: int
    offsets: Offsets


class Chain(NamedTuple):
    theta: Vector
    totals: Vector  # of theta and then of Z, over all iterations
    sums: Vector


class Scratch(NamedTuple):
    point: Array  # which `evaluate` passes to the model
    out: Array  # and where it puts what comes back
    z: Vector  # at theta, above it and below it


def iterate(
    caller: Any,
    done: Array,
    stop: int,
    how: Recursion,
    chain: Chain,
    scratch: Scratch,
    probes: Vector,
    path: Array,
) -> int:
    """Make the iterations after ``done[0]``. Those in ``probes`` probe too. ``path`` may have no rows."""
    first, probed = int(done[0]), 0
    slot = _slot(first + 1, how)
    for n in range(first + 1, stop + 1):
        if n & (n - 1) == 0:
            slot = _slot(n, how)
            for k in range(how.offsets.size):
                chain.sums[slot + k] = 0.0
        narrowing = float(n) ** -WIDTH_POWER if how.takes_differences else 1.0
        status = _gradient(caller, n, narrowing, how, chain, scratch, AT_THETA, 0, 0.0)
        if status == FINE and probed < len(probes) and probes[probed] == n:
            status = _probe(caller, n, narrowing, slot, how, chain, scratch)
            probed += 1
        if status != FINE:
            return status
        _add_iteration(narrowing, slot, how, chain, scratch.z)
        if not _step(n, how, chain.theta, scratch.z):
            return DIVERGED
        if len(path):
            for k in range(len(chain.theta)):
                path[n - 1 - first, k] = chain.theta[k]
        done[0] = n
    return FINE


def _slot(n: int, how: Recursion) -> int:
    """Where the sums of n's octave begin."""
    octave = 0
    while n >> octave > 1:
        octave += 1
    return octave % SLOTS * how.offsets.size


def _step(n: int, how: Recursion, theta: Vector, z: Vector) -> bool:
    """False if it diverges."""
    step = 1 / n if how.step_power == 1 else float(n) ** -how.step_power
    for k in range(len(theta)):
        theta[k] = min(max(theta[k] - how.gain[k] * step * z[k], how.low[k]), how.high[k])
        if not abs(theta[k]) < _DIVERGED_AT:
            return False
    return True


def _gradient(
    caller: Any,
    n: int,
    narrowing: float,
    how: Recursion,
    chain: Chain,
    scratch: Scratch,
    side: int,
    j: int,
    shift: float,
) -> int:
    """Put Z into its ``side`` of the scratch. Above and below theta, coordinate j moves by ``shift``."""
    d, index = len(chain.theta), (n - 1) * how.chains + how.chain
    for k in range(d):
        scratch.point[k] = chain.theta[k]
    if side != AT_THETA:
        scratch.point[j] += shift
    if how.takes_differences:
        return _central_differences(caller, index * 2 * d, narrowing, how, scratch, side * d)
    status = _call(caller, index, scratch.out)
    for k in range(d):
        scratch.z[side * d + k] = float(scratch.out[k, 0])
    return status


def _central_differences(
    caller: Any, first_stream: int, narrowing: float, how: Recursion, scratch: Scratch, into: int
) -> int:
    """About the scratch's point, with each end on a stream of its own."""
    point, out = scratch.point, scratch.out
    for i in range(len(point)):
        middle, reach = point[i], how.width[i] * narrowing
        up, down = min(middle + reach, how.high[i]), max(middle - reach, how.low[i])
        point[i] = up
        status = _call(caller, first_stream + 2 * i, out)
        if status != FINE:
            return status
        upper, point[i] = float(out[0, 0]), down
        status = _call(caller, first_stream + 2 * i + 1, out)
        if status != FINE:
            return status
        if not up - down > 0:
            return DIVERGED  # so far out that the width is lost in rounding
        scratch.z[into + i] = (upper - float(out[0, 0])) / (up - down)
        if i + 1 < len(point):  # the last point stays, for the message if the step diverges
            point[i] = middle
    return FINE


def _call(caller: Any, stream: int, out: Array) -> int:
    if not evaluate(caller, stream, 0, out):
        return MISSHAPEN
    for k in range(len(out)):
        value = float(out[k, 0])
        if value - value != 0:
            return NOT_FINITE
    return FINE


def _probe(
    caller: Any, n: int, narrowing: float, slot: int, how: Recursion, chain: Chain, scratch: Scratch
) -> int:
    for j in range(len(chain.theta)):
        delta = _probe_delta(n, narrowing, j, how, chain)
        for side, shift in ((ABOVE, delta), (BELOW, -delta)):
            status = _gradient(caller, n, narrowing, how, chain, scratch, side, j, shift)
            if status != FINE:
                return status
        _add_probe(delta, j, slot, how.offsets, chain, scratch.z)
    chain.sums[slot + how.offsets.probes] += 1.0
    return FINE


def _probe_delta(n: int, narrowing: float, j: int, how: Recursion, chain: Chain) -> float:
    """Short steps suit a smooth model. Longer ones are taken only as far as the probes are noisy."""
    offsets, theta = how.offsets, chain.theta[j]
    diagonal = j * len(chain.theta) + j
    delta2, slope = (
        _total(chain, offsets, offsets.delta2 + j),
        _total(chain, offsets, offsets.slope + diagonal),
    )
    noise = 0.0  # of one probe's slope, relative to the slope
    if _total(chain, offsets, offsets.probes) >= 2:
        slope2 = _total(chain, offsets, offsets.slope2 + diagonal)
        noise = max(slope2 * delta2 / (slope * slope) - 1, 0.0) ** 0.5 if slope != 0 else 1.0
    if how.takes_differences:
        delta = 2 * how.width[j] * narrowing * min(max(noise, _SHORTEST_FOR_DIFFERENCES), 1.0)
    else:  # about as far as it takes for the slope to match Z's own spread
        spread = (
            _total(chain, offsets, offsets.zz + diagonal) / max(_total(chain, offsets, offsets.steps), 1.0)
        ) ** 0.5
        inverse_slope = min(how.gain[j], delta2 / slope) if slope > 0 else how.gain[j]
        longest = spread * inverse_slope * float(n) ** -_PROBE_POWER
        delta = longest * min(max(noise, _SHORTEST_FOR_GRADIENT), 1.0)
    delta = max(delta, _RESOLVED * abs(theta), _SMALLEST_DELTA)
    return float(min(delta, theta - how.low[j], how.high[j] - theta))


def _total(chain: Chain, offsets: Offsets, place: int) -> float:
    """One sum, over all the slots."""
    total = 0.0
    for slot in range(SLOTS):
        total += chain.sums[slot * offsets.size + place]
    return total


def _add_probe(delta: float, j: int, slot: int, offsets: Offsets, chain: Chain, z: Vector) -> None:
    d, sums = len(chain.theta), chain.sums
    curvature = z[ABOVE * d + j] + z[BELOW * d + j] - 2 * z[j]
    sums[slot + offsets.delta2 + j] += delta * delta
    sums[slot + offsets.delta4 + j] += delta * delta * delta * delta
    sums[slot + offsets.curvature + j] += curvature * delta * delta
    sums[slot + offsets.curvature2 + j] += curvature * curvature
    for k in range(d):
        change = (z[ABOVE * d + k] - z[BELOW * d + k]) / 2
        sums[slot + offsets.slope + k * d + j] += change * delta
        sums[slot + offsets.slope2 + k * d + j] += change * change


def _add_iteration(narrowing: float, slot: int, how: Recursion, chain: Chain, z: Vector) -> None:
    """Z's higher powers are scaled by the narrowing, so that their sizes do not grow with n."""
    theta, totals, sums = chain
    d, offsets = len(theta), how.offsets
    sums[slot + offsets.steps] += 1.0
    for k in range(d):
        scaled = z[k] * narrowing
        sums[slot + offsets.theta + k] += theta[k]
        sums[slot + offsets.z + k] += z[k]
        sums[slot + offsets.z4 + k] += scaled * scaled * scaled * scaled
        for m in range(d):
            sums[slot + offsets.zz + k * d + m] += scaled * z[m] * narrowing
        totals[k] += theta[k]
        totals[d + k] += z[k]
