"""This module makes the inner runs of an adaptive stage, level by level, for all of a task's points at once.

At each refinement level it runs the model at the points that remain, applies the transforms, and computes
each point's signed distance for every threshold. ``AdaptiveRefinement`` then selects the points that go on
to the next level, which doubles their effort.
"""

from collections.abc import Callable, Mapping

import numpy as np

from distsim.engine.stages.sampler import RowRange
from distsim.experiments.nested import transforms
from distsim.experiments.nested.catalogue import NestedCatalogue, StepThreshold
from distsim.experiments.nested.design import NestedDesign
from distsim.experiments.nested.inner_runs import InnerRuns, PointResults
from distsim.experiments.nested.tails import steps
from distsim.experiments.nested.tails.columns import POINT_COLUMNS, PointColumns
from distsim.experiments.nested.tails.levels import (
    MAX_LEVELS,
    SHORT_RUN_HALVINGS,
    RefinementPlan,
    extrapolate,
)
from distsim.experiments.nested.tails.refinement import AdaptiveRefinement
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.sampling import point_sets
from distsim.sampling.streams import Streams
from distsim.stats import Array

_SEED_OFFSET = 2**31  # for a model that takes integer seeds; uniform stages use the offsets below this
_INFINITE_DISTANCE = 1e60  # stands for infinity, and is small enough to leave the moments finite
# A failed run is tried this many times if failures are skipped. This also numbers the random streams.
_MAX_ATTEMPTS = 3


def sample_adaptively(
    row_range: RowRange[NestedDesign],
    plan: RefinementPlan,
    catalogue: NestedCatalogue,
    runs: InnerRuns,
    expand_transforms: Callable[[Names, InnerRuns], dict[str, Formula]],
) -> PointResults | None:
    """Take the task's points through the levels. Return None if no run told the outputs' names.

    ``expand_transforms`` gives the transforms once those names are known.
    """
    count = runs.count
    points = np.arange(count)
    inner = _run_level(row_range, plan, runs, points, level=0, attempt=0)  # (outputs, points)
    outputs = runs.names
    if outputs is None:
        return None
    formulas = expand_transforms(outputs, runs)
    refinement = AdaptiveRefinement(plan, catalogue, count)
    work = PointColumns(*np.zeros((len(POINT_COLUMNS), count)))
    work.cost[:] = plan.cost(0)
    transformed = np.zeros((len(formulas), count))
    efforts = np.zeros(count, dtype=np.int64)
    for level in range(plan.levels):
        if level:
            points, fresh = _run_level_with_retries(row_range, plan, runs, points, level, work)
            # A pooled level's new run is as long as all the earlier ones together.
            inner[:, points] = (inner[:, points] + fresh) / 2 if plan.is_pooled else fresh
        efforts[points] = plan.effort(level)
        points = points[runs.is_active(points)]
        if formulas and len(points):
            transformed[:, points] = _apply_transforms(formulas, catalogue, runs, inner[:, points], points)
            points = points[runs.is_active(points)]
        transform_values = dict(zip(formulas, transformed[:, points], strict=True))
        output_values = dict(zip(outputs, inner[:, points], strict=True))
        variables = {**runs.params_at(points), **output_values}
        distances = _distances(catalogue, formulas, transform_values | output_values, variables)
        refinement.record_level(points, [transform_values[name] for name in catalogue.steps], distances)
        roulette_streams = Streams(row_range.seed, f"audit/{row_range.setting.stage_index}/{level}")
        uniforms = point_sets.independent(roulette_streams, row_range.start + points, 1)[:, 0]
        points = refinement.select_for_refinement(uniforms)
        if not len(points):
            break
    return PointResults(refinement.rows(work), efforts, inner, transformed)


