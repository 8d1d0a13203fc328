import numpy as np
import pytest
from scipy import stats
from support import bits, warned

import distsim
from distsim import Nested
from distsim.experiments.nested import kinks, stage_estimate

DEMAND = {"demand": stats.norm(10, 1)}
FIXED = {"m": 2048, "t": 400, "debias": True, "rule": "sobol"}


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1} | options)


def covers(estimate, truth):
    return estimate.low <= truth <= estimate.high


def sales(rng, t, demand, sd=10.0):
    return rng.normal(demand, sd / t**0.5)


def unmet(stock):
    """The mean of max(demand - stock, 0)."""
    return stats.norm.pdf(stock - 10) - (stock - 10) * stats.norm.sf(stock - 10)


def test_the_probes_tell_a_kink_from_a_parabola():
    runs = np.array([[[0.0]], [[4.0]]])

    def probe(function):
        return np.ravel(kinks.probe(function, runs, function(runs))).tolist()

    assert probe(np.square) == [16, 0, 16]
    assert probe(lambda y: np.maximum(y - 3, 0)) == [1, 1, 0]
    assert probe(lambda y: 0.1 * y + 0.7)[:2] == [0, 0]
    assert probe(np.sqrt) == [0, 0, 0]  # it is undefined on part of the line


@pytest.mark.parametrize("transform", ["max(value - 12, 0)", lambda value: max(value - 12, 0)])
def test_a_swamped_kink_widens_the_interval_until_it_covers(transform):
    result = run(Nested(sales, DEMAND, transform=transform, derived={"loss": "-3 * value"}, **FIXED))
    assert unmet(12) - result["value"].value > 2 * result["value"].stderr  # extrapolation overshoots
    assert covers(result["value"], unmet(12))
    assert covers(result["loss"], -3 * unmet(12))


def test_a_kink_at_a_value_of_a_discrete_input_is_never_taken_as_resolved():
    inputs = {"demand": stats.randint(0, 3)}
    estimate = run(Nested(sales, inputs, transform="abs(value - 1)", params={"sd": 2.0}, **FIXED)).estimate
    assert estimate.value - 2 / 3 > 4 * estimate.stderr
    assert covers(estimate, 2 / 3)


@pytest.mark.parametrize(("transform", "sd"), [("max(value - 10, 0)", 2.0), ("value**2", 20.0)])
def test_a_resolved_kink_and_a_swamped_parabola_get_no_allowance(transform, sd, monkeypatch):
    experiment = Nested(sales, DEMAND, transform=transform, params={"sd": sd})
    checked = run(experiment, budget=1e5)
    monkeypatch.setattr(stage_estimate, "_kink_allowance", lambda *_: None)
    assert bits(checked) == bits(run(experiment, budget=1e5))
    assert not checked.warnings


def test_a_steep_function_that_is_lost_in_the_noise_warns():
    experiment = Nested(sales, DEMAND, transform="tanh(9 * (value - 11))", params={"sd": 200.0}, **FIXED)
    assert warned(run(experiment), "swamps the kink or the step in the transform 'value'")


def test_a_transform_may_raise_at_values_that_no_run_gives():
    def rate(rng, t, demand):
        return rng.gamma(t, demand / t)

    def strict_root(value):
        assert float(value) > 0
        return value**0.5

    result = run(Nested(rate, DEMAND, transform=strict_root, m=512, t=16, debias=True))
    assert covers(result.estimate, stats.norm(10, 1).expect(np.sqrt, lb=0))


@pytest.mark.slow
def test_under_a_tolerance_the_runs_grow_until_the_kink_is_resolved():
    def defect_rate(rng, t, chance):
        return rng.binomial(t, chance) / t

    experiment = Nested(defect_rate, {"chance": stats.uniform(0, 0.004)}, transform="abs(value - 0.001)")
    result = run(experiment, rtol=0.1)
    assert (result.reason, list(result.warnings)) == ("precision", [])
    assert result.details["t"] > 1000
    assert covers(result.estimate, 0.00125)


def test_a_bias_that_was_declared_absent_warns_and_ends_the_run():
    def started_empty(rng, t, demand, deficit):
        return sales(rng, t, demand, 1.0) - deficit / t

    def result(deficit):
        return run(Nested(started_empty, DEMAND, bias_order=None, params={"deficit": deficit}), atol=0.02)

    assert warned(result(20.0), "biased, although bias_order is None: 'value'")
    assert result(20.0).reason == "stalled"
    assert (result(0.0).reason, list(result(0.0).warnings)) == ("precision", [])
