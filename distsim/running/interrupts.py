"""This module turns Ctrl-C and SIGTERM into an orderly end of a run.

A signal may reach the model as well as distsim, and a program that it kills may leave half an answer. So the
driver discards whatever it collects after a signal. For the same reason, an *inner run*, which a model has
started, never returns its partial result to that model. It stores its work, and passes the signal on.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Self

from distsim.engine.driver import Driver
from distsim.models.guard import Cancelled, thread_state

_SignalHandler = Callable[[int, FrameType | None], object] | int | None

# The threads that run a model copy their context, so an inner run finds the outer run's handler here.
_enclosing_handler: ContextVar["InterruptHandler | None"] = ContextVar("enclosing handler", default=None)


class InterruptHandler:
    """A context in which Ctrl-C or SIGTERM ends the run in good order, and a further Ctrl-C ends it at once.

    Python lets only the main thread handle signals. In any other thread, only an inner run is interrupted.
    """

    def __init__(self, is_inner_run: bool) -> None:
        self.count = 0  # of the signals so far
        self.is_inner_run = is_inner_run
        self._outer = _enclosing_handler.get() if is_inner_run else None
        self._first_signal: int | None = None
        self._pid = os.getpid()
        self._driver: Driver | None = None
        self._previous_handlers: dict[int, _SignalHandler] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous_handlers[number] = signal.signal(number, self._handle)
        self._context_token = _enclosing_handler.set(self)
        return self

    def __exit__(self, *error: object) -> None:
        """Put back the previous handlers. If an inner run was cut short, end the call that started it."""
        _enclosing_handler.reset(self._context_token)
        for number, handler in self._previous_handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self.is_inner_run and self.is_interrupted():
            if self._first_signal is not None:
                signal.raise_signal(self._first_signal)
            raise Cancelled

    def is_interrupted(self) -> bool:
        """Return whether a signal has come, or the call that started this inner run is no longer wanted."""
        if self.count:
            return True
        is_outer_interrupted = self._outer is not None and self._outer.is_interrupted()
        return self.is_inner_run and (is_outer_interrupted or thread_state.cancelled[0])

    @contextmanager
    def directed_at(self, driver: Driver) -> Iterator[None]:
        """Make signals interrupt this driver, including any that came before it existed."""
        self._driver = driver
        driver.is_interrupted = self.is_interrupted
        try:
            yield
        finally:
            self._driver = None

    def _handle(self, number: int, frame: FrameType | None) -> None:
        """Count the signal, and stop the call that is running in this thread, if there is one."""
        if os.getpid() != self._pid:  # a process that the model has forked should simply die
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        self.count += 1
        self._first_signal = self._first_signal or number
        if self.count > 1 and number == signal.SIGINT:
            raise KeyboardInterrupt
        if self._driver:
            self._driver.executor.interrupt()
