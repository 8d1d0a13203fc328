"""A user's function, bound to its parameters and called once for each of many streams."""

from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from itertools import repeat
from types import MappingProxyType
from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.models import global_state, guard, outputs
from distsim.models.calls import Calls, Column, like
from distsim.models.guard import Guard
from distsim.models.outputs import Names, Rows, Undefined, Unusable
from distsim.models.params import Params, deep_copy, has_state, signature_of
from distsim.models.reader import Reader
from distsim.models.splitting import UNNAMED
from distsim.models.values import NUMBERS
from distsim.sampling.rng.calls import OnPoints, normal_places
from distsim.sampling.rng.generator import head_of
from distsim.sampling.rng.points import Points
from distsim.sampling.rng.supply import Family, Recorder
from distsim.sampling.streams import Source, Streams, source
from distsim.stats import Array

FAULTS = (Exception, SystemExit, guard.TimedOut)
CPU = "cpu"
_DISTINCT_UNSEEDED = 8

Named = Mapping[str, Array]  # arguments that have an entry for each replication of a vectorized call
NONE_NAMED: Named = MappingProxyType({})


class Model:
    """The Python path. ``leading`` names the positional arguments, for messages."""

    compiled = False

    def __init__(
        self,
        function: Callable[..., Any],
        params: Mapping[str, Any],
        leading: tuple[str, ...],
        names: Sequence[str] | None = None,
        timed: bool = False,
        undefined: Undefined = Undefined(),  # noqa: B008
    ) -> None:
        self._arguments = (function, params, leading, names, timed, undefined)
        self.function, self.outputs, self.timed = function, tuple(names) if names else None, timed
        self.undefined, self.reader = undefined, Reader(self.outputs, undefined)
        self.signature = signature_of(function, leading)
        # A mutable default leaks between calls just as a parameter would.
        self.values = {k: v for k, v in self.signature.defaults.items() if has_state(v)}
        self.values.update(params)
        # Compiled code makes its own copies.
        self.params = Params({} if self.compiled else self.values, function)
        self._notes: set[str] = set()
        self._widths: dict[int, int] = {}  # the coordinates that each generator has needed
        # The outputs seen, until a call draws from its stream.
        watched = leading == ("rng",) and not (
            self.compiled or self.signature.seeded or self.params.has_generators
        )
        self._unused_by: set[Any] | None = set() if watched else None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    @property
    def threads(self) -> bool:
        """Whether calls from several threads run side by side."""
        return False

    def rows(self, calls: Calls, limits: Guard) -> Rows:
        with self.watching() as notes:
            rows = self._rows(calls, limits)
        rows = outputs.screen(rows, calls.start, limits.skip, self.undefined)
        if calls.named:
            self._unused_by = None  # its arguments are reason enough to vary
        if self._unused_by is not None and rows.names and not notes and not self.timed:
            self._note_unused(rows)
        rows.notes |= notes | self._notes | self.reader.notes
        rows.axes = self.reader.axes
        return rows

    def _note_unused(self, rows: Rows) -> None:
        assert self._unused_by is not None
        self._unused_by.update(map(tuple, rows.data.T[~np.isnan(rows.data[0])][:_DISTINCT_UNSEEDED].tolist()))
        if len(self._unused_by) >= _DISTINCT_UNSEEDED:
            self._unused_by = None
            self._notes.add(
                "The model varies without drawing from `rng`, so the seed does not control it, and the run "
                "cannot be repeated. Draw from the `rng` argument, or name the first parameter `seed`."
            )

    @contextmanager
    def watching(self) -> Iterator[set[str]]:
        """Yields a set that gains warnings about the calls inside, as when they use a global generator."""
        notes = set(self._notes)
        if self.signature.seeded:
            with nullcontext() if self.compiled else global_state.preserved():
                yield notes
        else:
            before = global_state.mark(self.compiled)
            yield notes
            if global_state.drawn_since(before, self.compiled):
                notes.add(global_state.WARNING)
        notes.update(self.params.notes())

    def _firsts(self, streams: Streams, indices: Array, points: Points | None = None) -> Iterator[Any]:
        """The first argument of each call."""
        if self.signature.seeded:
            for seed in streams.integers(indices).tolist():
                global_state.seed_all(seed)
                yield seed
            return
        with source(streams) as held:
            memory, lineage, rng = held.memory, held.lineage, held.rng
            states = streams.state_bytes(indices)
            on_points = OnPoints(points, rng, int(indices[-1]) + 1, self._widths) if points else None
            for lineage.index, state in zip(indices.tolist(), states, strict=True):
                memory[:], lineage.spawned = state, 0
                yield on_points.rng(lineage.index) if on_points else rng
                if self._unused_by is not None and (
                    lineage.spawned or memory != state or (on_points and on_points.own.drawn)
                ):
                    self._unused_by = None

    def _first(self, held: Source, streams: Streams, index: int) -> Any:
        """The same, for one call."""
        if self.signature.seeded:
            return next(self._firsts(streams, np.array([index])))
        held.memory[:], held.lineage.index, held.lineage.spawned = streams.state(int(index)), index, 0
        return held.rng

    def _rows(self, calls: Calls, limits: Guard) -> Rows:
        """The loop is one piece, since a Python call more would show in a short model's time."""
        function = guard.limited(self.function, limits.timeout)
        params, cancelled, clock, timed = self.params, guard.place.cancelled, guard.cpu_clock, self.timed
        rows = Rows(None, np.empty((0, 0)))
        values = array("d")
        good: list[int] = []
        seconds: list[float] = []
        is_single, count, compound = False, len(calls.indices), len(self.reader.compound)
        for i, (first, leading, varying) in enumerate(self._arguments_of(calls)):
            if cancelled[0]:
                raise guard.Cancelled
            keywords = params.fresh(calls.streams, calls.indices[i]) if params.mutable else params.constant
            if varying:
                keywords = keywords | dict(zip(calls.named, varying, strict=True))
            began, returned = clock() if timed else 0.0, False
            try:
                if limits.doomed and calls.start + i in limits.doomed:
                    raise Unusable(limits.doomed[calls.start + i])
                value, returned = function(first, *leading, **keywords), True
                took = clock() - began if timed else 0.0
                if is_single and type(value) is float:
                    values.append(value)
                else:
                    self._append(values, rows, value, calls.ignored)
                    is_single = rows.names == (self.outputs or (UNNAMED,)) and len(rows.names) == 1
            except FAULTS as error:
                is_problem = returned and isinstance(error, InputError)
                if not is_problem and params.start_copying(error):
                    self._rows(calls.only(i), limits)  # settles whether the rest need copies too
                    return self._rows(calls, limits)
                if is_problem and len(self.reader.compound) > compound and self.undefined.names:
                    return self._rows(calls, limits)  # it now knows what an earlier None stood for
                if _goes_on(rows, calls.start + i, error, is_problem, limits):
                    continue
                count = i
                break
            good.append(i)
            if timed:
                seconds.append(took)
        rows.data = _table(values, good, len(rows.names or ()), count)
        return self._with_time(rows, good, seconds)

    def _arguments_of(self, calls: Calls) -> Iterator[tuple[Any, tuple[Any, ...], tuple[Any, ...]]]:
        """For each call: its first argument, the positional ones after that, and the named ones' values."""
        leading = zip(*map(_entries, calls.leading), strict=True) if calls.leading else repeat(())
        named = zip(*map(_entries, calls.named.values()), strict=True) if calls.named else repeat(())
        return zip(self._firsts(calls.streams, calls.index_array, calls.points), leading, named, strict=False)

    def _append(self, values: "array[float]", rows: Rows, value: Any, ignored: Names) -> None:
        """The first outputs that a call gives become the names of the rows."""
        if numbers := not ignored and _plain_numbers(value, rows.names, self.outputs):
            try:
                return values.fromlist(numbers)
            except OverflowError:  # the reader names the number
                pass
        names, row = self.reader.one(value, ignored)
        if rows.names is not None and names is not rows.names and names != rows.names:
            names, row = rows.names, np.array(outputs.in_order(rows.names, names, row))
        values.frombytes(row.tobytes())
        rows.names = names
        return None

    def _with_time(self, rows: Rows, where: Any, seconds: Any) -> Rows:
        if not self.timed or rows.names is None or CPU in rows.names:
            return rows
        rows.names += (CPU,)
        rows.data = np.vstack([rows.data, np.full(rows.data.shape[1], np.nan)])
        rows.data[-1, where] = seconds
        return rows

    def normal_places(self, points: Points, index: int, timeout: float | None) -> Array:
        """Which of the draws from ``rng`` are normal, in a trial call on the points' ordinary stream."""
        recorder = Recorder(most=points.strand(0).length)
        with suppress(*FAULTS):
            self.once(points.streams, index, (), timeout, recorder)
        return normal_places(recorder.requests[0], points.strand(0))

    def once(
        self,
        streams: Streams,
        index: int,
        leading: tuple[Any, ...],
        timeout: float | None,
        family: Family | None = None,
        named: Named = NONE_NAMED,
    ) -> Any:
        """One call, with whatever it returns or raises. A ``family`` supplies the draws that can invert."""
        if guard.place.cancelled[0]:
            raise guard.Cancelled
        params = self.params
        with source(streams) as held:
            first = self._first(held, streams, index)
            first = first if family is None else head_of(family, first)
            given = deep_copy(leading) if params.is_sharing else leading  # it may have to be made again
            try:
                keywords = params.fresh(streams, index) if params.mutable else params.constant
                if named:
                    keywords = keywords | {name: one.copy() for name, one in named.items()}
                return guard.limited(self.function, timeout)(first, *given, **keywords)
            except Exception as error:
                if not params.start_copying(error):
                    raise
        return self.once(streams, index, leading, timeout, family, named)

    def block(
        self,
        streams: Streams,
        start: int,
        size: int,
        limits: Guard,
        first: int,
        families: Sequence[Family | None] = (None,),
        named: Named = NONE_NAMED,
    ) -> Rows:
        """One call of a vectorized model for the indices from ``start``; its rows from ``first`` on.

        With several ``families`` there is a call for each, and their replications alternate. Call it while
        ``watching``, which costs too much for each block.
        """
        began = guard.cpu_clock() if self.timed else 0.0
        try:
            if fatal := [why for index, why in limits.doomed.items() if start <= index < start + size]:
                raise Unusable(fatal[0])
            each = size // len(families)
            names, data = _alternating(
                [
                    self._read_block(streams, start + k, each, limits.timeout, family, named)
                    for k, family in enumerate(families)
                ]
            )
            rows = Rows(names, data[:, first - start :], notes=set(self.reader.notes))
        except InputError as error:
            return Rows(None, np.empty((0, 0)), problem=str(error))
        except FAULTS as error:
            failure, left = guard.failure(first, error), start + size - first
            failures = [replace(failure, index=first + i) for i in range(left if limits.skip else 1)]
            rows = Rows(None, np.empty((0, left if limits.skip else 0)), failures)
        if self.timed:
            rows = self._with_time(rows, slice(None), (guard.cpu_clock() - began) / size)
        return outputs.screen(rows, first, limits.skip, self.undefined)

    def _read_block(
        self,
        streams: Streams,
        index: int,
        size: int,
        timeout: float | None,
        family: Family | None,
        named: Named,
    ) -> tuple[Names, Array]:
        def resized(other: int) -> Any:
            cycled = {name: one[np.arange(other) % size] for name, one in named.items()}
            return self.once(streams, index, (other,), timeout, named=cycled)

        return self.reader.block(self.once(streams, index, (size,), timeout, family, named), size, resized)

    def trial_block(self, streams: Streams, size: int, timeout: float | None, family: Family) -> Array | None:
        """The outputs of a vectorized call that does not count. The model need not work for this size."""
        with suppress(*FAULTS):
            value = self.once(streams, 0, (size,), timeout, family)
            return Reader(self.outputs, self.undefined).block(value, size, lambda other: None)[1]
        return None

    def loop(
        self, body: Callable[..., Any], streams: Streams, point: Array, limits: Guard, *args: Any
    ) -> Any:
        """Run ``body(caller, *args)``. Each ``evaluate`` in it passes ``point[i]`` to the model.

        ``args[0]`` is an array whose first entry the body advances, to show that it is not stuck.
        """
        function, cancelled = guard.limited(self.function, limits.timeout), guard.place.cancelled
        states: dict[int, list[bytes]] = {}

        def caller(index: int, i: int, out: Array) -> bool:
            if cancelled[0]:
                raise guard.Cancelled
            if self.signature.seeded:
                first = next(self._firsts(streams, np.array([index])))
            else:
                page, line = divmod(index, 256)
                if page not in states:
                    states.clear()
                    states[page] = streams.state_bytes(np.arange(256 * page, 256 * page + 256))
                first, held.memory[:] = held.rng, states[page][line]
                held.lineage.index, held.lineage.spawned = index, 0
            try:
                value = function(
                    first,
                    point[i].copy() if point.ndim > 1 else point[i].item(),
                    **self.params.fresh(streams, index),
                )
            except Exception as error:
                if not self.params.start_copying(error):
                    raise
                return caller(index, i, out)
            if value is None:
                raise Unusable("it returned None")
            if not isinstance(value, float):
                value = np.ravel(
                    np.asarray(list(value.values()) if isinstance(value, dict) else value, float)
                )
            if fits := (1 if isinstance(value, float) else len(value)) == len(out):
                out[:, i] = value
            return fits

        with source(streams) as held, np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return body(caller, *args)


