"""This module executes a plan: it drives its runners to their end, through signals and errors."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from distsim.engine.bundles import BundleSampler
from distsim.engine.driver import MANY_RUNNERS, Driver
from distsim.engine.executors import choice
from distsim.engine.executors.overrides import SharedOverride
from distsim.engine.executors.shipping import Workload
from distsim.engine.runner import RunContext
from distsim.engine.tasks import AnySampler
from distsim.errors import ClusterError, InputError, ModelError, StoreError, tell
from distsim.models import messages
from distsim.models.generators import UncontrolledGenerators
from distsim.models.programs import file_conflicts, workspace
from distsim.results import BaseResult
from distsim.running.interrupts import InterruptHandler
from distsim.running.metadata import RunMetadata
from distsim.running.options import RunOptions
from distsim.running.plan import ExecutionPlan
from distsim.running.progress import ProgressDisplay, describe_interruption
from distsim.running.record import RunRecorder
from distsim.running.shared_state import RunState, run_state
from distsim.snapshot import jit, unpacking

# If a pause in garbage collection leaves more new objects than this, they go to the oldest generation without
# being examined. It is a judgement: fewer are quick to collect in the usual way.
_MANY_OBJECTS = 50_000
_RESUMED_REPLAY_NOTE = (
    "This run was resumed. A replay finds the same call only if its limits are those that it began with."
)


def execute(
    options: RunOptions, metadata: RunMetadata, make_plan: Callable[[RunContext], ExecutionPlan]
) -> Any:
    """Run a plan to its end, store it if there is a store, and return the result of the plan's kind.

    The plan comes from ``make_plan``, since its seed and stopping rule are known only once a stored run has
    been found and its options inherited.
    """
    if unpacking.importing.get():  # a worker is importing the user's script, which must not start a run
        raise unpacking.ImportCutShort
    with (
        run_state(metadata.identity) as state,
        closing(RunRecorder(options, metadata, state.snapshot)) as recorder,
        jit.up_to_date(state.snapshot, state.reach, options.guard.timeout is not None) as stale_code_notes,
        workspace.for_whole_run(state.workspace_settings(recorder.options, bool(metadata.programs))),
    ):
        recorder.notes += options.notes
        recorder.lasting_notes += stale_code_notes
        outside_generators = UncontrolledGenerators(state.reach, metadata.identity.values())
        options = recorder.options
        assert options.seed is not None
        state.taker.enter_scenario(None)  # for any trial calls
        with garbage_collection_paused():
            plan = make_plan(RunContext(options.rule, options.seed, options.guard, options.keep, traced=True))
            recorder.restore(plan)
            recorder.open_journal(plan)
            plan.begin()
        with InterruptHandler(state.taker.is_inner_run()) as interrupts:
            recorder.is_interrupted = interrupts.is_interrupted
            try:
                reason = _drive(plan, recorder, state, interrupts)
                recorder.lasting_notes += outside_generators.warnings()
                for program in metadata.programs:
                    recorder.lasting_notes += program.edit_warnings()
                with garbage_collection_paused():
                    outcome = plan.end(reason)
                recorder.notes += state.warnings(plan, outcome)
            except (ModelError, ClusterError, InputError) as error:
                _store_failed_run(recorder, plan, error)
                if isinstance(error, ModelError) and error._limits and recorder.is_resumed:
                    error.args = (f"{error}\n\n{_RESUMED_REPLAY_NOTE}",)
                if isinstance(error, ModelError) and options.has_private_folders:
                    error._limits["workdir"] = "private"
                raise
            try:
                with garbage_collection_paused():
                    return recorder.finish(plan, outcome)
            except StoreError as error:
                if error._result and options.prints_unstored:
                    print(f"{error._result!r}\n", file=sys.stderr)
                raise


def _store_failed_run(recorder: RunRecorder, plan: ExecutionPlan, error: Exception) -> None:
    """Store the run as failed, if there is a store and something worth keeping.

    A second error in doing so is not raised, so that the user sees the one that ended the run.
    """
    lost_cluster_after_work = isinstance(error, ClusterError) and plan.has_done_work()
    is_worth_storing = lost_cluster_after_work or isinstance(error, ModelError)
    if recorder.writer and (recorder.writer.has_begun or is_worth_storing):
        recorder.notes.append(str(error).partition("\n")[0])
        try:
            recorder.finish(plan, plan.end("failed"))
        except StoreError as store_error:
            tell(str(store_error))
        except InputError:
            pass


def garbage_collection_paused() -> SharedOverride:
    """Pause the garbage collector, which would walk many scenarios' new objects again and again."""
    return _collector_disabled


