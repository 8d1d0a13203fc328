import numpy as np
import pytest
from scipy import optimize

from distsim.experiments.nested import pooling


@pytest.mark.parametrize("biases", [(0, 0, 0), (0.9, 0.4, 0.1), (30, 0.5, 0)])
def test_the_weights_minimise_the_mean_squared_error(biases):
    variances, biases = np.array([4.0, 2.0, 1.0]), np.array(biases, dtype=float)
    best = optimize.minimize(
        lambda weights: weights**2 @ variances + (weights @ biases) ** 2,
        np.full(3, 1 / 3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
        tol=1e-13,
    )
    assert pooling._minimum_mse_weights(variances, biases) == pytest.approx(best.x, abs=1e-5)
