"""Apply a time limit to the model's calls, and turn their exceptions into failures.

A *guard* is the set of rules around a call: its timeout, and whether a failure is skipped. This module also
holds the state by which a task is cancelled.
"""

import contextlib
import ctypes
import faulthandler
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import dropwhile
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, TypeVar

from distsim.errors import Failure
from distsim.models.outputs import UnusableOutput
from distsim.models.programs import wrapper_errors
from distsim.models.programs.started_programs import end_programs_of_call
from distsim.stats import Array

if TYPE_CHECKING:
    from distsim.models.execution_paths import ExecutionPath
    from distsim.models.recording import CallRecorder

T = TypeVar("T")

_PACKAGE_FOLDER = str(Path(__file__).parent.parent) + os.sep
# The time past its timeout after which a call's worker is ended. It is a judgement: a longer one gives the
# call more time to respond to the alarm, and a shorter one wastes less on a call that has hung.
_GRACE_SECONDS = 2.0
# The watchdog of compiled code checks this many times in each timeout, and at least this often. Both are
# judgements, which trade how late it acts against how often it wakes.
_CHECKS_PER_TIMEOUT = 4
_MAX_SECONDS_BETWEEN_CHECKS = 0.5
TIMED_OUT = "it ran past the timeout"  # how the description of such a failure begins
# The clock for a call's cost. Windows counts a thread's time in steps of 16 ms, so there it is wall time.
cpu_clock = time.perf_counter if sys.platform == "win32" else time.thread_time


@dataclass(frozen=True)
class Guard:
    """The rules for a task's calls: how long each may take, and what happens when one fails."""

    skip: bool = False  # whether the task goes on after a failed call
    timeout: float | None = None  # in seconds, for one call
    # The calls that are known to kill their process, each with the reason. They are recorded as failures
    # without being made.
    crashing_indices: Mapping[int, str] = field(default_factory=dict)
    # If this is set, it is the size of the whole run, and the task's first vectorized call is checked for
    # draws that its replications share.
    checked_run_size: float = 0.0


class Cancelled(BaseException):
    """The signal that the run no longer needs this task."""


class TimedOut(BaseException):
    """The signal that a call has run past its timeout.

    It is not an ``Exception``, so that a model's own ``except Exception`` lets it through.
    """


class _ThreadState(threading.local):
    """The state of the task that this thread is running."""

    # Another thread cancels the task by setting the one item. Each worker thread installs a list of its own.
    cancelled: list[bool] = [False]  # noqa: RUF012
    is_worker_process = False  # whether this is a worker process, which may be killed to end a call
    first_error: str | None = None  # the description of the model's first exception in the task
    path: "ExecutionPath | None" = None  # whether the task's compiled calls ran in SIMD lanes
    recorder: "CallRecorder | None" = None  # None unless the task's calls may be slow


thread_state = _ThreadState()


def with_notes(error: BaseException) -> str:
    """Return an error's message, followed by the report that the call of a program has added to it."""
    return "\n\n".join([str(error), *getattr(error, "__notes__", ())])


def record_failure(index: int, error: BaseException, seed: object = None) -> Failure:
    """Return the record of a failed call, with distsim's own frames removed from its traceback.

    The task's first exception is also noted in ``thread_state.first_error``. ``seed`` is what the call got.
    """
    if isinstance(error, UnusableOutput):
        return Failure(index, str(error), "\n".join(getattr(error, "__notes__", ())))
    report = traceback.TracebackException.from_exception(error)
    user_frames = [frame for frame in report.stack if not frame.filename.startswith(_PACKAGE_FOLDER)]
    # The frames of distsim's context managers come before the user's own.
    user_frames = list(dropwhile(lambda frame: frame.filename == contextlib.__file__, user_frames))
    report.stack = traceback.StackSummary.from_list(user_frames)
    description = str(error) if isinstance(error, TimedOut) else f"it raised {type(error).__name__}: {error}"
    thread_state.first_error = thread_state.first_error or description
    explanation = [f"{line}\n" for line in wrapper_errors.explanation(error, seed)]
    return Failure(index, description, "".join([*report.format(), *explanation]))


def can_interrupt() -> bool:
    """Return whether a signal can interrupt a call here. Python handles signals only in the main thread."""
    return threading.current_thread() is threading.main_thread()


