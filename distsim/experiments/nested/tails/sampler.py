"""Running the inner model up a ladder, rung by rung, for all of a task's points at once."""

from collections.abc import Mapping

import numpy as np

from distsim.engine.stages.sampler import Span
from distsim.experiments.nested import transforms
from distsim.experiments.nested.catalogue import Catalogue, Edge
from distsim.experiments.nested.design import Design
from distsim.experiments.nested.inner_runs import InnerRuns, Made
from distsim.experiments.nested.tails import steps
from distsim.experiments.nested.tails.climb import Climb
from distsim.experiments.nested.tails.columns import POINT, OfPoint
from distsim.experiments.nested.tails.ladder import MOST_RUNGS, SHORTER, Ladder, extrapolated
from distsim.inputs.expressions import Formula
from distsim.sampling import point_sets
from distsim.sampling.streams import Streams
from distsim.stats import Array

_FIRST_SEED = 2**31  # of a seeded model; uniform stages have the half below
_INFINITE_MARGIN = 1e60  # stands for one, and leaves the moments finite
_ATTEMPTS = 3  # at a run that fails, when failures are skipped


def climbed(
    span: Span[Design], ladder: Ladder, listed: Catalogue, runs: InnerRuns, expand: transforms.Expander
) -> Made | None:
    """None if no run told the outputs' names."""
    count, points = runs.count, np.arange(runs.count)
    climb, log = Climb(ladder, listed, count), OfPoint(*np.zeros((len(POINT), count)))
    inner = _run(span, ladder, runs, 0, 0, points)
    if (outputs := runs.names) is None:
        return None
    log.cost[:] = ladder.cost(0)
    formulas = expand(outputs, runs.known(slice(0)))
    transformed, efforts = np.zeros((len(formulas), count)), np.zeros(count, dtype=np.int64)
    for rung in range(ladder.rungs):
        if rung:
            points, fresh = _later_run(span, ladder, runs, rung, points, log)
            inner[:, points] = (inner[:, points] + fresh) / 2 if ladder.is_pooled else fresh
        efforts[points], points = ladder.effort(rung), points[runs.standing(points)]
        if formulas and len(points):
            transformed[:, points] = _transformed(formulas, listed, runs, inner[:, points], points)
            points = points[runs.standing(points)]
        of_transforms = dict(zip(formulas, transformed[:, points], strict=True))
        of_outputs = dict(zip(outputs, inner[:, points], strict=True))
        margins = _margins(listed, formulas, of_transforms | of_outputs, {**runs.known(points), **of_outputs})
        climb.reach(points, [of_transforms[name] for name in listed.steps], margins)
        audits = Streams(span.seed, f"audit/{span.setting.number}/{rung}")
        if not len(points := climb.going_on(point_sets.independent(audits, span.start + points, 1)[:, 0])):
            break
    return Made(climb.rows(log), efforts, inner, transformed)


def _later_run(
    span: Span[Design], ladder: Ladder, runs: InnerRuns, rung: int, points: Array, log: OfPoint[Array]
) -> tuple[Array, Array]:
    """The points that go on, and their estimates.

    Points near a boundary have the most runs. To skip each whose run fails would thin out just those.
    """
    fresh, is_due = np.empty((len(runs.names or ()), len(points))), np.ones(len(points), dtype=bool)
    for attempt in range(_ATTEMPTS):
        fresh[:, is_due] = _run(span, ladder, runs, rung, attempt, points[is_due])
        log.cost[points[is_due]] += ladder.cost(rung)
        if ladder.is_survey and attempt == _ATTEMPTS - 1:  # it needs every rung, so the failure stands
            return points, fresh
        if not (is_due := runs.clear_failures(points)).any():
            break
        log.is_retried[points[is_due]] = 1
    log.is_cut_short[points[is_due]] = 1
    return points[~is_due], fresh[:, ~is_due]


def _run(
    span: Span[Design], ladder: Ladder, runs: InnerRuns, rung: int, attempt: int, points: Array
) -> Array:
    """On streams of its own. A short run that extrapolates it shares them."""
    design, indices, number = span.setting, np.arange(span.start, span.stop), rung + attempt * MOST_RUNGS
    offset = _FIRST_SEED + _ATTEMPTS * MOST_RUNGS * design.first + number * design.points
    streams = Streams(span.seed, f"inner/{design.number}/{number}", offset)
    long = runs.run(streams, indices, ladder.run(rung), points)
    if not ladder.order or not (standing := runs.standing(points)).any():
        return long
    short = runs.run(streams, indices, ladder.run(rung) >> SHORTER, points[standing])
    long[:, standing] = extrapolated(long[:, standing], short, ladder.order)
    return long


def _transformed(
    formulas: Mapping[str, Formula], listed: Catalogue, runs: InnerRuns, inner: Array, points: Array
) -> Array:
    """Only those with a boundary must be finite, since the others are left to the uniform stages."""
    outputs, watched = runs.names or (), {boundary.name for boundary in listed.boundaries}
    values = transforms.apply(formulas, outputs, inner[None, None], runs.known(points))
    faults = transforms.not_finite(
        values[:, :, [name in watched for name in formulas]], outputs, inner[None, None]
    )
    runs.fail_transforms((int(points[i]), fault) for i, fault in faults)
    return np.asarray(values[0, 0])


def _margins(
    listed: Catalogue,
    formulas: Mapping[str, Formula],
    quantities: Mapping[str, Array],
    known: Mapping[str, Array],
) -> Array:
    """By boundary and point. One that is not a number is in doubt."""
    found, shape = [], next(iter(quantities.values())).shape
    for boundary in listed.boundaries:
        if isinstance(boundary, Edge):
            formula = formulas[boundary.name]
            arguments = [
                np.broadcast_to(np.asarray(known[name], dtype=float), shape) for name in formula.names
            ]
            found.append(steps.margin(formula, boundary.margin, arguments))
        else:
            found.append(quantities[boundary.name])
    return np.asarray(np.nan_to_num(found, posinf=_INFINITE_MARGIN, neginf=-_INFINITE_MARGIN))
