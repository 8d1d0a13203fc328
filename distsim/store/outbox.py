"""Writes that wait their turn, and are tried again for as long as the store fails.

A thread makes them. So the run goes on through an outage, and no signal lands in the middle of a write.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar

from distsim.errors import MAY_BE_STUCK
from distsim.store.locks import TakenOver

Place = TypeVar("Place")

RETRY_SECONDS = 2.0
_POLL_SECONDS = 0.1  # on Windows, Ctrl-C does not end a wait
_LEAVING_SECONDS = 1.0  # for a write in progress, when the run is ended at once


class Step(NamedTuple, Generic[Place]):
    """Doing it twice must do no harm."""

    do: Callable[[Place], None]
    size: int = 0  # the bytes that it holds


class Outage(NamedTuple):
    error: OSError
    began: float
    tried: float  # when the latest attempt began


class Outbox(Generic[Place]):
    """Steps are done strictly in order. An outage is tried again; any other error is raised in the caller."""

    def __init__(self, place: Place) -> None:
        self.place = place
        self.outage: Outage | None = None
        self._steps: deque[Step[Place]] = deque()
        self._fatal: BaseException | None = None
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None
        self._closed = self._prodded = False

    def add(self, step: Step[Place]) -> None:
        with self._changed:
            self._steps.append(step)

    def waiting(self) -> list[Step[Place]]:
        with self._changed:
            if self._fatal:
                raise self._fatal
            return list(self._steps)

    def send(self, seconds: float) -> None:
        """Start on the steps, and wait this long at most for them. In an outage, do not wait at all."""
        with self._changed:
            if self.waiting() and not self._thread:
                self._thread = threading.Thread(target=self._work, name="distsim store", daemon=True)
                self._thread.start()
            self._changed.wait_for(lambda: not self._thread or self.outage, seconds)

    def deliver(self, patience: Callable[[], float]) -> bool:
        """Wait for all. False once an outage has lasted ``patience()`` seconds, and a new try has failed."""
        asked = time.monotonic()
        with self._changed:
            self._prodded = True
            self._changed.notify_all()
            self.send(0)
            while self.waiting():
                if (out := self.outage) and out.tried >= asked and time.monotonic() - out.began >= patience():
                    return False
                self._changed.wait(_POLL_SECONDS)
        return True

    def close(self, last: Callable[[], None]) -> None:
        """Give up the steps that are left, and call ``last`` when none is in progress."""
        with self._changed:
            self._closed, worker = True, self._thread
            self._changed.notify_all()
            is_busy = bool(self._steps)
        if not (worker and is_busy):
            return last()

        def afterwards() -> None:
            worker.join()
            with suppress(Exception):  # the program may be exiting, and Arrow shut down
                last()

        (
            closer := threading.Thread(target=afterwards, name=f"distsim store {MAY_BE_STUCK}", daemon=True)
        ).start()
        closer.join(_LEAVING_SECONDS)

    def _work(self) -> None:
        while step := self._next():
            tried = time.monotonic()
            try:
                step.do(self.place)
            except TakenOver as error:
                self._fatal = error
            except OSError as error:
                self._pause(Outage(error, self.outage.began if self.outage else tried, tried))
            except BaseException as error:
                self._fatal = error
            else:
                with self._changed:
                    self.outage = None
                    self._steps.popleft()

    def _next(self) -> Step[Place] | None:
        with self._changed:
            self._prodded = False
            if self._steps and not (self._closed or self._fatal):
                return self._steps[0]
            self._thread = None
            self._changed.notify_all()
            return None

    def _pause(self, outage: Outage) -> None:
        with self._changed:
            self.outage = outage
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._closed or self._prodded, RETRY_SECONDS)
