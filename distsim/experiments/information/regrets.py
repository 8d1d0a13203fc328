"""From two independent copies of the inner means to bounds on each option's regret.

Noise raises a maximum, so choosing and valuing by the same calls gives too much on average. Choosing by one
copy and valuing by the other is a policy that could be followed, so it gives too little (Broadie and
Glasserman 1997). Neither needs an assumption. They meet wherever the copies agree on the choice.
"""

import numpy as np

from distsim.stats import Array

LAYERS = 6
LOWER, UPPER, SQUARED, NOISE, BENEFIT, LARGEST = range(LAYERS)


def layers(copies: Array, are_at_one_point: bool) -> Array:
    """All but the last, by layer, option and point. ``copies`` is by copy, option and point.

    The copies of a tile are at nearby points, so each then has its own maximum.
    """
    mean = (copies[0] + copies[1]) / 2
    own = copies.max(axis=1, keepdims=True) - copies
    choices = copies.argmax(axis=1, keepdims=True)
    crossed = np.take_along_axis(copies, choices[::-1], axis=1) - copies
    upper = mean.max(axis=0) - mean if are_at_one_point else (own[0] + own[1]) / 2
    return np.array([(crossed[0] + crossed[1]) / 2, upper, upper * upper, (own[0] - own[1]) / 2, mean])


def largest(values: Array) -> Array:
    """The last layer: the largest regret in any one call. ``values`` is by option, row and call."""
    return np.asarray(np.fmax.reduce(values.max(axis=0) - values, axis=2))


def upper_weight(is_tiled: bool) -> float:
    """In the estimate, so that the leading terms of the two biases cancel.

    Each is in proportion to the variance of the noise that it chooses by, which two copies together halve.
    """
    return 1 / 2 if is_tiled else 2 / 3
