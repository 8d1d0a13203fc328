"""A function that makes many replications in one call, as ``model(rng, size, **params)``."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from distsim.errors import InputError
from distsim.models import guard, outputs
from distsim.models.calls import Calls
from distsim.models.function_model import FunctionModel, Named
from distsim.models.guard import Guard
from distsim.models.model import FAULTS, Model
from distsim.models.outputs import Names, Rows, Unusable
from distsim.models.reader import Reader
from distsim.sampling.rng import blocks, trials
from distsim.sampling.rng.blocks import Block, Script
from distsim.sampling.rng.calls import normal_places
from distsim.sampling.rng.points import Points
from distsim.sampling.rng.supply import Family
from distsim.sampling.schemes.base import ErrorUnits, Scheme
from distsim.sampling.streams import Streams
from distsim.stats import Array

# Small at first, so that a short run wastes little; then large enough to hide a call, and still in cache.
_SMALLEST_BLOCK, _LARGEST_BLOCK = 64, 8192


class VectorizedModel(Model):
    """It makes its calls through ``function``, which may be compiled."""

    vectorized = True

    def __init__(self, function: FunctionModel) -> None:
        self._function = function
        self.signature, self.values, self.reader = function.signature, function.values, function.reader
        self.undefined, self.timed, self.compiled = function.undefined, function.timed, function.compiled
        self._script: Script | None = None  # along which axis of each draw the replications lie
        self._notes: set[str] = set()

    def __reduce__(self) -> tuple[type["VectorizedModel"], tuple[FunctionModel]]:
        return type(self), (self._function,)

    @property
    def threads(self) -> bool:
        return self._function.threads

    def block_of(self, index: int) -> tuple[int, int]:
        size = min(max(1 << max(index.bit_length() - 1, 0), _SMALLEST_BLOCK), _LARGEST_BLOCK)
        return index - index % size, index - index % size + size

    def evaluate(self, calls: Calls, limits: Guard) -> Rows:
        with self._function.watching() as notes:
            rows = (
                self._in_fixed_blocks(calls, limits)
                if calls.in_fixed_blocks
                else self._as_one_block(calls, limits)
            )
        rows.notes |= notes | self._notes
        return rows

    def _as_one_block(self, calls: Calls, limits: Guard) -> Rows:
        first = int(calls.indices[0])
        rows = self._block(calls, range(first, first + len(calls.indices)), first, [None], limits)
        rows.failures = [replace(one, index=one.index - first + calls.start) for one in rows.failures]
        return rows

    def _in_fixed_blocks(self, calls: Calls, limits: Guard) -> Rows:
        """Make each block whole, and keep the part of it that the batch asks for."""
        joined, pieces = Rows(calls.names, np.empty((0, 0))), []
        first, stop = calls.start, calls.start + len(calls.indices)
        while first < stop:
            block = range(*self.block_of(first))
            rows = self._block(calls, block, first, self._families(calls.points, block, limits), limits)
            rows, wanted = outputs.conform(rows, joined.names), min(block.stop, stop) - first
            pieces.append(rows.data[:, :wanted])
            joined.names = joined.names or rows.names
            joined.notes |= rows.notes
            joined.failures += [failure for failure in rows.failures if failure.index < stop]
            if pieces[-1].shape[1] < wanted:
                joined.problem = rows.problem
                break
            first = block.stop
        joined.data = outputs.side_by_side(pieces, len(joined.names or ()))
        return joined

    def _block(
        self, calls: Calls, block: range, first: int, families: Sequence[Family | None], limits: Guard
    ) -> Rows:
        """Return a block's rows from ``first`` on. Each family gets a call, and their rows alternate."""
        began = guard.cpu_clock() if self.timed else 0.0
        try:
            if causes := [why for index, why in limits.doomed.items() if index in block]:
                raise Unusable(causes[0])
            call = partial(
                self._call,
                calls.streams,
                len(block) // len(families),
                cast(Named, calls.named),
                limits.timeout,
            )
            names, data = _alternating([call(block.start + k, family) for k, family in enumerate(families)])
            rows = Rows(names, data[:, first - block.start :], notes=set(self.reader.notes))
        except InputError as error:
            return Rows(None, np.empty((0, 0)), problem=str(error))
        except FAULTS as error:
            failure, lost = (
                guard.failure(first, error),
                range(first, block.stop if limits.skip else first + 1),
            )
            failures = [replace(failure, index=index) for index in lost]
            rows = Rows(None, np.empty((0, len(lost) if limits.skip else 0)), failures)
        if self.timed:
            rows = self._with_time(rows, slice(None), (guard.cpu_clock() - began) / len(block))
        return outputs.screen(rows, first, limits.skip, self.undefined)

    def _call(
        self,
        streams: Streams,
        size: int,
        named: Named,
        timeout: float | None,
        index: int,
        family: Family | None,
    ) -> tuple[Names, Array]:
        def with_size(other: int) -> object:
            """The reader asks for another size where it cannot tell which axis holds the replications."""
            cycled = {name: column[np.arange(other) % size] for name, column in named.items()}
            return self._function.once(streams, index, (other,), timeout, named=cycled)

        value = self._function.once(streams, index, (size,), timeout, family, named)
        return self.reader.block(value, size, with_size)

    # Under a sampling scheme

    def normal_places(self, scheme: Scheme, timeout: float | None) -> Array:
        requests = blocks.requests_of_one(self._script_for(scheme, timeout))
        return normal_places(requests, trials.points_of(scheme).strand(0))

    def _families(self, points: Points | None, block: range, limits: Guard) -> Sequence[Family | None]:
        """Give the members of a group to separate calls, so that no model can mix their draws."""
        if points is None:
            return [None]
        calls = points.group if points.scheme.error_units is ErrorUnits.GROUPS else 1
        script = self._script_for(points.scheme, limits.timeout)
        return [Block(points, script, block[k::calls]) for k in range(calls)]

    def _script_for(self, scheme: Scheme, timeout: float | None) -> Script:
        """Find the script by trial calls. A model that mixes the points of one call gets none of them."""
        if self._script is None:
            trial = partial(self._trial, timeout)
            script, is_point_set = trials.script_of(trial), scheme.error_units is ErrorUnits.RANDOMIZATIONS
            if is_point_set and trials.mixes_replications(trial, script, trials.points_of(scheme)):
                script = ()
                self._notes.add(_describe_mixing(scheme))
            self._script = script
        return self._script

    def _trial(self, timeout: float | None, size: int, family: Family) -> Array | None:
        """Return the outputs of a call that does not count. The model need not work for this size."""
        with suppress(*FAULTS):
            value = self._function.once(trials.STREAMS, 0, (size,), timeout, family)
            return Reader(self._function.outputs, self.undefined).block(value, size, lambda other: None)[1]
        return None


def _alternating(calls: list[tuple[Names, Array]]) -> tuple[Names, Array]:
    """Join the outputs of several calls, taking a replication from each in turn."""
    (names, data), *others = calls
    if others:
        layers = [data, *(one if own == names else outputs.in_order(names, own, one) for own, one in others)]
        data = np.stack(layers, axis=-1).reshape(len(names), -1)
    return names, data


def _describe_mixing(scheme: Scheme) -> str:
    return (
        "In a trial call, the draws of some replications changed the outputs of others, as after a reshape, "
        f"a sort or a mean over the block. So the run used no {scheme.description}. Draw each array with "
        "`size` as one of its axes, and keep the replications apart along it."
    )
