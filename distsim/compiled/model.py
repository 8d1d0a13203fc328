"""The tuned path: a Numba model called from a compiled loop, without the GIL."""

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock

from distsim.compiled import checked_draws, forms, inverted_draws, loops, sums  # noqa: F401  (they register)
from distsim.compiled.entries import Entries, Entry, kind_of
from distsim.compiled.forms import Form, Pattern
from distsim.compiled.inline_rng import STREAM, TAPED
from distsim.compiled.lanes import choice
from distsim.compiled.lanes.arguments import Request
from distsim.compiled.tape import Needs, Tape
from distsim.errors import Failure, InputError
from distsim.models import guard, outputs, paths
from distsim.models.calls import Calls, mapped
from distsim.models.function_model import NONE_NAMED, FunctionModel, Named
from distsim.models.guard import Guard, cpu_clock
from distsim.models.model import FAULTS
from distsim.models.outputs import Rows, Unusable
from distsim.models.paths import Path
from distsim.sampling import NORMAL
from distsim.sampling.rng.points import Points
from distsim.sampling.rng.supply import Family
from distsim.sampling.streams import Source, Streams, source
from distsim.stats import Array

_WORDS = types.uint64[::1]
_NO_KEYS = numba.typeof(tuple(forms.NO_PATTERN))
_LINES_FOR_A_TRACEBACK = 2_000_000
_MOST_TRACED = 3  # failures in one batch of calls; each traceback costs a run in Python
_ONE_AT_A_TIME = Path(False, "this kind of run makes its calls one at a time")


@dataclass
class _Batch:
    """Calls in progress. Its form is its own, since other threads may learn another meanwhile."""

    calls: Calls
    rows: Rows
    form: Form | None
    entry: Entry
    varying: Sequence[Any]
    run: Callable[..., Any]
    tape: Tape | None
    router: choice.Router | None  # if lanes may make some of the calls


