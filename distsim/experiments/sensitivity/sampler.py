"""This module is the workers' side of a sensitivity analysis: it makes the calls of each pick-freeze row.

A row takes one Sobol point of twice the inputs' dimension, whose halves give the independent points A and B.
The model is called at A, at B, and at each group's mixed point, which is A with that group's inputs from B.
The calls are made in two copies with independent noise, for the reason that ``products.py`` gives.
"""

from collections.abc import Iterator

import numpy as np

from distsim.experiments.sensitivity import products
from distsim.experiments.sensitivity.design import PickFreezeDesign, SensitivityRound
from distsim.experiments.shared.uncertain import kept_calls
from distsim.experiments.shared.uncertain.calls import ChosenOutputs, RoundCalls, average_successes
from distsim.experiments.shared.uncertain.sampler import CALLS_PER_BATCH, RoundSampler
from distsim.sampling.sobol import SobolPoints
from distsim.sampling.streams import Streams
from distsim.stats import Array, Columns

_MAX_VALUES_PER_BLOCK = 2**17  # for each output, which keeps each of a block's arrays to a few megabytes


class PickFreezeSampler(RoundSampler[SensitivityRound]):
    """The sampler whose rows estimate the variances behind Sobol's indices."""

    def __init__(self, chosen: ChosenOutputs, design: PickFreezeDesign) -> None:
        super().__init__(chosen)
        self.design = design

    def _row_counts(self, setting: SensitivityRound) -> tuple[int, int]:
        calls_per_point = max(2 * setting.replicates, 1)
        values_per_row = len(self.design.groups) + self.design.prior.dimension
        return setting.rows, min(CALLS_PER_BATCH // calls_per_point, _MAX_VALUES_PER_BLOCK // values_per_row)

    def _statistics(self, setting: SensitivityRound, seed: int, calls: RoundCalls) -> Array | None:
        """Return the block's statistics, followed by any training data and kept calls."""
        design = self.design
        point_of_row, randomization_of_row = np.divmod(calls.indices, setting.randomizations)
        sobol = SobolPoints(Streams(seed, f"points/{setting.number}"))
        uniforms = sobol.at(randomization_of_row, point_of_row, range(2 * design.prior.dimension)).T
        a, b = np.split(uniforms, 2)  # each has shape (coordinates, rows)
        purpose = f"calls/{setting.number}/{setting.randomizations}/{setting.replicates}"
        streams = Streams(seed, purpose, setting.first_call)
        if setting.replicates:
            values = self._call_on_common_streams(calls, streams, a, b, setting.replicates)
        else:
            values = self._call_on_separate_streams(calls, streams, a, b)
        if calls.names is None:
            return None

        outputs = len(calls.names)
        control = design.basis.control(setting.surrogate, a, b, outputs) if setting.surrogate else None
        statistics = products.row_statistics(values, setting.replicates, control, self._is_vectorized)
        if design.has_training_data(setting, outputs):
            copy_1, copy_2 = products.changes_from_a(values)
            statistics = kept_calls.append(statistics, (copy_1 + copy_2) / 2, uniforms)
        if design.keeps_calls(setting, outputs):
            statistics = kept_calls.append(statistics, np.concatenate(values), uniforms)
        return statistics

    def _inputs_by_point(self, a: Array, b: Array, repeats: int) -> Iterator[Columns]:
        """Yield the inputs at A, at B and at each mixed point, with every row's repeated so many times."""

        def inputs_at(uniforms: Array) -> Columns:
            columns = self.design.prior.at(uniforms.T)
            return {name: np.repeat(column, repeats, axis=0) for name, column in columns.items()}

        at_a, at_b = inputs_at(a), inputs_at(b)
        yield at_a
        yield at_b
        for members in self.design.groups.values():
            yield at_a | {name: at_b[name] for name in members}

    def _call_on_common_streams(
        self, calls: RoundCalls, streams: Streams, a: Array, b: Array, replicates: int
    ) -> Array:
        """Return means on common random numbers, with shape (2 copies, points, outputs, rows).

        A vectorized call has a single stream for all its rows. A draw such as Poisson's uses more random
        numbers at one point than at another, which shifts the numbers that the later rows get. That needs two
        precautions. Each copy is a batch of its own, or it could get numbers that the other has had. And the
        second copy is shuffled. Otherwise the same shift in both copies would pass one row's pair of numbers
        to a row of another randomization, and the randomizations would not be independent.
        """
        first_streams = calls.indices[:, None] * 2 * replicates + np.arange(replicates)
        means = []
        for inputs in self._inputs_by_point(a, b, replicates):
            for copy in (0, 1):
                stream_indices = first_streams + copy * replicates
                values = calls.run_batch(streams, stream_indices, inputs, shuffle=copy == 1)
                means.append(average_successes(values))
        aligned = np.broadcast_arrays(*means)  # a batch has one output if no call had yet succeeded
        return np.array([aligned[0::2], aligned[1::2]])

    def _call_on_separate_streams(self, calls: RoundCalls, streams: Streams, a: Array, b: Array) -> Array:
        """Return single calls, with shape (2 copies, points, outputs, rows). The copies differ only at A."""
        points = list(self._inputs_by_point(a, b, 1))
        points.append(points[0])
        first_streams = calls.indices[:, None] * len(points)
        batches = [calls.run_batch(streams, first_streams + k, inputs) for k, inputs in enumerate(points)]
        at_a, *at_others, at_a_again = np.broadcast_arrays(*(batch[..., 0] for batch in batches))
        return np.array([[at_a, *at_others], [at_a_again, *at_others]])
