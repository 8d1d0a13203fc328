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

from distsim.compiled.lanes.arguments import Plan, Request
from distsim.compiled.lanes.kernel import Kernel, registers
from distsim.compiled.lanes.program import Unsuitable
from distsim.compiled.lanes.routines import WIDTH
from distsim.models import paths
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
    refusal: str | None = None  # why there is none
    given_up_for: str | None = None  # why it gave up a group in the last trial
    gain: float = 0.0  # in the recent trials
    next_trial: float = 0.0  # in the model's seconds
    was_used: bool = False

    def is_chosen(self) -> bool:
        return self.gain > 1 and not self.refusal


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
        self._scalar_until = 0  # the end of the last group that was given up, inside which a call may fail

    def make(self, request: Request, scalar: Scalar, start: int, stop: int) -> bool:
        """As ``scalar`` does. Whatever the model raises comes from there."""
        record = self._record
        if not record.seconds:
            scalar(start, start)  # compiles the loop, before the clock starts
        vectors = record.vectors(request) if stop - start >= WIDTH else None
        began = cpu_clock()
        try:
            if vectors and (kernel := vectors.kernel):
                if record.seconds >= vectors.next_trial:
                    start = self._trial(vectors, kernel, request, scalar, start, stop)
                if vectors.is_chosen():
                    vectors.was_used = True
                    paths.take(Path(True, f"{WIDTH} replications at once, in {registers()} registers"))
                    return self._on_lanes(kernel, request, scalar, start, stop)
            paths.take(self._why_not(vectors))
            return self._on_scalar_path(scalar, start, stop)
        finally:
            record.seconds += cpu_clock() - began

    def _why_not(self, vectors: _Vectors | None) -> Path:
        if vectors:
            return Path(False, vectors.refusal or vectors.given_up_for or _SLOWER)
        return paths.TOO_SHORT if self._record.seconds < COMPILE_SECONDS else paths.TOO_FEW

    def _on_scalar_path(self, scalar: Scalar, start: int, stop: int) -> bool:
        began, fits = cpu_clock(), scalar(start, stop)
        if stop - start >= WIDTH:
            self._record.scalar_seconds_each = (cpu_clock() - began) / (stop - start)
        return fits

    def _on_lanes(self, kernel: Kernel, request: Request, scalar: Scalar, start: int, stop: int) -> bool:
        words = request.words()
        while start < stop:
            if not self._scalar_until - WIDTH < start < self._scalar_until:
                start, _ = kernel.run(words, start, stop)
                self._scalar_until = start + WIDTH
            if start < (end := min(self._scalar_until, stop)):
                scalar(start, end)
            start = end
        return True

    def _trial(
        self, vectors: _Vectors, kernel: Kernel, request: Request, scalar: Scalar, start: int, stop: int
    ) -> int:
        """Returns where its calls end. The scalar path comes last, so that its results stay."""
        record = self._record
        wanted = _TRIAL_SECONDS / max(record.scalar_seconds_each, 1e-9)
        end = start + int(min(max(wanted, WIDTH), stop - start)) // WIDTH * WIDTH
        began, (is_made, vectors.given_up_for) = cpu_clock(), _attempt(kernel, request, start, end)
        seconds, made = cpu_clock() - began, request.out[:, start:end].copy()
        vectors.next_trial = record.seconds + _BETWEEN_TRIALS * seconds  # in case a call fails
        self._on_scalar_path(scalar, start, end)
        scalar_seconds = record.scalar_seconds_each * (end - start)
        vectors.next_trial = record.seconds + _BETWEEN_TRIALS * max(seconds, scalar_seconds)
        gain = scalar_seconds / max(seconds + scalar_seconds * (1 - is_made.mean()), 1e-9)
        # One trial may be unlucky, so it has half the say.
        vectors.gain = (gain * (vectors.gain or gain)) ** 0.5
        if not _are_same(made[:, is_made], request.out[:, start:end][:, is_made]):
            vectors.kernel, vectors.refusal = None, _DIFFERED
            self._notes.update([_WARNING] if vectors.was_used else [])
        return end


def _attempt(kernel: Kernel, request: Request, start: int, stop: int) -> tuple[Array, str | None]:
    """Which of these calls lanes can make, and why they gave any group up."""
    is_made, words, at, why = np.ones(stop - start, dtype=bool), request.words(), start, None
    while at < stop:
        at, obstacle = kernel.run(words, at, stop)
        is_made[at - start : at - start + WIDTH], why = False, obstacle or why
        at += WIDTH
    return is_made, why


def _are_same(a: Array, b: Array) -> bool:
    """Any NaN is a failure, or an undefined value, whatever its bits."""
    return bool(((a.view(np.uint64) == b.view(np.uint64)) | (np.isnan(a) & np.isnan(b))).all())