@SharedOverride
@contextmanager
def _collector_disabled() -> Iterator[None]:
    """Disable the garbage collector during the block."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if gc.get_count()[0] > _MANY_OBJECTS and not gc.get_freeze_count():
                # Freezing and then unfreezing moves all the objects to the oldest generation.
                gc.freeze()
                gc.unfreeze()
            gc.enable()


def report_interruption(result: BaseResult, options: RunOptions) -> None:
    """Print an interrupted result and how to resume it, and raise KeyboardInterrupt if that was asked.

    Without this, the user might not notice that the run was cut short. The command line reports it itself.
    """
    if result.reason != "interrupted":
        return
    advice = "With out, it could have been resumed."
    if options.out:
        advice = f"To go on, add resume={result.run_id!r}."
    print(f"{result!r}\n\n{advice}", file=sys.stderr)
    if options.raises_interrupt:
        raise KeyboardInterrupt


def _drive(
    plan: ExecutionPlan, recorder: RunRecorder, state: RunState, interrupts: InterruptHandler
) -> str | None:
    """Run all the plan's rounds on an executor. Return why the work was cut short, or None if it was not."""
    options = recorder.options
    # A resumed run may have nothing left to do, and then it needs no executor.
    while all(runner.reason for runner in plan.runners):
        if not plan.next_round():
            return None
    samplers = plan.samplers()
    # With many runners, one task carries the work of several.
    bundler = BundleSampler(samplers) if len(samplers) > MANY_RUNNERS else None
    workload = _workload([*samplers, bundler] if bundler else samplers, recorder, state)
    with ExitStack() as stack:
        if bundler and not gc.get_freeze_count():
            gc.freeze()  # the collector skips the many runners, but still takes the model's own garbage
            stack.callback(gc.unfreeze)
        executor = stack.enter_context(closing(choice.choose(options.placement, workload)))
        state.taker.end_turn()  # the model has been packed for the workers
        is_inner_run = interrupts.is_inner_run
        name = options.name or recorder.metadata.model
        progress = stack.enter_context(closing(ProgressDisplay(options.progress, name, plan, is_inner_run)))
        seconds = options.rule.seconds
        if seconds and options.continuation:
            seconds = options.continuation.seconds_left(seconds)
        driver = Driver(executor, seconds, recorder.model_messages, bundler, recorder.journal)
        plan.seconds_left = driver.seconds_left
        stack.callback(driver.worker_messages.emit)
        stack.enter_context(messages.listening())
        stack.enter_context(interrupts.directed_at(driver))
        executor_suffix = ", compiled" if all(sampler.compiled for sampler in samplers) else ""

        def tick(driver: Driver) -> None:
            recorder.executor = executor.name + executor_suffix
            plan.check_early()
            recorder.tick(plan)
            if recorder.must_stop:
                driver.is_interrupted = lambda: True
            progress.tick(driver)

        try:
            reason = _run_rounds(plan, driver, tick)
            recorder.lasting_notes += driver.file_conflicts.warnings()
            if reason != "interrupted":
                # The reproducibility check makes a few early rows again, and compares their bits.
                warnings = driver.check_reproducibility(tick, has_timed_out=reason is not None)
                recorder.lasting_notes += state.with_causes_named(warnings)
            elif driver.calls_at_interruption and not is_inner_run:
                tell(describe_interruption(driver.calls_at_interruption, is_stored=bool(options.out)))
                recorder.save(plan)  # closing the executor may take a while
        except KeyboardInterrupt:
            if interrupts.count > 1:
                raise
            reason = "interrupted"  # the model raised it
        except ClusterError:
            if not interrupts.count:
                raise
            reason = "interrupted"  # a scheduler's signal reaches Ray's processes too
        recorder.notes += executor.notes
        return reason


def _workload(samplers: list[AnySampler], recorder: RunRecorder, state: RunState) -> Workload:
    """Return all that an executor must send to its workers."""
    space = workspace.current.get()
    return Workload(
        samplers,
        state.snapshot,
        timed=recorder.options.guard.timeout is not None,
        models_with_settings=state.models_with_settings,
        workspace=space.settings if space else None,
        program_files=[path for program in recorder.metadata.programs for path in program.files_to_send()],
        may_use_files=file_conflicts.may_use_files(state.reach),
    )


def _run_rounds(plan: ExecutionPlan, driver: Driver, tick: Callable[[Driver], None]) -> str | None:
    """Run one round after another, until the plan has no more or the driver gives a reason to end early."""
    reason = driver.run(plan.runners, tick)
    while reason is None and plan.next_round():
        reason = driver.run(plan.runners, tick)
    return reason
