"""This model simulates a day at a counter with several servers. Put your own simulation in its place."""

import heapq

import numpy as np


def day(rng: np.random.Generator, servers: int = 3, customers: int = 200) -> dict[str, float]:
    """Simulate one day, which is one replication. Draw every random number from `rng`."""
    arrivals = rng.exponential(1.0, customers).cumsum()
    services = rng.exponential(2.5, customers)
    free_at, waits = [0.0] * servers, []
    for arrival, service in zip(arrivals, services, strict=True):
        start = max(arrival, free_at[0])
        heapq.heapreplace(free_at, start + service)
        waits.append(start - arrival)
    return {"mean_wait": sum(waits) / customers, "longest_wait": max(waits)}
