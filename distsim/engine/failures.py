"""A run keeps a log of the calls of the model that gave no usable output."""

from collections.abc import Iterable
from dataclasses import dataclass

from distsim.errors import Failure

_MAX_LOGGED = 1_000  # bounds the size of a result and of a checkpoint; the store's table has every failure


@dataclass(frozen=True)
class FailureAtInputs(Failure):
    """A failure of a call whose uncertain inputs are known, so that a run can tell where its model fails."""

    inputs: tuple[float, ...] = ()


class FailureLog:
    """The failures that a run skipped, and the one that ended it, if any did."""

    def __init__(self, skipped: Iterable[Failure] = (), count: int = 0) -> None:
        self.skipped = list(skipped)  # the earliest of the skipped failures
        self.count = count  # the number of skipped failures, including those beyond the list
        self.fatal: Failure | None = None  # the failure that ended the run, unless it is in the list too

    def add(self, failure: Failure) -> None:
        """Log a failure that was skipped."""
        self.count += 1
        if len(self.skipped) < _MAX_LOGGED:
            self.skipped.append(failure)

    def caused(self, index: int | None) -> bool:
        """Return whether a ModelError about this index came from the run that owns this log."""
        return bool(self.fatal or (self.skipped and self.skipped[0].index == index))
