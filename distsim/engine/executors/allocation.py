"""Read what Slurm has given this process, from the variables that Slurm sets.

An *allocation* is the set of nodes, cores and memory of one Slurm job. A *step* is one use of ``srun`` in it.
"""

import os
import re

from distsim.errors import InputError, tell

ADDRESS = "slurm"  # the value of the option `address` that asks for the whole allocation


def variable(name: str) -> int | None:
    """Return the whole number in SLURM_<name>, or None if there is none or this is not a Slurm job."""
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() and os.environ.get("SLURM_JOB_ID") else None


def job_id() -> str | None:
    """Return the id of this job, or None outside one. For a task of an array, it names that task alone."""
    array, task = variable("ARRAY_JOB_ID"), variable("ARRAY_TASK_ID")
    if array is not None and task is not None:
        return f"{array}_{task}"
    return os.environ.get("SLURM_JOB_ID") or None


def check_can_be_used() -> None:
    """Raise InputError unless this process may take the whole of an allocation."""
    if not job_id():
        raise InputError(
            f'address="{ADDRESS}" works only inside a Slurm allocation, and SLURM_JOB_ID is not set. Start '
            "the run with sbatch or salloc, or let `distsim submit JOB --slurm OPTIONS` do that."
        )
    if variable("PROCID"):
        raise InputError(
            f'srun has started several copies of this program, and with address="{ADDRESS}" each would take '
            "every node. Start it once, without srun."
        )


def cores_if_only_node() -> int | None:
    """Return the job's cores if it has one node and this process is on it. After salloc it may not be."""
    return cores_on_node() if (variable("JOB_NUM_NODES") or 1) == 1 else None


def announce(nodes: str, cores: int) -> None:
    """Say what a run has to work with, since a job that asks for no cores gets one on each node."""
    tell(f"Running on {nodes} of Slurm job {job_id()}, with {cores:,} core{'s' * (cores > 1)}.")


def cores_on_node() -> int | None:
    """Return how many cores the job, or this step of it, has on this node."""
    return variable("CPUS_ON_NODE") or None


def cores_of_process() -> int | None:
    """Return this process's share of the job's cores, or None if Slurm has not said."""
    on_node = cores_on_node()
    if per_task := variable("CPUS_PER_TASK"):
        return min(per_task, on_node or per_task)
    tasks_by_node = expand_counts(os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    node = variable("NODEID") or 0
    if on_node and node < len(tasks_by_node):
        return max(on_node // max(tasks_by_node[node], 1), 1)
    return on_node


def memory_on_node() -> int | None:
    """Return the bytes of memory that the job has on this node, or None if it has no limit."""
    by_cores = (variable("MEM_PER_CPU") or 0) * (cores_on_node() or 0)
    megabytes = variable("MEM_PER_NODE") or by_cores
    return megabytes * 2**20 or None


def expand_counts(text: str) -> list[int]:
    """Return a count for each node from Slurm's short form, in which "4(x2),1" means 4, 4 and 1."""
    counts = []
    for count, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", text):
        counts += [int(count)] * int(repeats or 1)
    return counts
