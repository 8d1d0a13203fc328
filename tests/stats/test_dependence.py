import numpy as np
import pytest
from scipy import stats

from distsim.stats import dependence
from distsim.stats.dependence import Dependence, common_shift, find_dependence

STARTS = (0, 64, 128, 256, 512, 1024)
INDEPENDENT = {
    "normal": lambda rng, n: rng.normal(1e9, 1, n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
    "lognormal": lambda rng, n: rng.lognormal(0, 3, n),
    "a rare event": lambda rng, n: (rng.random(n) < 0.003) * 1.0,
    "mostly undefined": lambda rng, n: np.where(rng.random(n) < 0.9, np.inf, rng.exponential(size=n)),
    "constant": lambda rng, n: np.full(n, 0.1),
    "constant but for rounding": lambda rng, n: 1 + 2.3e-16 * (np.arange(n) < 64),
    "all failed": lambda rng, n: np.full(n, np.nan),
}


@pytest.mark.parametrize("law", INDEPENDENT)
def test_independent_rows_raise_next_to_no_alarm(law):
    rng = np.random.default_rng(1)
    alarms = sum(bool(find_dependence(INDEPENDENT[law](rng, 900)[None], STARTS, True)) for _ in range(300))
    assert alarms <= 1


def by_block(make):
    rng = np.random.default_rng(2)
    dependent = np.concatenate([make(rng, size) for size in np.diff(STARTS)])
    return np.array([rng.normal(size=len(dependent)), dependent])


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        (Dependence.WHOLE_BLOCK, lambda rng, size: rng.normal() + rng.normal(size=size)),
        (Dependence.NEXT_ROW, lambda rng, size: np.repeat(rng.normal(size=size // 2), 2)),
        (Dependence.OTHER_HALF, lambda rng, size: np.tile(rng.normal(size=size // 2), 2)),
        (Dependence.NEXT_BLOCK, lambda rng, size: np.random.default_rng(0).normal(size=size)),
    ],
)
def test_each_kind_is_named_with_its_output(kind, make):
    finding, outputs = find_dependence(by_block(make), STARTS, True)
    assert (finding, outputs.tolist()) == (kind, [False, True])


def test_a_negative_correlation_is_no_fault():
    data = by_block(lambda rng, size: np.outer([1, -1], rng.normal(size=size // 2)).ravel())
    assert find_dependence(data, STARTS, True) is None


def test_the_sign_test_is_the_likelihood_ratio_test():
    terms = np.array([[1.0] * 30 + [-2.0] * 10 + [0.0] * 5])
    expected = stats.power_divergence([30, 10], lambda_="log-likelihood").statistic
    assert dependence._sign_test(terms) ** 2 == pytest.approx([expected])


def test_a_shift_counts_along_a_covariate_too():
    rng = np.random.default_rng(3)
    before, x = rng.normal(size=(3, 64)), np.linspace(-1, 1, 64)
    after = before + np.array([np.full(64, 0.25), x, rng.normal(size=64)])
    assert common_shift(before, after) == pytest.approx([0.25, 0, 0])
    assert common_shift(before, after, [x]) == pytest.approx([0.25, np.abs(x).mean(), 0])
