"""Record the slow calls that a task makes, and answer from the records of those that were made before.

A task may need many calls, and a worker can reply only once for each task. So a task that has finished a slow
call and needs another one *pauses*: it returns the records of its calls in place of a result. The driver
stores them, and submits the task again with them. The sampler then starts from the top, and is answered from
the records until it reaches a new call. No sampler needs to know of this, provided that the calls that it
asks for depend only on its work and on the outputs of its earlier calls.

A paused task also lists the calls that it lacks, so that the driver can have several workers make them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, NamedTuple, NoReturn, TypeVar

import numpy as np

from distsim.models import call_records, outputs
from distsim.models.call_records import CallKey, CallRecord
from distsim.models.calls import SLOW_CALL_SECONDS, Calls
from distsim.models.guard import Guard, thread_state
from distsim.models.outputs import Rows
from distsim.models.splitting import DEFAULT_OUTPUT_NAME
from distsim.sampling.streams import Streams
from distsim.stats import Array

if TYPE_CHECKING:
    from distsim.models.model import Model

T = TypeVar("T")
LoopCaller = Callable[[int, int, Array], bool]  # see calls.call_in_loop

NO_CALL: CallKey = b""  # no call has this key
# A call counts as quicker by the time that storing its outputs would take at this many bytes a second. The
# rate is low, so that a fast vectorized model does not fill the disk with its blocks.
_BYTES_PER_SECOND = 1e6
# An attempt that pauses records its quick calls too, up to this many rows. Making more again is cheaper.
_MAX_HELD_ROWS = 1024


class CallPlan(NamedTuple):
    """The driver's instructions on the calls that one attempt at a task may make."""

    known: Mapping[CallKey, CallRecord]  # the calls that have been made already
    # The attempt pauses once its recorded calls have taken this much longer than its other calls, which the
    # next attempt may repeat. With None, it makes one call at most, and records it however quick it is.
    seconds: float | None = None
    only: CallKey | None = None  # if set, the attempt makes no other call than this, and pauses after it
    position: int = 0  # of that call, among those of its batch


@dataclass
class CallReport:
    """The account of the calls of one attempt at a task."""

    records: dict[CallKey, CallRecord] = field(default_factory=dict)  # of the new calls that are worth it
    reused: set[CallKey] = field(default_factory=set)  # the known calls that the sampler asked for
    partly_used: set[CallKey] = field(default_factory=set)  # vectorized calls with rows past the task's end
    has_every_call: bool = True  # False if the next attempt would have to make many quick calls again
    count: int = 0  # of the new calls, whether recorded or not
    seconds: float = 0.0  # their time, less what storing their outputs would take
    # If the attempt has paused, this has the calls that its batch lacks, each with its position there.
    missing: dict[CallKey, int] | None = None


class Paused(BaseException):
    """The signal that an attempt at a task has made all the calls that its plan allows."""


