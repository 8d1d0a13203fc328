"""Derived values with a step or a kink near the means."""

import numpy as np
import pytest
from support import warned

import distsim
from distsim import Replications

NOISE = np.random.default_rng(4).normal(size=(2, 50))
NOISE = np.hstack([NOISE, -NOISE])  # so that the means are exact


def run(formula, **options):
    """The mean of a is 1, and that of b, which follows it closely, is 1.001."""
    a, b = 1 + NOISE[0], 1.001 + NOISE[0] + 0.02 * NOISE[1]
    model = Replications(lambda seed: {"a": a[seed], "b": b[seed]}, seeds=range(100), derived={"f": formula})
    return distsim.run(model, workers=1, **options)


@pytest.mark.parametrize("formula", ["a > 1.1", "floor(a - 0.1)", lambda a: float(a > 1.1)])
def test_a_step_within_the_noise_has_both_sides_in_its_interval(formula):
    result = run(formula, atol=1)
    assert (result["f"].low, result["f"].high) == (0, 1)
    assert result.reason == "n" and warned(result, "a step or a kink")


def test_a_step_between_two_means_that_move_together_is_found():
    result = run("10 * (b < a) + a")
    assert result["f"].low < 1 and result["f"].high > 11


def test_the_flat_side_of_a_kink_reaches_as_far_as_the_mean_does():
    result = run("max(a - 1.1, 0)")
    assert (result["f"].low, result["f"].high) == pytest.approx((0, result["a"].high - 1.1))


@pytest.mark.parametrize("formula", ["max(a, 0)", "abs(a)", "a + (b > 3)", lambda a: a])
def test_a_kink_that_is_far_away_changes_nothing(formula):
    result = run(formula)
    assert (result["f"].low, result["f"].high) == pytest.approx((result["a"].low, result["a"].high))
    assert not result.warnings


def test_a_value_that_is_flat_far_around_the_means_meets_any_tolerance():
    result = run("a > 0", rtol=0.01)
    assert result.reason == "precision" and warned(result, "compute it in the model")
