"""Which calls of a model go to lanes. Nothing here can change a result.

A model is compiled for lanes once the scalar path has spent about as long on it as that takes. From then on,
a trial now and again makes a few calls both ways. It compares their bits, and the faster way gets the next.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from distsim.models import paths
from distsim.models.compiled.lanes.arguments import Plan, Request
from distsim.models.compiled.lanes.kernel import Kernel, registers
from distsim.models.compiled.lanes.program import Unsuitable
from distsim.models.compiled.lanes.routines import WIDTH
from distsim.models.guard import cpu_clock
from distsim.models.paths import Path
from distsim.stats import Array

Scalar = Callable[[int, int], bool]  # makes the calls from a start to a stop; False if a value did not fit

COMPILE_SECONDS = 0.15  # for a model of a page; a larger one's calls take longer too
_TRIAL_SECONDS = 0.001  # on the scalar path: enough to hide the Python around the calls
_BETWEEN_TRIALS = 100  # times what the last one took
_SLOWER = "lanes were no faster in a trial"
_DIFFERED = "lanes gave other bits in a trial"
_WARNING = (
    "Some replications were made in vector lanes, and then a trial found that lanes give this model other "
    "bits than the scalar path, so the seed may not repeat them. To keep the whole run on the scalar path, "
    "give a timeout that no call reaches."
)


@dataclass
class _Vectors:
    """A model's kernel for one plan, and how it has fared."""

    kernel: Kernel | None
    obstacle: str | None = _SLOWER  # why calls do not go to it now
    gain: float | None = None  # in the recent trials
    next_trial: float = 0.0  # in the model's seconds
    was_used: bool = False


class Record:
    """Of one compiled model, in this process. Threads share it, and may lose each other's counts."""

    def __init__(self) -> None:
        self.seconds, self.scalar_seconds_each = 0.0, 0.0
        self._vectors: dict[Plan, _Vectors] = {}
        self._compiling = threading.Lock()

    def vectors(self, request: Request) -> _Vectors | None:
        """None until the model has taken long enough."""
        if self.seconds < COMPILE_SECONDS:
            return None
        plan = request.plan()
        is_due = plan not in self._vectors and self.seconds >= COMPILE_SECONDS * (len(self._vectors) + 1)
        if is_due and self._compiling.acquire(blocking=False):  # the other threads work on meanwhile
            try:
                self._vectors[plan] = self._vectors.get(plan) or _compiled(request.model, plan)
            finally:
                self._compiling.release()
        return self._vectors.get(plan)


_records: WeakKeyDictionary[Any, Record] = WeakKeyDictionary()


def record_of(model: Any) -> Record:
    """It lasts as long as Numba's code does, which is dropped when the model changes."""
    return _records.setdefault(model.library, Record())


def _compiled(model: Any, plan: Plan) -> _Vectors:
    try:
        return _Vectors(Kernel(model, plan))
    except Unsuitable as error:
        return _Vectors(None, str(error))
    except Exception as error:  # whatever it is, the scalar path can go on
        return _Vectors(None, f"compiling it for lanes failed: {str(error).strip().partition(chr(10))[0]}")


class Router:
    """For one batch of calls."""

    def __init__(self, record: Record, notes: set[str]) -> None:
        self._record, self._notes = record, notes
        self._given_up_until = 0  # after a failure in a group, the scalar path goes on with the rest of it
        self._last_obstacle = ""

    def make(self, request: Request, scalar: Scalar, start: int, stop: int) -> bool:
        """As ``scalar`` does. Whatever the model raises comes from there."""
        record = self._record
        if not record.seconds:
            scalar(start, start)  # compiles the loop, before the clock starts
        vectors = record.vectors(request) if stop - start >= WIDTH else None
        began = cpu_clock()
        try:
            if vectors and vectors.kernel and record.seconds >= vectors.next_trial:
                start = self._trial(vectors, vectors.kernel, request, scalar, start, stop)
            if vectors and vectors.kernel and not vectors.obstacle:
                vectors.was_used = True
                paths.take(Path(True, f"{WIDTH} replications at once, in {registers()} registers"))
                return self._on_lanes(vectors.kernel, request, scalar, start, stop)
            paths.take(Path(False, vectors.obstacle) if vectors and vectors.obstacle else self._too_short())
            return self._on_scalar_path(scalar, start, stop)
        finally:
            record.seconds += cpu_clock() - began

    def _too_short(self) -> Path:
        return paths.TOO_SHORT if self._record.seconds < COMPILE_SECONDS else paths.TOO_FEW

    def _on_scalar_path(self, scalar: Scalar, start: int, stop: int) -> bool:
        began, fits = cpu_clock(), scalar(start, stop)
        if stop - start >= WIDTH:
            self._record.scalar_seconds_each = (cpu_clock() - began) / (stop - start)
        return fits

    def _on_lanes(self, kernel: Kernel, request: Request, scalar: Scalar, start: int, stop: int) -> bool:
        words = request.words()
        while start < stop:
            if start >= self._given_up_until:
                start, obstacle = kernel.run(words, start, stop)
                self._given_up_until, self._last_obstacle = start + WIDTH, obstacle or self._last_obstacle
            end = min(self._given_up_until, stop)
            if start < end:
                scalar(start, end)
            start = end
        self._given_up_until = 0
        return True

    def _trial(
        self, vectors: _Vectors, kernel: Kernel, request: Request, scalar: Scalar, start: int, stop: int
    ) -> int:
        """Returns where its calls end."""
        record = self._record
        wanted = _TRIAL_SECONDS / max(record.scalar_seconds_each, 1e-9)
        end = start + int(min(max(wanted, WIDTH), stop - start)) // WIDTH * WIDTH
        began = cpu_clock()
        self._on_scalar_path(scalar, start, end)
        scalar_seconds, expected = cpu_clock() - began, request.out[:, start:end].copy()
        began, self._given_up_until, self._last_obstacle = cpu_clock(), 0, ""
        self._on_lanes(kernel, request, scalar, start, end)
        seconds = max(cpu_clock() - began, 1e-9)
        # One trial may be unlucky, so it has half the say.
        vectors.gain = (scalar_seconds / seconds * (vectors.gain or scalar_seconds / seconds)) ** 0.5
        vectors.obstacle = None if vectors.gain > 1 else self._last_obstacle or _SLOWER
        vectors.next_trial = record.seconds + _BETWEEN_TRIALS * max(scalar_seconds, seconds)
        if not _are_same(expected, request.out[:, start:end]):
            request.out[:, start:end], vectors.kernel, vectors.obstacle = expected, None, _DIFFERED
            self._notes.update([_WARNING] if vectors.was_used else [])
        return end


def _are_same(a: Array, b: Array) -> bool:
    """Any NaN is a failure, or an undefined value, whatever its bits."""
    return bool(((a.view(np.uint64) == b.view(np.uint64)) | (np.isnan(a) & np.isnan(b))).all())
