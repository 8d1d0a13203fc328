"""Start helper processes, and end a program together with every process that it has started.

Three things tie a process to its program: being a descendant, being in the same process group, and having a
*marker*, which is a variable in its environment. A process that makes itself a daemon loses the first two,
and one that clears its environment loses the third, so all three are used.

Only the standard library is imported at first, since the watchdog process must start quickly.
"""

from __future__ import annotations

import os
import signal
import sys
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import psutil

_NEW_PROCESS_GROUP = 0x200  # Windows's CREATE_NEW_PROCESS_GROUP
# These arguments of Popen shield a child from Ctrl-C, so that the driver can first store its results.
IN_OWN_GROUP: dict[str, Any] = (
    {"creationflags": _NEW_PROCESS_GROUP} if sys.platform == "win32" else {"start_new_session": True}
)
# This starts the words after it in the background, with the same standard input, and exits at once.
IN_BACKGROUND = ("/bin/sh", "-c", 'exec 3<&0; "$@" <&3 3<&- &', "sh")
_EXIT_SECONDS = 2.0  # a killed process is gone long before this, unless it is stuck on a dead disk


def python_command(module: str, function: str) -> list[str]:
    """Return the words that call a function of one of distsim's modules, in this Python and this distsim."""
    package_parent = str(Path(__file__).parents[3])
    program = (
        f"import sys; sys.path.append({package_parent!a}); from {module} import {function}; {function}()"
    )
    return [sys.executable, "-P", "-c", program]


def marker_name(run_token: str) -> str:
    """Return the name of a run's marker. A program that itself runs distsim passes on both runs' markers."""
    return f"DISTSIM_RUN_{run_token}"


def marked_processes(name: str) -> Iterator[tuple[psutil.Process, str]]:
    """Yield each process that has this marker, with the marker's value."""
    import psutil

    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if value := process.environ().get(name):
                yield process, value


def end_programs(name: str, prefix: str, leaders: Collection[int] = ()) -> None:
    """Kill these leaders and the processes whose marker begins with the prefix, with their groups."""
    marked = [process for process, value in marked_processes(name) if value.startswith(prefix)]
    groups = set(leaders)
    for process in marked:
        with suppress(OSError, AttributeError):
            groups |= {os.getpgid(process.pid)} - {os.getpgid(0)}
    end_trees([*marked, *with_ids(leaders), *group_members(groups)])


def group_members(groups: Collection[int]) -> list[psutil.Process]:
    """Return the living processes in these process groups. Windows has no such groups."""
    import psutil

    members = []
    for pid in psutil.pids() if groups and hasattr(os, "getpgid") else ():
        with suppress(OSError):
            if os.getpgid(pid) in groups:
                members.append(pid)
    return list(filter(is_alive, with_ids(members)))


def has_members(group: int) -> bool:
    """Return whether a process group has a living process. The answer is quick if it has none at all."""
    try:
        os.killpg(group, 0)
    except (OSError, AttributeError):
        return False
    return bool(group_members([group]))


def with_ids(pids: Iterable[int]) -> Iterator[psutil.Process]:
    """Yield the processes with these ids that still exist."""
    import psutil

    for pid in pids:
        with suppress(psutil.Error):
            yield psutil.Process(pid)


def is_alive(process: psutil.Process) -> bool:
    """Return whether a process runs. One that has ended, and only waits to be collected, does not."""
    import psutil

    with suppress(psutil.Error):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


def end_trees(roots: Iterable[psutil.Process]) -> None:
    """Kill these processes and their descendants, and wait until they are dead."""
    import psutil

    stopped: set[psutil.Process] = set()
    newest = set(roots)
    while newest:  # they are stopped first, so that none can start another unseen
        for process in newest:
            with suppress(psutil.Error):
                process.suspend()
        stopped |= newest
        newest = children_of({process.pid for process in stopped}) - stopped
    for process in stopped:
        with suppress(psutil.Error):
            process.kill()
    wait_until_dead(stopped)


def children_of(parents: Collection[int]) -> set[psutil.Process]:
    """Return the children of all these processes, from one pass over the system's list."""
    import psutil

    children = set()
    for process in with_ids(psutil.pids()):
        with suppress(psutil.Error):
            if process.ppid() in parents:
                children.add(process)
    return children


def wait_until_dead(processes: Collection[psutil.Process]) -> None:
    """Wait a short while for these processes to end."""
    deadline = time.monotonic() + _EXIT_SECONDS
    while any(map(is_alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.001)


def signal_name(number: int) -> str:
    """Return the name of a signal, such as SIGSEGV, or its number if it has none."""
    with suppress(ValueError):
        return signal.Signals(number).name
    return f"signal {number}"
