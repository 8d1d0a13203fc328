"""This module is the workers' side of the value of information: it makes the calls of a nested simulation.

In an ordinary round, a row is one outer point. That fixes the subset of inputs to be learnt, and inner Sobol
points average the net benefits over the other inputs. In a shared round, a row is an orthogonal array, which
gives many single inputs several outer points each. Either way the inner means are made in two independent
copies, which ``regrets.py`` turns into the row's statistics for each subset.

An option's regret is how far its net benefit falls short of the best option's. A round is one stage of the
run, and its rows take turns among its randomizations, which are independent scramblings of the Sobol points.
"""

from typing import NamedTuple

import numpy as np

from distsim.experiments.information import regrets
from distsim.experiments.information.design import EvppiRound, RoundPlan
from distsim.experiments.information.orthogonal_arrays import OrthogonalArrays
from distsim.experiments.information.subsets import InputSubsets
from distsim.experiments.shared.uncertain import kept_calls
from distsim.experiments.shared.uncertain.calls import (
    ChosenOutputs,
    RoundCalls,
    average_successes,
    mean_or_nan,
    sum_successes,
)
from distsim.experiments.shared.uncertain.sampler import CALLS_PER_BATCH, RoundSampler
from distsim.sampling.distributions import EmpiricalDistribution
from distsim.sampling.sobol import SobolPoints
from distsim.sampling.streams import Streams
from distsim.stats import Array, Columns
from distsim.stats.powers_of_two import floor_power_of_two

_MAX_UNIFORMS_PER_BATCH = 2**21  # these take 16 MB, which bounds the memory if there are very many inputs


class _OuterPoints(NamedTuple):
    """The outer points of a block of rows."""

    uniforms: Array  # (learnt coordinates, rows)
    inputs: Columns  # those that one learnt coordinate decides, which need not be found anew for each call


class _InnerMeans(NamedTuple):
    """One copy of the inner means of a block of rows."""

    by_subset: list[Array]  # the mean net benefits, each with shape (options, rows, outer points in a row)
    largest_regret: Array  # in any one call, with shape (options, rows)
    # These are of the last batch of calls, which in a round that keeps its calls is the only one.
    values: Array  # with shape (options, rows, calls)
    uniforms: Array | None  # with shape (coordinates, rows, calls); None if they are not needed


