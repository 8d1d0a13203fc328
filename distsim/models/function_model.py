"""Call a Python function that makes one replication in a call, from an ``rng`` or from an integer seed.

A model whose first parameter is named ``seed`` is called *seeded*, and gets an integer in place of ``rng``.

``evaluate`` makes a batch of independent calls. In a chain, such as a series or a recursion, each call
depends on the one before, so there is no batch. Chains use ``call_once``, or ``run_loop``, which a compiled
model runs without Python.
"""

from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from itertools import repeat
from time import perf_counter
from types import MappingProxyType
from typing import Any

import numpy as np

from distsim._types import UserFunction
from distsim.errors import InputError
from distsim.models import global_state, guard, outputs, recording
from distsim.models.calls import SLOW_CALL_SECONDS, ArgumentColumn, Calls, tuple_like
from distsim.models.guard import Guard
from distsim.models.model import CALL_EXCEPTIONS, Model
from distsim.models.outputs import ALL_DEFINED, Names, Rows, UndefinedOutputs, UnusableOutput
from distsim.models.params import ParameterCopier, Signature, deep_copy, is_mutable_default, signature_of
from distsim.models.programs import private_calls, workspace
from distsim.models.programs.shared_copies import CallFolderError
from distsim.models.reader import OutputReader
from distsim.models.shared_draws import DrawWatcher
from distsim.models.splitting import DEFAULT_OUTPUT_NAME
from distsim.models.values import NUMBER_TYPES
from distsim.sampling.rng import trials
from distsim.sampling.rng.generator import root_generator
from distsim.sampling.rng.plain_models import ReplicationSources, find_normal_draws
from distsim.sampling.rng.points import SchemePoints
from distsim.sampling.rng.sources import DrawRecorder, DrawSourceFactory
from distsim.sampling.schemes.base import SamplingScheme
from distsim.sampling.streams import Streams, borrow_generator
from distsim.stats import Array

# A model that gives this many distinct rows without a draw from `rng` gets a warning. The number is a
# judgement: fewer would warn sooner, but also about a model that differs only in its first few calls.
_DISTINCT_ROWS_FOR_WARNING = 8
# The trial calls that look for the normal draws. It is a judgement, which trades their time against the
# chance of seeing only calls with few such draws.
_TRIAL_CALLS = 4
# The streams whose states `run_loop` computes at a time. More would spread the fixed cost of doing so,
# but waste more in a short loop.
_STATES_PER_PAGE = 256
# A batch with a deadline reads the clock after each of its first calls, and then less often. Reading it after
# every call would add 6% to the shortest models.
_CLOSELY_TIMED_CALLS, _CALLS_PER_CLOCK_READING = 128, 32

NamedColumns = Mapping[str, Array]  # keyword arguments with an entry for each replication of one call
NO_NAMED_COLUMNS: NamedColumns = MappingProxyType({})


