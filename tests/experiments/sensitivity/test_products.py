from itertools import product

import numpy as np
import pytest

from distsim.experiments.sensitivity import products


def test_over_every_outcome_the_products_give_the_variances_free_of_noise():
    """The mean 2x + y + 3xy of signs has the variance 14, of which x explains 4 alone and 13 in all."""
    # The signs are x and y at A, x and y at B, and the noise of each of two copies at each of three points.
    xa, ya, xb, yb, *noise = np.array(list(product([-1.0, 1.0], repeat=10))).T
    means = np.array([2 * x + y + 3 * x * y for x, y in ((xa, ya), (xb, yb), (xb, ya))])
    values = means[None, :, None, :] + 5 * np.reshape(noise, (2, 3, 1, -1))
    statistics = products.row_statistics(values, replicates=1, control=None, is_vectorized=False)
    variance, noise_variance, *_, first, total = statistics.mean(axis=-1).ravel()
    assert (variance, noise_variance, first, total) == pytest.approx((14, 25, 4, 13))
