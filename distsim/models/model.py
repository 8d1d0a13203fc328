"""Define the one interface through which an experiment calls a user's model: ``Model.evaluate``.

An experiment describes a batch of calls, and gets back a table of their outputs with the failures among them.
It need not know the form of the model. ``function_model`` handles a function that makes one replication in a
call, from ``rng`` or from a seed, and ``compiled.model`` the same under Numba. ``vectorized`` handles a
function that makes many replications in a call.
"""

from abc import ABC, abstractmethod

import numpy as np

from distsim._types import Params
from distsim.models import guard
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.outputs import OutputTraits, Rows, UndefinedOutputs
from distsim.models.params import Signature
from distsim.models.reader import OutputReader
from distsim.sampling.schemes.base import SamplingScheme
from distsim.stats import Array

CALL_EXCEPTIONS = (Exception, SystemExit, guard.TimedOut)  # these count as the failure of a call
CPU = "cpu"  # the name of the output that holds a call's measured seconds


class Model(ABC):
    """A user's model, bound to its parameters."""

    signature: Signature
    values: Params  # the values of its parameters
    reader: OutputReader  # turns what a call returns into numbers
    undefined: UndefinedOutputs  # the outputs that may have no value
    timed: bool  # whether each call's CPU time is added as an output
    compiled = False
    vectorized = False
    scenario = ""  # tells apart the recorded calls of the models of one runner, if it has several

    def evaluate(self, calls: Calls, limits: Guard) -> Rows:
        """Return the outputs of the calls, which end at the first failure unless it is skipped.

        A slow call that has been made before is answered from its record.
        """
        if recorder := guard.thread_state.recorder:
            return recorder.evaluate(self, calls, limits)
        return self.make_calls(calls, limits)

    @abstractmethod
    def make_calls(self, calls: Calls, limits: Guard) -> Rows:
        """Do what ``evaluate`` does, by calling the user's function for every call of the batch."""

    def call_spans(self, calls: Calls) -> list[range]:
        """Return the positions in a batch that each call of the user's function covers."""
        return [range(i, i + 1) for i in range(len(calls.indices))]

    def in_whole_calls(self, calls: Calls) -> Calls:
        """Return the batch with all the rows that its calls make, which is the same object if it has them."""
        return calls

    def output_traits(self, rows: Rows) -> OutputTraits | None:
        """Return what the calls so far, which have ended with ``rows``, show about the outputs."""
        if not rows.names:
            return None
        return OutputTraits(self.reader.booleans or (), self.is_deterministic and not rows.notes)

    @abstractmethod
    def normal_draw_positions(self, scheme: SamplingScheme, timeout: float | None) -> Array:
        """Return the positions of the normal draws among all a replication's draws from ``rng``.

        Sobol sampling needs them to rotate its normal coordinates. They are found by trial calls, which do
        not count as replications.
        """

    @property
    def supports_threads(self) -> bool:
        """Return whether calls from several threads would run in parallel, as they do without the GIL."""
        return False

    @property
    def is_deterministic(self) -> bool:
        """Return whether the calls so far are known to have drawn no random numbers."""
        return False

    def block_bounds(self, index: int) -> tuple[int, int]:
        """Return the start and the stop of the replications that one call makes together with this one."""
        return index, index + 1

    def _add_cpu_output(self, rows: Rows, positions: list[int] | slice, seconds: list[float] | float) -> Rows:
        """Add the calls' times as the output "cpu", if the model is timed and has no output of that name."""
        if not self.timed or rows.names is None or CPU in rows.names:
            return rows
        rows.names += (CPU,)
        rows.data = np.vstack([rows.data, np.full(rows.data.shape[1], np.nan)])
        rows.data[-1, positions] = seconds
        return rows