class FunctionModel(Model):
    """A Python function, bound to its parameters, that makes one replication in each call.

    ``leading`` names the positional arguments that distsim supplies, such as ("rng", "theta"). ``names``
    chooses or names the outputs. If ``timed``, each call's CPU time is added to them.
    """

    def __init__(
        self,
        function: UserFunction,
        params: Mapping[str, object],
        leading: tuple[str, ...],
        names: Sequence[str] | None = None,
        timed: bool = False,
        undefined: UndefinedOutputs = ALL_DEFINED,
    ) -> None:
        self._arguments = (function, params, leading, names, timed, undefined)
        self.function = function
        self.outputs = tuple(names) if names else None
        self.timed = timed
        self.undefined = undefined
        self.reader = OutputReader(self.outputs, undefined)
        self.signature = self._read_signature(leading)
        # A mutable default would leak between calls just as a parameter would, so it is copied too.
        defaults = self.signature.defaults.items()
        self.values = {name: value for name, value in defaults if is_mutable_default(value)} | dict(params)
        # A compiled model copies its parameters in compiled code.
        self.params = ParameterCopier({} if self.compiled else self.values, function)
        self._notes: set[str] = set()  # warnings for the result
        # Under a sampling scheme, the number of uniforms that `rng` and each of its children have needed.
        self._draw_counts: dict[int, int] = {}
        # The distinct rows seen while no call has drawn from `rng`. It is None if there is nothing to check.
        self._rows_without_draws: set[tuple[float, ...]] | None = None
        if leading == ("rng",) and not (self.compiled or self.signature.seeded or self.params.has_generators):
            self._rows_without_draws = set()

    def __reduce__(self) -> tuple[type["FunctionModel"], tuple[object, ...]]:
        return type(self), self._arguments

    def _read_signature(self, leading: tuple[str, ...]) -> Signature:
        return signature_of(self.function, leading)

    def _seeds(self, streams: Streams, indices: Array) -> Iterator[int]:
        """Yield the integer seed of each call, after seeding the global generators from it."""
        for seed in streams.integer_seeds(indices).tolist():
            global_state.seed_all(seed)
            yield seed

    def _guarded_function(self, timeout: float | None) -> UserFunction:
        """Return the function with its timeout, and with private folders if the run asks for those."""
        return private_calls.in_private_folders(guard.with_timeout(self.function, timeout))

    @property
    def is_deterministic(self) -> bool:
        return self._rows_without_draws is not None

    def make_calls(self, calls: Calls, limits: Guard) -> Rows:
        with self.collecting_warnings() as notes:
            rows = self._call_batch(calls, limits)
        rows = outputs.fail_non_finite(rows, calls.start, limits.skip, self.undefined)
        if calls.named:
            self._rows_without_draws = None  # calls with different arguments may differ without a draw
        if self._rows_without_draws is not None and rows.names and not notes and not self.timed:
            self._check_for_uncontrolled_variation(rows, self._rows_without_draws)
        rows.notes |= notes | self._notes | self.reader.notes
        rows.axes = self.reader.axes
        return rows

    def _check_for_uncontrolled_variation(self, rows: Rows, distinct_rows: set[tuple[float, ...]]) -> None:
        """Add to the distinct rows made without a draw from ``rng``, and warn once there are enough."""
        successes = rows.data.T[~np.isnan(rows.data[0])]
        distinct_rows.update(map(tuple, successes[:_DISTINCT_ROWS_FOR_WARNING].tolist()))
        if len(distinct_rows) >= _DISTINCT_ROWS_FOR_WARNING:
            self._rows_without_draws = None
            self._notes.add(
                "The model varies without drawing from `rng`, so the seed does not control it, and the run "
                "cannot be repeated. Draw from the `rng` argument, or name the first parameter `seed`."
            )

    @contextmanager
    def collecting_warnings(self) -> Iterator[set[str]]:
        """Yield a set that gains warnings about the calls in the block, as when they use a global generator.

        Calls of a seeded model reseed the global generators, so their states are restored afterwards.
        """
        notes = set(self._notes)
        if self.signature.seeded:
            with nullcontext() if self.compiled else global_state.preserved():
                yield notes
        else:
            states_before = global_state.read_states(self.compiled)
            yield notes
            if global_state.has_drawn_since(states_before, self.compiled):
                notes.add(global_state.WARNING)
        notes.update(self.params.notes())
        if space := workspace.current.get():
            notes |= space.notes

    def _call_batch(self, calls: Calls, limits: Guard) -> Rows:
        """Make the calls, and return their outputs before any check for NaN or infinity.

        The outputs end early at a failure that is not skipped, at an input error, or at ``calls.deadline``.
        The loop is kept in one piece and uses local names, since one more Python call in it would show in
        the time of a short model.
        """
        function = self._guarded_function(limits.timeout)
        params = self.params
        timed = self.timed
        clock = guard.cpu_clock
        cancelled = guard.thread_state.cancelled
        deadline = calls.deadline or 0.0
        next_clock_reading = 1 if deadline else -1
        compound_count = len(self.reader.compound_outputs)

        rows = Rows(None, np.empty((0, 0)))
        numbers = array("d")  # the outputs of the successful calls, one call after another
        successes: list[int] = []
        seconds: list[float] = []
        call_count = len(calls.indices)
        has_one_output = False  # once this is known, a returned float needs no reading
        for i, (rng_or_seed, leading, named_values) in enumerate(self._call_arguments(calls)):
            if cancelled[0]:
                raise guard.Cancelled
            if i == next_clock_reading:
                if perf_counter() > deadline + i * SLOW_CALL_SECONDS:
                    call_count = i
                    break
                next_clock_reading += _CALLS_PER_CLOCK_READING if i >= _CLOSELY_TIMED_CALLS else 1
            keywords = params.constant
            if params.mutable:
                keywords = params.values_for_call(calls.streams, calls.indices[i])
            if named_values:
                keywords = keywords | dict(zip(calls.named, named_values, strict=True))
            has_returned = False
            start_time = clock() if timed else 0.0
            try:
                if limits.crashing_indices and calls.start + i in limits.crashing_indices:
                    raise UnusableOutput(limits.crashing_indices[calls.start + i])
                value = function(rng_or_seed, *leading, **keywords)
                elapsed = clock() - start_time if timed else 0.0
                has_returned = True
                if has_one_output and type(value) is float:
                    numbers.append(value)
                else:
                    self._append_outputs(numbers, rows, value, calls.ignored)
                    expected_names = self.outputs or (DEFAULT_OUTPUT_NAME,)
                    has_one_output = rows.names == expected_names and len(expected_names) == 1
            except CALL_EXCEPTIONS as error:
                if has_returned and isinstance(error, InputError):  # the returned value cannot be read
                    if len(self.reader.compound_outputs) > compound_count and self.undefined.names:
                        # An output that was None has turned out to be a curve, so read those calls again.
                        return self._call_batch(calls, limits)
                    rows.input_error = str(error)
                elif isinstance(error, CallFolderError):
                    rows.input_error = str(error)
                elif params.should_retry_on_copies(error):
                    # The failed call alone shows whether sharing caused the error. Then the batch restarts.
                    self._call_batch(calls.part(range(i, i + 1)), limits)
                    return self._call_batch(calls, limits)
                else:
                    rows.failures.append(guard.record_failure(calls.start + i, error, rng_or_seed))
                    if limits.skip:
                        continue
                call_count = i
                break
            successes.append(i)
            if timed:
                seconds.append(elapsed)
        rows.data = _to_table(numbers, successes, len(rows.names or ()), call_count)
        return self._add_cpu_output(rows, successes, seconds)

    def _call_arguments(self, calls: Calls) -> Iterator[tuple[object, Sequence[object], Sequence[object]]]:
        """Yield each call's ``rng`` or seed, its other positional arguments, and its keywords' values."""
        is_seeded = self.signature.seeded
        rngs_or_seeds = self._seeds(calls.streams, calls.index_array) if is_seeded else self._rngs(calls)
        leading = zip(*map(_column_values, calls.leading), strict=True) if calls.leading else repeat(())
        named = zip(*map(_column_values, calls.named.values()), strict=True) if calls.named else repeat(())
        return zip(rngs_or_seeds, leading, named, strict=False)

    def _rngs(self, calls: Calls) -> Iterator[object]:
        """Yield the ``rng`` of each call, and note whether the call drew from it.

        One generator serves all the calls: each stream's state is written into its memory.
        """
        indices, points = calls.index_array, calls.points
        with borrow_generator(calls.streams) as generator:
            memory, spawner, rng = generator.state_memory, generator.seed_sequence, generator.rng
            sources = None
            if points:
                sources = ReplicationSources(points, rng, int(indices[-1]) + 1, self._draw_counts)
            for index, state in zip(indices.tolist(), calls.streams.state_bytes(indices), strict=True):
                memory[:] = state
                spawner.index = index  # so that rng.spawn gives each replication its own children
                spawner.spawned = 0
                yield sources.rng_for(index) if sources else rng
                if self._rows_without_draws is not None:
                    has_drawn = spawner.spawned or memory != state or (sources and sources.root.drawn)
                    if has_drawn:
                        self._rows_without_draws = None

    def _append_outputs(self, numbers: "array[float]", rows: Rows, value: object, ignored: Names) -> None:
        """Append one call's outputs to ``numbers``. The first successful call sets ``rows.names``."""
        plain_numbers = None if ignored else _plain_numbers(value, rows.names, self.outputs)
        if plain_numbers:
            try:
                numbers.fromlist(plain_numbers)
                return
            except OverflowError:  # the reader says which integer is too large
                pass
        names, row = self.reader.read_call(value, ignored)
        # The reader caches its tuples of names, and on a long curve `is` is much quicker than `==`.
        if rows.names is None or names is rows.names or names == rows.names:
            rows.names = names
        else:
            row = np.array(outputs.reorder_outputs(rows.names, names, row))
        numbers.frombytes(row.tobytes())

    def normal_draw_positions(self, scheme: SamplingScheme, timeout: float | None) -> Array:
        points = trials.trial_points(scheme)
        return max((self._trial_normals(points, index, timeout) for index in range(_TRIAL_CALLS)), key=len)

    def _trial_normals(self, points: SchemePoints, index: int, timeout: float | None) -> Array:
        """Return the positions of the normal draws in one trial call, which uses pseudo-random numbers."""
        recorder = DrawRecorder(points.coordinate_slice(0).length)
        with suppress(*CALL_EXCEPTIONS):
            self.call_once(points.streams, index, (), timeout, recorder)
        return find_normal_draws(recorder.requests[0], points.coordinate_slice(0))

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
        """Make one call on stream ``index``, and pass on what it returns or raises.

        ``leading`` has the positional arguments after ``rng``. If a ``draw_source`` is given, it supplies the
        draws of ``rng`` and of the generators spawned from it, as under a sampling scheme. A ``watcher``
        sees each of those draws.
        """
        if guard.thread_state.cancelled[0]:
            raise guard.Cancelled
        params = self.params
        with borrow_generator(streams) as generator:
            if self.signature.seeded:
                rng_or_seed: object = next(self._seeds(streams, np.array([index])))
            else:
                generator.state_memory[:] = streams.state(int(index))
                generator.seed_sequence.index = index
                generator.seed_sequence.spawned = 0
                rng = generator.rng
                if draw_source is not None:
                    rng = root_generator(draw_source, rng)
                rng_or_seed = watcher.wrap(rng) if watcher else rng
            # While parameters are shared, the call may have to be made again with the same arguments.
            arguments = deep_copy(leading) if params.is_sharing else leading
            try:
                keywords = params.values_for_call(streams, index) if params.mutable else params.constant
                if named:
                    keywords = keywords | {name: column.copy() for name, column in named.items()}
                return self._guarded_function(timeout)(rng_or_seed, *arguments, **keywords)
            except Exception as error:
                if not params.should_retry_on_copies(error):
                    raise
        return self.call_once(streams, index, leading, timeout, draw_source, named, watcher)

    def run_loop(self, body: UserFunction, streams: Streams, point: Array, limits: Guard, *args: Any) -> Any:
        """Return ``body(caller, *args)``, where the body calls the model through ``calls.call_in_loop``.

        Each ``call_in_loop(caller, index, i, out)`` runs ``model(rng, point[i])``, and the body may change
        ``point`` between calls. ``args[0]`` is an array whose first entry the body advances. For a compiled
        model, ``guard.exit_if_stalled`` watches that entry to apply the timeout.
        """
        function = self._guarded_function(limits.timeout)
        cancelled = guard.thread_state.cancelled
        states_by_page: dict[int, list[bytes]] = {}  # only the latest page is kept

        def caller(index: int, i: int, out: Array) -> bool:
            if cancelled[0]:
                raise guard.Cancelled
            if self.signature.seeded:
                rng_or_seed: object = next(self._seeds(streams, np.array([index])))
            else:
                page, offset = divmod(index, _STATES_PER_PAGE)
                if page not in states_by_page:
                    page_indices = page * _STATES_PER_PAGE + np.arange(_STATES_PER_PAGE)
                    states_by_page.clear()
                    states_by_page[page] = streams.state_bytes(page_indices)
                generator.state_memory[:] = states_by_page[page][offset]
                generator.seed_sequence.index = index
                generator.seed_sequence.spawned = 0
                rng_or_seed = generator.rng
            argument = point[i].copy() if point.ndim > 1 else point[i].item()
            try:
                value = function(rng_or_seed, argument, **self.params.values_for_call(streams, index))
            except Exception as error:
                if not self.params.should_retry_on_copies(error):
                    raise
                return caller(index, i, out)
            if value is None:
                raise UnusableOutput("it returned None")
            count = 1
            if not isinstance(value, float):
                numbers = list(value.values()) if isinstance(value, dict) else value
                value = np.ravel(np.asarray(numbers, float))
                count = len(value)
            if count != len(out):
                return False
            out[:, i] = value
            return True

        no_float_warnings = np.errstate(over="ignore", invalid="ignore", divide="ignore")
        with borrow_generator(streams) as generator, no_float_warnings:
            return body(recording.recorded_loop_caller(caller, streams, point), *args)


