"""A check that a replication depends on its stream alone: make early ones again, and compare the bits.

They are made again after the others, in this process and on a worker. Whatever the snapshot cannot see
or send shows here: state kept between calls, a clock, a library's settings, the order of a set.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distsim.engine.executors.base import Done, Executor, Lost
from distsim.engine.executors.local import Threads
from distsim.engine.runner import AnyRunner
from distsim.engine.tasks import AnyTask
from distsim.errors import ClusterError, InputError, ModelError
from distsim.inputs import curves
from distsim.stats import Array

_SHARE = 0.01  # of the run, made again in each place; one replication at least
_MOST_ROWS = 64  # enough that an output of 0 or 1 does not agree by chance
_MOST_RUNNERS = 200  # of a sweep's scenarios, which all have one model
_ROUNDING = 1e-9  # a smaller relative difference comes from the order of a sum
# It may wait behind a task past the stop, which may never end.
_PATIENCE_SECONDS, _PATIENCE_FACTOR = 5.0, 10.0
_MOST_OVERTIME = 0.25  # of `seconds`, when that has ended the run
_CHEAP_SECONDS, _MOST_COPIES = 0.1, 8
_POLL_SECONDS = 0.05


@dataclass
class _Sample:
    """The first rows of a runner, up to the first failure."""

    task: AnyTask
    names: tuple[str, ...]
    data: Array  # by output and row
    epoch: int
    on_worker: bool
    seconds: float
    complete: bool = False

    @property
    def rows(self) -> int:
        return int(self.data.shape[1])


class _Trial(NamedTuple):
    runner: AnyRunner
    sample: _Sample
    task: AnyTask
    rows: int

    @property
    def seconds(self) -> float:
        return self.sample.seconds * self.rows / self.sample.rows


class Witness:
    def __init__(self) -> None:
        self._samples: dict[AnyRunner, _Sample] = {}

    def see(self, runner: AnyRunner, task: AnyTask, done: Done) -> None:
        """Called with each result, before the runner takes it."""
        sample = self._samples.get(runner)
        if sample and (sample.complete or sample.epoch != runner.epoch or sample.on_worker != done.on_worker):
            sample.complete = True
            return
        if sample is None and len(self._samples) >= _MOST_RUNNERS:
            return
        outputs = runner.outputs(task, done.result)
        first = next(iter(outputs.values()), np.empty(0))[: _MOST_ROWS - (sample.rows if sample else 0)]
        good = int(np.isnan(np.append(first, np.nan)).argmax())
        if sample is None and good:
            empty = np.empty((len(outputs), 0))
            sample = self._samples[runner] = _Sample(
                task, tuple(outputs), empty, runner.epoch, done.on_worker, 0.0
            )
        if sample and outputs.keys() == set(sample.names):
            sample.data = np.hstack([sample.data, [outputs[name][:good] for name in sample.names]])
            sample.seconds += done.seconds
        if sample:
            sample.complete = not good or good < len(first) or sample.rows >= _MOST_ROWS

    def _trials(self) -> Iterator[_Trial]:
        """The allowance carries over, so that a sweep of short scenarios checks some of them."""
        allowance, least = 0.0, 1
        for runner, sample in self._samples.items():
            allowance += _SHARE * runner.progress().done / runner.again(sample.task, 1)[0].units
            if count := max(min(int(allowance), sample.rows), least):
                allowance, least = max(allowance - count, 0.0), 0
                yield _Trial(runner, sample, *runner.again(sample.task, count))

    def check(self, executor: Executor, interrupted: Callable[[], bool], seconds: float | None) -> list[str]:
        """The warnings. Call it when the run's own tasks are over, with ``seconds`` if they have run out."""
        trials = list(self._trials())
        patience = _PATIENCE_SECONDS + _PATIENCE_FACTOR * sum(trial.seconds for trial in trials)
        if seconds is not None:
            patience = min(patience, _MOST_OVERTIME * seconds)
            trials = [trial for trial in trials if trial.seconds < patience]
        deadline = time.monotonic() + patience
        here = executor.in_process()
        with ExitStack() as stack:
            if here is None and executor.can_run_here and trials:
                here = stack.enter_context(closing(Threads(1)))
            asked = [(executor, trial) for trial in trials if executor.on_workers]
            asked += _copies(asked, executor)
            # Compiling for one replication would cost more than the check is worth.
            asked += [
                (here, _hushed(t))
                for t in trials
                if here and not (t.sample.on_worker and t.runner.kernel.compiled)
            ]
            answers = list(_answers(asked, lambda: interrupted() or time.monotonic() > deadline))
        repeated: dict[str, float] = {}  # by output, the largest relative difference
        moved: dict[str, float] = {}
        for trial, on_worker, outputs in answers:
            # The driver may lack a package or a file that the workers have.
            excused = trial.sample.on_worker and not on_worker
            found = repeated if on_worker == trial.sample.on_worker else moved
            for name, gap in _differences(trial, outputs, excused):
                found[name] = max(found.get(name, 0.0), gap)
        return _warnings(repeated, {name: gap for name, gap in moved.items() if name not in repeated})


