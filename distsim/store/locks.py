"""One writer for each run."""

import errno
import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any, NamedTuple

from distsim.errors import InputError, StoreError, tell
from distsim.store.files import Folder

LEASE_SECONDS = 20.0
_NO_LOCKS_HERE = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, 524)  # 524 is ENOTSUPP
_RENEWALS = 4  # within one lease
# Arrow asks for a file's size and then for that many bytes, so a renewal in between must not change it.
_LEASE_BYTES = 512
_WATCH_SECONDS = 0.5
_CLAIM_SECONDS = 0.3  # of two that claim a lease at once, the later write wins


_released_here: set[str] = set()  # owners in this process whose leases an outage kept them from deleting


class TakenOver(StoreError):
    """Another driver has the run now, so trying again cannot help."""


class _Holder(NamedTuple):
    owner: str
    host: str
    pid: int
    until: float
    has_lock: bool = False

    def seconds_left(self, lock_is_free: bool) -> float:
        import psutil

        is_here = self.host == socket.gethostname()
        is_dead = is_here and ((self.has_lock and lock_is_free) or not psutil.pid_exists(self.pid))
        return 0.0 if is_dead or self.owner in _released_here else self.until - time.time()


class Hold:
    """A lease, a file that its holder renews and checks before it writes; and a lock, if there is one.

    A lock settles at once who has the run on one machine. But object stores have none, and those of a shared
    file system may be missing on some machines, or not reach the others.
    """

    def __init__(self, folder: Folder, run_id: str) -> None:
        self._folder, self._run_id = folder, run_id
        self._state, self._lease = f"state/{run_id}", f"state/{run_id}/lease.json"
        self._owner = uuid.uuid4().hex
        self._lock: Any = None
        self._renewer: threading.Thread | None = None
        self._released = threading.Event()

    def take(self, contested: bool) -> None:
        """``contested`` unless the run is new. After an OSError, it may be called again."""
        if self._renewer:
            return
        self._lock = self._lock or (self._system_lock() if self._folder.local else None)
        if contested:
            self._outwait()
        self._renew()
        if contested and not self._lock:
            time.sleep(_CLAIM_SECONDS)
            if not self._is_mine():
                raise self._busy()
        self._renewer = threading.Thread(target=self._keep, daemon=True)
        self._renewer.start()

    def _system_lock(self) -> Any:
        import filelock

        # Its fallback is a file that a driver killed on another machine would leave for ever.
        lock = filelock.FileLock(
            self._folder.path(f"{self._state}/lock"), thread_local=False, fallback_to_soft=False
        )
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise self._busy() from None
        except OSError as error:
            if error.errno in _NO_LOCKS_HERE:
                return None
            raise
        return lock

    def _outwait(self) -> None:
        """Another's lease lapses if its driver is dead, and is renewed if not."""
        if (held := self._holder()) is None or (left := held.seconds_left(bool(self._lock))) <= 0:
            return
        if left > 2 * LEASE_SECONDS:  # its clock is far from ours
            raise self._busy(f" on {held.host}; if that has died, its hold ends in {left:.0f} s")
        tell(
            f"Waiting up to {left:.0f} s to see whether the driver of {self._run_id} on {held.host} is dead."
        )
        while held.seconds_left(bool(self._lock)) > 0:
            time.sleep(_WATCH_SECONDS)
            if (now := self._holder()) is None:
                return
            if now != held:
                raise self._busy(f" on {now.host}")

    def _busy(self, where: str = "") -> InputError:
        return InputError(
            f"The run {self._run_id} is being written by another driver{where}. Stop that one, or wait for "
            "it."
        )

    def _holder(self) -> _Holder | None:
        data = self._folder.read(self._lease)
        try:
            return _Holder(**json.loads(data or b""))
        except (ValueError, TypeError):  # there is none, or it is damaged
            return None

    def _is_mine(self) -> bool:
        held = self._holder() or self._holder()  # on a shared file system, a renewal may hide it for a moment
        return held is not None and held.owner == self._owner

    def _renew(self) -> None:
        me = _Holder(
            self._owner, socket.gethostname(), os.getpid(), time.time() + LEASE_SECONDS, bool(self._lock)
        )
        self._folder.write(self._lease, json.dumps(me._asdict()).ljust(_LEASE_BYTES).encode(), self._state)

    def _keep(self) -> None:
        while not self._released.wait(LEASE_SECONDS / _RENEWALS):
            with suppress(OSError, ValueError):  # the next write reports it
                if self._is_mine():
                    self._renew()

    def check(self) -> None:
        if self._renewer and not self._is_mine():
            raise TakenOver(f"Another driver has taken over the run {self._run_id}, so this one has stopped.")

    def release(self) -> None:
        self._released.set()
        if self._renewer:
            self._renewer.join()
            try:
                if self._is_mine():
                    self._folder.delete(self._lease)
            except OSError:
                _released_here.add(self._owner)
        if self._lock:
            self._lock.release()
