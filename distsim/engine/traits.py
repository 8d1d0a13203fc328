"""The fixed facts about an estimator that a runner needs."""

from math import inf
from typing import NamedTuple

from distsim.engine import looks
from distsim.engine.reading import Reading
from distsim.engine.rule import Rule

MIN_N = 100  # with fewer, a tolerance is too often met by a variance that is low by chance
# About how many steps of a series, or units of inner effort, take the time of one replication.
STEPS_PER_REPLICATION = 64


class Traits(NamedTuple):
    unit: str = "replications"  # what `n` counts
    min_n: int = MIN_N
    looks_per_octave: int = looks.PER_OCTAVE
    most_growth: float = inf  # of the count, up to which a projection from its rate is believed
    most: float = inf  # the count at which it has run out
    self_limited: bool = False  # whether it ends without a limit or a tolerance
    plans_by_limits: bool = False  # whether its rows depend on the limits, so that a failure names them
    plans_by_targets: bool = False  # likewise on the targets alone
    needs_limits_to_plan: bool = False  # whether a replay without them is refused
    extended_by_budget: bool = False  # whether a user would ask for more budget, rather than a larger n
    looks_need_batches: bool = True  # if not, batch means are made only for pairing and for the last reading
    reads_later: bool = (
        False  # whether evidence can be read at any time, since that calls no code of the user's
    )
    hopeless_start: float = 100  # with this many failures and no success, skipping them is pointless
    # Whether `n` counts the calls, of which a row has many. Each costs 1, and may fail on its own.
    counts_calls: bool = False
    cure_for_missing: str = ""  # said of a call that failed because an output was NaN or None
    # A hopeless tolerance is given up after some number of replications. These say what counts as one.
    count_per_replication: float = 1
    cost_per_replication: float = inf

    def least(self, rule: Rule) -> int:
        """The count before which no tolerance ends the run."""
        return max(rule.min_n or 0, self.min_n) if self.counts_calls else rule.min_n or self.min_n

    def most_cost(self, rule: Rule) -> float:
        return min(rule.budget or inf, rule.n or inf if self.counts_calls else inf)

    def regular_looks(self, rule: Rule, traced: bool, per_position: int = 1) -> looks.Schedule:
        """Each position adds ``per_position`` to the count."""
        first_stop = -(-self.least(rule) // per_position) if rule.sequential else None
        return looks.regular(traced, first_stop, self.looks_per_octave)

    def equivalent_replications(self, reading: Reading) -> float:
        return max(reading.n / self.count_per_replication, reading.cost / self.cost_per_replication)