def _alternating(calls: list[tuple[Names, Array]]) -> tuple[Names, Array]:
    (names, data), *others = calls
    if others:
        layers = [data, *(one if own == names else outputs.in_order(names, own, one) for own, one in others)]
        data = np.stack(layers, axis=-1).reshape(len(names), -1)
    return names, data


def _goes_on(rows: Rows, index: int, error: BaseException, is_problem: bool, limits: Guard) -> bool:
    """Record what a call raised: bad input, which ends the rows, or a failure, which may be skipped."""
    if is_problem:
        rows.problem = str(error)
        return False
    rows.failures.append(guard.failure(index, error))
    return limits.skip


def _plain_numbers(value: Any, names: Names | None, outputs: Names | None) -> list[Any] | None:
    """The commonest values need no reader, which would take longer than a short model does."""
    kind = type(value)
    if kind is dict and names and names == outputs:
        numbers = list(map(value.get, names))
    elif kind is dict:
        numbers = list(value.values()) if tuple(value) == names else []
    elif kind is tuple or kind is list:
        numbers = list(value) if names and names == outputs and len(value) == len(names) else []
    elif kind in NUMBERS:
        numbers = [value] if names and names == (outputs or (UNNAMED,)) and len(names) == 1 else []
    elif kind is np.ndarray and names and names == outputs and value.shape == (len(names),):
        numbers = value.tolist()
    else:
        numbers = list(value) if names and getattr(kind, "_fields", None) == names else []
    return numbers if NUMBERS.issuperset(map(type, numbers)) else None


def _table(values: "array[float]", good: list[int], width: int, count: int) -> Array:
    """``values`` has the outputs of the ``good`` calls, one call after another. The others get NaN."""
    made = np.frombuffer(values).reshape(len(good), width).T
    if len(good) == count:
        return made.copy()
    data = np.full((width, count), np.nan)
    data[:, good] = made
    return data


def _entries(column: Column) -> list[Any]:
    if isinstance(column, tuple):
        return [like(column, items) for items in zip(*map(_entries, column), strict=True)]
    return list(column.copy()) if column.ndim > 1 else list(column.tolist())
