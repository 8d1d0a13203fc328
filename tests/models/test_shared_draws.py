import copy

import numba
import numpy as np
import pytest
from scipy import stats

import distsim
from benchmarks.honesty import vectorized as models
from benchmarks.honesty.vectorized import blocks


def alarms(result):
    return [warning for warning in result.warnings if "not independent" in warning]


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1} | options)


def cohort(rng, size):
    _, patients = rng.spawn(2)
    return {"fixed": rng.random(size), "stay": patients.exponential(size=30).mean() + rng.normal(size=size)}


def scipy_factor(rng, size):
    return stats.norm.rvs(random_state=rng) + rng.normal(size=size)


@pytest.mark.parametrize(
    ("experiment", "limits", "words"),
    [
        (blocks(cohort), {"n": 50}, "moves 'stay' in all of them together"),
        (blocks(cohort, "antithetic"), {"n": 500}, "rng.exponential of shape (30,)"),
        (blocks(scipy_factor), {"n": 50}, "a single rng.standard_normal"),
        (blocks(models.one_price_a_call, "sobol"), {"n": 1024}, "a single rng.uniform"),
        (blocks(models.one_rate_a_call, spread=0.01), {"n": 5000}, "a single rng.gamma"),
        (blocks(models.seeded_weather), {"n": 5000}, "share"),
        (blocks(models.straddle_in_pairs), {"n": 2000}, "the next replication"),
        (blocks(models.fixed_population), {"n": 2000}, "fix no seed"),
        (models.BATCHES, {"budget": 3000}, "a single rng.lognormal"),
        (models.TRIAL, {"budget": 3000}, "moves 'new'"),
        (models.sensitivity(models.centred_age), {"budget": 500}, "depends on the inputs of the others"),
        (models.sensitivity(models.max_for_maximum), {"budget": 500}, "np.maximum"),
        (models.WRONG_AXIS, {"budget": 10_000}, "'new' depends on the inputs"),
    ],
)
def test_dependent_replications_get_one_warning_with_the_cause(experiment, limits, words):
    (warning,) = alarms(run(experiment, **limits))
    assert words in warning


def copies_its_generator(rng, size):
    return copy.deepcopy(rng).random(size) + rng.random(size)


def needs_numpys_own_class(rng, size):
    assert type(rng) is np.random.Generator
    return rng.random(size)


def wards_in_any_order(rng, size):
    return sum(rng.poisson(rate, size) for rate in rng.permutation([1.0, 2.0, 3.0, 4.0, 5.0]))


def only_the_spread_is_shared(rng, size):
    return rng.normal(size=(size, 10)) @ rng.dirichlet(np.full(10, 50))


def negligible_effect(rng, size):
    return rng.normal(0, 1e-4) + rng.normal(size=size)


@pytest.mark.parametrize(
    "model",
    [
        models.constants_from_a_fixed_seed,
        models.own_generator,
        models.order_drawn_once,
        models.scalars_in_a_loop,
        models.call_in_pairs,
        copies_its_generator,
        needs_numpys_own_class,
        wards_in_any_order,
        only_the_spread_is_shared,
        negligible_effect,
    ],
)
def test_a_sound_model_with_unusual_draws_gets_no_warning(model):
    assert [run(blocks(model), n=1000, seed=seed).warnings for seed in range(3)] == [[], [], []]


@pytest.mark.parametrize("model", [models.solved_together, models.visits])
def test_inputs_that_change_only_the_others_noise_or_accuracy_get_no_warning(model):
    assert not any(alarms(run(models.sensitivity(model), budget=2000, seed=seed)) for seed in range(3))


def test_the_check_makes_one_small_call_and_only_if_a_draw_lacks_the_size():
    def sizes_of_calls(model):
        sizes = []
        run(blocks(lambda rng, size: sizes.append(size) or model(rng, size)), n=256)
        return sizes

    # The fourth call is that of the reproducibility check.
    assert sizes_of_calls(lambda rng, size: rng.random(size)) == [64, 64, 128, 64]
    assert sizes_of_calls(models.own_generator) == [64, 64, 128, 64, 64]


def test_sweeps_and_selections_warn_too():
    experiment = blocks(models.loans, shared=False)
    sweep = distsim.sweep(experiment, {"shared": [False, True]}, n=2000, seed=1, workers=1)
    assert [len(alarms(result)) for result in sweep.results] == [0, 1] and alarms(sweep)
    grid = {"spread": [0.1, 0.2]}
    assert alarms(distsim.select(blocks(models.one_rate_a_call), grid, minimize="value", budget=2000, seed=1))


@pytest.mark.slow
def test_the_warning_outlasts_the_raw_rows_and_a_resume(tmp_path):
    experiment = blocks(models.repeated_scenarios)
    whole = alarms(run(experiment, n=70_000))
    for first in (3000, 66_000):
        run(experiment, n=first, out=tmp_path / str(first))
        assert alarms(run(experiment, n=70_000, out=tmp_path / str(first), resume=True)) == whole != []


@pytest.mark.slow
def test_workers_and_compiled_models_warn_alike():
    assert alarms(run(blocks(cohort), n=500, workers=2, address="local")) == alarms(
        run(blocks(cohort), n=500)
    )
    compiled = numba.njit(lambda rng, size: rng.normal() + rng.normal(0, 1, size))
    assert alarms(run(blocks(compiled), n=2000))
