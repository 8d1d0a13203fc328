"""This module makes a selection's replications on the workers.

``EliminationSampler`` makes those of a round, with many scenarios in one task, and ``WinnerSampler`` makes
the winner's. Each replication is exactly the one that ``Replications`` would make with that scenario's
parameters, the seed and the index. Scenarios therefore share their random numbers, index by index.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np

from distsim._types import Params
from distsim.compare.selection.compiled_groups import CompiledGroups
from distsim.compare.selection.objective import SelectionObjective
from distsim.compare.selection.state import SelectionRound
from distsim.engine.stages.sampler import RowRange, Sampler
from distsim.errors import InputError
from distsim.experiments.replications import catalogue
from distsim.experiments.replications.design import ReplicationSetting
from distsim.experiments.replications.experiment import Replications
from distsim.inputs import curves
from distsim.models import outputs, params, turns
from distsim.models.calls import Calls, map_column
from distsim.models.guard import Guard
from distsim.models.outputs import Names, Rows
from distsim.sampling.streams import Streams
from distsim.stats import Array

_CACHE_SIZE = 512  # a judgement, which trades memory against rebuilding a survivor's sampler in each round


class ScenarioSamplers:
    """The scenarios of a selection, each with the sampler that ``Replications`` would give it.

    ``sampler(k)`` builds scenario k's sampler only when it is needed, since most scenarios are soon removed.
    ``targets`` are the names that the user gave for the winner's estimate. ``keys`` tell the scenarios'
    recorded calls apart, and by default their positions do.
    """

    def __init__(
        self,
        experiment: Replications,
        overrides: list[Params],
        objective: SelectionObjective,
        targets: Names,
        keys: list[str] | None = None,
    ) -> None:
        self._experiment = experiment
        self._objective = objective
        self._targets = targets
        self._keys = keys
        self._parameter_pool: dict[Any, Any] = {}
        self.overrides = overrides
        self.sampler = lru_cache(_CACHE_SIZE)(self._build_sampler)
        self.check_outputs = lru_cache(_CACHE_SIZE)(self._check_outputs)
        self.estimator = experiment._estimator()
        self.cost_output = experiment.cost
        # The elimination phase keeps only these outputs.
        cost_outputs = [self.cost_output] if self.cost_output else []
        self.output_names = tuple(dict.fromkeys((*objective.outputs, *cost_outputs)))
        self.randomization_size = experiment._scheme.group_size  # 2 for antithetic pairs, and otherwise 1
        self.first = self.sampler(0)  # it answers for all scenarios where the parameters do not matter
        can_share_loops = self.first.compiled and not experiment.vectorized and self.randomization_size == 1
        self.compiled_groups = CompiledGroups(overrides) if can_share_loops else None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Send only the arguments to a worker, which builds its own caches."""
        return type(self), (self._experiment, self.overrides, self._objective, self._targets, self._keys)

    def set_keys(self, keys: list[str]) -> None:
        """Give the scenarios keys that stay the same when a stored selection gains or drops others."""
        self._keys = keys
        self.sampler.cache_clear()
        self.first = self.sampler(0)

    def _build_sampler(self, scenario: int) -> Sampler[ReplicationSetting]:
        with params.pooled(self._parameter_pool):
            sampler = self._experiment._with_params(self.overrides[scenario])._procedure().sampler
        assert sampler._model is not None
        sampler._model.scenario = self._keys[scenario] if self._keys else str(scenario)
        return sampler

    def round_up_to_block(self, count: int) -> int:
        """Round a count up to the end of a vectorized model's block, unless it lies in the first block.

        Such a model makes whole blocks anyway, so a round may as well use them.
        """
        start, stop = self.first.indivisible_block(ReplicationSetting(), count - 1)
        return stop if start else count

    def _check_outputs(self, names: Names) -> None:
        """Check the objective against the model's outputs, and the winner's targets too, to fail early."""
        objective = self._objective
        available = catalogue.build_catalogue(self.estimator.options, names)
        if objective.name in available.names and objective.name not in (*names, *available.derived):
            raise InputError(
                f"{objective.name!r} is a quantile, and select compares means. Let the model return whether "
                f"the output passed a level that matters, and {objective.goal} that."
            )
        curves.require_single_numbers([objective.name], available.names, f"name to {objective.goal}:")
        curves.expand_names(self._targets, available.names, "target")


