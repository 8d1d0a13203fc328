import numpy as np
import pytest
from scipy import stats

from distsim.stats import randomizations
from distsim.stats.batches import Batches
from distsim.stats.intervals import ConfidenceLevel

VALUES = np.random.default_rng(1).exponential(size=(2, 16))


def pooled(means, counts):
    return randomizations.pool(Batches(0, 1, counts, means, means))


def test_the_moments_are_those_of_the_randomizations_means():
    found = pooled(VALUES, np.full(16, 4))
    variance, skewness, kurtosis = randomizations.shapes(found.errors)
    assert found.mean == pytest.approx(VALUES.mean(axis=1))
    assert variance == pytest.approx(stats.sem(VALUES, axis=1) ** 2)
    assert skewness == pytest.approx(stats.skew(VALUES, axis=1))
    assert kurtosis == pytest.approx(stats.kurtosis(VALUES, axis=1, fisher=False))
    assert found.covariance([0, 1], [0, 1]) == pytest.approx(np.cov(VALUES) / 16)
    assert randomizations.mean_and_stderr(VALUES[0]) == pytest.approx(
        (VALUES[0].mean(), stats.sem(VALUES[0]))
    )


def test_unequal_counts_weight_the_mean():
    counts = np.arange(1, 17)
    expected = np.average(VALUES, axis=1, weights=counts)
    assert pooled(VALUES, counts).mean == pytest.approx(expected)
    assert randomizations.mean_by_counts(VALUES, counts) == pytest.approx(expected)


def test_without_skew_the_interval_is_students():
    values = np.append(VALUES[0, :8], -VALUES[0, :8]) + 3
    found = pooled(values[None, :], np.ones(16))
    figures = randomizations.RandomizationEstimates(*found, np.zeros(1), np.zeros(1)).interval_arrays(
        ConfidenceLevel(0.9)
    )
    assert figures[2:, 0] == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval(0.9))


def test_the_allowance_for_an_unseen_jump_is_two_squared_jumps_in_the_total():
    event, jump, n = stats.bernoulli(0.1), 5.0, 1000
    share = randomizations.min_variance_share(event.stats("k") + 3, n)
    assert share * jump**2 * event.var() * n == pytest.approx(2 * jump**2)


def test_randomizations_that_mostly_tie_get_the_variance_of_one_point():
    values = np.array([[1.0] * 15 + [2.0], np.arange(16)])
    assert randomizations.tie_variance(values, np.array([0.5, 0.5])).tolist() == [0.25, 0.0]
