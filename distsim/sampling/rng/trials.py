"""Small trial calls of a vectorized model, which show which entries of its draws are whose.

An axis may have the block's length by chance. Taking it for the replications' would give one replication
numbers that depend on each other. So would a model that reshapes its draws across that axis.
"""

from collections.abc import Callable

import numpy as np

from distsim.sampling.rng.blocks import MOST_REQUESTS, Block, Clear, Script
from distsim.sampling.rng.points import MOST_CHILDREN, Points
from distsim.sampling.rng.supply import Family, Recorder, Request
from distsim.sampling.schemes.base import Scheme
from distsim.sampling.streams import Streams
from distsim.stats import Array

STREAMS = Streams(0, "trial")

# A model may need a multiple of 4. A random length, such as a count of claims, seldom matches all three.
_SIZES = (12, 20, 28)
_FEWEST_EVENTS, _SIZE_FOR_RARE_EVENTS = 6, 1020
_NUDGE, _SHOVE = 1 - 1e-7, 0.5  # factors on the draws; the first is too slight to change a branch
_COUPLING = 0.05  # of a change; less may pass between replications through a solver's shared steps

Trial = Callable[[int, Family], Array | None]  # from a size to the outputs, by output and replication


def points_of(scheme: Scheme) -> Points:
    """Return the points of trial calls, which are the same whatever the run's seed."""
    return Points(scheme, STREAMS)


def script_of(trial: Trial) -> Script:
    recorders = [Recorder(MOST_REQUESTS) for _ in _SIZES]
    for size, recorder in zip(_SIZES, recorders, strict=True):
        trial(size, recorder)
    by_generator = zip(*(recorder.requests for recorder in recorders), strict=False)
    return tuple(tuple(map(_clear, *own)) for own in by_generator)[: MOST_CHILDREN + 1]


def _clear(*requests: Request) -> Clear | None:
    kind, shape = requests[0]
    for axis in range(len(shape)):
        guess = Clear(kind, axis, shape[:axis] + shape[axis + 1 :])
        if requests == tuple(Request(kind, guess.shape(size)) for size in _SIZES):
            return guess
    return None


def _hardly_varies(outputs: Array) -> bool:
    return bool((outputs != np.median(outputs, axis=1, keepdims=True)).sum(axis=1).max() < _FEWEST_EVENTS)


def mixes_replications(trial: Trial, script: Script, points: Points) -> bool:
    """Return whether a change to the draws of some replications moves the outputs of the others."""
    if not any(map(any, script)):
        return False
    size = _SIZES[-1]
    before = trial(size, block := Block(points, script, range(size)))
    if before is not None and _hardly_varies(before):
        size = _SIZE_FOR_RARE_EVENTS
        before = trial(size, block := Block(points, script, range(size)))
    if before is None:
        return False
    usual = block.ordinary_use()
    changed, unmoved = np.random.Generator(np.random.SFC64(0)).random(size) < 0.5, np.full(len(before), True)
    for factor in (_NUDGE, _SHOVE):  # the second is for the outputs that only jump
        after = trial(size, other := Block(points, script, range(size), np.where(changed, factor, 1.0)))
        if after is None or after.shape != before.shape or other.ordinary_use() != usual:
            continue  # the ordinary stream has shifted under the others, so their outputs tell nothing
        with np.errstate(all="ignore"):
            moves = np.nan_to_num(np.abs(after - before))
        if (moves[:, ~changed].max(axis=1) > _COUPLING * moves[:, changed].max(axis=1))[unmoved].any():
            return True
        if not (unmoved := unmoved & ~moves.any(axis=1)).any():
            break
    return False
