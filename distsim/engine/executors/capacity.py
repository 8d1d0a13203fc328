"""Find how many cores and how much memory this process may use, which may be less than the machine has.

The limits come from the process's CPU affinity, from Slurm's variables, and from Linux's control groups
(cgroups), with which containers, systemd and Slurm set quotas. A quota binds all the groups below its own, so
each group from the process's up to the root is read.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from pathlib import PurePosixPath

from distsim.engine.executors import allocation

_OWN_GROUPS = "/proc/self/cgroup"
_GROUPS_FOLDER = "/sys/fs/cgroup"


def cores() -> int:
    """Return how many cores this process may use."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = [usable, allocation.cores_of_process() or usable]
    for group in _control_groups("cpu"):
        # Version 2 has one file, and version 1 has two. They write "no quota" as "max" and as -1.
        words = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        with suppress(ValueError):
            quota, period = map(int, words)
            if quota > 0 and period > 0:
                limits.append(ceil(quota / period))
    return min(limits)


def memory_bytes() -> int:
    """Return how much memory this process may use."""
    import psutil

    total = int(psutil.virtual_memory().total)
    limits = [total, allocation.memory_on_node() or total]
    for group in _control_groups("memory"):
        words = _words(group / "memory.max", group / "memory.limit_in_bytes")
        limits += [int(word) for word in words if word.isdecimal()]
    return min(limits)


def _control_groups(controller: str) -> Iterator[PurePosixPath]:
    """Yield the folders of this process's groups for a controller such as "cpu", and of their ancestors.

    Some may not exist: a container is often told its group's full path, but has that group as its root.
    """
    for line in _text(PurePosixPath(_OWN_GROUPS)).splitlines() or ["0::/"]:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and controller not in controllers.split(","):
            continue
        # Version 2 names no controllers. Version 1 has a folder for each, or for a set such as cpu,cpuacct.
        for mount in {controller, controllers} if controllers else {""}:
            group = PurePosixPath(path.lstrip("/"))
            yield from (PurePosixPath(_GROUPS_FOLDER, mount, level) for level in (group, *group.parents))


def _words(*files: PurePosixPath) -> list[str]:
    """Return the words of those of these files that exist."""
    return [word for file in files for word in _text(file).split()]


def _text(path: PurePosixPath) -> str:
    """Return the text of a file, which is empty if it cannot be read."""
    with suppress(OSError), open(path, "rb") as file:
        return os.fsdecode(file.read())
    return ""
