"""This module shows a run's progress: its current estimate, its count and the time left.

A terminal or a notebook gets a bar that is redrawn in place. A log gets a plain line now and then.
For a slow model, the line also says how many calls have finished, how many count, and how many are running.
"""

import html
import shutil
import sys
import time
from contextlib import suppress
from math import inf
from typing import TYPE_CHECKING

from distsim.engine.driver import Driver, SlowCalls
from distsim.results import text
from distsim.running.plan import ExecutionPlan

if TYPE_CHECKING:
    from IPython.display import DisplayHandle
    from rich.live import Live

# These times, in seconds, are judgements that trade a lively display against clutter and the driver's time.
_FIRST_UPDATE_AFTER = 0.3  # a shorter run shows nothing, unless the user asked
_FIRST_LOG_LINE_AFTER = 10.0  # the same, for a log
_BAR_PAUSE = 0.2
_LOG_PAUSE_SHARE, _MAX_LOG_PAUSE = 1 / 4, 60  # the pause between lines grows by this share of the time so far
# An update makes an analysis, which may be slow, so the pause is at least this many times as long as it took.
_PAUSE_PER_UPDATE_COST = 30
_START_UP_SECONDS = 2  # until then, a slow update may only have paid for imports

_MIN_BAR_WIDTH, _MAX_BAR_WIDTH = 6, 24  # characters


def _in_notebook() -> bool:
    """Return whether this process is a Jupyter kernel, without importing IPython."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def describe_interruption(calls: SlowCalls, is_stored: bool) -> str:
    """Return the message for a user who has interrupted a slow model: what is given up, and what is kept."""
    running = "No call was in flight."
    if len(calls.ages) == 1:
        running = f"1 call was in flight, {text.duration(calls.ages[0])} old, and it does not count."
    elif calls.ages:
        ages = f"from {text.duration(calls.ages[-1])} to {text.duration(calls.ages[0])} old"
        running = f"{len(calls.ages):,} calls were in flight, {ages}, and they do not count."
    kept = "All are kept for a resume." if is_stored else "Without out, none is kept."
    finished = f" Of {calls.finished:,} finished calls, {calls.counted:,} are counted. {kept}"
    return f"Interrupted. {running}{finished if calls.finished else ''}"


class ProgressDisplay:
    """The progress display of one call. If ``wanted`` is None, a brief or an inner run shows none."""

    def __init__(self, wanted: bool | None, name: str, plan: ExecutionPlan, is_inner_run: bool) -> None:
        self._name = text.escape(name)
        self._plan = plan
        self._is_notebook = _in_notebook()
        self._has_bar = self._is_notebook or (sys.stderr is not None and sys.stderr.isatty())
        self._began = time.monotonic()
        self._next_update = inf
        if wanted:
            self._next_update = self._began
        elif wanted is None and sys.stderr is not None and not is_inner_run:
            self._next_update = self._began + (
                _FIRST_UPDATE_AFTER if self._has_bar else _FIRST_LOG_LINE_AFTER
            )
        self._min_log_pause = 1.0 if wanted else _FIRST_LOG_LINE_AFTER
        self._notebook_output: DisplayHandle | None = None
        self._terminal_output: Live | None = None

    def tick(self, driver: Driver) -> None:
        """Update the display, if an update is due."""
        now = time.monotonic()
        if now < self._next_update:
            return
        share, line = self._status(driver)
        if self._is_notebook:
            self._show_in_notebook(f'<progress value="{share:.3f}"></progress> {html.escape(line)}')
        elif self._has_bar:
            self._show_on_terminal(share, line)
        else:
            with suppress(OSError, ValueError):  # a log on a full disk must not end the run
                print(f"{share:4.0%} {line}", file=sys.stderr, flush=True)
        elapsed = now - self._began
        pause = (
            _BAR_PAUSE
            if self._has_bar
            else min(self._min_log_pause + elapsed * _LOG_PAUSE_SHARE, _MAX_LOG_PAUSE)
        )
        if elapsed > _START_UP_SECONDS:
            pause = max(pause, _PAUSE_PER_UPDATE_COST * (time.monotonic() - now))
        self._next_update = time.monotonic() + pause

    def _status(self, driver: Driver) -> tuple[float, str]:
        """Return the share of the projected time that has passed, or 0 if unknown, and the text to show."""
        executor, runners = driver.executor, self._plan.runners
        if not executor.ready() or not executor.slots:
            return 0.0, f"{self._name}: waiting for workers"
        running = [runner for runner in runners if not runner.reason] or runners
        seconds_left = driver.worker_seconds_left() / max(min(executor.slots, driver.max_parallel_tasks()), 1)
        elapsed = time.monotonic() - self._began
        projections = (runner.progress().projected for runner in running)
        is_end_known = driver.seconds is not None or all(total < inf for total in projections)
        phrases, n = self._plan.status()
        parts = [*map(text.escape, phrases), f"n={n:,}"]
        if calls := driver.slow_calls():
            parts.append(
                f"calls: {calls.finished:,} finished, {calls.counted:,} counted, {len(calls.ages):,} running"
            )
        share = 0.0
        if is_end_known and (n or (calls and calls.finished)):
            parts.append(f"{text.duration(seconds_left)} left")
            share = elapsed / (elapsed + seconds_left)
        return share, "  ".join(parts)

    def _show_in_notebook(self, markup: str) -> None:
        """Put this HTML in the cell's output, in place of the last."""
        from IPython.display import display

        content = {"text/html": markup, "text/plain": ""}
        if self._notebook_output is None:
            self._notebook_output = display(content, raw=True, display_id=True)
        else:
            self._notebook_output.update(content, raw=True)

    def _show_on_terminal(self, share: float, line: str) -> None:
        """Redraw the bar and its text on standard error. The bar shrinks to leave room for the text."""
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        if self._terminal_output is None:
            self._terminal_output = Live(
                console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False
            )
            self._terminal_output.start()
        room = shutil.get_terminal_size().columns - len(line) - 2
        width = max(min(_MAX_BAR_WIDTH, room), _MIN_BAR_WIDTH)
        row = Table.grid(padding=(0, 1))
        row.add_row(ProgressBar(1.0, share, width), Text(line, no_wrap=True, overflow="ellipsis"))
        self._terminal_output.update(row, refresh=True)

    def close(self) -> None:
        """Erase the bar."""
        if self._notebook_output is not None:
            self._show_in_notebook("")
        if self._terminal_output is not None:
            self._terminal_output.stop()
