"""Three stations with gamma times. Every job visits the first, and then the second or the third."""

import numba

SHAPE = 2.0


@numba.njit(cache=True)
def holding_cost(rng, t, arrival, rate_1, rate_2, rate_3, cost_per_hour=10.0):
    """The cost per hour of the jobs in the network, estimated from the first t jobs."""
    now = free_1 = free_2 = free_3 = total = 0.0
    for _ in range(t):
        now += rng.gamma(SHAPE) / (SHAPE * arrival)
        free_1 = max(free_1, now) + rng.gamma(SHAPE) / (SHAPE * rate_1)
        if rng.random() < 0.6:
            free_2 = leaves = max(free_2, free_1) + rng.gamma(SHAPE) / (SHAPE * rate_2)
        else:
            free_3 = leaves = max(free_3, free_1) + rng.gamma(SHAPE) / (SHAPE * rate_3)
        total += leaves - now
    return cost_per_hour * arrival * total / t  # by Little's law
