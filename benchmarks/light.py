"""Python models, apart from the rest so that a worker need not import Numba to run them."""

import clinic


def trivial(rng):
    return rng.random()


def clinic_day(rng):
    """About 10 ms."""
    return clinic.day(rng, doctors=4, hours=45.0)["waited"]
