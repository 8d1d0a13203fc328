"""Sensitivity and ValueOfInformation meet rounding error, failures in one region, and rare inputs."""

import numpy as np
import pytest
from scipy import stats
from support import bits, warned

import distsim
from distsim import InputError, Sensitivity, ValueOfInformation
from distsim.stats import scan

UV = {"u": stats.uniform(), "v": stats.uniform()}


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1} | options)


def indices(function, inputs=UV):
    def model(rng, size, u, v):
        return {"plain": u + v, "other": function(rng, u, v)}

    return Sensitivity(model, inputs, vectorized=True)


def decision(function, inputs=UV, **constants):
    def model(rng, size, u, v):
        others = {name: np.full(size, value) for name, value in constants.items()}
        return {"act": function(rng, u, v)} | others

    return ValueOfInformation(model, inputs, vectorized=True)


def mass(u, v, dtype=float):
    """Return 700, as the sum of three parts."""
    u, v = u.astype(dtype), v.astype(dtype)
    return 700 * u * u + 700 * (1 - u * u) * v + 700 * (1 - u * u) * (1 - v)


ROUNDED = {
    "double": (lambda rng, u, v: mass(u, v), 700.0),
    "single": (lambda rng, u, v: mass(u, v, np.float32), 700.0),
    "balance": (lambda rng, u, v: mass(u, v) - 700, 0.0),
    "single balance": (lambda rng, u, v: mass(u, v, np.float32) - 700, 0.0),
    "relative balance": (lambda rng, u, v: (mass(u, v) - 700) / 700, 0.0),
    "priced balance": (lambda rng, u, v: (mass(u, v) - 700) * 41.3, 0.0),
}


@pytest.mark.parametrize("case", ROUNDED)
def test_rounding_error_gets_no_indices_and_holds_no_run_up(case):
    result = run(indices(ROUNDED[case][0]), atol=0.05, budget=1e5)
    exact = run(indices(lambda rng, u, v: 0 * u), atol=0.05, budget=1e5)
    assert result.estimates == exact.estimates and result.cost == exact.cost and result.reason == "precision"
    assert result["total[other,u]"].value is None and warned(result, "beyond rounding error")


@pytest.mark.parametrize(
    "function",
    [
        lambda rng, u, v: 1e14 + u + 3 * v,
        lambda rng, u, v: np.float32(5000 + (u + 3 * v) / 200),
        lambda rng, u, v: 1e-15 * (u + 3 * v - 2),
        lambda rng, u, v: 1e7 + (u > 0.5) + 3 * (v > 0.5),
    ],
)
def test_a_small_real_variance_gets_its_indices(function):
    result = run(indices(function), budget=3000)
    assert result["first[other,u]"].low < 0.1 < result["first[other,u]"].high and not result.warnings


@pytest.mark.parametrize("case", ["single", "balance", "single balance"])
def test_options_that_differ_by_rounding_are_tied(case):
    function, value = ROUNDED[case]
    with pytest.raises(InputError, match="did not vary"):
        run(decision(function, wait=value), budget=1000)
    with_loser = decision(lambda rng, u, v: np.where(u < 0.5, function(rng, u, v), value - v), wait=value)
    result = run(with_loser, rtol=0.1, budget=1000)
    assert result["evpi"].value == result["evpi"].low == 0 and warned(result, "seems to be worth nothing")


def test_a_huge_penalty_does_not_hide_the_other_options():
    result = run(decision(lambda rng, u, v: u, wait=0.5, never=-1e18), budget=2000)
    assert result["evpi"].low < 1 / 8 < result["evpi"].high and not result.warnings


def failing(where):
    return lambda rng, u, v: np.where(where(rng, u, v), np.nan, u + v - 1)


@pytest.mark.parametrize("experiment_of", [indices, lambda function: decision(function, wait=0.0)])
@pytest.mark.parametrize(
    ("where", "words"),
    [
        (lambda rng, u, v: (v > 0.25) & (v < 0.35), "100% of those examined had 'v' from 0.25"),
        (lambda rng, u, v: abs(u - v) < 0.05, "some combinations of 'u' and 'v'"),
        (lambda rng, u, v: rng.random(len(u)) < 0.1, "conditional on success"),
    ],
)
def test_the_warning_says_where_the_model_fails(experiment_of, where, words):
    (warning,) = run(experiment_of(failing(where)), budget=3000, on_error="skip").warnings
    assert words in warning and ("conditional on success" in warning) != ("depend on the inputs" in warning)


@pytest.mark.parametrize("experiment_of", [indices, lambda function: decision(function, wait=0.0)])
@pytest.mark.parametrize(
    ("where", "reason"),
    [(lambda rng, u, v: v < 0.1, "stalled"), (lambda rng, u, v: rng.random(len(u)) < 0.1, "precision")],
)
def test_failures_that_depend_on_the_inputs_forbid_a_stop_on_precision(experiment_of, where, reason):
    result = run(experiment_of(failing(where)), atol=0.1, budget=1e6, on_error="skip")
    assert result.reason == reason and result.cost < 1e5
    assert warned(result, "leave out the bias from the failures") == (reason == "stalled")


def test_a_vectorized_call_that_raises_is_not_said_to_be_conditional_on_success():
    def fragile(rng, u, v):
        if u.max() > 0.9998:
            raise ValueError("unstable")
        return u + v

    (warning,) = run(indices(fragile), budget=50_000, on_error="skip").warnings
    assert "does not say which inputs failed" in warning and "conditional on success" not in warning


def unstaffed(rng, staff, rates):
    return float(rates.sum()) / int(staff)


@pytest.mark.slow
def test_the_failed_inputs_outlast_workers_and_a_resume(tmp_path):
    inputs = {"staff": stats.poisson(3), "rates": stats.dirichlet([1, 2, 3])}
    experiment, options = Sensitivity(unstaffed, inputs), {"budget": 2000, "on_error": "skip"}
    result = run(experiment, **options)
    assert warned(result, "had 'staff' at 0, against 5% of all draws")
    for extra in ({"workers": 2}, {"resume": True}):
        again = run(experiment, out=tmp_path, **options | extra)
        assert again.warnings == result.warnings and bits(again) == bits(result)


def test_the_scan_has_the_p_value_of_the_least_order_statistic():
    reference = (np.arange(100_000) + 0.5) / 100_000
    densest = scan.densest_range(np.array([0.99, 0.993, 0.999]), reference)
    assert (densest.low, densest.high, densest.sample_share) == (0.99, 0.999, 1.0)
    assert densest.p_value == pytest.approx(15 * 0.01**3, rel=0.01)  # five ends give 15 ranges


def test_a_run_waits_for_a_rare_input():
    inputs = UV | {"u": stats.bernoulli(0.002)}
    short = run(decision(lambda rng, u, v: v - 50 * u, inputs, wait=0.5), budget=1000)
    assert warned(short, "'u' leaves its usual value with a chance of only 0.002")
    result = run(indices(lambda rng, u, v: 10 * u + v, inputs), atol=0.2)
    index = result["first[other,u]"]
    assert index.low < 0.1996 / (0.1996 + 1 / 12) < index.high and result.reason == "precision"
