"""A row is one outer point of a question, with Sobol points inside it; or one tile, for many questions."""

from typing import NamedTuple

import numpy as np

from distsim.experiments.information import regrets
from distsim.experiments.information.design import Agenda, Round
from distsim.experiments.information.questions import Questions
from distsim.experiments.information.tiles import Tiles
from distsim.experiments.shared.uncertain import calling
from distsim.experiments.shared.uncertain.calling import ChosenOutputs, RoundCalls
from distsim.experiments.shared.uncertain.sampler import BATCH, RoundSampler, block_rows
from distsim.sampling.distributions import Draws
from distsim.sampling.sobol import SobolPoints
from distsim.sampling.streams import Streams
from distsim.stats import Array

_MOST_UNIFORMS = 2**21  # in a batch of calls


class _Copy(NamedTuple):
    means: list[Array]  # for each question, by option, row and outer point
    largest: Array  # of a call's regrets, by option and row


class RegretSampler(RoundSampler[Agenda]):
    def __init__(self, chosen: ChosenOutputs, questions: Questions, table: Draws | None) -> None:
        super().__init__(chosen)
        self.questions, self._table = questions, table
        self._batch = min(BATCH, 1 << (_MOST_UNIFORMS // questions.prior.dimension).bit_length() - 1)

    def data(self) -> dict[str, object]:
        return {"inputs": [self._table.columns, self._table.weights]} if self._table else {}

    def _sizes(self, setting: Agenda) -> tuple[int, int]:
        rows, split = setting[0].rows, setting[0].split
        return rows, block_rows(rows, 2 * self._batch // split.calls_in_row)

    def _layers(self, setting: Agenda, seed: int, calls: RoundCalls) -> Array | None:
        round = setting[0]
        make = self._of_tiles if round.split.is_tiled else self._of_points
        one, other = (make(round, seed, copy, calls) for copy in range(2))
        if calls.names is None:
            return None
        largest, layers = np.fmax(one.largest, other.largest), list[Array]()
        for pair in zip(one.means, other.means, strict=True):
            own = regrets.layers(np.array(np.broadcast_arrays(*pair)), not round.split.is_tiled)
            layers += [*own.mean(axis=-1), largest]
        return np.array(layers)

    def _of_points(self, round: Round, seed: int, copy: int, calls: RoundCalls) -> _Copy:
        """The points take stretches of one inner sequence, so that their errors cancel too."""
        (prior, learnt), inner = self.questions.each[round.questions[0]], round.split.inner
        unlearnt, size = np.delete(np.arange(prior.dimension), learnt), min(inner, self._batch)
        points, sets = np.divmod(calls.indices, round.sets)
        uniforms = np.empty((prior.dimension, len(points) * size))
        outer = SobolPoints(Streams(seed, f"outer/{round.number}")).at(sets, points, range(len(learnt))).T
        uniforms[learnt] = np.repeat(outer, size, axis=1)
        scramblings = Streams(seed, f"inner/{round.number}/{copy}")
        dimensions = range(len(learnt), prior.dimension)
        total, count, largest = np.zeros((3, 1, len(points)))
        for within in np.arange(inner).reshape(-1, size):
            indices = (points[:, None] * inner + within).ravel()
            uniforms[unlearnt] = SobolPoints(scramblings).at(np.repeat(sets, size), indices, dimensions).T
            numbers = (2 * calls.indices[:, None] + copy) * inner + within
            values = calls.outputs(_streams(round, seed), numbers, prior.at(uniforms.T))
            more, made = calling.totals(values)
            total, count, largest = total + more, count + made, np.fmax(largest, regrets.largest(values))
        return _Copy([calling.quotients(total, count)[..., None]], largest)

    def _of_tiles(self, round: Round, seed: int, copy: int, calls: RoundCalls) -> _Copy:
        prior, order = self.questions.prior, round.split.inner
        numbers, sets = np.divmod(calls.indices, round.sets)
        tiles = Tiles.of(Streams(seed, f"tiles/{round.number}/{copy}"), sets, numbers, order, prior.dimension)
        indices = (2 * calls.indices[:, None] + copy) * order**2 + np.arange(order**2)
        values = calls.outputs(_streams(round, seed), indices, tiles.inputs(prior))
        each = (tiles.by_stratum(values, self.questions.each[k].learnt[0]) for k in round.questions)
        return _Copy(list(map(calling.means, each)), regrets.largest(values))


def _streams(round: Round, seed: int) -> Streams:
    """Scenarios of a sweep share their numbers set by set, or not at all."""
    return Streams(seed, f"calls/{round.number}/{round.sets}/{round.split.calls_in_row}", round.first_call)
