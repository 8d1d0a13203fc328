"""A row's calls: at A, at B, and at each group's mixed point."""

from collections.abc import Iterator

import numpy as np

from distsim.experiments.sensitivity import products
from distsim.experiments.sensitivity.design import Design, Round
from distsim.experiments.shared.uncertain import calling
from distsim.experiments.shared.uncertain.calling import ChosenOutputs, RoundCalls
from distsim.experiments.shared.uncertain.sampler import BATCH, RoundSampler, block_rows
from distsim.sampling.sobol import SobolPoints
from distsim.sampling.streams import Streams
from distsim.stats import Array, Columns

_MOST_VALUES = 2**17  # of each output in a block of rows


class PickAndFreeze(RoundSampler[Round]):
    def __init__(self, chosen: ChosenOutputs, design: Design) -> None:
        super().__init__(chosen)
        self.design = design

    def _sizes(self, setting: Round) -> tuple[int, int]:
        width = len(self.design.groups) + self.design.prior.dimension
        most = min(BATCH // max(2 * setting.replicates, 1), _MOST_VALUES // width)
        return setting.rows, block_rows(setting.rows, most)

    def _layers(self, setting: Round, seed: int, calls: RoundCalls) -> Array | None:
        design = self.design
        points, sets = np.divmod(calls.indices, setting.sets)
        sobol = SobolPoints(Streams(seed, f"points/{setting.number}"))
        uniforms = sobol.at(sets, points, range(2 * design.prior.dimension)).T
        a, b = np.split(uniforms, 2)
        streams = Streams(
            seed, f"calls/{setting.number}/{setting.sets}/{setting.replicates}", setting.first_call
        )
        if setting.replicates:
            values = self._on_common_streams(calls, streams, a, b, setting.replicates)
        else:
            values = self._on_own_streams(calls, streams, a, b)
        if calls.names is None:
            return None
        outputs = len(calls.names)
        control = setting.surrogate and design.basis.parts(setting.surrogate, a, b, outputs)
        layers = products.layers(values, setting.replicates, control, self._is_vectorized)
        if not design.teaches(setting, outputs):
            return layers
        one, other = products.changes(values)
        return np.concatenate([layers, (one + other) / 2, np.repeat(uniforms[:, None], outputs, axis=1)])

    def _points(self, a: Array, b: Array, repeats: int) -> Iterator[Columns]:
        at_a, at_b = (
            {name: np.repeat(column, repeats, axis=0) for name, column in self.design.prior.at(one.T).items()}
            for one in (a, b)
        )
        yield at_a
        yield at_b
        for members in self.design.groups.values():
            yield at_a | {name: at_b[name] for name in members}

    def _on_common_streams(
        self, calls: RoundCalls, streams: Streams, a: Array, b: Array, replicates: int
    ) -> Array:
        """By copy, point, output and row.

        Each copy is called apart. A vectorized call has one stream, of which a draw such as Poisson's takes
        more at one point than at another: within one call, a copy would get numbers that the other has had.
        The second is shuffled, or a shift that both share would hand one row's pair of numbers to a row of
        another set, and the sets would agree too well.
        """
        first = calls.indices[:, None] * 2 * replicates + np.arange(replicates)
        means = [
            calling.means(calls.outputs(streams, first + copy * replicates, inputs, shuffle=copy == 1))
            for inputs in self._points(a, b, replicates)
            for copy in (0, 1)
        ]
        values = np.broadcast_arrays(*means)
        return np.array([values[0::2], values[1::2]])

    def _on_own_streams(self, calls: RoundCalls, streams: Streams, a: Array, b: Array) -> Array:
        points = list(self._points(a, b, 1))
        first = calls.indices[:, None] * (len(points) + 1)
        each = [calls.outputs(streams, first + k, one)[..., 0] for k, one in enumerate([*points, points[0]])]
        *values, again = np.broadcast_arrays(*each)
        return np.array([values, [again, *values[1:]]])
