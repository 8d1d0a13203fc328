"""This module runs the Robbins-Monro and Kiefer-Wolfowitz recursions.

Iteration n takes a noisy gradient Z at theta, and steps against it:

    theta = clip(theta - gain * n ** -step_power * Z, low, high)

For Robbins-Monro, Z is what the model returns. For Kiefer-Wolfowitz, it is the central difference
(f(theta + h) - f(theta - h)) / (2 * h) of the model f, with h = width * n ** -WIDTH_POWER. See Glynn and
Whitt (1992), The Asymptotic Efficiency of Simulation Estimators, examples 5 and 6. A few iterations also make
a probe, which takes Z at theta + delta and theta - delta to measure its slope. ``sums`` has the results.

The same functions run in Python for a plain model, and are compiled by Numba for a compiled one. So they loop
over single numbers, and report trouble by a status. The helpers must be private, and must not allocate. Their
``caller`` stands for the model, and is only passed on to ``call_in_loop``. Their ``width_scale`` is
n ** -WIDTH_POWER for Kiefer-Wolfowitz and otherwise 1, and ``slot`` is where the sums for iteration n begin.
"""

from typing import NamedTuple

from distsim.experiments.search.options import WIDTH_POWER
from distsim.experiments.search.sums import SLOTS, SumOffsets
from distsim.models.calls import call_in_loop
from distsim.stats import Array

SUCCESS, WRONG_SHAPE, NOT_FINITE, DIVERGED = range(4)  # These are the statuses.
_AT_THETA, _ABOVE, _BELOW = range(3)  # Z is taken at these three sides: at theta, and in a probe around it.
_DIVERGED_AT = 1e100  # An iterate this large has diverged, and its square is still a float.
# `_probe_delta` takes at least this share of the longest delta. On a smooth model a short delta is better, as
# it is less biased by the curvature. Kiefer-Wolfowitz has the first share, and Robbins-Monro the second.
_MIN_SHARE_FOR_DIFFERENCES, _MIN_SHARE_FOR_GRADIENT = 0.25, 0.05
# Robbins-Monro's deltas shrink like n to minus this power. That is far more slowly than its error does, so
# that the changes which they cause stand out from the noise.
_PROBE_POWER = 0.125
# A smaller delta would be lost in rounding. The first is relative to theta, and the second applies at 0.
_MIN_RELATIVE_DELTA, _MIN_DELTA = 1e-7, 1e-30

Vector = Array | list[float]  # Compiled code gets an array. Python gets a list, which it indexes faster.


class RecursionSettings(NamedTuple):
    """The constants of one chain's recursion. The vectors have an entry for each of the d coordinates."""

    gain: Vector
    width: Vector
    low: Vector
    high: Vector
    takes_differences: bool  # True for Kiefer-Wolfowitz
    step_power: float
    chain_index: int  # This and the number of chains choose the random streams.
    chains: int
    offsets: SumOffsets


class SearchChain(NamedTuple):
    """The state of one chain, which the recursion changes in place."""

    theta: Vector  # (d,): the present iterate
    totals: Vector  # (2 * d,): the sums of theta and then of Z, over all iterations
    sums: Vector  # the slots of GradientSums, over the recent iterations


class RecursionScratch(NamedTuple):
    """The buffers that the recursion reuses, so that it need not allocate."""

    point: Array  # (d,): the argument that `call_in_loop` passes to the model
    out: Array  # (outputs, 1): where `call_in_loop` puts what the model returns
    z: Vector  # (3 * d,): Z at theta, above it and below it


def run_iterations(
    caller: object,
    done: Array,
    stop: int,
    settings: RecursionSettings,
    chain: SearchChain,
    scratch: RecursionScratch,
    probe_iterations: Vector,
    path: Array,
) -> int:
    """Make the iterations after ``done[0]`` up to ``stop``, and return a status.

    ``done[0]`` is advanced after each iteration. ``probe_iterations`` lists, in order, those that make a
    probe. ``path``, of shape (iterations, d), receives the iterates, unless it has no rows.
    """
    start = int(done[0])
    next_probe = 0
    slot_size = len(chain.sums) // SLOTS
    slot = _slot_number(start + 1) * slot_size
    for n in range(start + 1, stop + 1):
        if n & (n - 1) == 0:  # At a power of two, the oldest slot is cleared for the new doubling.
            slot = _slot_number(n) * slot_size
            for k in range(slot_size):
                chain.sums[slot + k] = 0.0
        width_scale = float(n) ** -WIDTH_POWER if settings.takes_differences else 1.0
        status = _take_gradient(caller, n, width_scale, settings, chain, scratch, _AT_THETA, 0, 0.0)
        if status == SUCCESS and next_probe < len(probe_iterations) and probe_iterations[next_probe] == n:
            status = _probe(caller, n, width_scale, slot, settings, chain, scratch)
            next_probe += 1
        if status != SUCCESS:
            return status
        _record_step(width_scale, slot, settings.offsets, chain, scratch.z)
        if not _step(n, settings, chain.theta, scratch.z):
            return DIVERGED
        if len(path):
            for k in range(len(chain.theta)):
                path[n - 1 - start, k] = chain.theta[k]
        done[0] = n
    return SUCCESS


