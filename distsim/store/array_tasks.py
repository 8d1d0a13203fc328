"""This module notes which task of a job array has worked on each run, so that a task resumes only its own.

The tasks of an array often share a store and a job file, and so a name. A note is an empty file, whose name
has the run's id and the task's number, so that one listing gives them all.
"""

from collections import defaultdict

from distsim.store.files import StoreFolder

_FOLDER = "state/array-tasks"


def file_name(run_id: str, task: int) -> str:
    """Return the name of the note that this task has worked on this run."""
    return f"{_FOLDER}/{run_id}.{task}"


def tasks_by_run(folder: StoreFolder) -> dict[str, set[int]]:
    """Return the tasks that have worked on each run. A run from outside any array is left out."""
    tasks = defaultdict(set)
    for name in folder.names(_FOLDER):
        run_id, _, task = name.rpartition(".")
        if task.isdecimal():
            tasks[run_id].add(int(task))
    return dict(tasks)
