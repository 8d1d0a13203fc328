"""A user's function, bound to its parameters and called once for each of many streams."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.models import global_state, guard, outputs
from distsim.models.guard import Guard
from distsim.models.outputs import Rows, Unusable
from distsim.models.params import Params, Signature, deep_copy, has_state
from distsim.models.streams import Streams, source
from distsim.stats import Array

FAULTS = (Exception, SystemExit, guard.TimedOut)
CPU = "cpu"
_DISTINCT_UNSEEDED = 8


@dataclass(frozen=True)
class Calls:
    """Calls to make. Call i uses the stream ``indices[i]`` and the i-th entry of each array."""

    streams: Streams
    indices: Array
    start: int = 0  # what the first call is numbered in failures
    leading: Sequence[Array] = ()
    named: Mapping[str, Array] = field(default_factory=dict)

    def only(self, i: int) -> "Calls":
        named = {name: column[i : i + 1] for name, column in self.named.items()}
        return Calls(
            self.streams, self.indices[i : i + 1], self.start + i, [c[i : i + 1] for c in self.leading], named
        )


def evaluate(caller: Any, index: int, i: int, out: Array) -> bool:
    """For loops that run in Python or compiled: call the model on stream ``index``, into ``out[:, i]``."""
    return bool(caller(index, i, out))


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
    ) -> None:
        self._arguments = (function, params, leading, names, timed)
        self.function, self.outputs, self.timed = function, tuple(names) if names else None, timed
        self.signature = Signature(function, leading)
        # A mutable default leaks between calls just as a parameter would.
        self.values = {k: v for k, v in self.signature.defaults.items() if has_state(v)}
        self.values.update(params)
        # Compiled code makes its own copies.
        self.params = Params({} if self.compiled else self.values, function)
        self._notes: set[str] = set()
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
        if self._unused_by is not None and rows.names and not notes and not self.timed:
            self._note_unused(rows)
        rows.notes |= notes | self._notes
        return outputs.screen(rows, calls.start, limits.skip)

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

    def _firsts(self, streams: Streams, indices: Array) -> Iterator[Any]:
        """The first argument of each call."""
        if self.signature.seeded:
            for seed in streams.integers(indices).tolist():
                global_state.seed_all(seed)
                yield seed
            return
        with source(streams) as held:
            memory, lineage, rng = held.memory, held.lineage, held.rng
            states = _state_bytes(streams, indices)
            for lineage.index, state in zip(indices.tolist(), states, strict=True):
                memory[:], lineage.spawned = state, 0
                yield rng
                if self._unused_by is not None and (lineage.spawned or memory != state):
                    self._unused_by = None

    def _rows(self, calls: Calls, limits: Guard) -> Rows:
        function = guard.limited(self.function, limits.timeout)
        params, cancelled, clock, timed = self.params, guard.place.cancelled, time.thread_time, self.timed
        leading = zip(*map(_entries, calls.leading), strict=True) if calls.leading else repeat(())
        named = zip(*map(_entries, calls.named.values()), strict=True) if calls.named else repeat(())
        rows = Rows(None, np.empty((0, 0)))
        values: list[float] = []
        good: list[int] = []
        seconds: list[float] = []
        single, count = False, len(calls.indices)
        firsts = self._firsts(calls.streams, calls.indices)
        for i, (first, lead, varying) in enumerate(zip(firsts, leading, named, strict=False)):
            if cancelled[0]:
                raise guard.Cancelled
            keywords = params.fresh(calls.streams, calls.indices[i]) if params.mutable else params.constant
            if varying:
                keywords = keywords | dict(zip(calls.named, varying, strict=True))
            began = clock() if timed else 0.0
            value = returned = None
            try:
                if limits.doomed and calls.start + i in limits.doomed:
                    raise Unusable(limits.doomed[calls.start + i])
                value, returned = function(first, *lead, **keywords), True
                if timed:
                    began -= clock()
                if single and type(value) is float:
                    values.append(value)
                else:
                    values += self._numbers(rows, value)
                    single = rows.names == (self.outputs or ("value",)) and len(rows.names) == 1
            except FAULTS as error:
                if returned and isinstance(error, InputError):
                    rows.problem = str(error)
                elif params.start_copying(error):
                    self._rows(calls.only(i), limits)  # settles whether the rest need copies too
                    return self._rows(calls, limits)
                else:
                    rows.failures.append(guard.failure(calls.start + i, error))
                    if limits.skip:
                        continue
                count = i
                break
            good.append(i)
            if timed:
                seconds.append(-began)
        width = len(rows.names or ())
        rows.data = np.full((width, count), np.nan)
        rows.data[:, good if len(good) < count else slice(None)] = np.reshape(values, (len(good), width)).T
        return self._with_time(rows, good, seconds)

    def _numbers(self, rows: Rows, value: Any) -> list[float]:
        if type(value) is dict and tuple(value) == rows.names:
            return outputs.numbers(rows.names, value.values())
        names, values = outputs.split(value, self.outputs)
        if rows.names is not None and names != rows.names:
            names, values = rows.names, outputs.in_order(rows.names, names, values)
        numbers = outputs.numbers(names, values)
        rows.names = names
        return numbers

    def _with_time(self, rows: Rows, where: Any, seconds: Any) -> Rows:
        if not self.timed or rows.names is None or CPU in rows.names:
            return rows
        rows.names += (CPU,)
        rows.data = np.vstack([rows.data, np.full(rows.data.shape[1], np.nan)])
        rows.data[-1, where] = seconds
        return rows

    def once(self, streams: Streams, index: int, leading: tuple[Any, ...], timeout: float | None) -> Any:
        """One call, with whatever it returns or raises."""
        if guard.place.cancelled[0]:
            raise guard.Cancelled
        firsts = self._firsts(streams, np.array([index]))
        given = deep_copy(leading) if self.params.is_sharing else leading  # it may have to be made again
        try:
            return guard.limited(self.function, timeout)(
                next(firsts), *given, **self.params.fresh(streams, index)
            )
        except Exception as error:
            if not self.params.start_copying(error):
                raise
        return self.once(streams, index, leading, timeout)

    def block(self, streams: Streams, start: int, size: int, limits: Guard, first: int) -> Rows:
        """One call of a vectorized model for the indices from ``start``; its rows from ``first`` on."""
        began = time.thread_time()
        left = start + size - first
        rows = Rows(None, np.empty((0, left if limits.skip else 0)))
        try:
            if fatal := [why for index, why in limits.doomed.items() if start <= index < start + size]:
                raise Unusable(fatal[0])
            with self.watching() as notes:
                value = self.once(streams, start, (size,), limits.timeout)
            names, values = outputs.split(value, self.outputs, 1, size)
            rows = Rows(names, outputs.arrays(names, values, size)[:, first - start :], notes=notes)
        except InputError as error:
            return Rows(None, np.empty((0, 0)), problem=str(error))
        except FAULTS as error:
            failure = guard.failure(first, error)
            rows.failures = [replace(failure, index=first + i) for i in range(left if limits.skip else 1)]
        rows = self._with_time(rows, slice(None), (time.thread_time() - began) / size)
        return outputs.screen(rows, first, limits.skip)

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
                    states[page] = _state_bytes(streams, np.arange(256 * page, 256 * page + 256))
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


def _state_bytes(streams: Streams, indices: Array) -> list[bytes]:
    return list(streams.states(indices).view("V40").ravel().tolist())


def _entries(column: Array) -> list[Any]:
    return list(column.copy()) if column.ndim > 1 else list(column.tolist())


def is_compiled(function: Any) -> bool:
    options = getattr(function, "targetoptions", None)
    return hasattr(function, "py_func") and options is not None and not options.get("forceobj")


def bind(
    function: Callable[..., Any],
    params: Mapping[str, Any],
    leading: tuple[str, ...],
    names: Sequence[str] | None = None,
    timed: bool = False,
) -> Model:
    if is_compiled(function):
        from distsim.models.compiled import CompiledModel

        return CompiledModel(function, params, leading, names, timed)
    return Model(function, params, leading, names, timed)
