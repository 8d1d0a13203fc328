"""This module decides which calls of a compiled model run in SIMD lanes. Nothing here can change a result.

The alternative is the scalar path, the ordinary loop that makes one call at a time. A model is compiled for
lanes once the scalar path has spent about as long on it as that compilation takes. From then on, an
occasional trial makes a few calls both ways. It checks that their bits agree, and the faster way gets the
calls that follow. The rule is distsim's own.

Lanes make 16 calls at a time, a group. They abandon a group if any of its calls raises an exception or
reaches code with no vector form, and the scalar path then makes that group.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from numba.core.codegen import CodeLibrary
from numba.core.compiler import CompileResult

from distsim.compiled.lanes.arguments import KernelVariant, LaneRequest
from distsim.compiled.lanes.kernel import LaneKernel, instruction_set
from distsim.compiled.lanes.parsing import NotVectorizable
from distsim.compiled.lanes.routines import LANE_COUNT
from distsim.models import execution_paths
from distsim.models.execution_paths import ExecutionPath
from distsim.models.guard import cpu_clock
from distsim.stats import Array

# This makes the calls from a start to a stop, and returns False if a value did not have the expected shape.
ScalarPath = Callable[[int, int], bool]

COMPILE_SECONDS = 0.15  # to compile a model of one page; a larger model takes longer to run as well
_TRIAL_SECONDS = 0.001  # a trial's length on the scalar path: enough to hide the Python around the calls
_TRIAL_SPACING = 100  # the time between two trials is this many times the length of one
_MIN_SECONDS = 1e-9  # keeps a measured time of zero out of a divisor
_SLOWER = "lanes were no faster in a trial"
_DIFFERED = "lanes gave other bits in a trial"
_WARNING = (
    "Some replications were made in vector lanes, and then a trial found that lanes give this model other "
    "bits than the scalar path, so the seed may not repeat them. To keep the whole run on the scalar path, "
    "give a timeout that no call reaches."
)


@dataclass
class _KernelStatus:
    """One variant of a model's SIMD kernel, and how it has done in trials."""

    kernel: LaneKernel | None
    rejection: str | None = None  # why there is no kernel
    abandon_reason: str | None = None  # why it abandoned a group of calls in the last trial, if it did
    gain: float = 0.0  # its speed over that of the scalar path, averaged over recent trials
    next_trial: float = 0.0  # the value of the model's `total_seconds` at which a trial is due
    was_used: bool = False  # true once it has made calls outside a trial, whose outputs were kept


class _LaneHistory:
    """The time that this process has spent on one compiled model, and the model's SIMD kernels.

    Threads share it without a lock, and may lose each other's counts, which affects only the timing.
    """

    def __init__(self) -> None:
        self.total_seconds = 0.0
        self.scalar_seconds_per_call = 0.0
        self._kernels: dict[KernelVariant, _KernelStatus] = {}
        self._compile_lock = threading.Lock()

    def kernel_status(self, model: CompileResult, request: LaneRequest) -> _KernelStatus | None:
        """Return the kernel for a request, or None until the model has run long enough to pay for it."""
        if self.total_seconds < COMPILE_SECONDS:
            return None
        variant = request.variant()
        # Each further variant must be paid for by as much running time again.
        is_affordable = self.total_seconds >= COMPILE_SECONDS * (len(self._kernels) + 1)
        # While one thread compiles, the others go on with the scalar path.
        if variant not in self._kernels and is_affordable and self._compile_lock.acquire(blocking=False):
            try:
                if variant not in self._kernels:
                    self._kernels[variant] = _try_compiling(model, variant)
            finally:
                self._compile_lock.release()
        return self._kernels.get(variant)


# A history lasts as long as Numba's code for the model does, which is dropped when the model changes.
_histories: WeakKeyDictionary[CodeLibrary, _LaneHistory] = WeakKeyDictionary()


def _try_compiling(model: CompileResult, variant: KernelVariant) -> _KernelStatus:
    """Compile a kernel, or record why that failed. The scalar path can go on whatever the error is."""
    try:
        return _KernelStatus(LaneKernel(model, variant))
    except NotVectorizable as error:
        return _KernelStatus(None, str(error))
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        return _KernelStatus(None, f"compiling it for lanes failed: {first_line}")


