"""The progress bar: the current interval and the time left."""

import html
import shutil
import sys
import time
from math import inf
from typing import Any

from distsim.engine.driver import Driver
from distsim.results import text
from distsim.running.plan import Plan

_FIRST_AFTER = 0.3  # a run shorter than this shows nothing


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class Progress:
    def __init__(self, wanted: bool | None, name: str, plan: Plan) -> None:
        self._name, self._plan = text.safe(name), plan
        self._notebook, self._terminal = _in_notebook(), sys.stderr is not None and sys.stderr.isatty()
        shown = (self._notebook or self._terminal) if wanted is None else wanted
        self._began = time.monotonic()
        self._due = self._began + (0 if wanted else _FIRST_AFTER) if shown else inf
        self._view: Any = None

    def tick(self, driver: Driver) -> None:
        if (now := time.monotonic()) < self._due:
            return
        share, line = self._status(driver)
        if self._notebook:
            self._in_cell(f'<progress value="{share:.3f}"></progress> {html.escape(line)}')
        elif self._terminal:
            self._on_terminal(share, line)
        else:
            print(f"{share:4.0%} {line}", file=sys.stderr, flush=True)
        pause = 0.2 if self._notebook or self._terminal else min(1 + (now - self._began) / 4, 60)
        self._due = time.monotonic() + max(
            pause, 30 * (time.monotonic() - now) if now - self._began > 2 else 0
        )

    def _status(self, driver: Driver) -> tuple[float, str]:
        executor, runners = driver.executor, self._plan.runners
        if not executor.ready() or not executor.slots:
            return 0.0, f"{self._name}: waiting for workers"
        going = [runner for runner in runners if not runner.reason] or runners
        left = driver.work_left() / max(min(executor.slots, driver.width()), 1)
        elapsed = time.monotonic() - self._began
        known = driver.seconds is not None or all(runner.progress().projected < inf for runner in going)
        phrases, n = self._plan.status()
        parts = [*map(text.safe, phrases), f"n={n:,}"]
        if known and n:
            parts.append(f"{text.duration(left)} left")
        return (elapsed / (elapsed + left) if known and n else 0.0), "  ".join(parts)

    def _in_cell(self, markup: str) -> None:
        from IPython.display import display

        content = {"text/html": markup, "text/plain": ""}
        if self._view is None:
            self._view = display(content, raw=True, display_id=True)
        else:
            self._view.update(content, raw=True)

    def _on_terminal(self, share: float, line: str) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        if self._view is None:
            self._view = Live(
                console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False
            )
            self._view.start()
        row = Table.grid(padding=(0, 1))
        width = max(min(24, shutil.get_terminal_size().columns - len(line) - 2), 6)
        row.add_row(ProgressBar(1.0, share, width), Text(line, no_wrap=True, overflow="ellipsis"))
        self._view.update(row, refresh=True)

    def close(self) -> None:
        if self._view is not None and self._notebook:
            self._in_cell("")
        elif self._view is not None:
            self._view.stop()
