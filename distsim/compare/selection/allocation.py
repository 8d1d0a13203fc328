"""How many replications each round takes, and under a limit, how many scenarios can go on."""

from math import ceil, inf, log
from typing import NamedTuple

import numpy as np

from distsim.compare.selection import history
from distsim.compare.selection.standings import Round, mask_of
from distsim.engine.policies import MIN_N
from distsim.stats import Array

GROWTH = 1.4  # of the count, from one look to the next
FEWEST_UNITS = 2  # that give a variance
# Up to 500 scenarios start with MIN_N replications each. More share as many in all, down to ten each.
_FIRST_ROUND, _LEAST_OF_MANY = 500 * MIN_N, 10
# Of a limit that is too small for that. Less would drop scenarios before any bound on them is of use.
_FIRST_SHARE = 1 / 3
_UNSURE_SHARE = 0.7  # of what seems affordable by the clock or by costs so far, which one round may take
_LEAST_GROWTH = 1 / 32  # of the count; a smaller last round would tell nothing new


class Allowance(NamedTuple):
    """The replications that the limits leave for the race."""

    rows: float = inf
    is_exact: bool = True  # otherwise it is projected, and is 0 before there is anything to go by
    limit: str = "n"  # the one that binds

    @property
    def in_one_round(self) -> float:
        return self.rows if self.is_exact else _UNSURE_SHARE * self.rows


def usual_start(scenarios: int) -> int:
    return min(max(_FIRST_ROUND // scenarios, _LEAST_OF_MANY), MIN_N)


def affordable_start(least: int, scenarios: int, rows: float, is_preferred: bool, together: int) -> int:
    """``least`` if it fits a share of the ``rows``, or if it ``is_preferred`` and fits at all."""
    if scenarios * least <= rows * (1 if is_preferred else _FIRST_SHARE):
        return least
    return max(int(_FIRST_SHARE * rows / scenarios) // together, FEWEST_UNITS) * together


def whole_units(start: int, stop: int, together: int) -> tuple[int, int]:
    """The size of a round's units, and its ``stop``, rounded up to the end of one."""
    size = history.unit_size(stop, together)
    return size, start + ceil((stop - start) / size) * size


def thinned(made: Round, values: Array, allowance: Allowance) -> Round:
    """With only as many of the best as can be afforded.

    As in successive halving, every round gets an equal share of the allowance. So the field shrinks as the
    rounds grow, until two are left.
    """
    entrants = made.entrants
    sizes = np.arange(2, len(entrants) + 1)
    rounds = 1 + np.log(sizes / 2) / log(GROWTH)
    most = sizes[sizes * made.each * rounds <= allowance.rows].max(initial=2)
    return made._replace(mask=mask_of(entrants[np.argsort(-values[entrants], kind="stable")[:most]]))


def shortened(made: Round, allowance: Allowance) -> Round:
    """To as much as there is room for, which may be nothing."""
    room = allowance.in_one_round / len(made.entrants)
    if room >= made.each:
        return made
    each = int(room) // made.size * made.size
    is_worthwhile = allowance.is_exact or each >= _LEAST_GROWTH * made.start
    return made._replace(stop=made.start + each * is_worthwhile)


def warming_up(made: Round, allowance: Allowance, may_look_early: bool) -> Round:
    """Before the first look, under a projected limit, the count doubles while it seems to fit."""
    doubled = made.start + ceil(made.start / made.size) * made.size
    made = shortened(made._replace(stop=min(doubled, made.stop)), allowance)
    scenarios = len(made.entrants)
    could_double_again = scenarios * made.stop <= _FIRST_SHARE * (allowance.rows - scenarios * made.each)
    return made._replace(due=made.stop) if may_look_early and not could_double_again else made
