"""This module runs a Numba model from a compiled loop, without the GIL.

``CompiledModel`` gives the same outputs and failures as ``FunctionModel`` does for a Python function. Python
takes over from the loop only when a call raises, when a returned value has a new shape, or when the tape (the
tables of a sampling scheme's draws) must be refilled. Where it pays, ``lanes`` makes 16 calls at a time in
SIMD registers. The ordinary loop, which makes one at a time, is called the scalar path.

Importing ``rng_methods`` and ``sums`` here registers their compiled routines.
"""

import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from distsim._types import UserFunction
from distsim.compiled import loops, return_values, rng_methods, sums  # noqa: F401
from distsim.compiled.inline_rng import STREAM, TAPED
from distsim.compiled.lanes.arguments import LaneRequest
from distsim.compiled.lanes.routing import LaneRouter
from distsim.compiled.loops import COPIED, PER_CALL, SHARED
from distsim.compiled.return_values import NO_PATTERN, ReturnLayout, ReturnPattern, layout_from_type
from distsim.compiled.specializations import Specialization, SpecializationCache, numba_type
from distsim.compiled.tape import Tape, TapeNeeds
from distsim.errors import Failure, InputError
from distsim.models import execution_paths, guard, outputs
from distsim.models.calls import ArgumentColumn, Calls, map_column
from distsim.models.execution_paths import ExecutionPath
from distsim.models.function_model import NO_NAMED_COLUMNS, FunctionModel, NamedColumns
from distsim.models.guard import Guard, cpu_clock
from distsim.models.model import CALL_EXCEPTIONS
from distsim.models.outputs import Rows, UnusableOutput
from distsim.models.shared_draws import DrawWatcher
from distsim.sampling import NORMAL
from distsim.sampling.rng.points import SchemePoints
from distsim.sampling.rng.sources import DrawSourceFactory
from distsim.sampling.streams import Streams, borrow_generator
from distsim.stats import Array

_Named = Mapping[str, ArgumentColumn]

_WORDS = types.uint64[::1]  # the Numba type of a generator's handle, and of the streams' key
_KEYLESS_PATTERN_TYPE = numba.typeof(tuple(NO_PATTERN))
# A traceback costs a run of the model in Python. These bound that time: only the first failures in a batch
# get one, and the search for it stops after so many lines of Python.
_MAX_TRACEBACKS = 3
_MAX_TRACED_LINES = 2_000_000
_ONE_AT_A_TIME = ExecutionPath(False, "this kind of run makes its calls one at a time")


class _LoopRunner(NamedTuple):
    """A specialization of the model, together with the streams and the arguments of some calls."""

    specialization: Specialization
    streams: Streams
    key: Array  # as `loops._first_argument` describes it
    arguments: tuple[object, ...]  # those after `rng` or the seed
    tape: Tape | None  # under a sampling scheme

    def run(self, body: UserFunction, *args: object, pattern: ReturnPattern = NO_PATTERN) -> object:
        """Return ``body(caller, *args)``, where ``caller`` is a ``loops.Caller``. Compile it if need be."""
        model = self.specialization
        if (body, pattern.keys) not in model.loops:
            pattern_type = _KEYLESS_PATTERN_TYPE if pattern.keys is None else numba.typeof(tuple(pattern))
            caller_types = [model.pointer_type, _WORDS, _WORDS, model.argument_types, pattern_type]
            compiled = loops.compile_body(body, (types.Tuple(caller_types), *map(numba_type, args)))
            model.loops[body, pattern.keys] = compiled.entry_point
        with borrow_generator(self.streams) as generator:
            caller = (model.address, generator.handle, self.key, self.arguments, tuple(pattern))
            return model.loops[body, pattern.keys](caller, *args)


@dataclass
class _CompiledBatch:
    """A batch of calls in progress."""

    calls: Calls
    limits: Guard
    rows: Rows  # receives the outputs and the failures
    layout: ReturnLayout | None  # kept here, since another thread may change the model's layout meanwhile
    runner: _LoopRunner
    router: LaneRouter | None  # if SIMD lanes may make some of the calls
    progress: Array  # its one element is the position of the present call, and the compiled loop updates it