class EliminationSampler(Sampler[SelectionRound]):
    """The sampler of a round, whose rows are the replications of one scenario after another."""

    def __init__(self, samplers: ScenarioSamplers) -> None:
        super().__init__(samplers.first._model)
        self.has_several_models = True
        self._samplers = samplers

    def indivisible_block(self, setting: SelectionRound, index: int) -> tuple[int, int]:
        """Return the rows that one call makes together with this row, within its scenario and this round."""
        offset = index - index % setting.rows_per_scenario - setting.start  # a row minus its replication
        start, stop = self._samplers.first.indivisible_block(ReplicationSetting(), index - offset)
        return offset + max(start, setting.start), offset + min(stop, setting.stop)

    def rows(self, row_range: RowRange[SelectionRound], guard: Guard) -> Rows:
        """Assemble the task's rows from its pieces. They end at the first row that could not be made."""
        names = self._samplers.output_names
        row_count = row_range.stop - row_range.start
        end = row_count
        result = Rows(names, np.full((len(names), row_count), np.nan))
        for positions, piece in self._pieces(row_range, guard):
            piece = self._keep_needed_outputs(piece)
            completed = piece.data.shape[1]
            result.data[:, positions[:completed]] = piece.data
            result.notes |= piece.notes
            for failure in piece.failures:
                index = row_range.start + int(positions[failure.index])
                result.failures.append(replace(failure, index=index))
            if completed < len(positions) and positions[completed] < end:
                end = int(positions[completed])
                result.input_error = piece.input_error
            if end < row_count and self._samplers.compiled_groups is None:
                break  # without groups the pieces come in order, so the rest lie past the end
        # A failure that cut the rows short lies just past them, and is kept, unless an input error did that.
        last = row_range.start + end - bool(result.input_error)
        failures = [failure for failure in result.failures if failure.index <= last]
        return replace(result, data=result.data[:, :end], failures=sorted(failures, key=attrgetter("index")))

    def _keep_needed_outputs(self, rows: Rows) -> Rows:
        """Keep only the outputs that the elimination phase uses. Scenarios may differ in the others."""
        names = self._samplers.output_names
        if rows.names is None or not rows.data.shape[1]:
            return replace(rows, data=np.full((len(names), rows.data.shape[1]), np.nan))
        # An output that was None in all these calls may yet turn out to be a curve, with other names.
        are_names_known = np.isfinite(rows.data).any(axis=1).all()
        fitted = outputs.expand_blank_outputs(rows, names)
        try:
            if are_names_known:
                self._samplers.check_outputs(rows.names)
            curves.require_single_numbers(names, fitted.names or (), "output")
        except InputError as error:
            return Rows(names, np.empty((len(names), 0)), input_error=str(error))
        position_of = curves.index_by_name(fitted.names or ())
        return replace(rows, data=fitted.data[[position_of[name] for name in names]])

    def _pieces(self, row_range: RowRange[SelectionRound], guard: Guard) -> Iterator[tuple[Array, Rows]]:
        """Yield (positions in the task, rows) for each scenario, or each compiled group of scenarios.

        The index of each failure counts from the start of its own piece.
        """
        scenarios, indices = row_range.setting.locate(np.arange(row_range.start, row_range.stop))
        if guard.crashing_indices:
            # Renumber them from rows to replications. Such a task has one call, and so only one scenario.
            crashing = guard.crashing_indices.items()
            by_replication = {int(indices[row - row_range.start]): why for row, why in crashing}
            guard = replace(guard, crashing_indices=by_replication)
        groups = self._samplers.compiled_groups
        keys = scenarios if groups is None else groups.group_number[scenarios]
        for positions in _positions_by_key(keys):
            if scenarios[positions[0]] != scenarios[positions[-1]]:
                rows = self._group_rows(row_range.seed, scenarios[positions], indices[positions], guard)
                if not rows.input_error:
                    yield positions, rows
                    continue
                # The scenarios' outputs may differ, as with a curve that has an entry for each server. So
                # run them one by one instead.
            for members in _positions_by_key(scenarios[positions]):
                part = positions[members]
                yield part, self._scenario_rows(row_range.seed, int(scenarios[part[0]]), indices[part], guard)

    def _scenario_rows(self, seed: int, scenario: int, indices: Array, guard: Guard) -> Rows:
        """Make the replications of one scenario at these consecutive indices."""
        turns.enter_scenario(scenario)
        start = int(indices[0])
        try:
            sampler = self._samplers.sampler(scenario)
            rows = sampler.rows(RowRange(seed, start, start + len(indices), ReplicationSetting()), guard)
        except InputError as error:
            return Rows(None, np.empty((0, 0)), input_error=str(error))
        failures = [replace(failure, index=failure.index - start) for failure in rows.failures]
        return replace(rows, failures=failures)

    def _group_rows(self, seed: int, scenarios: Array, indices: Array, guard: Guard) -> Rows:
        """Make replication ``indices[i]`` of ``scenarios[i]``, for each i, in one compiled loop."""
        groups = self._samplers.compiled_groups
        assert groups is not None
        group = groups.groups[groups.group_number[scenarios[0]]]
        model = self._samplers.sampler(group.first_scenario)._model
        assert model is not None
        take_members = itemgetter(groups.position_in_group[scenarios])
        columns = {name: map_column(take_members, column) for name, column in group.columns.items()}
        return model.evaluate(Calls(Streams(seed), indices, named=columns), guard)


def _positions_by_key(keys: Array) -> list[Array]:
    """Return the positions of each distinct key, with the keys in order of first appearance."""
    order = np.argsort(keys, kind="stable")
    group_starts = np.flatnonzero(np.diff(keys[order])) + 1
    return sorted(np.split(order, group_starts), key=itemgetter(0))


class WinnerSampler(Sampler[int]):
    """The sampler of the winner's fresh replications.

    Workers get their samplers before the winner is known, so its number comes as the stage's setting.
    """

    def __init__(self, samplers: ScenarioSamplers) -> None:
        super().__init__(samplers.first._model)
        self._samplers = samplers

    def seed_info(self) -> tuple[bool, Sequence[int] | None]:
        return self._samplers.first.seed_info()

    def indivisible_block(self, setting: int, index: int) -> tuple[int, int]:
        return self._samplers.first.indivisible_block(ReplicationSetting(), index)

    def dependence_warning(self, names: Names, first_rows: Array) -> str | None:
        return self._samplers.first.dependence_warning(names, first_rows)

    def rows(self, row_range: RowRange[int], guard: Guard) -> Rows:
        seed, start, stop, winner, names, layout, keep = row_range
        plain_range = RowRange(seed, start, stop, ReplicationSetting(), names, layout, keep)
        return self._samplers.sampler(winner).rows(plain_range, guard)
