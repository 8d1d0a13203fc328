"""One writer for each run."""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress

from distsim.errors import InputError, StoreError
from distsim.store.files import Folder

LEASE_SECONDS = 20.0


def _busy(run_id: str, extra: str = "") -> InputError:
    return InputError(
        f"The run {run_id} is being written by another driver{extra}. Stop that one, or wait for it."
    )


class FileLock:
    """The system releases it when the process dies."""

    def __init__(self, folder: Folder, run_id: str) -> None:
        import filelock

        self._lock = filelock.FileLock(folder.path(f"state/{run_id}/lock"), thread_local=False)
        try:
            self._lock.acquire(timeout=0)
        except filelock.Timeout:
            raise _busy(run_id) from None

    def check(self) -> None:
        pass

    def release(self) -> None:
        self._lock.release()


class Lease:
    """Object stores have no locks: the holder renews a file, and checks it before each write."""

    def __init__(self, folder: Folder, run_id: str, contested: bool) -> None:
        self._folder, self._run_id = folder, run_id
        self._name = f"state/{run_id}/lease.json"
        self._me = {"owner": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
        self._released = threading.Event()
        held = self._holder()
        if held and (left := held["until"] - time.time()) > 0 and not _known_dead(held):
            raise _busy(run_id, f" on {held['host']}; if that has died, its hold ends in {left:.0f} s")
        self._renew()
        if contested:
            time.sleep(0.3)  # of two that claim it at once, the later write wins
            if not self._mine():
                raise _busy(run_id)
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    def _holder(self) -> dict[str, float] | None:
        data = self._folder.read(self._name)
        return json.loads(data) if data else None

    def _mine(self) -> bool:
        return (self._holder() or {}).get("owner") == self._me["owner"]

    def _renew(self) -> None:
        lease = json.dumps(self._me | {"until": time.time() + LEASE_SECONDS})
        self._folder.write(self._name, lease.encode(), f"state/{self._run_id}")

    def _keep(self) -> None:
        while not self._released.wait(LEASE_SECONDS / 4):
            with suppress(OSError):  # the next write reports it
                if self._mine():
                    self._renew()

    def check(self) -> None:
        if not self._mine():
            raise StoreError(
                f"Another driver has taken over the run {self._run_id}, so this one has stopped."
            )

    def release(self) -> None:
        self._released.set()
        self._thread.join()
        with suppress(OSError):
            if self._mine():
                self._folder.delete(self._name)


def _known_dead(held: dict[str, float]) -> bool:
    import psutil

    return str(held["host"]) == socket.gethostname() and not psutil.pid_exists(int(held["pid"]))


def acquire(folder: Folder, run_id: str, contested: bool) -> FileLock | Lease:
    return FileLock(folder, run_id) if folder.local else Lease(folder, run_id, contested)