def with_timeout(function: Callable[..., T], timeout: float | None) -> Callable[..., T]:
    """Wrap a function so that it raises ``TimedOut`` after ``timeout`` seconds, if that is not None.

    The programs that the call has started are killed first, while they can still be traced to it. On a
    worker, a call that does not respond, as inside C code, ends the process a little later.
    """
    if timeout is None:
        return function
    has_alarm_signal = hasattr(signal, "setitimer") and can_interrupt()
    call_with_timeout = _call_with_alarm_signal if has_alarm_signal else _call_with_timer_thread

    def call(*args: object, **kwargs: object) -> T:
        if thread_state.is_worker_process:
            faulthandler.dump_traceback_later(timeout + _GRACE_SECONDS, exit=True, file=2)
        try:
            return call_with_timeout(lambda: function(*args, **kwargs), timeout)
        finally:
            if thread_state.is_worker_process:
                faulthandler.cancel_dump_traceback_later()

    return call


def _timeout_error(timeout: float) -> TimedOut:
    """Return the exception for a call that has taken longer than this."""
    return TimedOut(f"{TIMED_OUT} of {timeout:g} s")


def _call_with_alarm_signal(call: Callable[[], T], timeout: float) -> T:
    """Make a call that SIGALRM interrupts at the timeout."""
    caller, began = id(sys._getframe()), time.monotonic()

    def on_alarm(signal_number: int, frame: FrameType | None) -> None:
        end_programs_of_call(frame, caller, began, thread_state.is_worker_process)
        raise _timeout_error(timeout)

    previous_handler = signal.signal(signal.SIGALRM, on_alarm)
    outer_delay, outer_interval = signal.setitimer(signal.ITIMER_REAL, timeout)
    outer_deadline = time.monotonic() + outer_delay
    try:
        value = call()
        seconds_left, _ = signal.getitimer(signal.ITIMER_REAL)
        if not seconds_left:  # the model caught the exception, so its value is from a call cut short
            raise _timeout_error(timeout)
        return value
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous_handler)
        if outer_delay:  # the user's own alarm goes on, and rings now if it is overdue
            signal.setitimer(signal.ITIMER_REAL, max(outer_deadline - time.monotonic(), 1e-6), outer_interval)


def _call_with_timer_thread(call: Callable[[], T], timeout: float) -> T:
    """Make a call in which a timer thread raises ``TimedOut`` at the timeout.

    This serves on Windows and outside the main thread, where there is no alarm signal. The exception cannot
    wake a call that is blocked, unless that is waiting for one of its programs.
    """
    thread_id = ctypes.c_ulong(threading.get_ident())
    caller, began, is_worker = id(sys._getframe()), time.monotonic(), thread_state.is_worker_process
    lock = threading.Lock()
    is_running = True
    has_expired = False

    def on_expiry() -> None:
        nonlocal has_expired
        with lock:
            if is_running:
                has_expired = True
                frame = sys._current_frames().get(thread_id.value)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread_id, ctypes.py_object(TimedOut))
                end_programs_of_call(frame, caller, began, is_worker)

    timer = threading.Timer(min(timeout, threading.TIMEOUT_MAX), on_expiry)
    timer.daemon = True
    try:
        try:
            timer.start()
            value = call()
        finally:
            with lock:
                is_running = False
            timer.cancel()  # an exception that is on its way arrives here at the latest
    except TimedOut as error:
        raise _timeout_error(timeout).with_traceback(error.__traceback__) from None
    if has_expired:
        raise _timeout_error(timeout)
    return value


@contextmanager
def exit_if_stalled(counter: Array, timeout: float | None) -> Iterator[None]:
    """End this worker process if ``counter[0]`` stays the same for longer than the timeout.

    This watchdog is the timeout of compiled code, which cannot be interrupted. It acts only on a worker.
    """
    if timeout is None or not thread_state.is_worker_process:
        yield
        return
    done = threading.Event()

    def watchdog() -> None:
        last_count, last_change = counter[0], time.monotonic()
        while not done.wait(min(timeout / _CHECKS_PER_TIMEOUT, _MAX_SECONDS_BETWEEN_CHECKS)):
            if counter[0] != last_count:
                last_count, last_change = counter[0], time.monotonic()
            elif time.monotonic() - last_change > timeout:
                os._exit(1)

    threading.Thread(target=watchdog, daemon=True).start()
    try:
        yield
    finally:
        done.set()
