"""This module makes small trial calls of a vectorized model, to learn which replication each draw is for.

A sampling scheme's points depend on each other, so a replication must get all its draws from its own point.
Two things could break that, and the tests for both are distsim's own:

- An axis of a draw may have the block's length by chance. So the model is called with three sizes, and an
  axis counts as that of the replications only if it follows the size each time.
- The model may mix its draws across that axis, as a reshape does. So the draws of half the replications are
  perturbed, and the outputs of the other half must stay as they were.
"""

from collections.abc import Callable

import numpy as np

from distsim.sampling.rng.points import MAX_CHILDREN, SchemePoints
from distsim.sampling.rng.sources import DrawRecorder, DrawRequest, DrawSourceFactory
from distsim.sampling.rng.vectorized_models import MAX_REQUESTS, BlockSources, DrawPlan, PlannedDraw
from distsim.sampling.schemes.base import SamplingScheme
from distsim.sampling.streams import Streams
from distsim.stats import Array

TRIAL_STREAMS = Streams(0, "trial")  # fixed, so that the trials' findings do not depend on the run's seed

# These are multiples of 4, which a model may need. A random length, such as a count of claims, is unlikely to
# match all three.
_TRIAL_SIZES = (12, 20, 28)
# If each output differs from its median in fewer than _MIN_EVENTS replications, a perturbation could go
# unseen. The test then uses _SIZE_FOR_RARE_EVENTS, which sees rarer events but takes longer.
_MIN_EVENTS, _SIZE_FOR_RARE_EVENTS = 6, 1020
# The draws are multiplied by these in turn. The first is too slight to change a branch of the model. The
# second is for discrete outputs, such as indicators, which do not respond to the first.
_PERTURBATION_FACTORS = (1 - 1e-7, 0.5)
# The other replications may move by this share of the perturbed ones' change, since a little can pass between
# replications through the shared steps of a solver.
_COUPLING_TOLERANCE = 0.05

# This calls the model with a size. It returns shape (outputs, size), or None if the call failed.
TrialCall = Callable[[int, DrawSourceFactory], Array | None]


def trial_points(scheme: SamplingScheme) -> SchemePoints:
    """Return the points of trial calls, which are the same whatever the run's seed."""
    return SchemePoints(scheme, TRIAL_STREAMS)


def infer_draw_plan(trial: TrialCall) -> DrawPlan:
    """Call the model with each trial size, and return which axis of each draw follows the size."""
    requests_by_size = []
    for size in _TRIAL_SIZES:
        recorder = DrawRecorder(MAX_REQUESTS)
        trial(size, recorder)
        requests_by_size.append(recorder.requests)
    by_generator = zip(*requests_by_size, strict=False)
    plan = tuple(tuple(map(_planned_draw, *request_lists)) for request_lists in by_generator)
    return plan[: MAX_CHILDREN + 1]


def _planned_draw(*requests: DrawRequest) -> PlannedDraw | None:
    """Find the axis that follows the size in one draw's requests at the trial sizes, if there is one."""
    kind, shape = requests[0]
    for axis in range(len(shape)):
        candidate = PlannedDraw(kind, axis, shape[:axis] + shape[axis + 1 :])
        if requests == tuple(DrawRequest(kind, candidate.shape(size)) for size in _TRIAL_SIZES):
            return candidate
    return None


def _hardly_varies(outputs: Array) -> bool:
    """Return whether every output equals its median in all but a few replications."""
    events = (outputs != np.median(outputs, axis=1, keepdims=True)).sum(axis=1)
    return bool(events.max() < _MIN_EVENTS)


def mixes_replications(trial: TrialCall, plan: DrawPlan, points: SchemePoints) -> bool:
    """Return whether a change to the draws of some replications moves the outputs of the others."""
    if not any(map(any, plan)):
        return False
    for size in (_TRIAL_SIZES[-1], _SIZE_FOR_RARE_EVENTS):
        block = BlockSources(points, plan, range(size))
        baseline = trial(size, block)
        if baseline is None or not _hardly_varies(baseline):
            break
    if baseline is None:
        return False
    baseline_usage = block.stream_usage()
    is_perturbed = np.random.Generator(np.random.SFC64(0)).random(size) < 0.5  # by replication
    is_undecided = np.full(len(baseline), True)  # by output: no perturbation has moved it yet
    for factor in _PERTURBATION_FACTORS:
        block = BlockSources(points, plan, range(size), np.where(is_perturbed, factor, 1.0))
        outputs = trial(size, block)
        if outputs is None or outputs.shape != baseline.shape or block.stream_usage() != baseline_usage:
            continue  # the pseudo-random draws have shifted, so the others' outputs tell nothing
        with np.errstate(all="ignore"):
            changes = np.nan_to_num(np.abs(outputs - baseline))
        direct_change = changes[:, is_perturbed].max(axis=1)
        leaked_change = changes[:, ~is_perturbed].max(axis=1)
        if (leaked_change > _COUPLING_TOLERANCE * direct_change)[is_undecided].any():
            return True
        is_undecided &= ~changes.any(axis=1)
        if not is_undecided.any():
            break
    return False
