"""The write queue performs a run's writes in order, and retries each one for as long as the store fails.

A background thread does the writing. So the run goes on through an outage, and no signal arrives in the
middle of a write.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from distsim.errors import MAY_BE_STUCK
from distsim.store.locks import TakenOverError
from distsim.store.run_files import RunFiles

RETRY_SECONDS = 2.0  # trades a prompt recovery against more requests to a store that is in trouble
_POLL_SECONDS = 0.1  # waits are short because, on Windows, Ctrl-C does not end one
_CLOSE_SECONDS = 1.0  # the time allowed for a write in progress when the run is ended at once


class QueuedWrite(NamedTuple):
    """One operation on a run's files. It must be idempotent, since a failed attempt is repeated."""

    apply: Callable[[RunFiles], None]
    size: int = 0  # the bytes that it keeps in memory while it waits


class StoreOutage(NamedTuple):
    """An unbroken series of failed attempts to write. The times are those of ``time.monotonic``."""

    error: OSError  # the latest
    began: float
    last_attempt: float  # when the latest attempt began


class WriteQueue:
    """A queue of writes to one run's files. An OSError is retried; any other error reaches the caller."""

    def __init__(self, files: RunFiles) -> None:
        self.files = files
        self.outage: StoreOutage | None = None
        self._writes: deque[QueuedWrite] = deque()  # the first stays until it has succeeded
        self._fatal_error: BaseException | None = None
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None  # exists only while there is something to write
        self._is_closed = False
        self._retry_now = False

    def add(self, apply: Callable[[RunFiles], None], size: int = 0) -> QueuedWrite:
        """Append a write with these fields, and return it. It waits for ``start`` or ``flush``."""
        write = QueuedWrite(apply, size)
        with self._changed:
            self._writes.append(write)
        return write

    def pending(self) -> list[QueuedWrite]:
        """Return the writes that have not succeeded yet, or raise the error that stopped the thread."""
        with self._changed:
            if self._fatal_error:
                raise self._fatal_error
            return list(self._writes)

    def start(self, seconds: float) -> None:
        """Start on the pending writes, and wait for them at most this long, or not at all in an outage."""
        with self._changed:
            if self.pending() and not self._thread:
                self._thread = threading.Thread(target=self._write_all, name="distsim store", daemon=True)
                self._thread.start()
            self._changed.wait_for(lambda: not self._thread or self.outage, seconds)

    def flush(self, max_outage: Callable[[], float]) -> bool:
        """Wait until every write has succeeded, and return True.

        Return False once an outage has lasted ``max_outage()`` seconds and a fresh attempt has failed.
        """
        called_at = time.monotonic()
        with self._changed:
            self._retry_now = True
            self._changed.notify_all()
            self.start(0)
            while self.pending():
                outage = self.outage
                has_retried = outage and outage.last_attempt >= called_at
                if outage and has_retried and time.monotonic() - outage.began >= max_outage():
                    return False
                self._changed.wait(_POLL_SECONDS)
        return True

    def close(self) -> None:
        """Abandon the pending writes, and release the run's lock as soon as no write is in progress."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
            busy_thread = self._thread if self._writes else None
        if not busy_thread:
            self.files.lock.release()
            return

        def release_afterwards() -> None:
            busy_thread.join()
            with suppress(Exception):  # the program may be exiting, and Arrow shut down
                self.files.lock.release()

        name = f"distsim store {MAY_BE_STUCK}"
        closer = threading.Thread(target=release_afterwards, name=name, daemon=True)
        closer.start()
        closer.join(_CLOSE_SECONDS)

    def _write_all(self) -> None:
        """Perform writes until none is left. This is the body of the background thread."""
        while write := self._next_write():
            attempted_at = time.monotonic()
            try:
                write.apply(self.files)
            except TakenOverError as error:  # an OSError too, but no outage
                self._fatal_error = error
            except OSError as error:
                began = self.outage.began if self.outage else attempted_at
                self._wait_to_retry(StoreOutage(error, began, attempted_at))
            except BaseException as error:
                self._fatal_error = error
            else:
                with self._changed:
                    self.outage = None
                    self._writes.popleft()

    def _next_write(self) -> QueuedWrite | None:
        """Return the write to attempt next, or announce that the thread is ending and return None."""
        with self._changed:
            self._retry_now = False
            if self._writes and not (self._is_closed or self._fatal_error):
                return self._writes[0]
            self._thread = None
            self._changed.notify_all()
            return None

    def _wait_to_retry(self, outage: StoreOutage) -> None:
        with self._changed:
            self.outage = outage
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._is_closed or self._retry_now, RETRY_SECONDS)
