from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from distsim.stats import batches, derivatives, intervals, moments, quantiles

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
    found = derivatives.taylor_expansion(lambda a, b: np.log(a) + a / b, at, at / 100)
    assert found.gradient * scale == pytest.approx([1 / 3 + 1 / 2, -3 / 4], rel=1e-7)
    assert found.hessian * scale**2 == pytest.approx(np.array([[-1 / 9, -1 / 4], [-1 / 4, 3 / 4]]), rel=1e-3)


@given(seeds, cuts, st.sampled_from([0, 1e9]), st.sampled_from([(), ((0, 1, 2),)]))
def test_outputs_with_gaps_match_their_defined_values(seed, cuts, offset, groups):
    rng = np.random.default_rng(seed)
    values = rng.gamma(2, size=(4, 300))
    defined = rng.random((4, 300)) < [[0.3], [1], [0.7], [0.1]]
    basis = moments.basis(4, groups, (), (0, 2, 3))
    pieces = np.split(np.where(defined, values + offset, moments.UNDEFINED), cuts, axis=1)
    merged = reduce(basis.merge, map(basis.reduce, pieces))
    own = [row[mask] for row, mask in zip(values, defined, strict=True)]
    assert list(basis.counts(merged)) == list(map(len, own))
    assert merged.mean - offset == pytest.approx([row.mean() for row in own], abs=1e-5)
    assert merged.high == pytest.approx([row.max() + offset for row in own], rel=1e-15)
    assert (basis.marginals(merged).variance / 300) ** 0.5 == pytest.approx(
        list(map(stats.sem, own)), rel=1e-5
    )
    assert list(zip(*basis.marginals(merged), strict=True)) == [basis.marginal(merged, j) for j in range(4)]
    if groups:
        scales = [(300 * 299 / (len(row) * (len(row) - 1))) ** 0.5 for row in own]
        influences = defined * (values - [[row.mean()] for row in own]) * np.array(scales)[:, None]
        mixed = (weights := np.array([1, -2, 0.5, 0])) @ influences
        expected = mixed.var(ddof=1), stats.skew(mixed), stats.kurtosis(mixed, fisher=False)
        assert basis.combination(merged, weights) == pytest.approx(expected, rel=1e-4, abs=1e-4)


@given(seeds, st.booleans())
def test_many_intervals_have_the_bits_of_each(seed, sequential):
    rng, level = np.random.default_rng(seed), intervals.ConfidenceLevel(0.9, sequential)
    value, skew = rng.normal(size=(2, 20))
    variance, spread, df = rng.exponential(size=20), rng.normal(size=20), rng.integers(0, 15, 20)
    value[0], variance[1], variance[2] = np.nan, np.inf, 0
    for j, column in enumerate(intervals.interval_arrays(value, variance, df, level, skew, spread).T):
        one = intervals.interval(
            value[j], variance[j], df[j], level, skew=skew[j], variance_of_variance=spread[j]
        )
        assert [None if np.isnan(x) else x for x in column] == [one.value, one.stderr, one.low, one.high]
