"""This module tracks the rare events for which a selection's confidence bounds are widened.

A rare event tends to show in the worse scenarios first. The better ones may have it too, and their sample
variance says nothing of it. An event with probability p is missed by n replications with probability about
exp(-n p), so at an error probability alpha, any p up to -log(alpha) / n remains plausible. A confidence bound
therefore lies at least

    jump * -log(alpha) / n

from its sample mean, where ``jump`` is the size of the largest such event seen in any scenario. The rule is
distsim's own. ``stats/comparisons.py`` detects the jumps, and applies the rule to a paired difference if the
jump is far beyond that difference's standard deviation.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from distsim.engine.stopping import CONSTANT_STALL_LIMIT
from distsim.stats import Array, comparisons


class RareEventAllowance(NamedTuple):
    """The error probability of one interim analysis's bounds, and the jumps that they allow for.

    A jump is a value far from all the usual ones. Its size is on the scale of one replication, not a batch.
    """

    error_probability: float  # alpha: the probability that one end of one interval is wrong
    n: int  # the replications of each survivor so far
    largest_jump: float  # at any analysis so far, in a scenario's objective or in a paired difference
    output_jumps: Array  # the same for each output that a derived objective uses; shape (outputs,)
    unobserved_jump: float = inf  # the size that the bounds allow for; infinite if nothing has varied yet

    @property
    def awaits_rare_events(self) -> bool:
        """Return whether events that a difference has never shown are still allowed for.

        Like a single run, a selection waits only so long for them. Otherwise an exact tie would never end.
        """
        return self.n < CONSTANT_STALL_LIMIT

    @property
    def min_output_half_widths(self) -> Array:
        """Return how far a missed jump could move each output's mean."""
        jumps = self.output_jumps * self.awaits_rare_events
        return np.asarray(comparisons.unseen_event_shift(jumps, self.n, self.error_probability))

    def with_output_jumps(self, batch_means: Array) -> "RareEventAllowance":
        """Record the jumps in the outputs' ``batch_means``, of shape (outputs, scenarios, batches)."""
        jumps = []
        for output in batch_means:
            defined = output[np.isfinite(output).all(axis=1)]
            has_constant_scenario = bool(comparisons.is_constant(defined).any())
            jumps.append(comparisons.largest_jump(defined, None, has_constant_scenario))
        batch_size = self.n / batch_means.shape[2]
        return self._replace(output_jumps=np.maximum(self.output_jumps, np.multiply(jumps, batch_size)))

    def with_objective_jumps(
        self, batch_means: Array, sample_best: Array, total_replications: int
    ) -> "RareEventAllowance":
        """Record the jumps in the objective, and set the jump that this analysis allows for.

        ``batch_means`` has shape (scenarios, batches), and ``sample_best`` is the best scenario's row of it.
        ``total_replications`` counts those of all the scenarios so far.
        """
        batch_size = self.n / batch_means.shape[1]
        is_best_constant = bool(comparisons.is_constant(sample_best))
        in_differences = comparisons.largest_jump(batch_means, sample_best, is_best_constant)
        # An event that hits all the scenarios at once may leave no mark on their differences.
        current = batch_size * max(in_differences, comparisons.largest_jump(batch_means))
        largest = max(self.largest_jump, current)
        is_too_early = not largest and total_replications < CONSTANT_STALL_LIMIT
        if is_too_early and comparisons.is_constant(batch_means).all():  # a jump could have any size
            return self._replace(unobserved_jump=inf)
        unobserved = largest if self.awaits_rare_events else current
        return self._replace(largest_jump=largest, unobserved_jump=unobserved)
