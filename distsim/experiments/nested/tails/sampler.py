"""Running the inner model up a ladder, rung by rung, for all of a task's points at once."""

from collections.abc import Mapping

import numpy as np

from distsim.engine.stages.sampler import Span
from distsim.experiments.nested import points as unit_cube
from distsim.experiments.nested import transforms
from distsim.experiments.nested.catalogue import Catalogue, Edge
from distsim.experiments.nested.design import Design
from distsim.experiments.nested.inner_runs import InnerRuns, Made
from distsim.experiments.nested.tails import steps
from distsim.experiments.nested.tails.climb import Climb
from distsim.experiments.nested.tails.ladder import MOST_RUNGS, SHORTER, Ladder, extrapolated
from distsim.inputs.expressions import Formula
from distsim.models.streams import Streams
from distsim.stats import Array

_FIRST_SEED = 2**31  # of a seeded model; uniform stages have the half below
_LARGEST_MARGIN = 1e60  # so that a ratio's infinite one leaves the moments finite


def climbed(
    span: Span[Design], ladder: Ladder, listed: Catalogue, runs: InnerRuns, expand: transforms.Expander
) -> Made | None:
    """None if no run told the outputs' names."""
    design, count = span.setting, runs.count
    climb, points, efforts = Climb(ladder, listed, count), np.arange(count), np.zeros(count, dtype=np.int64)
    for rung in range(ladder.rungs):
        fresh = _run(span, ladder, rung, runs, points)
        if (outputs := runs.outputs) is None:
            return None
        if not rung:
            formulas = expand(outputs, runs.known(slice(0)))
            inner, transformed = fresh.copy(), np.zeros((len(formulas), count))
        inner[:, points] = (inner[:, points] + fresh) / 2 if ladder.is_pooled else fresh
        efforts[points], points = ladder.effort(rung), points[runs.standing(points)]
        if formulas and len(points):
            estimates = inner[None, None, :, points]
            values = transforms.apply(formulas, outputs, estimates, runs.known(points))
            runs.refuse(
                (int(points[i]), fault) for i, fault in transforms.not_finite(values, outputs, estimates)
            )
            transformed[:, points] = values[0, 0]
            points = points[runs.standing(points)]
        of_transforms = dict(zip(formulas, transformed[:, points], strict=True))
        of_outputs = dict(zip(outputs, inner[:, points], strict=True))
        margins = _margins(listed, formulas, of_transforms | of_outputs, {**runs.known(points), **of_outputs})
        climb.reach(points, [of_transforms[name] for name in listed.steps], margins)
        audits = Streams(span.seed, f"audit/{design.number}/{rung}")
        if not len(points := climb.going_on(unit_cube.independent(audits, span.start + points, 1)[:, 0])):
            break
    return Made(climb.rows(), efforts, inner, transformed)


def _run(span: Span[Design], ladder: Ladder, rung: int, runs: InnerRuns, points: Array) -> Array:
    """A rung's own run, on streams of its own. A short run that extrapolates it shares them."""
    design, indices = span.setting, np.arange(span.start, span.stop)
    offset = _FIRST_SEED + MOST_RUNGS * design.first + rung * design.points
    streams = Streams(span.seed, f"inner/{design.number}/{rung}", offset)
    long = runs.run(streams, indices, ladder.run(rung), points)
    if not ladder.order or not (standing := runs.standing(points)).any():
        return long
    short = runs.run(streams, indices, ladder.run(rung) >> SHORTER, points[standing])
    long[:, standing] = extrapolated(long[:, standing], short, ladder.order)
    return long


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
    return np.asarray(np.clip(np.nan_to_num(found), -_LARGEST_MARGIN, _LARGEST_MARGIN))
