"""What surrounds a call of the model: its time limit, its cancellation and its traceback."""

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
from pathlib import Path
from typing import Any

from distsim.errors import Failure
from distsim.models.outputs import Unusable
from distsim.stats import Array

_PACKAGE = str(Path(__file__).parent.parent) + os.sep
GRACE_SECONDS = 2.0
TIMED_OUT = "it ran past the timeout"
# What a call costs in seconds. Windows counts a thread's time in steps of 16 ms, so there it is the clock's.
cpu_clock = time.perf_counter if sys.platform == "win32" else time.thread_time


@dataclass(frozen=True)
class Guard:
    skip: bool = False
    timeout: float | None = None
    # Calls that are known to kill their process, and are recorded as failures without being made.
    doomed: Mapping[int, str] = field(default_factory=dict)


class Cancelled(BaseException):
    """The run no longer needs this task."""


class TimedOut(BaseException):
    """Not an Exception, so that a model's own `except Exception` lets it through."""


class _Place(threading.local):
    cancelled: list[bool] = [False]  # noqa: RUF012  (a worker thread sets its own)
    expendable = False  # a worker process, which may be killed to end a call
    raised: str | None = None  # the first exception of the model in the present task
    path: Any = None  # the `paths.Path` of its compiled calls


place = _Place()


def failure(index: int, error: BaseException) -> Failure:
    if isinstance(error, Unusable):
        return Failure(index, str(error))
    report = traceback.TracebackException.from_exception(error)
    own = [frame for frame in report.stack if not frame.filename.startswith(_PACKAGE)]
    report.stack = traceback.StackSummary.from_list(own)
    what = str(error) if isinstance(error, TimedOut) else f"it raised {type(error).__name__}: {error}"
    place.raised = place.raised or what
    return Failure(index, what, "".join(report.format()))


def can_interrupt() -> bool:
    return threading.current_thread() is threading.main_thread()


def limited(function: Callable[..., Any], timeout: float | None) -> Callable[..., Any]:
    """``function`` under an alarm. On a worker, a call that ignores the alarm ends the process."""
    if timeout is None:
        return function
    alarmed = _under_signal if hasattr(signal, "setitimer") and can_interrupt() else _under_timer

    def call(*args: Any, **kwargs: Any) -> Any:
        if place.expendable:
            faulthandler.dump_traceback_later(timeout + GRACE_SECONDS, exit=True, file=2)
        try:
            return alarmed(lambda: function(*args, **kwargs), timeout)
        finally:
            if place.expendable:
                faulthandler.cancel_dump_traceback_later()

    return call


def _timed_out(timeout: float) -> TimedOut:
    return TimedOut(f"{TIMED_OUT} of {timeout:g} s")


def _under_signal(call: Callable[[], Any], timeout: float) -> Any:
    def ring(*signalled: Any) -> None:
        raise _timed_out(timeout)

    previous = signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, timeout)
    try:
        value = call()
        if not signal.getitimer(signal.ITIMER_REAL)[0]:
            ring()  # the model swallowed the alarm, so its value is of a call cut short
        return value
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def _under_timer(call: Callable[[], Any], timeout: float) -> Any:
    """Windows has no alarm signal. Another thread can raise in this one, but cannot wake it."""
    caller, lock = ctypes.c_ulong(threading.get_ident()), threading.Lock()
    is_running, has_rung = True, False

    def ring() -> None:
        nonlocal has_rung
        with lock:
            if has_rung := is_running:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(caller, ctypes.py_object(TimedOut))

    timer = threading.Timer(min(timeout, threading.TIMEOUT_MAX), ring)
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
        raise _timed_out(timeout).with_traceback(error.__traceback__) from None
    if has_rung:
        raise _timed_out(timeout)
    return value


@contextmanager
def watched(counter: Array, timeout: float | None) -> Iterator[None]:
    """Compiled code cannot be interrupted: end the worker if ``counter[0]`` stands still too long."""
    if timeout is None or not place.expendable:
        yield
        return
    done = threading.Event()

    def watch() -> None:
        seen, since = counter[0], time.monotonic()
        while not done.wait(min(timeout / 4, 0.5)):
            if counter[0] != seen:
                seen, since = counter[0], time.monotonic()
            elif time.monotonic() - since > timeout:
                os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()
