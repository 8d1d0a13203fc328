"""The reproducibility check of a slow model makes one early call again, beside the run's own work.

The repeat is an ordinary task, so it stays within the limit on workers. It starts once the workers have made
other calls, since state that the model keeps between calls shows only then. reproducibility.py has the fuller
check that a fast model gets, and words the warnings of both.
"""

from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np

from distsim.engine import reproducibility
from distsim.engine.executors.base import CompletedTask, TaskOutcome
from distsim.engine.pending import PendingTask, RunnerQueue
from distsim.engine.tasks import AnyTask
from distsim.models.call_records import CallRecord

_MAX_CANDIDATES = 8  # enough for a median that shows which of the first calls are stragglers
_MAX_TIMES_MEDIAN = 2  # a call that took longer than this would hold a worker for too long
_CALLS_PER_SLOT_BEFORE = 2  # after so many calls for each worker, nearly every worker has made one


class _Candidate(NamedTuple):
    """An early call that could be repeated, and the attempt that made it."""

    queue: RunnerQueue
    attempt: AnyTask
    record: CallRecord
    on_worker: bool
    submitted_at: float


class RepeatedCall:
    """The choice of the call to repeat, the task that repeats it, and the warnings that result."""

    def __init__(self) -> None:
        self.pending: PendingTask | None = None  # once the repeat has been issued
        self.is_unfinished = False
        self.warnings: list[str] = []
        self._candidates: list[_Candidate] = []
        self._chosen: _Candidate | None = None
        self._call_count = 0

    def observe(self, pending: PendingTask, done: CompletedTask) -> None:
        """Note the calls of an attempt, and keep it as a candidate if it is among the earliest.

        The repeat makes only the attempt's first call, so an attempt that made several is no candidate.
        """
        if self._chosen or not (done.calls and done.calls.records and pending.attempt):
            return
        self._call_count += done.calls.count
        record = next(iter(done.calls.records.values()))
        if done.calls.count == 1 and record.names and not record.has_failed:
            candidate = _Candidate(
                pending.queue, pending.attempt, record, done.on_worker, pending.submitted_at
            )
            self._candidates.append(candidate)
            self._candidates.sort(key=lambda candidate: candidate.submitted_at)
            del self._candidates[_MAX_CANDIDATES:]

    def is_possible(self) -> bool:
        """Return whether a slow call is there to be repeated, and none has been yet."""
        return not self._chosen and any(candidate.queue.is_slow for candidate in self._candidates)

    def is_due(self, slots: int, has_idle_worker: bool) -> bool:
        """Return whether the repeat should start now. One timing is not enough, since it includes imports."""
        is_late_enough = self._call_count >= _CALLS_PER_SLOT_BEFORE * slots + _MAX_CANDIDATES
        return (is_late_enough or (has_idle_worker and self._call_count > 1)) and self.is_possible()

    def issue(self) -> PendingTask:
        """Choose the earliest call that was no straggler, and return the task that makes it again."""
        candidates = [candidate for candidate in self._candidates if candidate.queue.is_slow]
        longest = _MAX_TIMES_MEDIAN * median(candidate.record.seconds for candidate in candidates)
        self._chosen = chosen = next(
            candidate for candidate in candidates if candidate.record.seconds <= longest
        )
        task, runner = chosen.attempt, chosen.queue.runner
        assert task.calls is not None
        task = task._replace(calls=task.calls._replace(seconds=None), is_brief=False, suppress_messages=True)
        if runner.sampler.vectorized:  # the call is also checked for draws that its replications share
            task = task._replace(
                guard=replace(task.guard, checked_run_size=max(runner.progress().done, task.size))
            )
        self.pending, self.is_unfinished = PendingTask(chosen.queue, task), True
        return self.pending

    def expected_seconds(self) -> float:
        return self._chosen.record.seconds if self._chosen else 0.0

    def receive(self, outcome: TaskOutcome) -> None:
        """Compare the repeat with the original. If it was lost, the run goes without a check."""
        original, self.is_unfinished = self._chosen, False
        if not (original and isinstance(outcome, CompletedTask) and outcome.calls):
            return
        runner = original.queue.runner
        if outcome.result is not None:
            runner.review_repeat(outcome.result)
        names = original.record.names or ()
        before = dict(zip(names, original.record.data, strict=True))
        before = {name: values for name, values in before.items() if runner.sampler.is_repeatable(name)}
        # If the repeat has another key, the call's own arguments vary, and so its outputs may too.
        repeat = next(iter(outcome.calls.records.values()), None)
        after = dict(zip(repeat.names or (), repeat.data, strict=False)) if repeat else {}
        # An undefined output is one number or a whole curve, according to what its process has seen before.
        before = {
            name: values for name, values in before.items() if name in after or np.isfinite(values).any()
        }
        differences = reproducibility.relative_differences(
            before, after, bool(original.attempt.guard.timeout)
        )
        if outcome.on_worker == original.on_worker:
            self.warnings = reproducibility.difference_warnings(differences, {}, runner.sampler.is_program)
        else:
            self.warnings = reproducibility.difference_warnings({}, differences, runner.sampler.is_program)