class LaneRouter:
    """The dispatcher of one batch of calls to SIMD lanes or the scalar path. Warnings go into ``notes``."""

    def __init__(self, model: CompileResult, notes: set[str]) -> None:
        self._model, self._notes = model, notes
        self._history = _histories.setdefault(model.library, _LaneHistory())
        self._abandoned_end = 0  # the end of the last group that lanes abandoned

    def make_calls(self, request: LaneRequest, scalar_path: ScalarPath, start: int, stop: int) -> bool:
        """Do what ``scalar_path(start, stop)`` does, the faster way. Any exception comes from that path."""
        history = self._history
        if not history.total_seconds:
            scalar_path(start, start)  # compiles the loop before the clock starts
        status = history.kernel_status(self._model, request) if stop - start >= LANE_COUNT else None
        kernel = status.kernel if status else None
        began = cpu_clock()
        try:
            if status and kernel:
                if history.total_seconds >= status.next_trial:
                    start = self._trial(status, kernel, request, scalar_path, start, stop)
                if status.gain > 1 and not status.rejection:
                    status.was_used = True
                    reason = f"{LANE_COUNT} replications at once, in {instruction_set()} registers"
                    execution_paths.record_path(ExecutionPath(True, reason))
                    self._run_lanes(kernel, request, scalar_path, start, stop)
                    return True
            execution_paths.record_path(self._scalar_reason(status))
            return self._run_scalar(scalar_path, start, stop)
        finally:
            history.total_seconds += cpu_clock() - began

    def _scalar_reason(self, status: _KernelStatus | None) -> ExecutionPath:
        """Return the report of why these calls take the scalar path."""
        if status:
            return ExecutionPath(False, status.rejection or status.abandon_reason or _SLOWER)
        is_too_short = self._history.total_seconds < COMPILE_SECONDS
        return execution_paths.TOO_SHORT if is_too_short else execution_paths.TOO_FEW

    def _run_scalar(self, scalar_path: ScalarPath, start: int, stop: int) -> bool:
        """Make the calls on the scalar path, and record its speed if there are enough of them."""
        began = cpu_clock()
        values_fit = scalar_path(start, stop)
        if stop - start >= LANE_COUNT:
            self._history.scalar_seconds_per_call = (cpu_clock() - began) / (stop - start)
        return values_fit

    def _run_lanes(
        self, kernel: LaneKernel, request: LaneRequest, scalar_path: ScalarPath, start: int, stop: int
    ) -> None:
        """Make the calls in lanes, except for abandoned groups and for a last one that is not full."""
        words = request.words()
        while start < stop:
            # After a skipped failure, the batch resumes inside the abandoned group, whose rest stays scalar.
            is_in_abandoned_group = self._abandoned_end - LANE_COUNT < start < self._abandoned_end
            if not is_in_abandoned_group:
                start, _ = kernel.run(words, start, stop)
                self._abandoned_end = start + LANE_COUNT
            end = min(self._abandoned_end, stop)
            if start < end:
                scalar_path(start, end)
            start = end

    def _trial(
        self,
        status: _KernelStatus,
        kernel: LaneKernel,
        request: LaneRequest,
        scalar_path: ScalarPath,
        start: int,
        stop: int,
    ) -> int:
        """Make some calls both ways, update the kernel's status, and return where those calls end.

        The scalar path runs last, so that its outputs are the ones that stay.
        """
        history = self._history
        wanted_calls = _TRIAL_SECONDS / max(history.scalar_seconds_per_call, _MIN_SECONDS)
        count = int(min(max(wanted_calls, LANE_COUNT), stop - start))
        end = start + count // LANE_COUNT * LANE_COUNT

        began = cpu_clock()
        is_done, status.abandon_reason = _try_lanes(kernel, request, start, end)
        lane_seconds = cpu_clock() - began
        lane_outputs = request.out[:, start:end].copy()
        status.next_trial = history.total_seconds + _TRIAL_SPACING * lane_seconds  # in case a call now raises

        self._run_scalar(scalar_path, start, end)
        scalar_seconds = history.scalar_seconds_per_call * (end - start)
        status.next_trial = history.total_seconds + _TRIAL_SPACING * max(lane_seconds, scalar_seconds)

        redo_seconds = scalar_seconds * (1 - is_done.mean())  # for the groups that lanes abandoned
        gain = scalar_seconds / max(lane_seconds + redo_seconds, _MIN_SECONDS)
        # One trial may be unlucky, so take its geometric mean with the earlier estimate.
        status.gain = (gain * (status.gain or gain)) ** 0.5
        if not _have_same_bits(lane_outputs[:, is_done], request.out[:, start:end][:, is_done]):
            status.kernel = None
            status.rejection = _DIFFERED
            if status.was_used:
                self._notes.add(_WARNING)
        return end


def _try_lanes(kernel: LaneKernel, request: LaneRequest, start: int, stop: int) -> tuple[Array, str | None]:
    """Run whole groups in lanes. Return whether each call was made, and why a group was last abandoned."""
    is_done = np.ones(stop - start, dtype=bool)
    words = request.words()
    position = start
    last_reason = None
    while position < stop:
        position, reason = kernel.run(words, position, stop)
        last_reason = reason or last_reason
        is_done[position - start : position - start + LANE_COUNT] = False
        position += LANE_COUNT
    return is_done, last_reason


def _have_same_bits(a: Array, b: Array) -> bool:
    """Return whether two arrays agree bit for bit. All NaNs count as equal, since each means no value."""
    is_same = (a.view(np.uint64) == b.view(np.uint64)) | (np.isnan(a) & np.isnan(b))
    return bool(is_same.all())