class RegretSampler(RoundSampler[RoundPlan]):
    """The sampler whose rows bound each option's regret. It runs the first round of its setting."""

    def __init__(
        self, chosen: ChosenOutputs, subsets: InputSubsets, table: EmpiricalDistribution | None
    ) -> None:
        super().__init__(chosen)
        self.subsets = subsets
        self._table = table
        # A power of two, so that it divides any larger number of inner calls.
        max_calls = floor_power_of_two(_MAX_UNIFORMS_PER_BATCH // subsets.prior.dimension)
        self._calls_per_batch = min(CALLS_PER_BATCH, max_calls)

    def input_data(self) -> dict[str, object]:
        """Return the contents of a table of draws, so that a resume can check that they are unchanged."""
        return {"inputs": [self._table.columns, self._table.weights]} if self._table else {}

    def _row_counts(self, setting: RoundPlan) -> tuple[int, int]:
        round_ = setting[0]
        return round_.rows, 2 * self._calls_per_batch // round_.loops.calls_per_row  # a batch for each copy

    def _statistics(self, setting: RoundPlan, seed: int, calls: RoundCalls) -> Array | None:
        """Return the statistics of the round's subsets in turn, averaged over each row's outer points."""
        round_ = setting[0]
        is_shared = round_.loops.is_shared
        if is_shared:
            first, second = (self._shared_copy(round_, seed, copy, calls) for copy in range(2))
        else:
            outer = self._outer_points(round_, seed, calls)
            first, second = (self._ordinary_copy(round_, seed, copy, calls, outer) for copy in range(2))
        if calls.names is None:
            return None
        largest_regret = np.fmax(first.largest_regret, second.largest_regret)
        statistics: list[Array] = []
        for pair in zip(first.by_subset, second.by_subset, strict=True):
            copies = np.array(np.broadcast_arrays(*pair))  # a copy has one output if no call had succeeded
            by_point = regrets.point_statistics(copies, are_at_one_point=not is_shared)
            statistics += [*by_point.mean(axis=-1), largest_regret]
        if any(round_.kept_counts(self.subsets.prior.dimension, len(calls.names))):
            return kept_calls.append(np.array(statistics), *_calls_to_keep(first, second))
        return np.array(statistics)

    def _outer_points(self, round_: EvppiRound, seed: int, calls: RoundCalls) -> _OuterPoints:
        """Return each row's outer point."""
        prior, learnt = self.subsets[round_.subsets[0]]
        point_of_row, randomization_of_row = np.divmod(calls.indices, round_.randomizations)
        sobol = SobolPoints(Streams(seed, f"outer/{round_.number}"))
        uniforms = sobol.at(randomization_of_row, point_of_row, range(len(learnt)))
        inputs: Columns = {}
        for block, coordinates in zip(prior.blocks, prior.coordinates, strict=True):
            if len(coordinates) == 1 and coordinates.start in learnt:
                inputs |= block.at(uniforms[:, [learnt.index(coordinates.start)]])
        return _OuterPoints(uniforms.T, inputs)

    def _ordinary_copy(
        self, round_: EvppiRound, seed: int, copy: int, calls: RoundCalls, outer: _OuterPoints
    ) -> _InnerMeans:
        """Make one copy of the inner calls at each row's outer point.

        The outer points of a randomization take consecutive segments of one inner Sobol sequence, so that
        their inner errors tend to cancel as well.
        """
        prior, learnt = self.subsets[round_.subsets[0]]
        unlearnt = np.delete(np.arange(prior.dimension), learnt)
        inner = round_.loops.inner
        inner_per_batch = min(inner, self._calls_per_batch)
        point_of_row, randomization_of_row = np.divmod(calls.indices, round_.randomizations)
        randomization_of_call = np.repeat(randomization_of_row, inner_per_batch)

        uniforms = np.empty((prior.dimension, len(randomization_of_call)))
        uniforms[learnt] = np.repeat(outer.uniforms, inner_per_batch, axis=1)

        inner_sobol = SobolPoints(Streams(seed, f"inner/{round_.number}/{copy}"))
        inner_dimensions = range(len(learnt), prior.dimension)
        total, count, largest_regret = np.zeros((3, 1, len(point_of_row)))
        for inner_indices in np.arange(inner).reshape(-1, inner_per_batch):
            positions = (point_of_row[:, None] * inner + inner_indices).ravel()
            uniforms[unlearnt] = inner_sobol.at(randomization_of_call, positions, inner_dimensions).T
            stream_indices = (2 * calls.indices[:, None] + copy) * inner + inner_indices
            inputs = {name: column.repeat(inner_per_batch, axis=0) for name, column in outer.inputs.items()}
            for block, coordinates in zip(prior.blocks, prior.coordinates, strict=True):
                if block.names[0] not in outer.inputs:
                    inputs |= block.at(uniforms[coordinates.start : coordinates.stop].T)
            inputs = {name: inputs[name] for name in prior.names}
            values = calls.run_batch(_model_streams(round_, seed), stream_indices, inputs)
            batch_total, batch_count = sum_successes(values)
            total = total + batch_total
            count = count + batch_count
            largest_regret = np.fmax(largest_regret, regrets.largest_in_one_call(values))
        means = [mean_or_nan(total, count)[..., None]]
        return _InnerMeans(means, largest_regret, values, uniforms.reshape(-1, *values.shape[1:]))

    def _shared_copy(self, round_: EvppiRound, seed: int, copy: int, calls: RoundCalls) -> _InnerMeans:
        """Make the calls of one orthogonal array in each row, and average them by each subset's strata."""
        prior, order = self.subsets.prior, round_.loops.inner
        point_of_row, randomization_of_row = np.divmod(calls.indices, round_.randomizations)
        streams = Streams(seed, f"tiles/{round_.number}/{copy}")
        arrays = OrthogonalArrays.draw(streams, randomization_of_row, point_of_row, order, prior.dimension)
        stream_indices = (2 * calls.indices[:, None] + copy) * order**2 + np.arange(order**2)
        values = calls.run_batch(_model_streams(round_, seed), stream_indices, arrays.inputs(prior))
        coordinates = [self.subsets[k].learnt_coordinates[0] for k in round_.subsets]
        means = [average_successes(arrays.group_by_stratum(values, coordinate)) for coordinate in coordinates]
        uniforms = arrays.uniforms_by_call() if round_.may_keep_calls else None
        return _InnerMeans(means, regrets.largest_in_one_call(values), values, uniforms)


def _calls_to_keep(first: _InnerMeans, second: _InnerMeans) -> tuple[Array, Array]:
    """Return the values and the uniforms of both copies' calls, in the shapes of ``KeptRound``.

    A NaN would fail its whole row, so a failed call is marked by negative uniforms instead.
    """
    assert first.uniforms is not None and second.uniforms is not None
    values = np.concatenate(np.broadcast_arrays(first.values, second.values), axis=-1)
    uniforms = np.concatenate([first.uniforms, second.uniforms], axis=-1)
    uniforms[:, np.isnan(values[0])] = -1.0
    return np.nan_to_num(values).transpose(2, 0, 1), np.concatenate(uniforms.transpose(0, 2, 1))


def _model_streams(round_: EvppiRound, seed: int) -> Streams:
    """Return the streams behind the model's own ``rng`` in this round.

    The streams depend on the round's shape. So two scenarios of a sweep share random numbers only if their
    rounds have the same shape, in which case their randomizations can be paired.
    """
    purpose = f"calls/{round_.number}/{round_.randomizations}/{round_.loops.calls_per_row}"
    return Streams(seed, purpose, round_.first_call)
