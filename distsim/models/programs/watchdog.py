"""A watchdog is a small process that cleans up after its owner, if that is killed while it runs programs.

The owner holds one end of a pipe, which closes however the owner ends. The watchdog then kills the owner's
programs and removes its folder. Through the pipe, the owner also names the program that is running.

A run has one folder on each machine, and in it a folder for each process that makes calls. The last of those
processes to leave removes the run's folder.
"""

import os
import shutil
import signal
import stat
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from distsim.models.programs import process_trees

MARK = "watchdog"  # the value of a watchdog's own marker
_STAND_DOWN = b"done\n"


class Watchdog:
    """The owner's handle on its watchdog. Its programs' markers begin with the name of its folder."""

    def __init__(self, marker: str, folder: Path, detaches: bool) -> None:
        """Start the process. If it ``detaches``, it is no child of its owner, since Ray would kill that."""
        launcher = process_trees.IN_BACKGROUND if detaches and os.name == "posix" else ()
        self._process = subprocess.Popen(
            [*launcher, *process_trees.python_command(__name__, "main"), marker, str(folder)],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd=folder.anchor,
            env=dict(os.environ) | {marker: MARK},
            **process_trees.IN_OWN_GROUP,
        )
        if launcher:
            self._process.wait()

    def report(self, pid: int, is_running: bool) -> None:
        """Say that a program has started, or has ended."""
        self._send(b"%+d\n" % (pid if is_running else -pid))

    def _send(self, line: bytes) -> None:
        assert self._process.stdin is not None
        with suppress(OSError, ValueError):  # the run can go on without a watchdog
            self._process.stdin.write(line)

    def close(self) -> None:
        """End the watchdog, since its owner has cleaned up."""
        self._send(_STAND_DOWN)
        with suppress(OSError), self._process:  # this closes the pipe, and waits
            pass


def main() -> None:
    """Wait until the owner has gone or SIGTERM comes, and then clean up. This is the watchdog's program."""
    marker, folder = sys.argv[1], Path(sys.argv[2])
    running: set[int] = set()
    with suppress(KeyboardInterrupt):
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        for line in sys.stdin.buffer:
            if line == _STAND_DOWN:
                os._exit(0)
            pid = int(line)
            (running.add if pid > 0 else running.discard)(abs(pid))
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    process_trees.end_programs(marker, f"{folder.name}/", running)
    leave(folder)
    os._exit(0)


def leave(folder: Path) -> None:
    """Remove a process's folder, and the run's too if no other process on this machine is using that."""
    remove_folder(folder)
    processes, run_folder = folder.parents[:2]
    with suppress(OSError):
        processes.rmdir()  # this fails unless it is empty, and no process can join once it has gone
        remove_folder(run_folder.rename(f"{run_folder}-ended-{folder.name}"))


def remove_folder(folder: Path) -> None:
    """Remove a folder as far as is possible, including whatever a program has made read-only."""
    shutil.rmtree(folder, ignore_errors=True)
    if not os.path.lexists(folder):
        return
    with suppress(OSError):
        folder.chmod(stat.S_IRWXU)
        for location, folders, files in os.walk(folder):
            # Only Windows refuses to delete a read-only file.
            for name in [*folders, *files] if sys.platform == "win32" else folders:
                if not os.path.islink(path := os.path.join(location, name)):
                    os.chmod(path, stat.S_IRWXU)
    shutil.rmtree(folder, ignore_errors=True)