def _copies(asked: list[tuple[Executor, _Trial]], executor: Executor) -> list[tuple[Executor, _Trial]]:
    """In a short run, a worker may have had no task, and so no state.

    With more repeats than workers, one of them makes the rows twice. On a large pool that is only likely.
    """
    is_cheap = asked and asked[0][1].seconds < _CHEAP_SECONDS and not asked[0][1].runner.kernel.compiled
    return asked[:1] * min(executor.slots, _MOST_COPIES) if is_cheap and executor.slots > 1 else []


def _hushed(trial: _Trial) -> _Trial:
    return trial._replace(task=trial.task._replace(hushed=trial.sample.on_worker))


def _answers(
    asked: list[tuple[Executor, _Trial]], is_over: Callable[[], bool]
) -> Iterator[tuple[_Trial, bool, dict[str, Array]]]:
    """Each trial that comes back in time, whether from a worker, and its outputs."""
    waiting = {place.submit(t.runner.kernel, t.task): (place, t) for place, t in asked}
    while waiting and not is_over():
        place = next(reversed(waiting.values()))[0]
        try:
            outcomes = place.wait(_POLL_SECONDS)
        except (ClusterError, InputError, ModelError):
            break
        for ticket, outcome in outcomes:
            trial = waiting.pop(ticket, (place, None))[1]
            if trial and isinstance(outcome, Done):
                yield trial, outcome.on_worker, trial.runner.outputs(trial.task, outcome.result)
            elif trial and outcome == Lost():
                waiting[place.submit(trial.runner.kernel, trial.task)] = place, trial
    for ticket, (place, _) in waiting.items():
        place.cancel(ticket)


def _differences(trial: _Trial, outputs: dict[str, Array], excused: bool) -> Iterator[tuple[str, float]]:
    """A replication that now fails differs without bound, unless it is ``excused`` or may have timed out."""
    names, before = trial.sample.names, trial.sample.data[:, : trial.rows]
    now = np.full(before.shape, np.nan)
    for row, name in zip(now, names, strict=True):
        made: Any = outputs.get(name, ())[: len(row)]
        row[: len(made)] = made
    differs = before != now
    if excused or trial.task.guard.timeout:
        differs &= ~np.isnan(now)
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(np.abs(before - now) / np.maximum(np.abs(before), np.abs(now)), nan=np.inf)
    for j in np.flatnonzero(differs.any(axis=1)).tolist():
        yield names[j], float(gaps[j, differs[j]].max())


def _warnings(repeated: dict[str, float], moved: dict[str, float]) -> list[str]:
    found = []
    if repeated:
        found.append(
            f"An early replication was made again after the others, and {_changed(repeated)}. So the model "
            "remembers something between calls (state kept in a global, a class attribute or an object), or "
            "reads a clock, the order of a set, or a generator of its own. Unless that is meant, as for "
            "a run time, the interval may be wrong: build the state afresh in each call, and draw from `rng`."
        )
    if moved and max(moved.values()) < _ROUNDING:
        found.append(
            f"An early replication was made both in this process and on a worker, and {_changed(moved)}. The "
            "estimates stand, but one seed may not give the same bits twice. The likely cause is a sum in "
            "the order of a set (use sorted), NumPy's linear algebra on several threads here (set "
            "OMP_NUM_THREADS=1), or another kind of processor."
        )
    elif moved:
        found.append(
            f"An early replication was made both in this process and on a worker, and {_changed(moved)}. The "
            "likely cause is the order of a set, which differs between processes (use sorted), or a library "
            "that the script has patched or set up (do that in the model). Others are state kept between "
            "calls, and a clock. Unless it is meant, the estimates are in doubt: mend it, or give workers=1."
        )
    return found


def _changed(gaps: dict[str, float]) -> str:
    slightly = ", in the last digits only" if max(gaps.values()) < _ROUNDING else ""
    return f"{curves.listing(gaps)} came out differently{slightly}"
