"""This module ensures that only one driver (the process that directs a run) at a time writes a stored run.

It uses a lease: a file that names its holder and an expiry time. The holder renews it from a thread, and
checks it before each write. Another driver may take the run over once the lease has expired.

A local store also uses an operating-system lock, which settles at once who has the run on one machine. That
alone would not do: object stores have no locks, and those of a shared file system may be missing on some
machines, or not reach the others.
"""

import errno
import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from distsim.errors import InputError, StoreError, tell
from distsim.store.files import StoreFolder

if TYPE_CHECKING:
    from filelock import BaseFileLock

LEASE_SECONDS = 20.0  # a longer lease survives a longer stall, and delays the resume of a killed run
_RENEWALS_PER_LEASE = 4  # so that a few may fail without losing it
# Arrow asks for a file's size and then for that many bytes, so a renewal in between must not change the size.
_LEASE_BYTES = 512
_POLL_SECONDS = 0.5  # between reads of another driver's lease; each may be a request to a remote store
_CLAIM_SECONDS = 0.3  # of two drivers that claim a lease at once, the later write wins; this waits for it
_LOCKS_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, 524)  # 524 is ENOTSUPP

_released_owners: set[str] = set()  # owners in this process whose leases an outage kept them from deleting


class TakenOverError(StoreError):
    """Another driver has the run now, so trying again cannot help."""


class _Lease(NamedTuple):
    """The contents of a lease file, whose JSON keys are these fields."""

    owner: str  # a random id of the WriterLock that holds it
    host: str
    pid: int
    until: float  # the expiry, as a Unix time on the holder's clock
    has_lock: bool = False  # whether the holder has the operating system's lock too

    def seconds_left(self, lock_was_free: bool) -> float:
        """Return the seconds until expiry, or 0 if the holder is known to be gone.

        ``lock_was_free`` says whether the caller has obtained the operating system's lock.
        """
        import psutil

        is_on_this_host = self.host == socket.gethostname()
        is_dead = is_on_this_host and ((self.has_lock and lock_was_free) or not psutil.pid_exists(self.pid))
        if is_dead or self.owner in _released_owners:
            return 0.0
        return self.until - time.time()


class WriterLock:
    """The exclusive right to write one run: a lease, and an operating-system lock where there is one."""

    def __init__(self, folder: StoreFolder, run_id: str) -> None:
        self._folder = folder
        self._run_id = run_id
        self._state_folder = f"state/{run_id}"
        self._lease_name = f"state/{run_id}/lease.json"
        self._owner = uuid.uuid4().hex
        self._system_lock: BaseFileLock | None = None
        self._renewer: threading.Thread | None = None
        self._released = threading.Event()

    def acquire(self, may_be_held: bool) -> None:
        """Take the run, or raise InputError if a live driver has it.

        ``may_be_held`` is False for a new run. After an OSError, this may be called again.
        """
        if self._renewer:
            return
        if self._folder.is_local and not self._system_lock:
            self._system_lock = self._acquire_system_lock()
        if may_be_held:
            self._wait_for_expiry()
        self._renew()
        if may_be_held and not self._system_lock:
            time.sleep(_CLAIM_SECONDS)
            if not self._holds_lease():
                raise self._busy_error()
        self._renewer = threading.Thread(target=self._renew_until_released, daemon=True)
        self._renewer.start()

    def _acquire_system_lock(self) -> "BaseFileLock | None":
        """Return the operating system's lock on the run, or None if the file system has no locks."""
        import filelock

        # The library's fallback is a file, which a driver killed on another machine would leave for ever.
        path = self._folder.path(f"{self._state_folder}/lock")
        lock = filelock.FileLock(path, thread_local=False, fallback_to_soft=False)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise self._busy_error() from None
        except OSError as error:
            if error.errno in _LOCKS_UNSUPPORTED:
                return None
            raise
        return lock

    def _wait_for_expiry(self) -> None:
        """Wait for another driver's lease to lapse, and raise InputError if it is renewed instead."""
        lease = self._read_lease()
        lock_was_free = bool(self._system_lock)
        seconds = lease.seconds_left(lock_was_free) if lease else 0.0
        if lease is None or seconds <= 0:
            return
        if seconds > 2 * LEASE_SECONDS:  # its clock is far from ours
            raise self._busy_error(f" on {lease.host}; if that has died, its hold ends in {seconds:.0f} s")
        holder = f"the driver of {self._run_id} on {lease.host}"
        tell(f"Waiting up to {seconds:.0f} s to see whether {holder} is dead.")
        while lease.seconds_left(lock_was_free) > 0:
            time.sleep(_POLL_SECONDS)
            latest = self._read_lease()
            if latest is None:
                return
            if latest != lease:
                raise self._busy_error(f" on {latest.host}")

    def _busy_error(self, where: str = "") -> InputError:
        problem = f"The run {self._run_id} is being written by another driver{where}."
        return InputError(f"{problem} Stop that one, or wait for it.")

    def _read_lease(self) -> _Lease | None:
        """Return the stored lease, or None if there is none or it is damaged."""
        data = self._folder.read(self._lease_name)
        try:
            return _Lease(**json.loads(data or b""))
        except (ValueError, TypeError):
            return None

    def _holds_lease(self) -> bool:
        # On a shared file system, a renewal may hide the file for a moment, so a miss is read again.
        lease = self._read_lease() or self._read_lease()
        return lease is not None and lease.owner == self._owner

    def _renew(self) -> None:
        """Write this driver's lease, with a new expiry."""
        expiry = time.time() + LEASE_SECONDS
        lease = _Lease(self._owner, socket.gethostname(), os.getpid(), expiry, bool(self._system_lock))
        data = json.dumps(lease._asdict()).ljust(_LEASE_BYTES).encode()
        self._folder.write(self._lease_name, data, self._state_folder)

    def _renew_until_released(self) -> None:
        while not self._released.wait(LEASE_SECONDS / _RENEWALS_PER_LEASE):
            with suppress(OSError, ValueError):  # the run's next write reports it
                if self._holds_lease():
                    self._renew()

    def check_still_held(self) -> None:
        """Raise TakenOverError if this driver had the lease and has lost it."""
        if self._renewer and not self._holds_lease():
            message = f"Another driver has taken over the run {self._run_id}, so this one has stopped."
            raise TakenOverError(message)

    def release(self) -> None:
        """Give up the lease and the lock, so that the run can be resumed at once."""
        self._released.set()
        if self._renewer:
            self._renewer.join()
            try:
                if self._holds_lease():
                    self._folder.delete(self._lease_name)
            except OSError:
                _released_owners.add(self._owner)
        if self._system_lock:
            self._system_lock.release()
