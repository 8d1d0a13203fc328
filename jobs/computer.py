"""The computer system of Glynn and Heidelberger (1992): a processor and four disks, each a FIFO queue.

Jobs arrive at rate 1. A job visits the processor (mean 0.2), then one of the disks (mean 0.5), and
goes round again with probability 0.75. The mean response time is 8.
"""

import numba
import numpy as np

_ROOM = 256  # for each queue; one this long has probability 0.8**256


@numba.njit(cache=True)
def _simulate(rng, horizon, one_cycle):
    """From an arrival at an empty system: the sum of the response times, their number, and the time."""
    arrived = np.empty((5, _ROOM))
    first, length = np.zeros(5, np.int64), np.zeros(5, np.int64)
    arrived[0, 0], length[0] = 0.0, 1
    now = total = jobs = 0.0
    while True:
        rates = (
            1.0,
            5.0 * (length[0] > 0),
            2.0 * (length[1] > 0),
            2.0 * (length[2] > 0),
            2.0 * (length[3] > 0),
            2.0 * (length[4] > 0),
        )
        now += rng.exponential() / sum(rates)
        if now > horizon or (one_cycle and sum(rates) == 1):
            return total, jobs, now
        pick, event = rng.random() * sum(rates), 0
        while event < 5 and pick >= rates[event]:
            pick -= rates[event]
            event += 1
        since, queue = now, 0
        if event:
            served = event - 1
            since = arrived[served, first[served] % _ROOM]
            first[served] += 1
            length[served] -= 1
            if served == 0:
                queue = 1 + int(4 * rng.random())
            elif rng.random() >= 0.75:
                total, jobs = total + now - since, jobs + 1
                continue
        arrived[queue, (first[queue] + length[queue]) % _ROOM] = since
        length[queue] += 1


@numba.njit(cache=True)
def cycle(rng):
    return _simulate(rng, np.inf, True)


@numba.njit(cache=True)
def path_average(rng, horizon):
    """The mean response time of the jobs that have left by then."""
    total, jobs, _ = _simulate(rng, horizon, False)
    return total / jobs if jobs else 0.0
