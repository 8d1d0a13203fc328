"""A Python function that makes one replication in a call, from an ``rng`` or from an integer seed.

Besides ``evaluate``, it has two methods for chains, in which each call depends on the one before and so no
batch can be asked for: ``once``, and ``loop``, which a compiled model runs without Python.
"""

from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from itertools import repeat
from types import MappingProxyType
from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.models import global_state, guard, outputs
from distsim.models.calls import Calls, Column, like
from distsim.models.guard import Guard
from distsim.models.model import FAULTS, Model
from distsim.models.outputs import Names, Rows, Undefined, Unusable
from distsim.models.params import Params, deep_copy, has_state, signature_of
from distsim.models.reader import Reader
from distsim.models.splitting import UNNAMED
from distsim.models.values import NUMBERS
from distsim.sampling.rng import trials
from distsim.sampling.rng.calls import OnPoints, normal_places
from distsim.sampling.rng.generator import head_of
from distsim.sampling.rng.points import Points
from distsim.sampling.rng.supply import Family, Recorder
from distsim.sampling.schemes.base import Scheme
from distsim.sampling.streams import Source, Streams, source
from distsim.stats import Array

_DISTINCT_UNSEEDED = 8  # outputs that differ with no draw from `rng`, after which the run says so
_TRIAL_CALLS = 4  # to find the normal draws, of which a model may make more in one call than in another

Named = Mapping[str, Array]  # arguments that have an entry for each replication of a vectorized call
NONE_NAMED: Named = MappingProxyType({})


class FunctionModel(Model):
    """``leading`` names the function's positional arguments, for messages."""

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
        self.values = {k: v for k, v in self.signature.defaults.items() if has_state(v)} | dict(params)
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

    def evaluate(self, calls: Calls, limits: Guard) -> Rows:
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
        """Yield a set that gains warnings about the calls inside, as when they use a global generator."""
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
        """Yield the first argument of each call: its ``rng`` or its seed."""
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
        """Return the first argument of one call."""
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
        """Yield each call's first argument, the positional ones after that, and the named ones' values."""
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

    def normal_places(self, scheme: Scheme, timeout: float | None) -> Array:
        points = trials.points_of(scheme)
        return max((self._trial_normals(points, index, timeout) for index in range(_TRIAL_CALLS)), key=len)

    def _trial_normals(self, points: Points, index: int, timeout: float | None) -> Array:
        """Return which of the draws from ``rng`` are normal, in one call on the points' ordinary stream."""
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
        """Make one call, and pass on what it returns or raises. A ``family`` supplies the inverted draws."""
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
