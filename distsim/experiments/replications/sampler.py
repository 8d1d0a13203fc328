"""A row is the outputs of one replication, on the stream of its index."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from itertools import takewhile

import numpy as np

from distsim.engine.stages.sampler import Sampler, Span, conform
from distsim.errors import InputError
from distsim.experiments.replications.design import PILOT_ROWS, Design
from distsim.inputs import curves
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Rows
from distsim.sampling import INDEPENDENT, NORMAL, SOBOL
from distsim.sampling.rng import blocks, trials
from distsim.sampling.rng.blocks import Block, Script
from distsim.sampling.rng.calls import normal_places
from distsim.sampling.rng.points import Points, inverted, kernels
from distsim.sampling.rng.supply import Family
from distsim.sampling.streams import Streams
from distsim.stats import Array

# Small at first, so that a short run wastes little; then large enough to hide a call, and still in cache.
_SMALLEST_BLOCK, _LARGEST_BLOCK = 64, 8192
_MOST_LOOKED_AHEAD = 24  # calls, which nearly always show an output that one in five defines
_TRIAL_CALLS = 4  # to find the normal draws, of which a model may make more in one call than in another
_MIXES = (
    "In a trial call, the draws of some replications changed the outputs of others, as after a reshape, a "
    "sort or a mean over the block. So the run used no Sobol points. Draw each array with `size` as one of "
    "its axes, and keep the replications apart along it."
)


def _check_undefined(model: Model, rows: Rows) -> None:
    if rows.names and not isinstance(given := model.undefined.names, bool):
        curves.expand(
            [name for name in given if name not in model.reader.compound], rows.names, "output in undefined:"
        )


class _ReplicationSampler(Sampler[Design]):
    def __init__(self, model: Model, sampling: str) -> None:
        super().__init__(model)
        self.model, self._sampling = model, sampling
        self._load_kernels()

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._load_kernels()

    def _load_kernels(self) -> None:
        """Before any clock starts, and before a worker says that it is ready."""
        if self._sampling != INDEPENDENT:
            kernels()

    def rows(self, span: Span[Design], guard: Guard) -> Rows:
        rows = self._counted(span, guard)
        ends_pilot = span.stop == PILOT_ROWS == span.start + rows.data.shape[1]
        if self._sampling == SOBOL and ends_pilot and PILOT_ROWS - 1 not in guard.doomed:
            rows.for_revision = self._pilot_normals(span, guard)
        return rows

    @abstractmethod
    def _counted(self, span: Span[Design], guard: Guard) -> Rows: ...

    @abstractmethod
    def _normal_places(self, guard: Guard) -> Array:
        """Among a replication's coordinates. Whether there is a pilot must not depend on rows that count."""

    def _points(self, span: Span[Design]) -> Points | None:
        if self._sampling == INDEPENDENT:
            return None
        purpose = "points after the pilot" if span.setting.is_after_pilot else "points"
        return Points(self._sampling, Streams(span.seed, purpose), span.setting.direction, span.setting.idle)

    def _pilot_normals(self, span: Span[Design], guard: Guard) -> Array | None:
        """By row and draw. A single one has no other direction to turn to."""
        places, points = self._normal_places(guard), self._points(span)
        if points is None or len(places) < 2:
            return None
        uniforms = points.uniforms(range(PILOT_ROWS), points.strand(0), range(places[-1] + 1))
        return inverted(NORMAL, np.ascontiguousarray(uniforms[:, places]))


