"""A workspace is what one run has in one process for its programs: private folders, and running processes.

It is opened by the first call that needs it, in the driver or on a worker, and closed when the run ends. The
folders lie in the system's temporary folder. watchdog.py describes their layout, and cleans up if the process
is killed.
"""

import itertools
import os
import secrets
import shutil
import socket
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple, Protocol

from distsim.models import guard
from distsim.models.programs import input_files, process_trees, watchdog
from distsim.models.programs.input_files import FileSet
from distsim.models.programs.shared_copies import CallFolderError, SharedCopies
from distsim.snapshot.source import digest

# The folders of failed calls that a run keeps on each machine. The first few show the cause, and thousands
# could fill the disk.
MAX_KEPT_FOLDERS = 20
# These set the number of threads in numerical libraries, on which the last bits of a sum may depend.
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_JOIN_SECONDS = 10.0  # the longest wait for the last user of a run's folder to finish removing it

current: ContextVar["Workspace | None"] = ContextVar("workspace", default=None)


class WorkspaceSettings(NamedTuple):
    """The settings that all the workspaces of one run have in common."""

    token: str  # tells this run's folders and processes from any other's
    thread_limits: Mapping[str, str]  # the values of THREAD_VARIABLES, which are the same for every call
    python_files: FileSet | None = None  # what a Python model's private folders hold, if it has them
    is_replay: bool = False  # if so, the folders of the last calls are kept, even if they succeed

    @classmethod
    def for_new_run(
        cls, cpus: float = 1.0, python_files: FileSet | None = None, is_replay: bool = False
    ) -> "WorkspaceSettings":
        """Return the settings of a run whose calls each have this many cores."""
        limits = {name: os.environ.get(name, str(max(int(cpus), 1))) for name in THREAD_VARIABLES}
        return cls(secrets.token_hex(6), limits, python_files, is_replay)


class CallFolder(NamedTuple):
    """The private folder of one call, or of one persistent program."""

    root: Path
    working: Path  # where the program runs; it is the root unless some files lie above it
    files: FileSet
    copies: SharedCopies | None

    @property
    def marker(self) -> str:
        """Return the value of the marker for this call's processes. It is the start of no other call's."""
        return f"{self.root.parent.name}/{self.root.name}/"


class LastingProgram(Protocol):
    """A program that outlasts a call, and so must be ended when its workspace closes."""

    def close(self) -> None: ...


