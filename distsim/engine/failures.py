"""The calls of the model that gave no usable output."""

from collections.abc import Iterable

from distsim.errors import Failure

MOST_HELD = 1_000  # the store has them all


class Failures:
    def __init__(self, held: Iterable[Failure] = (), count: int = 0) -> None:
        self.held, self.count = list(held), count  # those that were skipped
        self.fatal: Failure | None = None  # the one that ended the run, unless it is also held

    def add(self, failure: Failure) -> None:
        self.count += 1
        if len(self.held) < MOST_HELD:
            self.held.append(failure)

    def caused(self, index: int | None) -> bool:
        """Whether an error about this index came from here."""
        return bool(self.fatal or (self.held and self.held[0].index == index))
