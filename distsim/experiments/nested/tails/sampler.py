"""This module makes the inner runs of an adaptive stage, level by level, for all of a task's points at once.

At each refinement level it runs the model at the points that remain, applies the transforms, and computes
each point's signed distance for every threshold (see ``levels``). ``AdaptiveRefinement`` then selects the
points near a threshold to go on to the next level, which doubles their effort.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from distsim.engine.stages.sampler import RowRange
from distsim.experiments.nested import transforms
from distsim.experiments.nested.catalogue import NestedCatalogue, StepThreshold
from distsim.experiments.nested.design import NestedDesign
from distsim.experiments.nested.inner_runs import InnerRuns, PointResults
from distsim.experiments.nested.tails import levels, steps
from distsim.experiments.nested.tails.columns import POINT_COLUMNS, PointColumns
from distsim.experiments.nested.tails.levels import MAX_LEVELS, SHORT_RUN_HALVINGS, RefinementPlan
from distsim.experiments.nested.tails.refinement import AdaptiveRefinement
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names
from distsim.sampling import point_sets
from distsim.sampling.streams import Streams
from distsim.stats import Array, Columns

_SEED_OFFSET = 2**31  # for a model that takes integer seeds; uniform stages use the offsets below this
_INFINITE_DISTANCE = 1e60  # stands for infinity, and is small enough to leave the moments finite
# A failed run is tried this many times if failures are skipped. This also numbers the random streams.
_MAX_ATTEMPTS = 3


class AdaptiveTask(NamedTuple):
    """One task of an adaptive stage. In its methods, ``points`` holds indices among the task's points."""

    row_range: RowRange[NestedDesign]
    plan: RefinementPlan
    catalogue: NestedCatalogue
    runs: InnerRuns

    def sample(
        self, expand_transforms: Callable[[Names, InnerRuns], dict[str, Formula]]
    ) -> PointResults | None:
        """Take the points through the levels. Return None if all runs failed and the outputs are unknown.

        ``expand_transforms`` gives the transforms once the outputs' names are known.
        """
        row_range, plan, catalogue, runs = self
        count = runs.count
        points = np.arange(count)
        inner = self._run_level(points, level=0, attempt=0)  # (outputs, points)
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
                points, fresh = self._run_with_retries(points, level, work)
                # A pooled level's new run is as long as all the earlier ones together.
                inner[:, points] = (inner[:, points] + fresh) / 2 if plan.is_pooled else fresh
            efforts[points] = plan.effort(level)
            points = points[runs.is_active(points)]
            if formulas and len(points):
                transformed[:, points] = self._apply_transforms(formulas, inner[:, points], points)
                points = points[runs.is_active(points)]
            transform_values = dict(zip(formulas, transformed[:, points], strict=True))
            output_values = dict(zip(outputs, inner[:, points], strict=True))
            distances = self._distances(formulas, output_values, transform_values, points)
            refinement.record_level(points, [transform_values[name] for name in catalogue.steps], distances)
            roulette_streams = Streams(row_range.seed, f"audit/{row_range.setting.stage_index}/{level}")
            uniforms = point_sets.independent(roulette_streams, row_range.start + points, 1)[:, 0]
            points = refinement.select_for_refinement(uniforms)
            if not len(points):
                break
        return PointResults(refinement.rows(work), efforts, inner, transformed)

    def _run_with_retries(self, points: Array, level: int, work: PointColumns[Array]) -> tuple[Array, Array]:
        """Return the points that go on and their new estimates. Record the cost and the retries in ``work``.

        Points near a threshold have the most runs, so skipping every point with a failure would thin out just
        those. A failed run is therefore repeated, and a point that keeps failing stays at the level below.
        """
        if self.plan.is_for_small_budget:  # all its points have the same runs, and it has no work to spare
            work.cost[points] += self.plan.cost(level)
            return points, self._run_level(points, level, attempt=0)
        estimates = np.empty((len(self.runs.names or ()), len(points)))
        needs_run = np.ones(len(points), dtype=bool)
        for attempt in range(_MAX_ATTEMPTS):
            estimates[:, needs_run] = self._run_level(points[needs_run], level, attempt)
            work.cost[points[needs_run]] += self.plan.cost(level)
            if self.plan.is_pilot and attempt == _MAX_ATTEMPTS - 1:
                return points, estimates  # a pilot needs every level, so a point that still fails is skipped
            needs_run = self.runs.clear_failures(points)
            if not needs_run.any():
                break
            work.is_retried[points[needs_run]] = 1
        work.is_cut_short[points[needs_run]] = 1
        return points[~needs_run], estimates[:, ~needs_run]

    def _run_level(self, points: Array, level: int, attempt: int) -> Array:
        """Make one level's run at these points, and return the estimates, with the shape (outputs, points).

        Each level and attempt has its own streams. A short run for extrapolation shares them.
        """
        row_range, plan, _, runs = self
        design = row_range.setting
        indices = np.arange(row_range.start, row_range.stop)
        run_number = level + attempt * MAX_LEVELS
        offset = _SEED_OFFSET + _MAX_ATTEMPTS * MAX_LEVELS * design.points_before + run_number * design.points
        streams = Streams(row_range.seed, f"inner/{design.stage_index}/{run_number}", offset)
        effort = plan.run_effort(level)
        estimates = runs.run(streams, indices, effort, points)
        if order := plan.extrapolation_order:
            is_active = runs.is_active(points)
            if is_active.any():
                short = runs.run(streams, indices, effort >> SHORT_RUN_HALVINGS, points[is_active])
                estimates[:, is_active] = levels.extrapolate(estimates[:, is_active], short, order)
        return estimates

    def _apply_transforms(self, formulas: Mapping[str, Formula], inner: Array, points: Array) -> Array:
        """Return the transforms of the ``inner`` estimates, with the shape (transforms, points).

        Only those with a threshold must be finite, since the others are left to the uniform stages.
        """
        as_runs = inner[None, None]  # one replicate, at one effort
        values = transforms.apply(formulas, self.runs.names or (), as_runs, self.runs.params_at(points))
        with_threshold = {threshold.name for threshold in self.catalogue.thresholds}
        is_checked = [name in with_threshold for name in formulas]
        self.runs.fail_non_finite(values[:, :, is_checked], as_runs, points)
        return np.asarray(values[0, 0])

    def _distances(
        self, formulas: Mapping[str, Formula], outputs: Columns, transformed: Columns, points: Array
    ) -> Array:
        """Return the signed distances, with the shape (thresholds, points).

        A NaN becomes 0, so that the point counts as lying on a step function's threshold.
        """
        variables = {**self.runs.params_at(points), **outputs}
        quantities = {**transformed, **outputs}  # a quantile's name means an output if there is one
        distances = []
        for threshold in self.catalogue.thresholds:
            if isinstance(threshold, StepThreshold):
                formula = formulas[threshold.name]
                values = [np.asarray(variables[name], dtype=float) for name in formula.names]
                arguments = [np.broadcast_to(value, points.shape) for value in values]
                distances.append(steps.distance(formula, threshold.comparison, arguments))
            else:
                distances.append(quantities[threshold.name])
        return np.asarray(np.nan_to_num(distances, posinf=_INFINITE_DISTANCE, neginf=-_INFINITE_DISTANCE))
