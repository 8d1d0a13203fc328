"""This module schedules probes: iterations that make extra calls to measure a slope or a curvature.

Stochastic approximation needs the slope of the mean gradient for its interval, and a finite difference needs
a curvature to estimate its bias. Probe k, counted from 1, is made at the iteration

    round((2 * k + 2) ** (5 / 3))

so the first n iterations hold about n**0.6 / 2 probes. Their number grows without bound, so the measurement
converges, while their share of the cost tends to 0. Each power between 0 and 1 would do both. The power 0.6
is distsim's own, and trades the precision of the measurement against its cost.
"""

import numpy as np

from distsim.stats import Array

# The number of probes grows like n to the first of these powers. The second is its inverse.
_COUNT_POWER, _ITERATION_POWER = 0.6, 5 / 3


def _probe_iteration(k: int) -> int:
    """Return the iteration at which probe k is made."""
    return int((2 * k + 2) ** _ITERATION_POWER + 0.5)


def count(n: int) -> int:
    """Return the number of probes among the iterations 1 to n."""
    probes = max(int(n**_COUNT_POWER / 2) - 2, 0)  # the inverse of the schedule, rounded well down
    while _probe_iteration(probes + 1) <= n:
        probes += 1
    return probes


def between(after: int, last: int) -> Array:
    """Return the iterations from ``after + 1`` to ``last`` that are probes."""
    return np.array([_probe_iteration(k + 1) for k in range(count(after), count(last))], dtype=np.int64)
