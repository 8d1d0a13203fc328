import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from distsim.stats import moments, tails


def index_of(x):
    return tails.heavy_tail_index(
        tails.reduce(x), len(x), x.mean(), moments.shape_of(x).kurtosis, tails.USUAL_EVIDENCE
    )


@given(st.integers(0, 2**32), st.lists(st.integers(0, 9000), min_size=2, max_size=4), st.booleans())
def test_merged_extremes_are_those_of_the_whole(seed, sizes, has_ties):
    rng = np.random.default_rng(seed)
    parts = [rng.normal(size=size).round(1 if has_ties else 9) for size in sizes]
    merged, whole = tails.reduce(parts[0]), np.sort(np.concatenate(parts))
    for part in parts[1:]:
        merged = tails.merge(merged, tails.reduce(part))
    assert list(merged.least) == list(whole[: tails.KEPT]) and list(merged.greatest) == list(
        whole[-tails.KEPT :]
    )


@pytest.mark.parametrize("shape", [0.0, 0.4, 1.0])
def test_the_pareto_shape_agrees_with_maximum_likelihood(shape):
    excesses = np.sort(stats.genpareto(shape).rvs(500, random_state=1))
    assert tails.pareto_shape(np.append(0, excesses) + 7) == pytest.approx(
        stats.genpareto.fit(excesses, floc=0)[0], abs=0.02
    )


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (1e6, 1), (-5, -1e-9)])
def test_the_index_is_found_whatever_the_units_and_the_side(shift, scale):
    x = np.random.default_rng(1).pareto(1.2, 50_000)
    assert index_of(shift + scale * x) == pytest.approx(1.2, abs=3 * 1.2 / 512**0.5)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.exponential(size=n),
        lambda rng, n: rng.lognormal(size=n),
        lambda rng, n: rng.standard_t(4, n),
        lambda rng, n: 1.0 * (rng.random(n) < 0.002),
        lambda rng, n: rng.poisson(0.01, n) * rng.exponential(size=n),
        lambda rng, n: rng.exponential(size=n) + 200 * (rng.random(n) < 0.02),
    ],
)
def test_a_finite_variance_raises_no_alarm(draw):
    assert sum(index_of(draw(np.random.default_rng(seed), 5000)) is not None for seed in range(60)) <= 3
