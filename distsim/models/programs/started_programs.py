"""End the programs that a Python model has started in a call, when that call times out.

They are found among the local variables of the interrupted call, so those of other threads are never touched.
A program that the model also holds elsewhere, as in a cache, is a helper for later calls, and is spared
unless the call is waiting for it to end.
"""

import gc
import os
import subprocess
import sys
import time
import traceback
from contextlib import suppress
from itertools import takewhile
from types import CellType, FrameType, GeneratorType, MethodType
from typing import TYPE_CHECKING

from distsim.models.programs import process_trees

if TYPE_CHECKING:
    import psutil

_CLOCK_TICK_SECONDS = 0.01  # Linux rounds the start of a process down to this


def end_programs_of_call(innermost: FrameType | None, caller: int, began: float, is_worker: bool) -> None:
    """Kill the programs of the call that ``began`` by the monotonic clock. ``caller`` is a frame's id."""
    stack = traceback.walk_stack(innermost) if innermost else ()
    frames = list(takewhile(lambda frame: id(frame) != caller, (frame for frame, _ in stack)))
    namespaces = [frame.f_locals for frame in frames]
    programs = {
        value: frame.f_globals is vars(subprocess)
        for frame, namespace in zip(reversed(frames), reversed(namespaces), strict=True)
        for value in list(namespace.values())
        if issubclass(type(value), subprocess.Popen)
    }  # each with whether the call is waiting for it
    temporary: list[object] = [programs, *namespaces]
    doomed = [program for program in programs if programs[program] or not _is_held(program, temporary)]
    if not doomed:
        return
    has_lost_a_shell = any(program.poll() is not None for program in doomed)
    roots = list(process_trees.with_ids(program.pid for program in doomed if program.returncode is None))
    if has_lost_a_shell and is_worker:
        roots += [
            orphan for orphan in _orphans() if _age(orphan) <= time.monotonic() - began + _CLOCK_TICK_SECONDS
        ]
    process_trees.end_trees(roots)


def _is_held(program: object, temporary: list[object]) -> bool:
    """Return whether anything but the variables of running functions refers to a program."""
    for holder in gc.get_referrers(program):
        is_local = isinstance(holder, FrameType | CellType | GeneratorType | MethodType)
        if not (is_local or any(holder is item for item in temporary)):
            return True
    return False


def _orphans() -> list["psutil.Process"]:
    """Return the processes of this worker's group whose parent has ended, as those that a shell leaves."""
    members = process_trees.group_members([os.getpid()])
    family = process_trees.children_of({member.pid for member in members})
    return [member for member in members if member not in family and member.pid != os.getpid()]


def _age(process: "psutil.Process") -> float:
    """Return the seconds since a process started. Linux knows the time of its boot only to a second."""
    import psutil

    with suppress(psutil.Error):
        if sys.platform == "linux":
            return float(time.clock_gettime(time.CLOCK_BOOTTIME) - process.create_time() + psutil.boot_time())
        return float(time.time() - process.create_time())
    return 0.0
