"""Test what a multilevel run says of malformed returns, and of mistakes too small for its levels to show."""

import numba
import numpy as np
import pytest
from support import warned

import distsim
from distsim import InputError, Multilevel


def run(model):
    return distsim.run(Multilevel(model), budget=1500, seed=1, workers=1)


def rounded(x, level):
    return x + 0.01 * 2.0**-level * (1 + np.sin(50 * x))


def in_order(rng, level):
    x = rng.normal()
    p_coarse, p_fine = rounded(x, level - 1), rounded(x, level)
    return p_coarse + (p_fine - p_coarse), p_coarse


def out_of_order(rng, level):
    x = rng.normal()
    p_coarse, p_fine = rounded(x, level - 1), rounded(x, level)
    return float(p_coarse), float(p_fine)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (lambda level: (np.ones(3), np.ones(3)), "estimates one output"),
        (lambda level: (np.ones(2**level), 1.0), "estimates one output"),
        (lambda level: (1.0, [1.0, 2.0]), "estimates one output"),
        (lambda level: ("up", "down"), "not a number"),
    ],
)
def test_anything_but_two_numbers_is_refused(value, words):
    with pytest.raises(InputError, match=words):
        run(lambda rng, level: value(level))


@pytest.mark.slow
def test_a_compiled_model_with_two_outputs_is_refused():
    with pytest.raises(InputError, match="estimates one output"):
        run(numba.njit(lambda rng, level: (np.ones(2), np.ones(2))))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (out_of_order, "returns (coarse, fine)"),
        (lambda rng, level: in_order(rng, 3), "never reads its second argument, 'level'"),
        (lambda rng, level: (in_order(rng, level)[0],) * 2, "equal in every call"),
        (lambda rng, servers=2: (rng.poisson(9), servers), "the level as its second argument, 'servers'"),
    ],
)
def test_each_mistake_is_named(model, words):
    assert warned(run(model), words)


@pytest.mark.parametrize("model", [in_order, lambda rng, halvings=3: in_order(rng, halvings)])
def test_a_sound_model_is_silent(model):
    assert not run(model).warnings


def test_an_indicator_may_agree_in_every_call():
    assert not warned(run(lambda rng, level: 0.9 * (np.array(in_order(rng, level + 20)) > 0)), "equal")
