"""A row is one outer point of a question, with Sobol points inside it; or one tile, for many questions."""

import numpy as np

from distsim.experiments.information import regrets
from distsim.experiments.information.design import Agenda, Round
from distsim.experiments.information.questions import Questions
from distsim.experiments.information.tiles import Tiles
from distsim.experiments.nested.outer import Draws
from distsim.experiments.uncertain import calling
from distsim.experiments.uncertain.calling import Caller, RowCalls
from distsim.experiments.uncertain.sampler import BATCH, RoundSampler, block_rows, sobol
from distsim.models.streams import Streams
from distsim.stats import Array

_MOST_UNIFORMS = 2**21  # in a batch of calls


class RegretSampler(RoundSampler[Agenda]):
    def __init__(self, caller: Caller, questions: Questions, table: Draws | None) -> None:
        super().__init__(caller)
        self.questions, self._table = questions, table
        self._batch = min(BATCH, 1 << (_MOST_UNIFORMS // questions.prior.dimension).bit_length() - 1)

    def data(self) -> dict[str, object]:
        return {"inputs": [self._table.columns, self._table.weights]} if self._table else {}

    def _sizes(self, setting: Agenda) -> tuple[int, int]:
        rows, split = setting[0].rows, setting[0].split
        return rows, block_rows(rows, 2 * self._batch // split.calls_in_row)

    def _layers(self, setting: Agenda, seed: int, calls: RowCalls) -> Array | None:
        round = setting[0]
        each = (
            self._of_tiles(round, seed, calls)
            if round.split.is_tiled
            else self._of_points(round, seed, calls)
        )
        return np.concatenate(each) if calls.names else None

    def _of_points(self, round: Round, seed: int, calls: RowCalls) -> list[Array]:
        copies = [self._inner_means(round, seed, copy, calls) for copy in range(2)]
        return [regrets.layers(np.array(np.broadcast_arrays(*copies)), are_at_one_point=True)]

    def _inner_means(self, round: Round, seed: int, copy: int, calls: RowCalls) -> Array:
        """By option and point. The points take stretches of one sequence, so their errors cancel too."""
        (prior, learnt), inner = self.questions.each[round.questions[0]], round.split.inner
        unlearnt, size = np.delete(np.arange(prior.dimension), learnt), min(inner, self._batch)
        points, sets = np.divmod(calls.indices, round.sets)
        uniforms = np.empty((prior.dimension, len(points) * size))
        outer = sobol(Streams(seed, f"outer/{round.number}"), sets, points, range(len(learnt)))
        uniforms[learnt] = np.repeat(outer, size, axis=1)
        scramblings, dimensions = (
            Streams(seed, f"inner/{round.number}/{copy}"),
            range(len(learnt), prior.dimension),
        )
        total, count = np.zeros((2, 1, len(points)))
        for within in np.arange(inner).reshape(-1, size):
            indices = (points[:, None] * inner + within).ravel()
            uniforms[unlearnt] = sobol(scramblings, np.repeat(sets, size), indices, dimensions)
            numbers = (2 * calls.indices[:, None] + copy) * inner + within
            more, made = calling.totals(calls.outputs(_streams(round, seed), numbers, prior.at(uniforms)))
            total, count = total + more, count + made
        return calling.quotients(total, count)

    def _of_tiles(self, round: Round, seed: int, calls: RowCalls) -> list[Array]:
        prior, order = self.questions.prior, round.split.inner
        coordinates = [self.questions.each[k].learnt[0] for k in round.questions]
        numbers, sets = np.divmod(calls.indices, round.sets)
        copies = []
        for copy in range(2):
            tiles = Tiles.of(
                Streams(seed, f"tiles/{round.number}/{copy}"), sets, numbers, order, prior.dimension
            )
            indices = (2 * calls.indices[:, None] + copy) * order**2 + np.arange(order**2)
            values = calls.outputs(_streams(round, seed), indices, tiles.inputs(prior))
            copies.append([calling.means(tiles.by_stratum(values, at)) for at in coordinates])
        by_question = (np.array(np.broadcast_arrays(*pair)) for pair in zip(*copies, strict=True))
        return [regrets.layers(pair, are_at_one_point=False).mean(axis=-1) for pair in by_question]


def _streams(round: Round, seed: int) -> Streams:
    """Scenarios of a sweep share their numbers set by set, or not at all."""
    return Streams(seed, f"calls/{round.number}/{round.sets}/{round.split.calls_in_row}", round.first_call)
