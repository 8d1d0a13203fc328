"""Iterations that make extra calls, to measure a slope or a curvature that an interval needs.

They thin out like n**0.6, so the measurement converges while its share of the cost vanishes.
"""

import numpy as np

from distsim.stats import Array


def _iteration(number: int) -> int:
    return int((2 * number + 2) ** (5 / 3) + 0.5)


def count(n: int) -> int:
    """Among the iterations 1 to n."""
    found = max(int(n**0.6 / 2) - 2, 0)
    while _iteration(found + 1) <= n:
        found += 1
    return found


def between(after: int, last: int) -> Array:
    return np.array([_iteration(k + 1) for k in range(count(after), count(last))], dtype=np.int64)