class CompiledModel(FunctionModel):
    compiled = True

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._entries = Entries(self.function, self.signature, self.values)
        self._loops: dict[Any, Callable[..., Any]] = {}
        self._forms: dict[Any, Form] = {}  # by the type returned
        self._needs: dict[tuple[str, int], Needs] = {}  # by the scheme and the number of rotated draws
        self._dispatcher: Any = self.function
        if self.signature.takes_any:
            raise InputError(f"Numba cannot compile **kwargs. Name each parameter of {self.signature.label}.")

    @property
    def threads(self) -> bool:
        return not self._dispatcher.targetoptions.get("parallel")  # that has threads of its own

    def _run(
        self,
        entry: Entry,
        stream: tuple[Source, Streams, Tape | None],
        varying: Sequence[Any],
        pattern: Pattern,
        body: Callable[..., Any],
        *args: Any,
    ) -> Any:
        held, streams, tape = stream
        arguments, words = entry.arguments(varying), streams.key()
        if self.signature.seeded:
            words = np.append(streams.rounds(), np.uint64(streams.offset))
        elif tape:
            words = np.append(words, np.uint64(tape.words.ctypes.data))
        slot = (body, entry.address, entry.kind.modes, pattern.keys)
        if slot not in self._loops:
            checked = _NO_KEYS if pattern.keys is None else numba.typeof(tuple(pattern))
            caller = types.Tuple([entry.kind, _WORDS, _WORDS, entry.argument_kinds, checked])
            self._loops[slot] = loops.build(body, (caller, *map(kind_of, args)))
        return self._loops[slot]((entry.address, held.handle, words, arguments, tuple(pattern)), *args)

    def _rows(self, calls: Calls, limits: Guard) -> Rows:
        named = {name: calls.named[name] for name in self.signature.names if name in calls.named}
        varying = [mapped(_writable, column) for column in (*calls.leading, *named.values())]
        lead, count = len(calls.leading), len(calls.indices)
        tape = self._tape(calls.points) if calls.points else None
        by_name = dict(zip(named, varying[lead:], strict=True))
        entry = self._entries.of(varying[:lead], by_name, "i", TAPED if tape else STREAM)
        if self.signature.seeded:
            calls.streams.integers(calls.index_array[-1:])  # refuses an index that has no seed of its own
        form, began = self._form(entry.returns), cpu_clock()
        rows = Rows(form.names if form else None, np.empty((form.width if form else 0, count)))
        with source(calls.streams) as held:
            run = partial(self._run, entry, (held, calls.streams, tape), varying)
            batch = _Batch(calls, rows, form, entry, varying, run, tape, self._router(entry, rows, limits))
            self._fill(batch, limits)
        if batch.form and batch.form.order is not None:
            rows.data = rows.data[batch.form.order]
        for name in calls.ignored if rows.names else ():
            rows.data[(rows.names or ()).index(name)] = 0.0
            rows.data[:, [failure.index - calls.start for failure in rows.failures if limits.skip]] = np.nan
        return self._with_time(rows, slice(None), (cpu_clock() - began) / count)

    def _router(self, entry: Entry, rows: Rows, limits: Guard) -> choice.Router | None:
        if self.signature.seeded:
            reason = "it takes a seed, and draws from generators of its own"
        elif limits.timeout or self.timed:
            reason = 'a timeout, or cost="cpu", is about the time of one call alone'
        elif "c" in entry.kind.modes:
            reason = "it may change a parameter"
        else:
            return choice.Router(choice.record_of(entry.compiled), rows.notes)
        paths.take(Path(False, reason))
        return None

    def _tape(self, points: Points) -> Tape:
        return Tape(points, self._needs.setdefault((points.scheme.name, points.rotated), Needs()))

    def _form(self, returns: Any) -> Form | None:
        if returns not in self._forms and (
            form := forms.of_type(returns, self.reader, self.outputs, self.signature.label)
        ):
            self._forms[returns] = form
        return self._forms.get(returns)

    def _fill(self, batch: _Batch, limits: Guard) -> None:
        """The compiled loop stops at each failure, and starts again after it if failures are skipped."""
        calls, rows = batch.calls, batch.rows
        at = np.zeros(1, dtype=np.int64)
        while at[0] < len(calls.indices):
            if guard.place.cancelled[0]:
                raise guard.Cancelled
            try:
                self._call_from(at, batch, limits)
                continue
            except InputError as error:
                rows.problem = str(error)
            except FAULTS as error:
                fault = error  # traced outside the handler, so that the two errors are not chained
            if not rows.problem:
                traced = len(rows.failures) < _MOST_TRACED
                rows.failures.append(self._failure(calls, int(at[0]), fault, traced))
            if rows.problem or not limits.skip:
                rows.data = rows.data[:, : at[0]]
                return
            rows.data[:, at[0]] = np.nan
            at[0] += 1

    def _call_from(self, at: Array, batch: _Batch, limits: Guard) -> None:
        """Make the calls from ``at[0]`` up to the next doomed one. After an error, ``at[0]`` is its place."""
        calls = batch.calls
        i, indices = int(at[0]), calls.indices
        doomed = [index - calls.start for index in limits.doomed if index - calls.start >= i]
        if (stop := min([len(indices), *doomed])) == i:
            raise Unusable(limits.doomed[calls.start + i])
        if batch.tape is None:
            self._call_up_to(stop, at, batch, limits)
            return
        stop = batch.tape.load(first := int(indices[i]), first + stop - i) - first + i
        try:
            self._call_up_to(stop, at, batch, limits)
        except FAULTS:
            if not batch.tape.was_short():
                raise
            at[0] = i
        if batch.tape.was_short():
            at[0] = i

    def _call_up_to(self, stop: int, at: Array, batch: _Batch, limits: Guard) -> None:
        if batch.form and self._call_many(stop, at, batch, batch.form.pattern, limits):
            at[0] = stop
            return
        self._inspect(
            batch, at, batch.run(forms.NO_PATTERN, loops.one, batch.calls.index_array[at[0]], int(at[0]))
        )

    def _call_many(self, stop: int, at: Array, batch: _Batch, pattern: Pattern, limits: Guard) -> bool:
        """False if the value of call ``at[0]`` did not fit the pattern."""
        i, calls, entry, out = int(at[0]), batch.calls, batch.entry, batch.rows.data

        def scalar(start: int, end: int) -> bool:
            at[0] = start
            return bool(batch.run(pattern, loops.many, calls.index_array, out, at, end))

        if batch.router:
            arguments = tuple(entry.argument_kinds), entry.kind.modes, entry.arguments(batch.varying)
            tape = batch.tape.words if batch.tape else None
            indices = calls.indices if isinstance(calls.indices, range) else calls.index_array
            request = Request(entry.compiled, *arguments, calls.streams.key(), indices, tape, out)
            return batch.router.make(request, scalar, i, stop)
        if limits.timeout:  # compile before the clock starts
            scalar(i, i)
        with guard.watched(at, limits.timeout):
            return scalar(i, stop)

    def _inspect(self, batch: _Batch, at: Array, value: Any) -> None:
        """Learn the form from a value that is the batch's first; or deal with one that did not fit."""
        rows, i = batch.rows, int(at[0])
        if value is None and rows.names and len(rows.names) == 1 and self.undefined.allows(rows.names[0]):
            rows.data[:, i], at[0] = np.nan, i + 1
            return
        form = forms.of_value(value, batch.entry.returns, self.reader, self.outputs)
        if batch.form and (i > len(rows.failures) or form.names == batch.form.names):
            raise outputs.changed(batch.form.names, form.names)
        batch.form = self._forms[batch.entry.returns] = form
        rows.names, rows.data = form.names, np.full((form.width, rows.data.shape[1]), np.nan)

    def _failure(self, calls: Calls, i: int, error: BaseException, traced: bool) -> Failure:
        """Compiled code keeps no traceback, so look for the same error in the Python original."""
        failure = guard.failure(calls.start + i, error)
        if isinstance(error, Unusable) or not traced or sys.gettrace():
            return failure
        lines = iter(range(_LINES_FOR_A_TRACEBACK))

        def count_lines(*event: Any) -> Any:
            if not global_compiler_lock.is_locked():  # Numba must not be stopped half way through a helper
                next(lines)
            return count_lines

        original = FunctionModel(self._dispatcher.py_func, *self._arguments[1:])
        sys.settrace(count_lines)
        try:
            found = original._rows(calls.only(i), Guard()).failures
        except StopIteration:
            found = []
        finally:
            sys.settrace(None)
        same = found and found[0].error.startswith(f"it raised {type(error).__name__}:")
        return Failure(failure.index, failure.error, found[0].traceback) if same else failure

    def _trial_normals(self, points: Points, index: int, timeout: float | None) -> Array:
        entry = self._entries.of([], {}, "i", TAPED)
        tape = Tape(points, Needs())  # with no tables, it misses every draw, and notes its kind
        with source(points.streams) as held, guard.watched(np.zeros(1), timeout), suppress(*FAULTS):
            self._run(entry, (held, points.streams, tape), [], forms.NO_PATTERN, loops.one, index, 0)
        return tape.missed(NORMAL)

    def once(
        self,
        streams: Streams,
        index: int,
        leading: tuple[Any, ...],
        timeout: float | None,
        family: Family | None = None,
        named: Named = NONE_NAMED,
    ) -> Any:
        assert family is None
        paths.take(_ONE_AT_A_TIME)
        copies = {name: np.array(named[name], order="C") for name in self.signature.names if name in named}
        entry, varying = self._entries.of(leading, copies, "="), (*leading, *copies.values())
        with source(streams) as held, guard.watched(np.zeros(1), timeout):
            return self._run(entry, (held, streams, None), varying, forms.NO_PATTERN, loops.one, index, 0)

    def loop(
        self, body: Callable[..., Any], streams: Streams, point: Array, limits: Guard, *args: Any
    ) -> Any:
        entry = self._entries.of([point], {}, "i")
        paths.take(_ONE_AT_A_TIME)
        if not forms.is_flat(entry.returns):
            raise InputError(f"{self.signature.label} must return a number, a tuple or a 1-D array.")
        with source(streams) as held, guard.watched(args[0], limits.timeout):
            return self._run(entry, (held, streams, None), [point], forms.NO_PATTERN, body, *args)


def _writable(column: Array) -> Array:
    """A row of a 2-D column goes to the model as a view, which it may change."""
    return np.array(column, order="C") if column.ndim > 1 else np.require(column, requirements=["C", "W"])
