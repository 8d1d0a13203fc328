"""This module lets several attempts act as one call, as those of a batch job that is requeued must.

Each attempt repeats the same call. The first starts or resumes a run as its options say. The later ones
continue that very run, whatever else the store has gained meanwhile, and share one limit of ``seconds``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

_MIN_SECONDS = 1.0  # a limit of 0 would mean none


class OpenedRun(NamedTuple):
    """The run that the first attempt opened."""

    run_id: str
    seconds: float  # the time that it had taken by then, which is 0 unless that attempt resumed it


@dataclass
class Continuation:
    """The link between one attempt and whatever carries ``opened`` on to the next."""

    opened: OpenedRun | None  # None until an attempt has opened a run
    on_open: Callable[[OpenedRun], None]  # is called before anything of that run is stored
    has_new_work: bool = False  # is set at the end, if this attempt has finished any call of the model
    has_unstored_run: bool = False  # whether this attempt has opened a run, and ended before it stored that
    _seconds_spent: float = 0.0  # by the earlier attempts

    def open(self, run_id: str, seconds: float) -> None:
        """Note which run this attempt works on, and the time that the run has taken so far."""
        if self.opened is None or self.opened.run_id != run_id:
            self.opened = OpenedRun(run_id, seconds)
            self.on_open(self.opened)
        self.has_unstored_run = True  # until `close` says otherwise
        self._seconds_spent = seconds - self.opened.seconds

    def close(self, has_new_work: bool, is_stored: bool) -> None:
        """Note what the attempt has achieved."""
        self.has_new_work = has_new_work
        if is_stored:
            self.has_unstored_run = False

    def seconds_left(self, limit: float) -> float:
        """Return this attempt's share of a limit on the time."""
        return max(limit - self._seconds_spent, min(limit, _MIN_SECONDS))
