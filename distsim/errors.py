"""Define the errors that distsim raises, the record of one failed call, and urgent messages to the user."""

import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

MAY_BE_STUCK = "(may be stuck)"  # ends the name of a thread that a run has given up waiting for


class InputError(ValueError):
    """Something passed to distsim cannot be used. The message names the cause and the cure.

    Examples
    --------
    >>> import distsim
    >>> try:
    ...     distsim.run(lambda rng: rng.random())
    ... except distsim.InputError as error:
    ...     print(error)
    Nothing says when to stop. Give a limit (n, budget or seconds) or a tolerance (atol or rtol).
    """

    _may_depend_on_machine = False  # whether another machine could accept the same input


class ModelError(RuntimeError):
    """The user's model failed.

    Attributes
    ----------
    seed, index : int or None
        What ``replay`` needs to make the failed call again.
    traceback : str
        The model's own traceback, if it raised.

    Examples
    --------
    >>> import distsim
    >>> try:
    ...     distsim.run(lambda rng: 1 / 0, n=10, seed=1)
    ... except distsim.ModelError as error:
    ...     print(error.seed, error.index)
    1 0
    """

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
    """Ray could not be started or reached, or cannot run this job.

    Examples
    --------
    >>> import distsim
    >>> def run_there_or_here(model, address):
    ...     try:
    ...         return distsim.run(model, n=100, address=address)
    ...     except distsim.ClusterError:
    ...         return distsim.run(model, n=100)
    >>> run_there_or_here(lambda rng: rng.random(), "127.0.0.1:9").n
    100
    """


class StoreError(OSError):
    """Results could not be written after the run had begun.

    The estimates are printed, and saved on this machine if that is possible. The message says where.

    Examples
    --------
    >>> import distsim
    >>> issubclass(distsim.StoreError, OSError)  # so a handler for a full disk catches it too
    True
    """

    _result: Any = None  # what the run found, if it got to its end


@dataclass(frozen=True)
class Failure:
    """One call of the model that gave no usable output."""

    index: int
    error: str
    traceback: str = ""


def tell(message: str) -> None:
    """Print now what cannot wait for the result's warnings. A log on a full disk must not end the run."""
    with suppress(OSError, ValueError):
        print("".join(c if c.isprintable() else " " for c in message), file=sys.stderr, flush=True)
