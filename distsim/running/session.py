"""Driving a plan to its end, through signals, failures and checkpoints."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, TypeVar

from distsim.engine.bundles import BundleKernel
from distsim.engine.driver import MANY_RUNNERS, Driver
from distsim.engine.executors import choice
from distsim.engine.executors.shipping import Cargo
from distsim.engine.runner import Context
from distsim.errors import ClusterError, InputError, ModelError, StoreError, tell
from distsim.models import messages
from distsim.models.generators import Outsiders
from distsim.results import Result, SelectionResult, StudyResult, SweepResult
from distsim.running.about import About
from distsim.running.options import Options
from distsim.running.plan import Plan
from distsim.running.progress import Progress
from distsim.running.record import Record
from distsim.snapshot import jit, unpacking
from distsim.snapshot.graph import Snapshot

Outcome = TypeVar("Outcome", Result, SweepResult, SelectionResult, StudyResult)
_MANY_OBJECTS = 50_000
_REPLANNED = (
    "This run was resumed. A replay finds the same call only if its limits are those that it began with."
)


def execute(options: Options, about: About, make_plan: Callable[[Context], Plan]) -> Any:
    if unpacking.importing.get():
        raise unpacking.ImportCutShort
    snapshot = Snapshot()
    roots = [snapshot.root(value, part) for part, value in about.identity.items()]
    reach = snapshot.reach(roots)
    with (
        closing(Record(options, about, snapshot)) as record,
        jit.up_to_date(snapshot, reach, timed=options.guard.timeout is not None) as stale,
    ):
        record.lasting_notes += stale
        outsiders = Outsiders(reach)
        options = record.options
        assert options.seed is not None
        with collection_paused():
            plan = make_plan(Context(options.rule, options.seed, options.guard, options.keep, traced=True))
            record.restore(plan)
            plan.begin()
        with _Signals() as signals:
            record.is_hurried = lambda: signals.count > 0
            try:
                reason = _drive(plan, record, snapshot, signals)
                record.lasting_notes += outsiders.warnings()
                with collection_paused():
                    ending = plan.end(reason)
            except (ModelError, ClusterError, InputError) as error:
                worked = plan.has_worked() and isinstance(error, ClusterError)
                if record.writer and (record.writer.begun or worked or isinstance(error, ModelError)):
                    record.notes.append(str(error).partition("\n")[0])
                    _store_failed(record, plan)
                if isinstance(error, ModelError) and error._limits and record.is_resumed:
                    error.args = (f"{error}\n\n{_REPLANNED}",)
                raise
            with collection_paused(), _printing_unstored(options):
                return record.finish(plan, ending)


def _store_failed(record: Record, plan: Plan) -> None:
    """The error that ended the run is the one to raise."""
    try:
        record.finish(plan, plan.end("failed"))
    except StoreError as error:
        tell(str(error))
    except InputError:
        pass


@contextmanager
def _printing_unstored(options: Options) -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        if error._result and options.prints_unstored:
            print(f"{error._result!r}\n", file=sys.stderr)
        raise


@contextmanager
def collection_paused() -> Iterator[None]:
    """While many scenarios' objects are made, the garbage collector would walk them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled and gc.get_count()[0] > _MANY_OBJECTS and not gc.get_freeze_count():
            gc.freeze()  # with its undoing, this moves them to the oldest generation unwalked
            gc.unfreeze()
        if was_enabled:
            gc.enable()


def announced(result: Outcome, options: Options) -> Outcome:
    """An interrupted call may return like any other, so say what happened. A command says it itself."""
    if result.reason == "interrupted":
        how = (
            f"To go on, add resume={result.run_id!r}."
            if options.out
            else "With out, it could have been resumed."
        )
        print(f"{result!r}\n\n{how}", file=sys.stderr)
        if options.raises_interrupt:
            raise KeyboardInterrupt
    return result


def _drive(plan: Plan, record: Record, snapshot: Snapshot, signals: "_Signals") -> str | None:
    options = record.options
    while all(runner.reason for runner in plan.runners):
        if not plan.next_round():
            return None
    kernels = plan.kernels()
    bundler = BundleKernel(kernels) if len(kernels) > MANY_RUNNERS else None
    cargo = Cargo(
        [*kernels, bundler] if bundler else kernels, snapshot, timed=options.guard.timeout is not None
    )
    with ExitStack() as stack:
        if bundler and not gc.get_freeze_count():  # the model's own garbage is still collected
            gc.freeze()
            stack.callback(gc.unfreeze)
        executor = stack.enter_context(closing(choice.choose(options.placement, cargo)))
        progress = stack.enter_context(
            closing(Progress(options.progress, options.name or record.about.model, plan))
        )
        driver = Driver(executor, options.rule.seconds, record.said, bundler)
        plan.seconds_left = driver.time_allowed
        stack.callback(driver.said_on_workers.emit)
        stack.enter_context(messages.listening())
        stack.enter_context(signals.directed_at(driver))

        path = ", compiled" if all(kernel.compiled for kernel in kernels) else ""

        def tick(driver: Driver) -> None:
            record.executor = executor.name + path
            plan.check()
            record.tick(plan)
            if record.must_stop:
                driver.interrupted = True
            progress.tick(driver)

        try:
            while (reason := driver.run(plan.runners, tick)) is None and plan.next_round():
                pass
            if reason != "interrupted":
                record.lasting_notes += driver.witness.check(
                    executor, lambda: driver.interrupted, driver.seconds if reason else None
                )
        except KeyboardInterrupt:
            if signals.count > 1:
                raise
            reason = "interrupted"  # the model raised it
        record.notes += executor.notes
        return reason


class _Signals:
    """The first Ctrl-C or SIGTERM ends the run in good order. The second ends it at once."""

    def __init__(self) -> None:
        self.count, self._pid = 0, os.getpid()
        self._driver: Driver | None = None
        self._before: dict[int, Any] = {}

    def __enter__(self) -> "_Signals":
        if threading.current_thread() is threading.main_thread():
            self._before = {
                number: signal.signal(number, self._handle) for number in (signal.SIGINT, signal.SIGTERM)
            }
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @contextmanager
    def directed_at(self, driver: Driver) -> Iterator[None]:
        self._driver, driver.interrupted = driver, self.count > 0
        try:
            yield
        finally:
            self._driver = None

    def _handle(self, number: int, frame: Any) -> None:
        if os.getpid() != self._pid:  # a process that the model has forked
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        self.count += 1
        if self.count > 1 and number == signal.SIGINT:
            raise KeyboardInterrupt
        if self._driver:
            self._driver.interrupted = True
            self._driver.executor.interrupt()