def _plain_numbers(value: Any, names: Names | None, chosen_names: Names | None) -> list[float] | None:
    """Return a value's numbers in the order of ``names``, if it has one of the commonest forms, or None.

    This bypasses the reader, which would take longer than a short model does. ``names`` are those of the
    earlier calls, and ``chosen_names`` are those that the user gave as ``outputs=``.
    """
    if not names:
        return None
    cls = type(value)
    if cls is dict and names == chosen_names:
        numbers = list(map(value.get, names))
    elif cls is dict and tuple(value) == names:
        numbers = list(value.values())
    elif (cls is tuple or cls is list) and names == chosen_names and len(value) == len(names):
        numbers = list(value)
    elif cls in NUMBER_TYPES and names == (chosen_names or (DEFAULT_OUTPUT_NAME,)) and len(names) == 1:
        numbers = [value]
    elif cls is np.ndarray and names == chosen_names and value.shape == (len(names),):
        numbers = value.tolist()
    elif getattr(cls, "_fields", None) == names:  # a named tuple
        numbers = list(value)
    else:
        return None
    return numbers if NUMBER_TYPES.issuperset(map(type, numbers)) else None


def _to_table(numbers: "array[float]", successes: list[int], width: int, call_count: int) -> Array:
    """Arrange the outputs of the successful calls in an array (width, calls), with NaN for the others."""
    table = np.frombuffer(numbers).reshape(len(successes), width).T
    if len(successes) == call_count:
        return table.copy()
    data = np.full((width, call_count), np.nan)
    data[:, successes] = table
    return data


def _column_values(column: ArgumentColumn) -> list[object]:
    """Return an argument's value for each call: a Python number, a row of a copied array, or a tuple."""
    if isinstance(column, tuple):
        return [tuple_like(column, items) for items in zip(*map(_column_values, column), strict=True)]
    return list(column.copy()) if column.ndim > 1 else list(column.tolist())