def _run_level_with_retries(
    row_range: RowRange[NestedDesign],
    plan: RefinementPlan,
    runs: InnerRuns,
    points: Array,
    level: int,
    work: PointColumns[Array],
) -> tuple[Array, Array]:
    """Return the points that go on and their new estimates, and record the cost and the retries in ``work``.

    Points near a threshold have the most runs, so skipping every point with a failure would thin out just
    those. A failed run is therefore repeated, and a point that keeps failing stays at the level below.
    """
    estimates = np.empty((len(runs.names or ()), len(points)))
    needs_run = np.ones(len(points), dtype=bool)
    for attempt in range(_MAX_ATTEMPTS):
        estimates[:, needs_run] = _run_level(row_range, plan, runs, points[needs_run], level, attempt)
        work.cost[points[needs_run]] += plan.cost(level)
        if plan.is_pilot and attempt == _MAX_ATTEMPTS - 1:  # a pilot needs every level, so the failure stands
            return points, estimates
        needs_run = runs.clear_failures(points)
        if not needs_run.any():
            break
        work.is_retried[points[needs_run]] = 1
    work.is_cut_short[points[needs_run]] = 1
    return points[~needs_run], estimates[:, ~needs_run]


def _run_level(
    row_range: RowRange[NestedDesign],
    plan: RefinementPlan,
    runs: InnerRuns,
    points: Array,
    level: int,
    attempt: int,
) -> Array:
    """Make one level's run at these points, and return the estimates, with the shape (outputs, points).

    Each level and attempt has its own streams. A short run for extrapolation shares them.
    """
    design = row_range.setting
    indices = np.arange(row_range.start, row_range.stop)
    run_number = level + attempt * MAX_LEVELS
    offset = _SEED_OFFSET + _MAX_ATTEMPTS * MAX_LEVELS * design.points_before + run_number * design.points
    streams = Streams(row_range.seed, f"inner/{design.stage_index}/{run_number}", offset)
    effort = plan.run_effort(level)
    estimates = runs.run(streams, indices, effort, points)
    if not plan.extrapolation_order:
        return estimates
    is_active = runs.is_active(points)
    if is_active.any():
        short = runs.run(streams, indices, effort >> SHORT_RUN_HALVINGS, points[is_active])
        estimates[:, is_active] = extrapolate(estimates[:, is_active], short, plan.extrapolation_order)
    return estimates


def _apply_transforms(
    formulas: Mapping[str, Formula], catalogue: NestedCatalogue, runs: InnerRuns, inner: Array, points: Array
) -> Array:
    """Return the transforms of the ``inner`` estimates, with the shape (transforms, points).

    Only those with a threshold must be finite, since the others are left to the uniform stages.
    """
    outputs = runs.names or ()
    as_runs = inner[None, None]  # one replicate, at one effort
    values = transforms.apply(formulas, outputs, as_runs, runs.params_at(points))
    with_threshold = {threshold.name for threshold in catalogue.thresholds}
    checked = values[:, :, [name in with_threshold for name in formulas]]
    problems = transforms.find_non_finite(checked, outputs, as_runs)
    runs.fail_transforms((int(points[i]), problem) for i, problem in problems)
    return np.asarray(values[0, 0])


def _distances(
    catalogue: NestedCatalogue,
    formulas: Mapping[str, Formula],
    quantities: Mapping[str, Array],
    variables: Mapping[str, Array],
) -> Array:
    """Return the signed distances, with the shape (thresholds, points).

    ``quantities`` holds whatever may have a quantile, and ``variables`` whatever a transform may use. A NaN
    becomes 0, so that the point counts as lying on a step's threshold.
    """
    shape = next(iter(quantities.values())).shape
    distances = []
    for threshold in catalogue.thresholds:
        if isinstance(threshold, StepThreshold):
            formula = formulas[threshold.name]
            arguments = [
                np.broadcast_to(np.asarray(variables[name], dtype=float), shape) for name in formula.names
            ]
            distances.append(steps.distance(formula, threshold.comparison, arguments))
        else:
            distances.append(quantities[threshold.name])
    return np.asarray(np.nan_to_num(distances, posinf=_INFINITE_DISTANCE, neginf=-_INFINITE_DISTANCE))
