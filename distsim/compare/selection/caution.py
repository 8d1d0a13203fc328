"""What a look allows for, beyond the variance that it has seen.

A rare event shows in the worse scenarios first, and the better ones may have it too. So a bound reaches as
far as it would move the mean, if it were just rare enough to have been missed.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from distsim.engine.schema import ARRAY, INTEGER, REAL, record
from distsim.engine.stopping import UNVARIED_BOUND
from distsim.stats import Array, comparisons


class Caution(NamedTuple):
    """Sizes are in the scale of one replication."""

    error: float  # the chance that one end of one interval is wrong
    n: int
    jump: float  # the largest at any look, in a score or a difference
    output_jumps: Array  # likewise, in each output that a formula uses
    hidden: float = inf  # the jump that a difference may hide; infinite if there is nothing to go by

    @property
    def waits(self) -> bool:
        """Like a run, it waits only so long for what has not shown itself. That is how exact ties end."""
        return self.n < UNVARIED_BOUND

    @property
    def output_reach(self) -> Array:
        """The least by which each output's mean is in doubt."""
        return np.asarray(comparisons.if_missed(self.output_jumps * self.waits, self.n, self.error))

    def with_outputs(self, units: Array) -> "Caution":
        """``units`` are by output, scenario and unit."""
        rows = (own[np.isfinite(own).all(axis=1)] for own in units)
        seen = [comparisons.largest_jump(own, None, bool(comparisons.is_constant(own).any())) for own in rows]
        return self._replace(
            output_jumps=np.maximum(self.output_jumps, np.multiply(seen, self.n / units.shape[2]))
        )

    def with_scores(self, units: Array, leader: Array, replications: int) -> "Caution":
        """``units`` are by scenario and unit, and ``replications`` are those of all scenarios so far."""
        size = self.n / units.shape[1]
        paired = comparisons.largest_jump(units, leader, bool(comparisons.is_constant(leader)))
        # An event of all the scenarios at once may leave no mark on their differences.
        seen = size * max(paired, comparisons.largest_jump(units))
        jump = max(self.jump, seen)
        if not jump and replications < UNVARIED_BOUND and comparisons.is_constant(units).all():
            return self._replace(hidden=inf)
        return self._replace(jump=jump, hidden=jump if self.waits else seen)


SCHEMA = record("caution", Caution, error=REAL, n=INTEGER, jump=REAL, output_jumps=ARRAY, hidden=REAL)
