"""Points in the unit cube other than Sobol's: independent points, Halton's sequence and Latin hypercubes.

Every coordinate is strictly between 0 and 1, so that no quantile is infinite. A point depends only on the
streams and its own index, so any range of points can be made alone, on any worker.
"""

from functools import lru_cache

import numpy as np

from distsim.sampling.streams import GOLDEN, Streams, mix
from distsim.stats import Array

_U = np.uint64


def independent(streams: Streams, indices: Array, dimension: int) -> Array:
    """Return an independent point for each index."""
    return to_unit_interval(random_words(streams, indices, dimension))


def random_words(streams: Streams, indices: Array, dimension: int) -> Array:
    """Return 64 random bits for each index and coordinate."""
    of_index = mix(streams.key()[0] + indices.astype(_U)[:, None] * GOLDEN)
    return np.asarray(mix(of_index + np.arange(dimension, dtype=_U) * GOLDEN))


def to_unit_interval(words: Array) -> Array:
    """Return the middle of the cell that each word's first 52 bits name."""
    return np.asarray(((words >> _U(12)).astype(float) + 0.5) * 2.0**-52)


@lru_cache(maxsize=2)
def plain_halton(dimension: int, size: int) -> Array:
    """Return the start of Halton's sequence, without its first point, which is 0."""
    from scipy.stats import qmc

    return np.asarray(qmc.Halton(dimension, scramble=False).random(size + 1)[1:])


@lru_cache(maxsize=2)
def randomized(rule: str, streams: Streams, randomization: int, dimension: int, size: int) -> Array:
    """Return one whole randomization of the rule "halton" or "lhs"."""
    from scipy.stats import qmc

    rng = np.random.Generator(np.random.SFC64(streams.sequence(randomization)))
    engine = qmc.Halton(dimension, rng=rng) if rule == "halton" else qmc.LatinHypercube(dimension, rng=rng)
    return np.asarray(np.clip(engine.random(size), 2.0**-53, 1 - 2.0**-53))
