"""What the two samplers share: Sobol points by set and index, and the cutting of a span into blocks."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from distsim.engine.stages.sampler import Sampler, Setting, Span
from distsim.experiments.shared.uncertain.calling import ChosenOutputs, RoundCalls
from distsim.models.guard import Guard
from distsim.models.outputs import Rows, side_by_side
from distsim.sampling import kernels
from distsim.stats import Array

BATCH = 8192  # calls made at once: enough to hide the cost of asking, and few enough to stay in the cache
# A round is shared among workers, but not in needlessly small calls.
_FEWEST_BLOCKS, _FEWEST_IN_BLOCK = 16, 256


def block_rows(rows: int, most: int) -> int:
    """The rows that are made together, of a round of so many. Memory allows ``most``."""
    return max(min(most, max(rows // _FEWEST_BLOCKS, _FEWEST_IN_BLOCK)), 1)


class RoundSampler(Sampler[Setting]):
    def __init__(self, chosen: ChosenOutputs) -> None:
        super().__init__(chosen.model)
        self._chosen, self._is_vectorized = chosen, chosen.model.vectorized
        kernels.load()  # before any clock starts

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        kernels.load()

    @abstractmethod
    def _sizes(self, setting: Setting) -> tuple[int, int]:
        """The rows in the round, and in each of its blocks."""

    @abstractmethod
    def _layers(self, setting: Setting, seed: int, calls: RoundCalls) -> Array | None:
        """By layer, output and row. None if no call has told the outputs' names."""

    def _block(self, setting: Setting, index: int) -> range:
        rows, size = self._sizes(setting)
        return range(index - index % size, min(index - index % size + size, rows))

    def atom(self, setting: Setting, index: int) -> tuple[int, int]:
        block = self._block(setting, index) if self._is_vectorized else range(index, index + 1)
        return block.start, block.stop

    def rows(self, span: Span[Setting], guard: Guard) -> Rows:
        pieces, names, at = list[Rows](), span.names, span.start
        while at < span.stop:
            block = self._block(span.setting, at)
            wanted = range(at, min(block.stop, span.stop))
            made = block if self._is_vectorized else wanted
            calls = RoundCalls(self._chosen, made, wanted, names, guard)
            pieces.append(calls.rows(self._layers(span.setting, span.seed, calls), span.keep))
            if pieces[-1].data.shape[1] < len(wanted):
                break
            names, at = calls.names, wanted.stop
        return _joined(pieces)


def _joined(pieces: list[Rows]) -> Rows:
    """A piece has no names if all the calls before its end failed. So the last has them, if any does."""
    last = pieces[-1]

    def stacked(own: list[Array | None], like: Array) -> Array:
        """Along the first axis, with zeros for the rows of such a piece, which nothing reads."""
        blank = (np.zeros((piece.data.shape[1], *like.shape[1:]), like.dtype) for piece in pieces)
        return np.concatenate([zeros if one is None else one for one, zeros in zip(own, blank, strict=True)])

    kept = last.kept and {
        name: stacked([piece.kept[name] if piece.kept else None for piece in pieces], column)
        for name, column in last.kept.items()
    }
    return replace(
        last,
        data=side_by_side([piece.data for piece in pieces], len(last.data)),
        failures=[failure for piece in pieces for failure in piece.failures],
        notes=set().union(*(piece.notes for piece in pieces)),
        kept=kept,
    )
