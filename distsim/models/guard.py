"""What surrounds a call of the model: its time limit, its cancellation and its traceback."""

import faulthandler
import os
import signal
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
    return hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()


def limited(function: Callable[..., Any], timeout: float | None) -> Callable[..., Any]:
    """``function`` under an alarm. On a worker, a call that ignores the alarm ends the process."""
    if timeout is None or not can_interrupt():
        return function

    def ring(*signalled: Any) -> None:
        raise TimedOut(f"{TIMED_OUT} of {timeout:g} s")

    def call(*args: Any, **kwargs: Any) -> Any:
        previous = signal.signal(signal.SIGALRM, ring)
        if place.expendable:
            faulthandler.dump_traceback_later(timeout + GRACE_SECONDS, exit=True, file=2)
        signal.setitimer(signal.ITIMER_REAL, timeout)
        try:
            value = function(*args, **kwargs)
            if not signal.getitimer(signal.ITIMER_REAL)[0]:
                ring()  # the model swallowed the alarm, so its value is of a call cut short
            return value
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, previous)
            if place.expendable:
                faulthandler.cancel_dump_traceback_later()

    return call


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
