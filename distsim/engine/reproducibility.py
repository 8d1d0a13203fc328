"""The reproducibility check tests that a replication depends on its random stream alone.

When a run ends, a few of its first rows (the outputs of its first replications or steps) are computed again,
both in this process and on a worker, and their bits are compared with the originals. This reveals whatever
the snapshot of the model cannot see or send: state kept between calls, a clock, a library's settings, or the
order of a set. A difference gives a warning and changes no estimate. A slow model gets a cheaper check
instead, which is in repeated_call.py.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distsim.engine.executors.base import CompletedTask, Executor, LostTask, Ticket
from distsim.engine.executors.local import ThreadExecutor
from distsim.engine.runner import AnyRunner
from distsim.engine.tasks import AnyTask
from distsim.errors import ClusterError, InputError, ModelError
from distsim.inputs import curves
from distsim.stats import Array, Columns

# These three trade the power of the check against the time that it adds to a run.
_SHARE_REPEATED = 0.01  # this share of the run, or at least one row, is repeated in each of the two places
_MAX_ROWS = 64  # enough that an output of 0 or 1 does not agree by chance
_MAX_RUNNERS = 200  # the scenarios of a sweep all have one model, so the first ones suffice
_ROUNDING_ERROR = 1e-9  # a smaller relative difference is put down to the order of a sum
# A repeat may queue behind a task past the stop, which may never end. So the check waits only for a fixed
# time plus a multiple of the repeats' expected time.
_TIMEOUT_SECONDS, _TIMEOUT_FACTOR = 5.0, 10.0
MAX_OVERTIME = 0.25  # the share of the user's `seconds` that the check may add, if that limit ended the run
# A repeat that takes less than this is cheap enough to submit several times, up to this many more.
_CHEAP_SECONDS, _MAX_EXTRA_COPIES = 0.1, 8
_POLL_SECONDS = 0.05  # short, so that an interrupt or the timeout is noticed promptly


@dataclass
class _OriginalRows:
    """The first rows of one runner as the run produced them, up to the first failure."""

    task: AnyTask  # the task that produced the first of them
    names: tuple[str, ...]
    data: Array  # (outputs, rows)
    epoch: int  # the runner's epoch at that time; once it changes, later rows do not follow on from these
    on_worker: bool  # whether a worker process produced them, rather than this one
    seconds: float = 0.0  # the time that their tasks took
    is_complete: bool = False  # whether no more rows are to be added

    @property
    def rows(self) -> int:
        return int(self.data.shape[1])


class _RepeatTask(NamedTuple):
    """A task that computes the first ``rows`` of a runner's original rows again."""

    runner: AnyRunner
    original: _OriginalRows
    task: AnyTask
    rows: int

    @property
    def expected_seconds(self) -> float:
        return self.original.seconds * self.rows / self.original.rows


_Assignment = tuple[Executor, _RepeatTask]  # a repeat, and where it is to run


