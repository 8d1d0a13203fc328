"""This module turns two independent copies of the inner means into bounds on each option's regret.

At one outer point, option d has the regret max_e B_e - B_d, where B has the options' true mean net benefits
there. Only noisy estimates X and Y of B are known. Noise raises a maximum, so choosing and valuing by the
same calls gives too much on average. Choosing by one copy and valuing by the other is a policy that could be
followed, so it gives too little. With M = (X + Y) / 2, these high-biased and low-biased estimators are

    upper_d = max_e M_e - M_d
    lower_d = (X[argmax Y] + Y[argmax X]) / 2 - M_d

Neither bound needs an assumption about the model. They are equal wherever the copies agree on the choice.
"""

import numpy as np

from distsim.stats import Array

# These are the positions of a row's statistics, each of which it has for every option.
LOWER = 0  # the low-biased regret
UPPER = 1  # the high-biased regret
UPPER_SQUARED = 2  # gives the variance of the regret among outer points
NOISE = 3  # half the difference of the two copies' regrets, which shows the error of the inner means
BENEFIT = 4  # the mean net benefit, M
LARGEST = 5  # the largest regret in any one call
STATISTIC_COUNT = 6


def point_statistics(copies: Array, are_at_one_point: bool) -> Array:
    """Return all the statistics but the last. ``copies`` has X and Y, with shape (2, options, ...).

    The result has the statistics on its first axis, in place of the copies. The copies of an orthogonal array
    are at nearby outer points and not at one, so ``upper`` then takes the maximum of each copy separately.
    """
    mean = (copies[0] + copies[1]) / 2
    regrets = copies.max(axis=1, keepdims=True) - copies
    choices = copies.argmax(axis=1, keepdims=True)
    crossed_regrets = np.take_along_axis(copies, choices[::-1], axis=1) - copies
    lower = (crossed_regrets[0] + crossed_regrets[1]) / 2
    upper = mean.max(axis=0) - mean if are_at_one_point else (regrets[0] + regrets[1]) / 2
    noise = (regrets[0] - regrets[1]) / 2
    return np.array([lower, upper, upper * upper, noise, mean])


def largest_in_one_call(values: Array) -> Array:
    """Return the last statistic, with shape (options, rows). ``values`` has shape (options, rows, calls)."""
    return np.asarray(np.fmax.reduce(values.max(axis=0) - values, axis=2))


def upper_weight(is_shared: bool) -> float:
    """Return the upper bound's weight in the estimate, at which the leading terms of the two biases cancel.

    Each bias is in proportion to the variance of the noise in the means that make the choice. The upper
    bound chooses by both copies, which halves its bias, so it gets twice the weight. In a shared round, whose
    copies are orthogonal arrays, both bounds choose by single copies, and get equal weights.
    """
    return 1 / 2 if is_shared else 2 / 3