class CallRecorder:
    """The recorder of one attempt at a task. While that runs, ``thread_state.recorder`` refers to it."""

    def __init__(self, plan: CallPlan) -> None:
        self._plan = plan
        self._seconds_left = plan.seconds or 0.0  # before the attempt should pause
        self._held: list[Callable[[], None]] = []  # each records some quick calls, if the attempt pauses
        self._quick_rows = 0
        self.report = CallReport()

    @property
    def uses_records(self) -> bool:
        """Return whether the attempt has to look for each call among the records, or to record each."""
        return bool(self._plan.known or self.report.records) or self._plan.seconds is None

    def evaluate(self, model: "Model", calls: Calls, limits: Guard) -> Rows:
        """Return what ``Model.make_calls`` would, making only the calls that are not known."""
        if (whole := model.in_whole_calls(calls)) is not calls:
            return self._evaluate_part(model, calls, whole, limits)
        if self.uses_records:
            return self._evaluate_with_records(model, calls, limits)
        rows = self._make_calls(model, calls, limits)
        if _is_cut_short(rows, calls.start, len(calls.indices)):
            self._pause(call_records.keys_of_calls(calls, model.call_spans(calls), model.scenario))
        return rows

    def _evaluate_part(self, model: "Model", part: Calls, whole: Calls, limits: Guard) -> Rows:
        """Return some of the rows of vectorized calls, which are recorded whole for a longer run."""
        rows = self.evaluate(model, whole, limits)
        skipped_count, count = part.start - whole.start, len(part.indices)
        if rows.data.shape[1] < skipped_count:  # the failure must be charged to one of the part's own rows
            return model.make_calls(part, limits)
        if whole.indices[-1] > part.indices[-1]:
            last_call = model.call_spans(whole)[-1:]
            self.report.partly_used.update(call_records.keys_of_calls(whole, last_call, model.scenario))
        rows.data = rows.data[:, skipped_count : skipped_count + count]
        rows.failures = [failure for failure in rows.failures if 0 <= failure.index - part.start < count]
        rows.input_error = rows.input_error if rows.data.shape[1] < count else None
        return rows

    def _evaluate_with_records(self, model: "Model", calls: Calls, limits: Guard) -> Rows:
        """Join the records of a batch's known calls with the outputs of the others, which are made now."""
        spans = model.call_spans(calls)
        wanted = spans[self._plan.position : self._plan.position + 1]
        if self._plan.only and call_records.keys_of_calls(calls, wanted, model.scenario) == [self._plan.only]:
            self._make_calls(model, calls.part(wanted[0]), limits)
            self._pause([])
        keys = call_records.keys_of_calls(calls, spans, model.scenario)

        def pieces() -> Iterator[tuple[Rows, int]]:
            position = 0
            while position < len(keys):
                if record := self._recall(keys[position]):
                    span = spans[position]
                    yield call_records.rows_of_record(record, calls.start + span.start), len(span)
                    position += 1
                    continue
                if self._must_pause():
                    self._pause(keys, first=position)
                end = self._end_of_new_calls(keys, position)
                span = range(spans[position].start, spans[end - 1].stop)
                rows = self._make_calls(model, calls.part(span), limits)
                if _is_cut_short(rows, calls.start + span.start, len(span)):
                    self._pause(keys, first=position)
                yield rows, len(span)
                position = end

        return outputs.join_batches(pieces(), calls.names)

    def _end_of_new_calls(self, keys: Sequence[CallKey], first: int) -> int:
        """Return the end of the calls from ``first`` on that are to be made as one batch."""
        if self._plan.seconds is None:
            return first + 1
        return next((k for k in range(first + 1, len(keys)) if self._is_known(keys[k])), len(keys))

    def _make_calls(self, model: "Model", calls: Calls, limits: Guard) -> Rows:
        """Make a batch of calls, and record them if they are slow or the deadline has cut them short."""
        if self._plan.seconds is not None:
            calls = replace(calls, deadline=perf_counter() + max(self._seconds_left, 0.0))
        rows, seconds = _timed(partial(model.make_calls, calls, limits))
        count = len(model.call_spans(calls)) if model.vectorized else max(rows.data.shape[1], 1)
        are_slow = self._count_calls(count, seconds, rows.data.nbytes)
        if are_slow or _is_cut_short(rows, calls.start, len(calls.indices)):
            self._record_batch(model, calls, rows, seconds / count)
        elif self._can_hold(len(calls.indices)):
            unchanged = replace(
                rows, data=rows.data.copy(), failures=list(rows.failures), notes=set(rows.notes)
            )
            self._held.append(partial(self._record_batch, model, calls, unchanged, seconds / count))
        return rows

    def _record_batch(self, model: "Model", calls: Calls, rows: Rows, seconds_each: float) -> None:
        """Add to the report a record of each call that was made for these rows."""
        rows.traits = rows.traits or model.output_traits(rows)
        spans = model.call_spans(calls)
        keys = call_records.keys_of_calls(calls, spans, model.scenario)
        for key, span in zip(keys, call_records.spans_reached(rows, spans, calls.start), strict=False):
            record = call_records.record_of_rows(rows, span, calls.start)
            self.report.records[key] = record._replace(seconds=seconds_each)

    def _can_hold(self, row_count: int) -> bool:
        """Count the rows of some quick calls, and return whether they are few enough to hold for a pause."""
        self._quick_rows += row_count
        self.report.has_every_call = self._quick_rows <= _MAX_HELD_ROWS
        return self.report.has_every_call

    def call(
        self,
        key: CallKey,
        compute: Callable[[], T],
        to_record: Callable[[T], CallRecord | None],
        from_record: Callable[[CallRecord], T],
    ) -> T:
        """Treat ``compute()`` as the one call with this key. ``to_record`` may give None for no record."""
        if record := self._recall(key):
            return from_record(record)
        if self._must_pause():
            self._pause([key])
        value, seconds = _timed(compute)
        record = to_record(value) if self._is_worth_recording(1, seconds) else None
        if self._count_calls(1, seconds, record.array_bytes() if record else 0):
            self._record_call(key, record, seconds)
        elif self._can_hold(1):
            self._held.append(lambda: self._record_call(key, to_record(value), seconds))
        return value

    def _record_call(self, key: CallKey, record: CallRecord | None, seconds: float) -> None:
        if record:
            self.report.records[key] = record._replace(seconds=seconds)

    def time_calls(self, count: int, compute: Callable[[], T]) -> T:
        """Return ``compute()``, and count it as this many calls, which are not recorded."""
        value, seconds = _timed(compute)
        self._count_calls(count, seconds, 0)
        return value

    def _count_calls(self, count: int, seconds: float, output_bytes: int) -> bool:
        """Add new calls to the report, and return whether they are worth recording."""
        seconds = max(seconds - output_bytes / _BYTES_PER_SECOND, 0.0)
        self.report.count += count
        self.report.seconds += seconds
        is_worth_recording = self._is_worth_recording(count, seconds)
        self._seconds_left += -seconds if is_worth_recording else seconds
        return is_worth_recording

    def _is_worth_recording(self, count: int, seconds: float) -> bool:
        return self._plan.seconds is None or seconds >= count * SLOW_CALL_SECONDS

    def _is_known(self, key: CallKey) -> bool:
        return key in self._plan.known or key in self.report.records

    def _recall(self, key: CallKey) -> CallRecord | None:
        """Return the record of a call that an earlier attempt or this one has made, if there is one."""
        if key in self._plan.known:
            self.report.reused.add(key)
            return self._plan.known[key]
        return self.report.records.get(key)

    def _must_pause(self) -> bool:
        """Return whether the plan allows no further call. A pause with nothing to store gains nothing."""
        if self._plan.only is not None:
            return True
        return bool(self.report.records) and (self._plan.seconds is None or self._seconds_left < 0)

    def _pause(self, keys: Sequence[CallKey], first: int = 0) -> NoReturn:
        """End the attempt, and report those of a batch's calls from ``first`` on that are not known."""
        for record_quick_calls in self._held:
            record_quick_calls()
        self.report.missing = {key: k for k, key in enumerate(keys) if k >= first and not self._is_known(key)}
        raise Paused