class ReproducibilityCheck:
    """A collector of each runner's first rows, which repeats them at the end and reports any difference."""

    def __init__(self) -> None:
        self._originals: dict[AnyRunner, _OriginalRows] = {}

    def observe(self, runner: AnyRunner, task: AnyTask, done: CompletedTask, is_stored: bool) -> None:
        """Keep a result's rows if they are among the runner's first. Call this before it is merged.

        Rows that come from stored calls are never repeated, since those were slow when they were made.
        """
        original = self._originals.get(runner)
        if original is None and len(self._originals) >= _MAX_RUNNERS:
            return
        if original and (original.epoch != runner.epoch or original.on_worker != done.on_worker or is_stored):
            original.is_complete = True
        if is_stored or (original and original.is_complete):
            return
        outputs = runner.repeatable_outputs(task, done.result)
        room = _MAX_ROWS - (original.rows if original else 0)
        first_output = next(iter(outputs.values()), np.empty(0))[:room]
        usable = int(np.isnan(np.append(first_output, np.nan)).argmax())  # the rows before the first failure
        if original is None:
            if not usable:
                return
            no_rows = np.empty((len(outputs), 0))
            original = _OriginalRows(task, tuple(outputs), no_rows, runner.epoch, done.on_worker)
            self._originals[runner] = original
        if outputs.keys() == set(original.names):
            original.data = np.hstack([original.data, [outputs[name][:usable] for name in original.names]])
            original.seconds += done.seconds
        original.is_complete = not usable or usable < len(first_output) or original.rows >= _MAX_ROWS

    def _plan_repeats(self) -> Iterator[_RepeatTask]:
        """Yield the repeats, of which the first has at least one row.

        Each runner adds its share to an allowance of rows. What is unused carries over to the next runner, so
        that a sweep of short scenarios checks some of them.
        """
        allowance = 0.0
        min_rows = 1
        for runner, original in self._originals.items():
            one_row_task, _ = runner.repeat_task(original.task, 1)
            allowance += _SHARE_REPEATED * runner.progress().done / one_row_task.size
            rows = max(min(int(allowance), original.rows), min_rows)
            if rows:
                allowance = max(allowance - rows, 0.0)
                min_rows = 0
                yield _RepeatTask(runner, original, *runner.repeat_task(original.task, rows))

    def run(self, executor: Executor, interrupted: Callable[[], bool], seconds: float | None) -> list[str]:
        """Repeat the first rows, and return a warning for each kind of difference.

        Call this when the run's own tasks are over. ``seconds`` is the time limit, if that ended the run.
        """
        repeats = list(self._plan_repeats())
        timeout = timeout_for(sum(repeat.expected_seconds for repeat in repeats))
        if seconds is not None:
            timeout = min(timeout, MAX_OVERTIME * seconds)
            repeats = [repeat for repeat in repeats if repeat.expected_seconds < timeout]
        deadline = time.monotonic() + timeout
        local = executor.in_process()
        with ExitStack() as stack:
            if local is None and executor.can_run_here and repeats:
                local = stack.enter_context(closing(ThreadExecutor(1)))
            assignments = _assign_to_workers(repeats, executor) + _assign_locally(repeats, local)
            _request_shared_draw_check(assignments, repeats)
            results = list(_run_repeats(assignments, lambda: interrupted() or time.monotonic() > deadline))

        # Each maps an output to its largest relative difference.
        same_place: dict[str, float] = {}
        other_place: dict[str, float] = {}  # the original ran on a worker and the repeat here, or vice versa
        for repeat, on_worker, outputs in results:
            # This process may lack a package or a file that the workers have.
            may_fail = (repeat.original.on_worker and not on_worker) or bool(repeat.task.guard.timeout)
            before = dict(zip(repeat.original.names, repeat.original.data[:, : repeat.rows], strict=True))
            largest = same_place if on_worker == repeat.original.on_worker else other_place
            for name, difference in relative_differences(before, outputs, may_fail).items():
                largest[name] = max(largest.get(name, 0.0), difference)
        other_place_only = {name: size for name, size in other_place.items() if name not in same_place}
        is_program = any(repeat.runner.sampler.is_program for repeat in repeats)
        return difference_warnings(same_place, other_place_only, is_program)


def timeout_for(expected_seconds: float) -> float:
    """Return how long to wait for repeats that should take this long."""
    return _TIMEOUT_SECONDS + _TIMEOUT_FACTOR * expected_seconds


def _assign_to_workers(repeats: list[_RepeatTask], executor: Executor) -> list[_Assignment]:
    """Assign the repeats to the worker processes, if there are any, with extra copies of a cheap first one.

    In a short run, a worker may have had no task, and so have kept no state. With more copies than workers,
    some worker computes the rows twice. On a large pool that is only likely.
    """
    if not (repeats and executor.on_workers):
        return []
    first = repeats[0]
    if executor.slots > 1 and first.expected_seconds < _CHEAP_SECONDS and not first.runner.sampler.compiled:
        repeats = repeats + [first] * min(executor.slots, _MAX_EXTRA_COPIES)
    return [(executor, repeat) for repeat in repeats]


def _assign_locally(repeats: list[_RepeatTask], local: Executor | None) -> list[_Assignment]:
    """Assign the repeats to this process, if it can run them."""
    assignments = []
    for repeat in repeats:
        was_on_worker = repeat.original.on_worker
        # Compiling a model for one replication would cost more than the check is worth.
        if local and not (was_on_worker and repeat.runner.sampler.compiled):
            # The messages of the original's worker reach the user already.
            task = repeat.task._replace(suppress_messages=was_on_worker)
            assignments.append((local, repeat._replace(task=task)))
    return assignments


def _request_shared_draw_check(assignments: list[_Assignment], repeats: list[_RepeatTask]) -> None:
    """Have one repeat of a vectorized model also check for draws that a call's replications share.

    It is the last runner's, since a sweep's first scenario is often the one with its features switched off.
    """
    for k, (executor, repeat) in enumerate(assignments):
        if repeat.runner is repeats[-1].runner and repeat.runner.sampler.vectorized:
            guard = replace(repeat.task.guard, checked_run_size=repeat.runner.progress().done)
            assignments[k] = executor, repeat._replace(task=repeat.task._replace(guard=guard))
            return


