"""Shares, counts, ratios and long tails, for which Student's interval is not enough."""

import numpy as np
import pytest
from scipy import stats
from support import warned

import distsim
from distsim import Replications


def of_rows(columns, **options):
    """A run whose replications are these values."""
    columns = {name: np.asarray(values, float) for name, values in columns.items()}
    count = len(next(iter(columns.values())))
    model = Replications(lambda seed: {k: v[seed] for k, v in columns.items()}, seeds=range(count), **options)
    return distsim.run(model, workers=1)


@pytest.mark.parametrize("others", [0, 20])
@pytest.mark.parametrize(("ones", "n"), [(1, 200), (7, 20), (199, 200)])
def test_a_share_has_the_exact_interval(ones, n, others):
    """Many outputs take another path."""
    result = of_rows({"hit": np.arange(n) < ones} | {f"x{j}": np.arange(n) for j in range(others)})
    assert (result["hit"].low, result["hit"].high) == pytest.approx(stats.binomtest(ones, n).proportion_ci())
    assert not result.warnings


def test_a_share_stays_within_bounds_under_a_tolerance():
    for chance in (0.005, 0.995):
        found = distsim.run(
            Replications(lambda rng, p: rng.random() < p, params={"p": chance}), atol=0.05, seed=1
        )
        assert 0 <= found.estimate.low < chance < found.estimate.high <= 1


def test_a_sparse_count_has_about_poissons_interval():
    found = of_rows({"deaths": [2, *[1] * 6, *[0] * 493]}).estimate
    assert 0.7 * stats.chi2.ppf(0.025, 16) / 1000 < found.low < stats.chi2.ppf(0.025, 16) / 1000
    assert found.high > stats.chi2.ppf(0.975, 18) / 1000


@pytest.mark.parametrize("jackknife", [False, True])
def test_a_ratio_has_fiellers_interval(jackknife):
    x, y = np.random.default_rng(1).normal(size=(2, 200))
    cost, qaly = 1000 + 300 * np.append(x, -x), 0.1 + 0.5 * np.append(y + x / 2, -y - x / 2)
    found = of_rows(
        {"cost": cost, "qaly": qaly}, derived={"icer": "cost / qaly"}, jackknife=jackknife
    ).estimate
    means = np.array([cost.mean(), qaly.mean()])
    (c, b), (_, a) = np.outer(means, means) - stats.t.ppf(0.975, 399) ** 2 * np.cov(cost, qaly) / 400
    assert [found.low, found.high] == pytest.approx(
        sorted(np.roots([a, -2 * b, c])), rel=0.02 if jackknife else 1e-6
    )


@pytest.mark.parametrize("jackknife", [False, True])
def test_a_divisor_near_zero_gives_no_interval(jackknife):
    rng = np.random.default_rng(1)
    rows = {"cost": rng.normal(1000, 300, 100), "qaly": rng.normal(0.05, 0.5, 100)}
    result = of_rows(rows, derived={"icer": "cost / qaly"}, jackknife=jackknife)
    assert result["icer"].low is None and warned(result, "cannot be told from zero")
    assert not warned(result, "jackknife")
    result = of_rows(
        rows, derived={"icer": lambda cost, qaly: float(cost) / float(qaly)}, jackknife=jackknife
    )
    assert warned(result, "far from straight")


@pytest.mark.parametrize(("n", "derived"), [(5000, None), (300_000, None), (300_000, {"twice": "2 * value"})])
def test_an_infinite_variance_warns(n, derived):
    pareto = Replications(lambda rng, size: rng.pareto(1.3, size), vectorized=True, derived=derived)
    assert warned(distsim.run(pareto, n=n, seed=1, workers=1), "heavy tail")


def test_one_replication_that_carries_the_variance_warns():
    values = np.append(np.random.default_rng(1).normal(size=49), 60)
    assert warned(of_rows({"loss": values}), "too few for the skew of 'loss'")