def _is_cut_short(rows: Rows, start: int, wanted_count: int) -> bool:
    """Return whether a deadline, rather than a failure, has left a batch with too few rows."""
    return rows.data.shape[1] < wanted_count and not outputs.has_ended_badly(rows, start)


@contextmanager
def using(recorder: CallRecorder | None) -> Iterator[None]:
    """Make this the recorder of the calls in the block."""
    previous, thread_state.recorder = thread_state.recorder, recorder
    try:
        yield
    finally:
        thread_state.recorder = previous


def _timed(compute: Callable[[], T]) -> tuple[T, float]:
    """Return ``compute()`` and its duration. Calls within it are not recorded, since it counts as a whole."""
    began = perf_counter()
    with using(None):
        value = compute()
    return value, perf_counter() - began


def as_one_call(key: CallKey, start: int, compute: Callable[[], Rows]) -> Rows:
    """Return ``compute()``, which is recorded as a single call. Its first row has the index ``start``."""
    if not thread_state.recorder:
        return compute()

    def to_record(rows: Rows) -> CallRecord:
        # The span has room for a failure just past the data.
        return call_records.record_of_rows(rows, range(rows.data.shape[1] + 1), start)

    return thread_state.recorder.call(
        key, compute, to_record, lambda record: call_records.rows_of_record(record, start)
    )


def recorded_loop_caller(caller: LoopCaller, streams: Streams, point: Array) -> LoopCaller:
    """Return a caller for ``FunctionModel.run_loop`` that does what this one does, and records each call."""
    recorder = thread_state.recorder
    if not recorder:
        return caller

    def to_record(values: Array | None) -> CallRecord | None:
        if values is None or not np.isfinite(values).all():  # either ends the run
            return None
        names = tuple(f"{DEFAULT_OUTPUT_NAME}[{k}]" for k in range(len(values)))
        return CallRecord(names if len(names) > 1 else (DEFAULT_OUTPUT_NAME,), values[:, None], {})

    def recorded_caller(index: int, i: int, out: Array) -> bool:
        def call() -> Array | None:
            return out[:, i].copy() if caller(index, i, out) else None

        key = call_records.key_of(tuple(streams), int(index), point[i].tobytes())
        values = recorder.call(key, call, to_record, lambda record: record.data[:, 0])
        if values is not None:
            out[:, i] = values
        return values is not None

    return recorded_caller