class CallSampler(_ReplicationSampler):
    def __init__(self, model: Model, sampling: str, seeds: Sequence[int] | None) -> None:
        super().__init__(model, sampling)
        self._seeds = seeds

    def _normal_places(self, guard: Guard) -> Array:
        found = (self.model.normal_places(trials.POINTS, k, guard.timeout) for k in range(_TRIAL_CALLS))
        return max(found, key=len)

    def seeds(self) -> tuple[bool, Sequence[int] | None]:
        return self.model.signature.seeded, self._seeds

    def _counted(self, span: Span[Design], guard: Guard) -> Rows:
        rows = self._rows(span, guard)
        return self._first_rows(rows, span, guard) if span.start == 0 and self.model.undefined.names else rows

    def _first_rows(self, rows: Rows, span: Span[Design], guard: Guard) -> Rows:
        """They fix the run's names. If an output was None, later calls show if it is a curve or text."""
        reader, known = self.model.reader, len(self.model.reader.compound)
        last = min(_MOST_LOOKED_AHEAD, len(self._seeds)) if self._seeds else _MOST_LOOKED_AHEAD
        for index in takewhile(lambda _: reader.only_none, range(span.stop, last)):
            self._rows(span._replace(start=index, stop=index + 1), guard)
        rows = self._rows(span, guard) if len(reader.compound) > known else rows
        _check_undefined(self.model, rows)
        return rows

    def _rows(self, span: Span[Design], guard: Guard) -> Rows:
        if self._seeds is None:
            indices = range(span.start, span.stop)
            return self.model.rows(
                Calls(Streams(span.seed), indices, span.start, points=self._points(span)), guard
            )
        if span.stop > len(self._seeds):
            raise InputError(
                f"There are only {len(self._seeds):,} seeds, so there is no index {span.stop - 1}."
            )
        seeds = np.array(self._seeds[span.start : span.stop], dtype=np.int64)
        return self.model.rows(Calls(Streams(span.seed, literal=True), seeds, span.start), guard)


class BlockSampler(_ReplicationSampler):
    """For a vectorized model.

    Blocks are fixed by index and always made whole, so a row does not depend on where the run ends.
    """

    _known_script: Script | None = None
    _mixes = False

    def _script(self, guard: Guard) -> Script:
        if self._known_script is None:
            script = trials.script_of(trial := partial(self._trial, guard.timeout))
            self._mixes = self._sampling == SOBOL and trials.mixes_replications(trial, script)
            self._known_script = () if self._mixes else script
        return self._known_script

    def _families(self, points: Points | None, start: int, stop: int, guard: Guard) -> list[Block | None]:
        """The two of a pair are made by separate calls, so that no model can mix their draws."""
        if points is None:
            return [None]
        calls = 1 if self._sampling == SOBOL else 2
        return [Block(points, self._script(guard), range(start + k, stop, calls)) for k in range(calls)]

    def _trial(self, timeout: float | None, size: int, family: Family) -> Array | None:
        return self.model.trial_block(trials.POINTS.streams, size, timeout, family)

    def _normal_places(self, guard: Guard) -> Array:
        return normal_places(blocks.requests_of_one(self._script(guard)), trials.POINTS.strand(0))

    def atom(self, setting: Design, index: int) -> tuple[int, int]:
        size = min(max(1 << max(index.bit_length() - 1, 0), _SMALLEST_BLOCK), _LARGEST_BLOCK)
        return index - index % size, index - index % size + size

    def _counted(self, span: Span[Design], guard: Guard) -> Rows:
        with self.model.watching() as notes:
            rows = self._blocks(span, guard)
        rows.notes |= notes
        return rows

    def _blocks(self, span: Span[Design], guard: Guard) -> Rows:
        points = self._points(span)
        joined, pieces, at = Rows(span.names, np.empty((0, 0))), [], span.start
        while at < span.stop:
            start, stop = self.atom(span.setting, at)
            families = self._families(points, start, stop, guard)
            block = self.model.block(Streams(span.seed), start, stop - start, guard, at, families)
            block = conform(block, joined.names)
            wanted = min(stop, span.stop) - at
            pieces.append(block.data[:, :wanted])
            joined.names = joined.names or block.names
            joined.notes |= block.notes
            joined.failures += [failure for failure in block.failures if failure.index < span.stop]
            if pieces[-1].shape[1] < wanted:
                joined.problem = block.problem
                break
            at = stop
        if span.start == 0:
            _check_undefined(self.model, joined)
        if self._mixes:
            joined.notes.add(_MIXES)
        width = len(joined.names or ())
        joined.data = np.hstack(
            [p if len(p) == width else np.full((width, p.shape[1]), np.nan) for p in pieces]
        )
        return joined
