"""Three exponential stations in series, with an endless supply and blocking after service."""

from collections.abc import Iterator

import numba
import numpy as np

MEASURED = 50  # jobs, after the warm-up


@numba.njit(cache=True)
def throughput(
    rng: np.random.Generator, r1: int, r2: int, r3: int, b2: int, b3: int, warmup: int = 1000
) -> float:
    """The rates are ``r1`` to ``r3``. The capacities ``b2`` and ``b3`` count the job in service."""
    # When the last b2 jobs left station 2, and the last b3 station 3. A job waits for the oldest of them.
    left_2, left_3 = np.zeros(b2), np.zeros(b3)
    first = second = third = start = 0.0
    oldest_2 = oldest_3 = 0
    for job in range(warmup + MEASURED):
        if job == warmup:
            start = third
        first = max(first + rng.exponential(1 / r1), left_2[oldest_2])
        second = max(max(second, first) + rng.exponential(1 / r2), left_3[oldest_3])
        third = max(third, second) + rng.exponential(1 / r3)
        left_2[oldest_2], left_3[oldest_3] = second, third
        oldest_2 = oldest_2 + 1 if oldest_2 + 1 < b2 else 0
        oldest_3 = oldest_3 + 1 if oldest_3 + 1 < b3 else 0
    return MEASURED / (third - start)


def designs(total: int = 20) -> Iterator[dict[str, int]]:
    """Every way to share ``total`` among the rates, and as much among the capacities."""
    for r1 in range(1, total - 1):
        for r2 in range(1, total - r1):
            for b2 in range(1, total):
                yield {"r1": r1, "r2": r2, "r3": total - r1 - r2, "b2": b2, "b3": total - b2}
