"""Find the files through which calls on different workers may disturb each other.

Each worker notes the files that the model's Python code opens during a task, and which of them have changed.
The driver warns of a file that changed while two workers were using it, if a call reads it or starts a
program that might. A log, which is opened for appending, does not count. Nor does a cache, which is known by
the tasks that read it while it stays the same.
"""

import os
import socket
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from distsim.models import audit_events
from distsim.models.programs.input_files import FileStamp, stamp_of
from distsim.snapshot import modules
from distsim.snapshot.data_files import NO_FILES, starts_programs
from distsim.snapshot.graph import ReachableSet

# Watching slows down the opening of files, so it is only for a model that starts programs or mentions these.
_FILE_WORDS = frozenset(
    "open write_text write_bytes to_csv to_json to_parquet to_pickle save savez savetxt tofile shutil".split()  # noqa: SIM905
)
_EVENTS = frozenset({"open", "os.rename", "subprocess.Popen", "os.system"})
# These bound the memory. A file of a fixed name is among the first that a task opens, and recurs in each.
_MAX_FILES_PER_TASK, _MAX_FILES_REMEMBERED = 64, 4096


class FileUse(NamedTuple):
    """One task's use of one file."""

    path: str
    worker: tuple[str, int]  # its host and its process id
    began: float  # the task's start, by the host's clock
    ended: float
    has_changed: bool
    may_be_read: bool


@dataclass
class _OpenedFile:
    """A file that the running task has opened, and what it has done with it so far."""

    stamp: FileStamp | None  # just before it was first opened
    is_read: bool = False
    is_written: bool = False
    is_log: bool = False


@dataclass
class _TaskFiles:
    """The files that the running task has opened."""

    opened: dict[str, _OpenedFile] = field(default_factory=dict)
    has_started_program: bool = False


_task: _TaskFiles | None = None
_stamps_after_last_use: dict[str, FileStamp | None] = {}  # a program may rewrite a file before it is opened


def may_use_files(reachable: ReachableSet) -> bool:
    """Return whether the model's code mentions a way to write a file or to start a program."""
    return starts_programs(reachable) or not _FILE_WORDS.isdisjoint(reachable.names)


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    """Note a file that is about to be opened or replaced. Note the start of a program too."""
    if (task := _task) is None:
        return
    if event not in ("open", "os.rename"):
        task.has_started_program = True
        return
    name, flags = (arguments[0], arguments[2]) if event == "open" else (arguments[1], os.O_WRONLY)
    if isinstance(name, int) or not isinstance(flags, int):
        return
    try:
        path = os.path.abspath(os.fsdecode(name))
        if path not in task.opened:
            is_data = modules.is_user_path(path) and not path.startswith(NO_FILES)
            if not is_data or "__pycache__" in path or len(task.opened) >= _MAX_FILES_PER_TASK:
                return
            task.opened[path] = _OpenedFile(stamp_of(path))
    except (OSError, TypeError, ValueError):  # the model's own call reports that
        return
    file = task.opened[path]
    file.is_log |= bool(flags & os.O_APPEND) or path.endswith(".lock")
    file.is_written |= bool(flags & (os.O_WRONLY | os.O_TRUNC))
    file.is_read |= not flags & (os.O_WRONLY | os.O_TRUNC)


@contextmanager
def watching() -> Iterator[list[FileUse]]:
    """Yield a list that gains the files which are used in the block. This is for worker processes alone."""
    global _task
    audit_events.listen(_EVENTS, _on_audit_event)
    uses: list[FileUse] = []
    _task = task = _TaskFiles()
    began = time.time()
    try:
        yield uses
    finally:
        _task = None
    worker, ended = (socket.gethostname(), os.getpid()), time.time()
    if len(_stamps_after_last_use) > _MAX_FILES_REMEMBERED:
        _stamps_after_last_use.clear()
    for path, file in task.opened.items():
        stamp, was_seen = stamp_of(path), path in _stamps_after_last_use
        has_changed = file.is_written or not stamp == file.stamp == _stamps_after_last_use.get(path, stamp)
        _stamps_after_last_use[path] = stamp
        if (has_changed or was_seen) and not (file.is_log or os.path.isdir(path)):
            uses.append(
                FileUse(path, worker, began, ended, has_changed, file.is_read or task.has_started_program)
            )


class FileConflicts:
    """The driver's comparison of the files that the workers' tasks have used."""

    def __init__(self) -> None:
        self._latest: dict[tuple[str, str], dict[int, FileUse]] = {}  # by host and path, then by process
        self._overlaps: dict[str, int] = {}  # by path, how often two workers have changed it at once
        self._unchanged_uses: dict[str, int] = {}

    def observe(self, uses: Iterable[FileUse]) -> None:
        """Compare one task's files with the latest that the other workers on its machine have used."""
        for use in uses:
            host, pid = use.worker
            if not use.has_changed:
                if use.path in self._overlaps:
                    self._unchanged_uses[use.path] = self._unchanged_uses.get(use.path, 0) + 1
                continue
            by_process = self._latest.pop((host, use.path), {})
            self._latest[host, use.path] = by_process
            if len(self._latest) > _MAX_FILES_REMEMBERED:
                del self._latest[next(iter(self._latest))]
            by_process.pop(pid, None)
            is_overlap = any(_may_disturb(use, other) for other in by_process.values())
            if is_overlap and (use.path in self._overlaps or len(self._overlaps) < _MAX_FILES_REMEMBERED):
                self._overlaps[use.path] = self._overlaps.get(use.path, 0) + 1
            by_process[pid] = use

    def warnings(self) -> list[str]:
        """Return a warning if some file has been in conflict, unless it has since behaved like a cache."""
        paths = [path for path, count in self._overlaps.items() if count > self._unchanged_uses.get(path, 0)]
        if not paths:
            return []
        others = f" and {len(paths) - 1:,} more" if len(paths) > 1 else ""
        return [
            f"Calls on different workers used the file {paths[0]}{others} at the same time, while it was "
            "being rewritten. If the model or its program reads that file, one call may have got another's "
            'data, and the estimates are in doubt. Give workdir="private" and use a relative path, or give '
            "each call a file name of its own."
        ]


def _may_disturb(a: FileUse, b: FileUse) -> bool:
    """Return whether two workers' uses of a changing file overlap in time, and either may have read it."""
    return a.began < b.ended and b.began < a.ended and (a.may_be_read or b.may_be_read)