class Workspace:
    """One run's folders and programs in this process."""

    def __init__(self, settings: WorkspaceSettings) -> None:
        self.settings = settings
        self.marker_name = process_trees.marker_name(settings.token)
        self.environment = {**os.environ, **settings.thread_limits}
        self.is_closed = False
        self.persistent_programs: dict[object, LastingProgram] = {}  # by program and thread
        self.notes: set[str] = set()  # warnings for the result
        self.replayed_folders: deque[Path] = deque()
        self._temporary = Path(tempfile.gettempdir()).absolute()
        self._run_folder = self._temporary / f"distsim-{settings.token}"
        self._folder = self._run_folder / "processes" / secrets.token_hex(4)
        self._watchdog: watchdog.Watchdog | None = None
        self._running: set[int] = set()
        self._copies: dict[FileSet, SharedCopies] = {}
        # By an input's name and hash, this says whether the first call that had the file rewrote it.
        self._was_rewritten: dict[tuple[str, str], bool] = {}
        self._call_numbers = itertools.count(1)
        self._lock = threading.RLock()

    def _open(self) -> None:
        """Start the watchdog, and then make this process's folder inside the run's."""
        self._watchdog = watchdog.Watchdog(
            self.marker_name, self._folder, guard.thread_state.is_worker_process
        )
        deadline = time.monotonic() + _JOIN_SECONDS
        while not self._try_to_join():
            if time.monotonic() > deadline:
                raise FileExistsError(f"{self._run_folder} is in the way")
            time.sleep(0.01)

    def _try_to_join(self) -> bool:
        """Make this process's folder, and the run's too if it is the first. Another may be doing the same."""
        with suppress(FileNotFoundError):
            if not hasattr(os, "getuid") or self._run_folder.stat().st_uid == os.getuid():
                self._folder.mkdir()
                return True
        draft = Path(tempfile.mkdtemp(prefix=f"{self._run_folder.name}-new-", dir=self._temporary))
        (draft / self._folder.relative_to(self._run_folder)).mkdir(parents=True)
        try:
            draft.rename(self._run_folder)
        except OSError:
            shutil.rmtree(draft)
            return False
        return True

    def check_wanted(self) -> None:
        """Raise ``Cancelled`` if the run no longer needs the call that this thread is making."""
        if self.is_closed or guard.thread_state.cancelled[0]:
            raise guard.Cancelled

    def new_folder(self, files: FileSet) -> CallFolder:
        """Make a private folder that holds these files."""
        with self._lock, self.explaining_disk_errors():
            self.check_wanted()
            if not self._watchdog:
                self._open()
            if files.large_files and files not in self._copies:
                hashes = [(file.name, file.content_hash) for file in files.files]
                self._copies[files] = SharedCopies(self._run_folder / digest(repr(hashes)), files)
            copies = self._copies.get(files) if self._copies else None
            root = self._folder / str(next(self._call_numbers))
            working = input_files.write(root, files, copies.folder if copies else None)
            return CallFolder(root, working, files, copies)

    @contextmanager
    def explaining_disk_errors(self) -> Iterator[None]:
        """Turn a failure to write a call's files into an error of the run, and not of the model."""
        try:
            yield
        except OSError as error:
            self.check_wanted()
            raise CallFolderError(
                f"A call's folder cannot be set up in {self._temporary} on {socket.gethostname()}: {error}. "
                "Free some space there, or name another folder in the variable TMPDIR."
            ) from None

    def track(self, pid: int, is_running: bool) -> None:
        """Note that a program has started, or has ended."""
        (self._running.add if is_running else self._running.discard)(pid)
        if self._watchdog:
            self._watchdog.report(pid, is_running)

    def keep(self, folder: CallFolder, logs: Mapping[str, bytes]) -> str:
        """Keep a folder with these files added, unless the cap is reached. Return a sentence on that."""
        where = f" on {socket.gethostname()}" if guard.thread_state.is_worker_process else ""
        with self._lock, suppress(OSError):
            self.check_wanted()
            if destination := self._place_to_keep():
                for name, content in logs.items():
                    (folder.working / name).write_bytes(content)
                _link_to_originals(folder)
                if os.name != "posix":  # elsewhere, a rename replaces the empty folder in one step
                    destination.rmdir()
                folder.root.rename(destination)
                working = destination / folder.files.working_subfolder
                if self.settings.is_replay:
                    self.replayed_folders.append(working)
                return f"The call's folder is kept{where}: {working}"
        return (
            f"The call's folder is not kept, since a run keeps at most {MAX_KEPT_FOLDERS} on a machine. A "
            "replay of the call keeps it."
        )

    def _place_to_keep(self) -> Path | None:
        """Make and return an empty folder for a kept one, or return None if there is no room."""
        kept = self._temporary / f"distsim-kept-{self.settings.token}"
        kept.mkdir(mode=0o700, exist_ok=True)
        numbers: Iterator[int] = iter(range(1, MAX_KEPT_FOLDERS + 1))
        if self.settings.is_replay:  # earlier calls may only plan the one that is wanted
            numbers = self._call_numbers
            if len(self.replayed_folders) >= MAX_KEPT_FOLDERS:
                oldest = self.replayed_folders.popleft()
                watchdog.remove_folder(kept / oldest.relative_to(kept).parts[0])
        for number in numbers:
            with suppress(FileExistsError):
                (kept / str(number)).mkdir()
                return kept / str(number)
        return None

    def note_rewritten_files(self, folder: CallFolder) -> None:
        """Warn of an input file that only some calls rewrite. It may be an output of an earlier run."""
        for file in folder.files.files:
            stamp = None if file.content is None else input_files.stamp_of(f"{folder.working}/{file.name}")
            if stamp is None:
                continue
            is_rewritten = stamp.written_at > file.stamp.written_at
            was_rewritten = self._was_rewritten.setdefault((file.name, file.content_hash), is_rewritten)
            if is_rewritten != was_rewritten:
                self.notes.add(
                    f"Some calls rewrote {file.name}, and others left the copy that their folder began with. "
                    "If it is an output that is left from an earlier run, those calls may have returned old "
                    "results: delete it, and run again."
                )

    def release(self, folder: CallFolder, logs: Mapping[str, bytes]) -> None:
        """Be done with the folder of a call that has not failed. Only a replay keeps it."""
        if self.settings.is_replay:
            self.keep(folder, logs)
        watchdog.remove_folder(folder.root)

    def close(self) -> None:
        """End this process's programs, and remove its folders."""
        with self._lock:
            try:
                while self.persistent_programs:
                    self.persistent_programs.popitem()[1].close()
            finally:
                self.is_closed = True
                if self._watchdog:
                    process_trees.end_programs(self.marker_name, f"{self._folder.name}/", set(self._running))
                    watchdog.leave(self._folder)
                    self._watchdog.close()
                    self._watchdog = None

    def clear_machine(self) -> None:
        """Clean up after the run's workers on this machine, so that nothing is left when the run returns."""
        marked = process_trees.marked_processes(self.marker_name)
        watchdogs = [process for process, value in marked if value == watchdog.MARK]
        for process in watchdogs:
            with suppress(Exception):  # it has just ended
                process.terminate()
        process_trees.wait_until_dead(watchdogs)
        process_trees.end_programs(self.marker_name, "")
        for folder in self._temporary.glob(f"{self._run_folder.name}*"):
            watchdog.remove_folder(folder)


def _link_to_originals(folder: CallFolder) -> None:
    """Point a kept folder's links at the large files' sources, since the shared copies end with the run."""
    for file in folder.files.large_files:
        link = folder.working / file.name
        if file.source and link.is_symlink():
            link.unlink()
            link.symlink_to(file.source)


@contextmanager
def using(workspace: Workspace | None) -> Iterator[None]:
    """Make this the workspace of the calls in the block, and of the threads that copy its context."""
    token = current.set(workspace)
    try:
        yield
    finally:
        current.reset(token)


@contextmanager
def for_whole_run(settings: WorkspaceSettings | None) -> Iterator[Workspace | None]:
    """Yield the driver's workspace, or None if the run needs none. Clean up this machine at the end."""
    workspace = Workspace(settings) if settings else None
    try:
        with using(workspace):
            yield workspace
    finally:
        if workspace:
            workspace.close()
            workspace.clear_machine()
