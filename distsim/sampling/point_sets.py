"""This module makes independent points, Halton points and Latin hypercubes in the unit cube.

Every coordinate is strictly between 0 and 1, so that no quantile is infinite. A point depends only on the
streams and its own index, so any worker can make any range of points. Each function returns an array with
shape (points, dimension). Sobol points are in ``sobol``.
"""

from functools import lru_cache

import numpy as np

from distsim.sampling.streams import GOLDEN_GAMMA, Streams, mix
from distsim.stats import Array


def independent(streams: Streams, indices: Array, dimension: int) -> Array:
    """Return an independent uniform point for each index."""
    return to_unit_interval(random_words(streams, indices, dimension))


def random_words(streams: Streams, indices: Array, dimension: int) -> Array:
    """Return 64 random bits for each index and coordinate, by hashing the two."""
    index_keys = mix(streams.key()[0] + indices.astype(np.uint64)[:, None] * GOLDEN_GAMMA)
    return np.asarray(mix(index_keys + np.arange(dimension, dtype=np.uint64) * GOLDEN_GAMMA))


def to_unit_interval(words: Array) -> Array:
    """Map each 64-bit word to (k + 1/2) / 2**52, where k is the number in its highest 52 bits."""
    return np.asarray(((words >> np.uint64(12)).astype(float) + 0.5) * 2.0**-52)


@lru_cache(maxsize=2)
def unscrambled_halton(dimension: int, size: int) -> Array:
    """Return ``size`` points of the unscrambled Halton sequence, skipping its first point, which is 0."""
    from scipy.stats import qmc

    return np.asarray(qmc.Halton(dimension, scramble=False).random(size + 1)[1:])


@lru_cache(maxsize=2)
def randomized(rule: str, streams: Streams, randomization: int, dimension: int, size: int) -> Array:
    """Return one whole randomization: scrambled Halton points for "halton", a Latin hypercube for "lhs"."""
    from scipy.stats import qmc

    rng = np.random.Generator(np.random.SFC64(streams.seed_sequence(randomization)))
    engine = qmc.Halton if rule == "halton" else qmc.LatinHypercube
    points = engine(dimension, rng=rng).random(size)
    return np.asarray(np.clip(points, 2.0**-53, 1 - 2.0**-53))
