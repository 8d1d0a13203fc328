"""The errors that distsim raises, the record of one failed call, and word of what holds a run up."""

import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

MAY_BE_STUCK = "(may be stuck)"  # ends the name of a thread that a run has given up waiting for


class InputError(ValueError):
    """Something passed to distsim cannot be used. The message names the cause and the cure."""


class ModelError(RuntimeError):
    """The user's model failed. ``seed`` and ``index`` reproduce the failure through ``replay``."""

    def __init__(
        self, message: str, seed: int | None = None, index: int | None = None, traceback: str = ""
    ) -> None:
        super().__init__(message)
        self.seed = seed
        self.index = index
        self.traceback = traceback
        # What else a replay needs: the run's limits, and the parameters of a sweep's scenario.
        self._limits: dict[str, object] = {}
        self._scenario: dict[str, object] = {}


class ClusterError(RuntimeError):
    """Ray could not be started or reached, or cannot run this job."""


class StoreError(OSError):
    """Results could not be written after the run had begun."""

    _result: Any = None  # what the run found, if it got to its end


@dataclass(frozen=True)
class Failure:
    """One call of the model that gave no usable output."""

    index: int
    error: str
    traceback: str = ""


def tell(message: str) -> None:
    """Say now what cannot wait for the result's warnings. A log on a full disk must not end the run."""
    with suppress(OSError, ValueError):
        print("".join(c if c.isprintable() else " " for c in message), file=sys.stderr, flush=True)