def _run_repeats(
    assignments: list[_Assignment], is_over: Callable[[], bool]
) -> Iterator[tuple[_RepeatTask, bool, Columns]]:
    """Yield each repeat that finishes in time, whether it ran on a worker, and its outputs.

    The two places take turns, or this process would make one call more at once than the user allows.
    """
    for executor in dict.fromkeys(executor for executor, _ in assignments):
        waiting = deque(repeat for place, repeat in assignments if place is executor)
        for repeat, done in _run_in_one_place(executor, waiting, is_over):
            repeat.runner.review_repeat(done.result)
            yield repeat, done.on_worker, repeat.runner.repeatable_outputs(repeat.task, done.result)


def _run_in_one_place(
    executor: Executor, waiting: deque[_RepeatTask], is_over: Callable[[], bool]
) -> Iterator[tuple[_RepeatTask, CompletedTask]]:
    """Run the ``waiting`` repeats on one executor, and yield each that finishes in time."""
    pending: dict[Ticket, _RepeatTask] = {}
    while (waiting or pending) and not is_over():
        while waiting and (len(pending) < executor.max_in_flight or not executor.is_capped):
            repeat = waiting.popleft()
            pending[executor.submit(repeat.runner.sampler, repeat.task)] = repeat
        try:
            outcomes = executor.wait(_POLL_SECONDS)
        except (ClusterError, InputError, ModelError):
            break
        if is_over():  # a signal may have cut these calls short
            break
        for ticket, outcome in outcomes:
            if ticket not in pending:  # a task of the run itself, past the stop
                continue
            repeat = pending.pop(ticket)
            if isinstance(outcome, CompletedTask):
                yield repeat, outcome
            elif outcome == LostTask():  # lost without a crash, so it is worth another try
                waiting.append(repeat)
    for ticket in pending:
        executor.cancel(ticket)


def relative_differences(originals: Columns, outputs: Columns, may_fail: bool) -> dict[str, float]:
    """Return the largest relative difference of each output that differs from the original.

    A replication that now fails differs without bound, unless it ``may_fail``, as by a timeout.
    """
    names = list(originals)
    before = np.array(list(originals.values()))
    after = np.full(before.shape, np.nan)
    for j, name in enumerate(names):
        if name in outputs:
            values = outputs[name][: len(after[j])]
            after[j, : len(values)] = values
    differs = (before != after) & ~np.isnan(before)
    if not differs.any():
        return {}
    if may_fail:
        differs &= ~np.isnan(after)
    with np.errstate(all="ignore"):
        relative = np.abs(before - after) / np.maximum(np.abs(before), np.abs(after))
        relative = np.nan_to_num(relative, nan=np.inf)
    return {name: float(relative[j, differs[j]].max()) for j, name in enumerate(names) if differs[j].any()}


def difference_warnings(
    same_place: dict[str, float], other_place: dict[str, float], is_program: bool
) -> list[str]:
    """Return the warnings about outputs that differed in the same kind of process, and only across kinds."""
    if is_program and (differences := other_place | same_place):
        return [
            f"An early call was made again with the same seed, and {_describe(differences)}. So the program "
            "ignores its seed, keeps state between calls, or reads a clock; or a persistent one has answered "
            "some request twice. Unless that is meant, as for a run time, the run cannot be repeated and the "
            "interval may be wrong: let each call seed all its generators, and build its state afresh."
        ]
    warnings = []
    if same_place:
        warnings.append(
            f"An early replication was made again after the others, and {_describe(same_place)}. So the "
            "model remembers something between calls (state kept in a global, a class attribute or an "
            "object), or reads a clock, the order of a set, or a generator of its own. Unless that is meant, "
            "as for a run time, the interval may be wrong: build the state afresh in each call, and draw "
            "from `rng`."
        )
    if other_place:
        if max(other_place.values()) < _ROUNDING_ERROR:
            explanation = (
                "The estimates stand, but one seed may not give the same bits twice. The likely cause is a "
                "sum in the order of a set (use sorted), NumPy's linear algebra on several threads here (set "
                "OMP_NUM_THREADS=1), or another kind of processor."
            )
        else:
            explanation = (
                "The likely cause is the order of a set, which differs between processes (use sorted), or a "
                "library that the script has patched or set up (do that in the model). Others are state kept "
                "between calls, and a clock. Unless it is meant, the estimates are in doubt: mend it, or "
                "give workers=1."
            )
        opening = "An early replication was made both in this process and on a worker"
        warnings.append(f"{opening}, and {_describe(other_place)}. {explanation}")
    return warnings


def _describe(differences: dict[str, float]) -> str:
    """Return a clause that names the outputs that differed."""
    slightly = ", in the last digits only" if max(differences.values()) < _ROUNDING_ERROR else ""
    return f"{curves.abbreviated_list(differences)} came out differently{slightly}"