def _slot_number(n: int) -> int:
    """Return the number of the slot of sums that iteration n adds to."""
    doublings = 0
    while n >> doublings > 1:
        doublings += 1
    return doublings % SLOTS


def _step(n: int, settings: RecursionSettings, theta: Vector, z: Vector) -> bool:
    """Move theta against the gradient, within its bounds. Return False if it has diverged."""
    step = 1 / n if settings.step_power == 1 else float(n) ** -settings.step_power
    for k in range(len(theta)):
        unbounded = theta[k] - settings.gain[k] * step * z[k]
        theta[k] = min(max(unbounded, settings.low[k]), settings.high[k])
        if not abs(theta[k]) < _DIVERGED_AT:
            return False
    return True


def _take_gradient(
    caller: object,
    n: int,
    width_scale: float,
    settings: RecursionSettings,
    chain: SearchChain,
    scratch: RecursionScratch,
    side: int,
    j: int,
    shift: float,
) -> int:
    """Write Z into its ``side`` of ``scratch.z``, and return a status.

    Above and below theta, coordinate j is first moved by ``shift``. All sides use the same random streams.
    """
    d = len(chain.theta)
    index = (n - 1) * settings.chains + settings.chain_index
    for k in range(d):
        scratch.point[k] = chain.theta[k]
    if side != _AT_THETA:
        scratch.point[j] += shift
    if settings.takes_differences:
        return _take_central_differences(caller, index * 2 * d, width_scale, settings, scratch, side * d)
    status = _call_model(caller, index, scratch.out)
    for k in range(d):
        scratch.z[side * d + k] = float(scratch.out[k, 0])
    return status


def _take_central_differences(
    caller: object,
    first_stream: int,
    width_scale: float,
    settings: RecursionSettings,
    scratch: RecursionScratch,
    z_offset: int,
) -> int:
    """Write the central differences about ``scratch.point`` into ``scratch.z``, and return a status.

    Each end of each difference has a random stream of its own, and stays within the bounds.
    """
    point, out = scratch.point, scratch.out
    for i in range(len(point)):
        middle = point[i]
        width = settings.width[i] * width_scale
        upper_end = min(middle + width, settings.high[i])
        lower_end = max(middle - width, settings.low[i])
        point[i] = upper_end
        status = _call_model(caller, first_stream + 2 * i, out)
        if status != SUCCESS:
            return status
        upper_value = float(out[0, 0])
        point[i] = lower_end
        status = _call_model(caller, first_stream + 2 * i + 1, out)
        if status != SUCCESS:
            return status
        if not upper_end - lower_end > 0:  # Theta is so far out that the width is lost in rounding.
            return DIVERGED
        scratch.z[z_offset + i] = (upper_value - float(out[0, 0])) / (upper_end - lower_end)
        if i + 1 < len(point):  # The last point is not restored, since a failure's message reports it.
            point[i] = middle
    return SUCCESS


def _call_model(caller: object, stream: int, out: Array) -> int:
    """Call the model at the scratch's point on this random stream, and return a status."""
    if not call_in_loop(caller, stream, 0, out):
        return WRONG_SHAPE
    for k in range(len(out)):
        value = float(out[k, 0])
        if value - value != 0:  # This is true of NaN and infinity alone, and needs no call.
            return NOT_FINITE
    return SUCCESS


