import numpy as np
import pytest

from distsim.stats import jackknife

DATA = np.random.default_rng(1).exponential(size=(1, 40))


def test_the_bias_of_a_squared_mean_is_the_variance_of_the_mean():
    mean, expected = DATA.mean(axis=1), DATA.var(ddof=1) / 40
    assert jackknife.delete_one(np.square, DATA, mean, mean[0] ** 2).bias == pytest.approx(expected)
    assert jackknife.second_order_bias(np.array([[2.0]]), np.cov(DATA), 40) == pytest.approx(expected)


def test_the_variance_of_a_mean_is_the_usual_one():
    mean = DATA.mean(axis=1)
    assert jackknife.delete_one(lambda x: x, DATA, mean, mean[0]) == pytest.approx((0, DATA.var(ddof=1) / 40))
