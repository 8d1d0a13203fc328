import numpy as np
import pandas as pd
import pytest
import recursive
from cases import bowl
from support import agrees, warned

import distsim
from distsim import Derivative, InputError, KieferWolfowitz, Limit, ModelError, RobbinsMonro, Rotation


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1} | options)


def covers(estimate, truth):
    return abs(estimate.value - truth) <= 2 * estimate.half_width


def test_robbins_monro_is_the_recursion():
    theta = 0.0
    for n in range(1, 51):
        theta -= 0.7 / n * np.tanh(theta - 1)
    found = run(RobbinsMonro(lambda rng, theta: np.tanh(theta - 1), 0.0, gain=0.7), n=50)
    assert found.estimate.value == pytest.approx(theta)


def test_kiefer_wolfowitz_is_the_recursion():
    theta = 0.0
    for n in range(1, 51):
        h = 0.5 * n ** (-1 / 6)
        theta -= 0.7 / n * (np.cosh(theta + h - 1) - np.cosh(theta - h - 1)) / (2 * h)
    found = run(KieferWolfowitz(lambda rng, theta: np.cosh(theta - 1), 0.0, gain=0.7, width=0.5), n=50)
    assert found.estimate.value == pytest.approx(theta)


def test_a_forward_difference_narrows_like_the_fourth_root():
    found = run(
        Derivative(lambda rng, theta: theta**2, 1.0, width=0.5, scheme="forward", common=False), n=400
    )
    bias = (0.5 * np.arange(1, 401) ** -0.25).mean()
    assert (found.estimate.value, found.estimate.bias) == pytest.approx((2 + bias, bias))
    assert found.estimate.low < 2


@pytest.mark.parametrize(
    ("experiment", "variance"),
    [
        (RobbinsMonro(recursive.gradient, 0.0), 1 / 3 / 1e5),
        (RobbinsMonro(recursive.gradient, 0.0, average=True, chains=4), 1 / 4 / 1e5),
        (KieferWolfowitz(recursive.objective, 0.0), 0.5 / (4 - 2 / 3) / 1e5 ** (2 / 3)),
    ],
)
def test_the_scale_is_theorys(experiment, variance):
    found = run(experiment, n=1e5)
    assert found.estimate.stderr**2 == pytest.approx(variance, rel=0.05)
    assert agrees(found.estimate, 1) and not found.warnings


def test_vectors():
    slopes = np.array([[2, 0.5], [0.5, 1]])
    root = RobbinsMonro(lambda rng, theta: slopes @ (theta - [1, 2]) + rng.normal(size=2), [0, 0], gain=1.5)
    for found in (run(root, atol=0.05, joint=True), run(KieferWolfowitz(bowl, [0, 0]), atol=0.1)):
        assert found.reason == "precision" and covers(found["theta_0"], 1) and covers(found["theta_1"], 2)
    gradient = run(Derivative(bowl, [2.0, 4.0]), n=200)
    assert covers(gradient["derivative_0"], 2) and covers(gradient["derivative_1"], 4)


def test_python_and_compiled_agree():
    compiled, python = (
        run(RobbinsMonro(f, 0.0), n=2000) for f in (recursive.gradient, recursive.gradient.py_func)
    )
    assert compiled.estimate == python.estimate


def test_a_small_gain_is_never_precise():
    found = run(RobbinsMonro(recursive.gradient, 0.0, gain=0.1), atol=0.5, n=5000)
    assert found.reason == "n" and warned(found, "gain is too small")


def test_a_bound_holds_and_is_reported(tmp_path):
    found = run(RobbinsMonro(recursive.gradient, 0.0, bounds=(0, 0.5)), n=500, out=tmp_path, keep=True)
    assert pd.read_parquet(tmp_path / "observations")["theta"].between(0, 0.5).all()
    assert warned(found, "near a bound")


@pytest.mark.parametrize("gradient", [lambda rng, theta: theta**3, lambda rng, theta: rng.normal() - theta])
def test_divergence(gradient):
    with pytest.raises(ModelError, match=r"diverge.*Lower the gain"):
        run(RobbinsMonro(gradient, 3.0), n=1000)


def test_common_numbers_help_a_derivative():
    common, apart = (
        run(Derivative(lambda rng, theta: rng.exponential(theta) ** 2, 1.0, common=c), budget=2e4)
        for c in (True, False)
    )
    assert covers(common.estimate, 4) and covers(apart.estimate, 4)
    assert common.estimate.half_width < apart.estimate.half_width / 1.5


def test_the_pilot_finds_the_best_width():
    found = run(
        Derivative(lambda rng, theta: 2 * theta**2 + rng.normal(), 1.0, scheme="forward", common=False), n=100
    )
    assert found.details["width"] == pytest.approx((3 / 16) ** 0.25, rel=0.25)


def test_a_limit_covers_a_bias_that_outlasts_the_noise():
    found = run(Limit(recursive.term, params={"eta": 0.25}), n=1e5).estimate
    assert found.value == pytest.approx(1 + 1e5**-0.25 / 0.75, abs=4 * found.stderr)
    assert found.low < 1 < found.high


def test_rotation_has_its_constant():
    found = run(Rotation(np.exp), budget=1e7)
    assert agrees(found.estimate, np.e - 1) and found.cost == found.n * (found.n + 1) / 2
    assert found.estimate.stderr**2 * 1e7**1.5 == pytest.approx(0.348, rel=0.06)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: RobbinsMonro(bowl, 5.0, bounds=(0, 1)), "outside bounds"),
        (lambda: RobbinsMonro(bowl, [0, 0]), "must return 2"),
        (lambda: KieferWolfowitz(bowl, [0, 0], gain=[1, 2, 3]), "3 entries"),
        (lambda: Derivative(bowl, 1.0, scheme="backward"), "'forward'"),
        (lambda: Rotation(lambda x: x[:1]), "shape"),
    ],
)
def test_mistakes(make, words):
    with pytest.raises(InputError, match=words):
        run(make(), n=200)


def test_an_average_spoiled_by_its_first_steps():
    assert warned(
        run(RobbinsMonro(lambda rng, theta: 50 * (theta - 1) + rng.normal(), 0.0, average=True), n=5000),
        "first iterates",
    )
    with pytest.raises(ModelError, match="diverged"):
        run(RobbinsMonro(lambda rng, theta: 100 * (theta - 1) + rng.normal(), 0.0, average=True), n=5000)


def test_a_fast_bias_does_not_hide_a_slow_one():
    both = Limit(lambda rng, k: 1 + 3 / k**0.5 - 8 / k + rng.normal())
    assert (
        sum((found := run(both, n=1000, seed=seed).estimate).low < 1 < found.high for seed in range(30)) >= 26
    )


def test_a_failure_names_the_budget_that_decided_on_a_pilot():
    def model(rng, theta):
        return rng.exponential(theta) ** 3 / int(rng.random() > 0.02)

    experiment = distsim.Derivative(model, 1.0, width=0.5)
    with pytest.raises(distsim.ModelError, match=r"replay.*budget=200") as caught:
        distsim.run(experiment, budget=200, seed=1)
    with pytest.raises(distsim.ModelError) as again:
        distsim.replay(experiment, 1, caught.value.index, budget=200)
    assert str(caught.value).startswith(str(again.value))  # at the same theta
