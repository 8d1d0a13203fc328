from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from distsim.stats import batches, derivatives, moments, quantiles

seeds, cuts = st.integers(0, 2**32), st.lists(st.integers(0, 300), max_size=6).map(sorted)


@given(seeds, cuts, st.sampled_from([0, 1e9]))
def test_merged_moments_match_scipy(seed, cuts, offset):
    data = np.random.default_rng(seed).gamma(2, size=(3, 300)) + offset
    basis, weights = moments.basis(3, ((0, 1, 2),), (0, 1, 2)), np.array([1, -2, 0.5])
    merged = reduce(basis.merge, map(basis.reduce, np.split(data, cuts, axis=1)))
    mixed = weights @ (data - offset)
    assert merged.mean == pytest.approx(data.mean(axis=1), rel=1e-14)
    assert basis.covariance(merged) == pytest.approx(np.cov(data - offset), abs=1e-5)
    expected = mixed.var(ddof=1), stats.skew(mixed), stats.kurtosis(mixed, fisher=False)
    assert basis.combination(merged, weights) == pytest.approx(expected, abs=1e-4)


@given(seeds, cuts)
def test_merged_batches_match_a_direct_cut(seed, cuts):
    data = np.random.default_rng(seed).normal(size=(1, 320))
    edges = sorted({0, *cuts, 310, 320})
    parts = [batches.by_size(a, data[:, a:b], 4) for a, b in pairwise(edges)]
    merged = reduce(lambda a, b: batches.merge(a, b, 20), parts)
    assert merged.mean[0] == pytest.approx(data.reshape(20, 16).mean(axis=1))
    assert merged.squares[0] == pytest.approx(16 * data.reshape(20, 16).var(axis=1))


@given(
    seeds,
    st.integers(1, 30),
    st.sampled_from([0.01, 0.5, 0.9]),
    st.sampled_from(["smooth", "tied", "sorted"]),
)
def test_a_sketchs_interval_holds_the_exact_one(seed, pieces, level, form):
    values = np.random.default_rng(seed).exponential(size=20_000)
    values = {"smooth": values, "tied": values.round(), "sorted": np.sort(values)}[form]
    parts = [quantiles.reduce(part, (level,)) for part in np.array_split(values, pieces)]
    found = quantiles.estimate(reduce(lambda a, b: quantiles.merge(a, b, (level,)), parts), level, 0.95)
    exact = stats.quantile_test(values, p=level).confidence_interval()
    assert found.low <= exact.low <= exact.high <= found.high
    if form != "sorted":
        assert (found.low, found.high) == exact
        assert found.value == np.quantile(values, level, method="inverted_cdf")


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_derivatives_at_any_scale(scale):
    at = np.array([3.0, 2.0]) * scale
    found = derivatives.expand(lambda a, b: np.log(a) + a / b, at, at / 100)
    assert found.gradient * scale == pytest.approx([1 / 3 + 1 / 2, -3 / 4], rel=1e-7)
    assert found.hessian * scale**2 == pytest.approx(np.array([[-1 / 9, -1 / 4], [-1 / 4, 3 / 4]]), rel=1e-3)
