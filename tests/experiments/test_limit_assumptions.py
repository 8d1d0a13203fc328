"""Test that ``Limit`` questions terms with no limit, a wrong ``bias_order`` and an overwritten parameter."""

from math import log

import pytest
from support import warned

import distsim
from distsim import Limit


def run(term, **options):
    return distsim.run(Limit(term, **options), n=4096, seed=1, workers=1)


def slow(rng, k):
    return 1 + 4 * k**-0.4 + rng.normal()


@pytest.mark.parametrize(
    ("term", "options", "words"),
    [
        (lambda rng, n: rng.poisson(n), {}, "has not begun to settle as 'n'"),
        (lambda rng, k: log(k) + 0.1 * rng.normal(), {}, "has not begun to settle"),
        (slow, {"bias_order": 1}, "not at the bias_order of 1"),
        (lambda rng, capacity=50: min(capacity, rng.poisson(70)), {}, "second argument, 'capacity'"),
    ],
)
def test_each_broken_assumption_is_named(term, options, words):
    assert warned(run(term, **options), words)


@pytest.mark.parametrize(
    ("term", "options"),
    [
        (slow, {}),
        (slow, {"bias_order": 0.4}),
        (lambda rng, steps=10: slow(rng, steps), {}),
        (lambda rng, households=10: 1 + rng.normal() / households**0.5, {}),
    ],
)
def test_sound_terms_are_silent_and_covered(term, options):
    result = run(term, **options)
    assert not result.warnings and result.estimate.low < 1 < result.estimate.high


def test_a_total_never_meets_a_tolerance():
    total = Limit(lambda rng, k: rng.poisson(k), bias_order=1)
    assert distsim.run(total, rtol=0.5, n=2000, seed=1, workers=1).reason == "n"