def _probe(
    caller: object,
    n: int,
    width_scale: float,
    slot: int,
    settings: RecursionSettings,
    chain: SearchChain,
    scratch: RecursionScratch,
) -> int:
    """Take Z on both sides of theta along each coordinate, add that to the sums, and return a status."""
    for j in range(len(chain.theta)):
        delta = _probe_delta(n, width_scale, j, settings, chain)
        for side, shift in ((_ABOVE, delta), (_BELOW, -delta)):
            status = _take_gradient(caller, n, width_scale, settings, chain, scratch, side, j, shift)
            if status != SUCCESS:
                return status
        _record_probe(delta, j, slot, settings.offsets, chain.sums, scratch.z)
    chain.sums[slot + settings.offsets.probes] += 1.0
    return SUCCESS


def _probe_delta(
    n: int, width_scale: float, j: int, settings: RecursionSettings, chain: SearchChain
) -> float:
    """Return how far a probe moves coordinate j.

    A short move suits a smooth model, and a long one stands out from the noise. So the move is a share of the
    longest that makes sense, and that share is the relative noise of the probes so far.
    """
    offsets = settings.offsets
    diagonal = j * len(chain.theta) + j
    delta2 = _sum_over_slots(chain, offsets.delta2 + j)
    change_delta = _sum_over_slots(chain, offsets.change_delta + diagonal)
    # This is the standard deviation of one probe's slope, relative to the slope.
    if _sum_over_slots(chain, offsets.probes) < 2:
        relative_noise = 0.0
    elif change_delta == 0:
        relative_noise = 1.0
    else:
        change2 = _sum_over_slots(chain, offsets.change2 + diagonal)
        relative_noise = max(change2 * delta2 / (change_delta * change_delta) - 1, 0.0) ** 0.5

    if settings.takes_differences:
        longest = 2 * settings.width[j] * width_scale
        min_share = _MIN_SHARE_FOR_DIFFERENCES
    else:  # The longest move changes the mean of Z by about Z's own spread.
        steps = max(_sum_over_slots(chain, offsets.steps), 1.0)
        spread = (_sum_over_slots(chain, offsets.zz + diagonal) / steps) ** 0.5
        inverse_slope = settings.gain[j]
        if change_delta > 0:
            inverse_slope = min(inverse_slope, delta2 / change_delta)
        longest = spread * inverse_slope * float(n) ** -_PROBE_POWER
        min_share = _MIN_SHARE_FOR_GRADIENT
    delta = longest * min(max(relative_noise, min_share), 1.0)

    theta = chain.theta[j]
    delta = max(delta, _MIN_RELATIVE_DELTA * abs(theta), _MIN_DELTA)
    return float(min(delta, theta - settings.low[j], settings.high[j] - theta))


def _sum_over_slots(chain: SearchChain, offset: int) -> float:
    """Return the total of one of the running sums, which lies at this offset in every slot."""
    total = 0.0
    for place in range(offset, len(chain.sums), len(chain.sums) // SLOTS):
        total += chain.sums[place]
    return total


def _record_probe(delta: float, j: int, slot: int, offsets: SumOffsets, sums: Vector, z: Vector) -> None:
    """Add a probe along coordinate j to the sums in this slot."""
    d = len(z) // 3  # z holds Z at theta, above it and below it.
    curvature = z[_ABOVE * d + j] + z[_BELOW * d + j] - 2 * z[j]
    sums[slot + offsets.delta2 + j] += delta * delta
    sums[slot + offsets.delta4 + j] += delta * delta * delta * delta
    sums[slot + offsets.curvature_delta2 + j] += curvature * delta * delta
    sums[slot + offsets.curvature2 + j] += curvature * curvature
    for k in range(d):
        change = (z[_ABOVE * d + k] - z[_BELOW * d + k]) / 2
        sums[slot + offsets.change_delta + k * d + j] += change * delta
        sums[slot + offsets.change2 + k * d + j] += change * change


def _record_step(width_scale: float, slot: int, offsets: SumOffsets, chain: SearchChain, z: Vector) -> None:
    """Add theta and Z to the sums in this slot, and to the chain's totals."""
    theta, totals, sums = chain
    d = len(theta)
    sums[slot + offsets.steps] += 1.0
    for k in range(d):
        scaled = z[k] * width_scale  # The noise of a difference grows as it narrows, and this undoes that.
        sums[slot + offsets.theta + k] += theta[k]
        sums[slot + offsets.z + k] += z[k]
        sums[slot + offsets.z4 + k] += scaled * scaled * scaled * scaled
        for m in range(d):
            sums[slot + offsets.zz + k * d + m] += scaled * z[m] * width_scale
        totals[k] += theta[k]
        totals[d + k] += z[k]