class CompiledModel(FunctionModel):
    """A model that the user compiled with ``numba.njit``, bound to its parameters."""

    compiled = True

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._dispatcher: CPUDispatcher = self.function
        self._specializations = SpecializationCache(self.function, self.signature, self.values)
        self._layouts: dict[types.Type, ReturnLayout] = {}  # by the type returned
        self._tape_needs: dict[tuple[str, int], TapeNeeds] = {}  # by scheme and number of rotated draws
        if self.signature.takes_kwargs:
            raise InputError(f"Numba cannot compile **kwargs. Name each parameter of {self.signature.label}.")

    @property
    def supports_threads(self) -> bool:
        return not self._dispatcher.targetoptions.get("parallel")  # such a model has threads of its own

    def _runner(
        self, streams: Streams, leading: Sequence[object], named: _Named, mode: str, tape: Tape | None = None
    ) -> _LoopRunner:
        """Compile the model for these varying arguments, which ``SpecializationCache.get`` describes."""
        specialization = self._specializations.get(leading, named, mode, TAPED if tape else STREAM)
        key = streams.key()
        if self.signature.seeded:
            key = np.append(streams.round_keys(), np.uint64(streams.offset))
        elif tape:
            key = np.append(key, np.uint64(tape.header.ctypes.data))
        arguments = specialization.arguments([*leading, *named.values()])
        return _LoopRunner(specialization, streams, key, arguments, tape)

    def _call_batch(self, calls: Calls, limits: Guard) -> Rows:
        """Make a batch of calls, and return their outputs in the order of their names."""
        names = [name for name in self.signature.names if name in calls.named]
        leading = [map_column(_writable, column) for column in calls.leading]
        named = {name: map_column(_writable, calls.named[name]) for name in names}
        tape = self._new_tape(calls.points) if calls.points else None
        runner = self._runner(calls.streams, leading, named, PER_CALL, tape)
        if self.signature.seeded:  # this raises if the last index is too large to have a seed of its own
            calls.streams.integer_seeds(calls.index_array[-1:])
        layout = self._known_layout(runner.specialization.return_type)
        count = len(calls.indices)
        began = cpu_clock()
        output_names, width = (layout.names, layout.width) if layout else (None, 0)
        rows = Rows(output_names, np.empty((width, count)))
        router = self._lane_router(runner.specialization, rows, limits)
        batch = _CompiledBatch(calls, limits, rows, layout, runner, router, progress=np.zeros(1, np.int64))
        self._make_calls(batch)
        if batch.layout and batch.layout.order is not None:
            rows.data = rows.data[batch.layout.order]
        if rows.names and calls.ignored:
            rows.data[[j for j, name in enumerate(rows.names) if name in calls.ignored]] = 0.0
            if limits.skip:  # a failed call must keep NaN in every output
                rows.data[:, [failure.index - calls.start for failure in rows.failures]] = np.nan
        return self._add_cpu_output(rows, slice(None), (cpu_clock() - began) / count)

    def _lane_router(self, specialization: Specialization, rows: Rows, limits: Guard) -> LaneRouter | None:
        """Return a router that may send calls to SIMD lanes, or report why they cannot go there."""
        if self.signature.seeded:
            reason = "it takes a seed, and draws from generators of its own"
        elif limits.timeout or self.timed:
            reason = 'a timeout, or cost="cpu", is about the time of one call alone'
        elif COPIED in specialization.pointer_type.modes:
            reason = "it may change a parameter"
        else:
            return LaneRouter(specialization.compiled, rows.notes)
        execution_paths.record_path(ExecutionPath(False, reason))
        return None

    def _new_tape(self, points: SchemePoints) -> Tape:
        needs = self._tape_needs.setdefault((points.scheme.name, points.rotated_count), TapeNeeds())
        return Tape(points, needs)

    def _known_layout(self, return_type: types.Type) -> ReturnLayout | None:
        """Return the layout of the outputs, if the type or an earlier call shows it."""
        if return_type not in self._layouts:
            layout = layout_from_type(return_type, self.reader, self.outputs, self.signature.label)
            if layout:
                self._layouts[return_type] = layout
        return self._layouts.get(return_type)

    def _make_calls(self, batch: _CompiledBatch) -> None:
        """Run the compiled loop, which stops at each failure. If failures are skipped, restart it."""
        calls, rows, progress = batch.calls, batch.rows, batch.progress
        while progress[0] < len(calls.indices):
            if guard.thread_state.cancelled[0]:
                raise guard.Cancelled
            try:
                self._advance(batch)
                continue
            except InputError as error:
                rows.input_error = str(error)
            except CALL_EXCEPTIONS as error:
                fault = error  # it is traced outside the handler, so that the two errors are not chained
            if not rows.input_error:
                wants_traceback = len(rows.failures) < _MAX_TRACEBACKS
                rows.failures.append(self._failure(calls, int(progress[0]), fault, wants_traceback))
            if rows.input_error or not batch.limits.skip:
                rows.data = rows.data[:, : progress[0]]
                return
            rows.data[:, progress[0]] = np.nan
            progress[0] += 1

    def _advance(self, batch: _CompiledBatch) -> None:
        """Make calls until the tape's rows run out, or until a call that is known to crash its process."""
        calls, tape, crashes = batch.calls, batch.runner.tape, batch.limits.crashing_indices
        start = int(batch.progress[0])
        crash_positions = [index - calls.start for index in crashes if index - calls.start >= start]
        stop = min([len(calls.indices), *crash_positions])
        if stop == start:
            raise UnusableOutput(crashes[calls.start + start])
        if tape is None:
            self._call_up_to(stop, batch)
            return
        offset = int(calls.indices[start]) - start  # from a position in the batch to a replication's index
        stop = tape.load(start + offset, stop + offset) - offset
        # If the tape lacked some draws, neither the outputs nor an error count, and the calls are redone.
        try:
            self._call_up_to(stop, batch)
        except CALL_EXCEPTIONS:
            if not tape.grow_if_short():
                raise
            batch.progress[0] = start
        if tape.grow_if_short():
            batch.progress[0] = start

    def _call_up_to(self, stop: int, batch: _CompiledBatch) -> None:
        """Make the calls before ``stop``. At a value with no known layout, learn that and return early."""
        if batch.layout and self._call_many(stop, batch, batch.layout.pattern):
            batch.progress[0] = stop
            return
        i = int(batch.progress[0])
        value = batch.runner.run(loops.call_once, batch.calls.index_array[i], i)
        self._learn_layout(batch, value)

    def _call_many(self, stop: int, batch: _CompiledBatch, pattern: ReturnPattern) -> bool:
        """Make the calls before ``stop``. Return False if the present one's value did not fit the pattern."""
        calls, progress, runner = batch.calls, batch.progress, batch.runner
        start = int(progress[0])
        out = batch.rows.data

        def scalar_path(first: int, end: int) -> bool:
            progress[0] = first
            return bool(runner.run(loops.call_many, calls.index_array, out, progress, end, pattern=pattern))

        if batch.router:
            request = LaneRequest(
                argument_types=tuple(runner.specialization.argument_types),
                modes=runner.specialization.pointer_type.modes,
                arguments=runner.arguments,
                key=calls.streams.key(),
                indices=calls.indices if isinstance(calls.indices, range) else calls.index_array,
                tape_header=runner.tape.header if runner.tape else None,
                out=out,
            )
            return batch.router.make_calls(request, scalar_path, start, stop)
        if batch.limits.timeout:
            scalar_path(start, start)  # compiles the loop before the clock starts
        with guard.exit_if_stalled(progress, batch.limits.timeout):
            return scalar_path(start, stop)

    def _learn_layout(self, batch: _CompiledBatch, value: object) -> None:
        """Take the layout from the present call's value, unless the batch already has outputs in another.

        The value is the first that the batch has seen, or one that did not fit the pattern. None is stored as
        NaN if the model's only output may be undefined.
        """
        rows, return_type = batch.rows, batch.runner.specialization.return_type
        i = int(batch.progress[0])
        if value is None and rows.names and len(rows.names) == 1 and self.undefined.allows(rows.names[0]):
            rows.data[:, i] = np.nan
            batch.progress[0] = i + 1
            return
        layout = return_values.layout_from_value(value, return_type, self.reader, self.outputs)
        has_successes = i > len(rows.failures)
        if batch.layout and (has_successes or layout.names == batch.layout.names):
            raise outputs.outputs_changed_error(batch.layout.names, layout.names)
        batch.layout = self._layouts[return_type] = layout
        rows.names = layout.names
        rows.data = np.full((layout.width, rows.data.shape[1]), np.nan)

    def _failure(self, calls: Calls, i: int, error: BaseException, wants_traceback: bool) -> Failure:
        """Describe the failure of call i. Compiled code keeps no traceback, so repeat the call in Python."""
        failure = guard.record_failure(calls.start + i, error)
        if isinstance(error, UnusableOutput) or not wants_traceback or sys.gettrace():
            return failure
        lines_left = iter(range(_MAX_TRACED_LINES))

        def count_lines(*event: object) -> Any:
            if not global_compiler_lock.is_locked():  # Numba must not be stopped half way through a helper
                next(lines_left)  # raises StopIteration in the model when they run out
            return count_lines

        python_model = FunctionModel(self._dispatcher.py_func, *self._arguments[1:])
        sys.settrace(count_lines)
        try:
            python_failures = python_model._call_batch(calls.part(range(i, i + 1)), Guard()).failures
        except StopIteration:
            return failure
        finally:
            sys.settrace(None)
        if python_failures and python_failures[0].error.startswith(f"it raised {type(error).__name__}:"):
            return Failure(failure.index, failure.error, python_failures[0].traceback)
        return failure

    def _trial_normals(self, points: SchemePoints, index: int, timeout: float | None) -> Array:
        """Return the positions of the normal draws in one trial call."""
        tape = Tape(points, TapeNeeds())  # with no tables, it misses every draw, and records its kind
        runner = self._runner(points.streams, [], {}, PER_CALL, tape)
        with guard.exit_if_stalled(np.zeros(1), timeout), suppress(*CALL_EXCEPTIONS):
            runner.run(loops.call_once, index, 0)
        return tape.missed_positions(NORMAL)

    def call_once(
        self,
        streams: Streams,
        index: int,
        leading: tuple[object, ...],
        timeout: float | None,
        draw_source: DrawSourceFactory | None = None,
        named: NamedColumns = NO_NAMED_COLUMNS,
        watcher: DrawWatcher | None = None,
    ) -> Any:
        """Make one call on the stream with this index, and pass on what it returns or raises."""
        assert draw_source is None and watcher is None
        execution_paths.record_path(_ONE_AT_A_TIME)
        copies = {name: np.array(named[name], order="C") for name in self.signature.names if name in named}
        runner = self._runner(streams, leading, copies, SHARED)
        with guard.exit_if_stalled(np.zeros(1), timeout):
            return runner.run(loops.call_once, index, 0)

    def run_loop(self, body: UserFunction, streams: Streams, point: Array, limits: Guard, *args: Any) -> Any:
        """Compile and run ``body(caller, *args)``, whose ``call_in_loop`` gives the model ``point[i]``."""
        runner = self._runner(streams, [point], {}, PER_CALL)
        execution_paths.record_path(_ONE_AT_A_TIME)
        if not return_values.is_flat(runner.specialization.return_type):
            raise InputError(f"{self.signature.label} must return a number, a tuple or a 1-D array.")
        with guard.exit_if_stalled(args[0], limits.timeout):
            return runner.run(body, *args)


def _writable(column: Array) -> Array:
    """Return a contiguous, writable column. A 2-D one is copied, since the model may change its rows."""
    if column.ndim > 1:
        return np.array(column, order="C")
    return np.require(column, requirements=["C", "W"])
