import re
from dataclasses import replace
from math import exp, inf, sqrt

import european
import numba
import numpy as np
import pandas as pd
import pytest
from support import agrees, bits, command, warned, write

import distsim
from benchmarks.honesty import levels as problems
from distsim import InputError, ModelError, Multilevel
from distsim.stats import decay

PRICE = 10.450584  # by Black-Scholes
CALL = Multilevel(european.call)


def known(rng, level, shift=0.0, bias_rate=1.0, noise=0.5):
    """The limit is 1. At level l, the mean is 2 ** -(bias_rate * l) more, and the noise halves."""
    x = 1 + shift + rng.standard_normal()
    fine, coarse = (
        x + 2 ** (-bias_rate * k) + noise * 2.0**-k * rng.standard_normal() for k in (level, level - 1)
    )
    return fine, coarse


def levels(result):
    return pd.DataFrame(result.details["levels"])


@pytest.mark.slow
def test_it_covers_at_no_more_than_the_published_cost():
    """Cost x MSE hardly depends on the tolerance. 200 repeats measure it to 10%, and the coverage to 1.5%."""
    study = distsim.study(CALL, atol=0.2, repeats=200, truth=PRICE, seed=1, workers=1)
    (row,) = study.table().to_pylist()
    assert row["coverage"] >= 0.95 - 2 * sqrt(0.95 * 0.05 / 200) and not study.warnings
    assert row["mean_cost"] * row["risk"] < 1.3 * 3.356e6 * 0.01**2


@pytest.mark.slow
def test_the_levels_and_rates_are_those_of_the_model():
    result = distsim.run(Multilevel(known), atol=0.01, seed=1)
    table, details = levels(result), result.details
    later = table[1:]
    assert (abs(later["mean"] + 2.0 ** -later["level"]) < 4 * later["stderr"]).all()
    assert (abs(later["variance"] / (1.25 * 4.0 ** -later["level"]) - 1) < 4 * np.sqrt(2 / later["n"])).all()
    assert details["bias_rate"] == pytest.approx(1, abs=0.3) and details["cost_rate"] == 1
    assert details["variance_rate"] == pytest.approx(2, abs=0.5)
    assert result.estimate.bias == pytest.approx(2.0 ** -details["finest_level"], rel=0.8)
    assert (result.reason, result.warnings) == ("precision", []) and result.estimate.half_width <= 0.01
    assert (result.n, result.cost) == (table["n"].sum(), table["n"] @ table["cost"])


@pytest.mark.parametrize("cost", [None, "5**level", lambda level: 10 + level])
def test_a_budget_is_shared_by_the_root_of_variance_over_cost(cost):
    result = distsim.run(Multilevel(known, cost), budget=1e5, seed=1)
    table = levels(result).query("n > 500")
    scale = table["n"] / np.sqrt(table["variance"] / table["cost"])
    assert len(table) >= 2 and scale.max() < 1.2 * scale.min()
    assert 0.98e5 < result.cost <= 1e5 and result.reason == "budget"


def test_the_estimate_is_the_sum_of_the_kept_differences(tmp_path):
    result = distsim.run(CALL, n=5000, seed=1, out=tmp_path, keep=True)
    rows = pd.read_parquet(tmp_path / "observations")
    by_level = (rows["fine"] - rows["coarse"]).groupby(rows["level"])
    assert (result.reason, list(rows["index"])) == ("n", list(range(5000)))
    assert result.estimate.value == pytest.approx(by_level.mean().sum(), rel=1e-12)
    assert result.estimate.stderr == pytest.approx(sqrt((by_level.var() / by_level.size()).sum()), rel=0.02)
    assert not rows[rows["fine"] > 0]["fine"].duplicated().any()
    row = rows[rows["level"] == 3].iloc[5]
    assert distsim.replay(CALL, 1, row["index"], n=5000) == row[["level", "fine", "coarse"]].to_dict()


@pytest.mark.slow
def test_the_interval_stretches_over_a_bias_that_is_larger_than_the_noise():
    three_levels = Multilevel(known, lambda level: 1 if level < 3 else inf, params={"noise": 0.01})
    found = distsim.run(three_levels, n=1e5, seed=1).estimate
    assert agrees(found, 1.25) and found.bias == pytest.approx(0.25, rel=0.05)
    assert 0.95 < found.low < 1 and 1.25 < found.high < 1.27
    result = distsim.run(three_levels, atol=0.01, seed=1)
    assert result.reason == "stalled" and warned(result, "model's last") and result.n < 1000
    assert distsim.run(three_levels, atol=0.16, seed=1).reason == "precision"  # half the bias, and the noise


@pytest.mark.slow
def test_a_level_whose_differences_are_rare_keeps_a_variance():
    def digital(rng, level):
        u = rng.random()
        return u < 0.5 + 0.02 * 2.0**-level, u < 0.5 + 0.04 * 2.0**-level

    tables = [levels(distsim.run(Multilevel(digital), budget=2000, seed=seed)) for seed in range(20)]
    unseen = pd.concat(tables).query("variance == 0")
    assert len(unseen) and (unseen["stderr"] > 0).all()


def swapped(rng, level):
    fine, coarse = known(rng, level)
    return (coarse, fine) if level else (fine, None)


def uncoupled(rng, level):
    return known(rng, level)[0], known(rng, level)[1]


def diverging(rng, level):
    x = rng.standard_normal()
    return x + level, x + level - 1


def wrong_drift(rng, level):
    """Each mismatch is a tenth of the noise, but they add up."""
    x = rng.standard_normal()
    return x, x - 0.1 + 2.0**-level * rng.standard_normal()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "words"),
    [
        (swapped, "do not telescope"),
        (wrong_drift, "do not telescope"),
        (uncoupled, "same random numbers|share their random numbers"),
        (diverging, "bias does not fall"),
    ],
)
def test_each_broken_premise_has_its_own_warning(model, words):
    for seed in range(3):
        warnings = distsim.run(Multilevel(model, "1.5**level"), budget=5e4, seed=seed).warnings
        assert warnings and all(re.search(words, warning) for warning in warnings)


@pytest.mark.slow
def test_a_variance_that_does_not_fall_is_named():
    def model(rng, level):
        x = 10 * rng.standard_normal()
        return x + 2.0**-level + rng.standard_normal(), x + 2.0 ** (1 - level) + rng.standard_normal()

    assert warned(
        distsim.run(Multilevel(model), budget=1e5, seed=1), "variance of fine - coarse does not fall"
    )


def test_n_bounds_the_cost_of_a_model_that_never_converges():
    result = distsim.run(Multilevel(diverging), n=1000, seed=1)
    assert warned(result, "bias does not fall") and result.cost < 1000 * 1000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truth", "atol"),
    [(problems.deaths, 200 * exp(-4), 1.0), (problems.passage, 0.0455003, 0.03)],
)
def test_first_levels_that_look_settled_are_not_believed(model, truth, atol):
    study = distsim.study(Multilevel(model), atol=atol, repeats=40, truth=truth, seed=1, workers=1)
    assert study.table()["coverage"][0].as_py() >= 0.95 - 2 * sqrt(0.95 * 0.05 / 40)


@pytest.mark.slow
def test_unstable_levels_are_left_out_of_the_sum():
    result = distsim.run(Multilevel(problems.stiff), atol=0.01, seed=1)
    table, first = levels(result), result.details["coarsest_level"]
    assert (
        first >= 3 and result.cost < 1e6 and result.estimate.low < problems.STIFF_MEAN < result.estimate.high
    )
    assert result.estimate.value == pytest.approx(
        table["fine_mean"][first] + table["mean"][first + 1 :].sum()
    )
    assert not result.warnings and result.plot().axes


@pytest.mark.parametrize("model", [swapped, diverging])
def test_a_wrong_answer_never_meets_a_tolerance(model):
    assert distsim.run(Multilevel(model), atol=0.05, seed=1).reason == "stalled"


@pytest.mark.slow
def test_sound_models_get_no_warning():
    for experiment in (CALL, Multilevel(known), Multilevel(known, params={"bias_rate": 0.5})):
        study = distsim.study(experiment, budgets=[500, 4000], repeats=30, truth=1, seed=1, workers=1)
        assert [cell["warned"] for cell in study.details["cells"]] == [0, 0]


def none_at_first(rng, level):
    x = rng.random()
    if level == 0:
        return x + 1.0, None
    return x + 2.0**-level, x + 2.0 ** (1 - level)


def nan_at_first(rng, level):
    x = rng.random()
    return np.array([x + 2.0**-level, x + 2.0 ** (1 - level) if level else np.nan])


def by_name(rng, level):
    x = rng.random()
    return {"coarse": x + 2.0 ** (1 - level) if level else np.inf, "fine": x + 2.0**-level}


@pytest.mark.slow
@pytest.mark.parametrize("model", [none_at_first, nan_at_first, by_name])
def test_coarse_is_ignored_at_level_0_in_every_form(model):
    plain, compiled = (distsim.run(Multilevel(f), n=2000, seed=1) for f in (model, numba.njit(model)))
    assert bits(plain) == bits(compiled) == bits(distsim.run(Multilevel(none_at_first), n=2000, seed=1))
    assert plain.estimate.low < 0.5 < plain.estimate.high


def test_a_seeded_model_never_gets_a_seed_twice():
    seen = []

    def model(seed, level):
        seen.append((seed, level))
        return known(np.random.default_rng(seed), level)

    result = distsim.run(Multilevel(model), n=3000, seed=1, workers=1)
    assert len({seed for seed, _ in seen}) == len(set(seen)) == result.n


def test_failures_name_their_level():
    def meshes(rng, level):
        return known(rng, range(4)[level])

    with pytest.raises(ModelError, match=r"level=4\). If the model has no such level") as caught:
        distsim.run(Multilevel(meshes), atol=0.02, confidence=0.8, seed=1)
    with pytest.raises(ModelError, match="level=4"):
        distsim.replay(Multilevel(meshes), 1, caught.value.index, **caught.value._limits)
    result = distsim.run(Multilevel(meshes), budget=2e4, seed=1, on_error="skip")
    assert warned(result, "at level 4 failed") and result.details["finest_level"] == 3
    assert result.estimate.low < 1 < result.estimate.high


@pytest.mark.slow
def test_a_sweep_pairs_scenarios_whose_counts_differ():
    """The differences' intervals cover, and are far narrower than the scenarios' own."""
    grid = {"volatility": [0.2, 0.21]}
    sweeps = [distsim.sweep(CALL, grid, budget=2e4, seed=seed, workers=1) for seed in range(60)]
    found = pd.concat(sweep.differences().to_pandas() for sweep in sweeps)
    truth = 10.826287 - PRICE
    assert ((found["low"] < truth) & (truth < found["high"])).sum() >= 54
    assert found["stderr"].median() < sweeps[0].results[0].estimate.stderr / 2 and not sweeps[0].warnings
    tight = distsim.sweep(CALL, grid, atol=0.05, tolerance_on="differences", seed=1)
    assert tight.reason == "precision"


def test_a_tighter_tolerance_goes_on_from_the_stored_levels(tmp_path):
    first = distsim.run(CALL, atol=0.2, seed=1, out=tmp_path)
    second = distsim.run(CALL, atol=0.05, out=tmp_path, resume=True)
    assert second.reason == "precision" and agrees(second.estimate, PRICE)
    assert (levels(second)["n"][: len(levels(first))] >= levels(first)["n"]).all()


@pytest.mark.slow
def test_a_failure_after_a_resume_says_that_replay_may_not_find_it(tmp_path):
    experiment = Multilevel(lambda rng, level: known(rng, range(7)[level]))
    distsim.run(experiment, budget=1000, seed=1, out=tmp_path)
    with pytest.raises(ModelError, match="was resumed"):
        distsim.run(experiment, atol=0.01, out=tmp_path, resume=True)


@pytest.mark.slow
def test_runs_with_little_to_go_on(own_clock):
    short = distsim.run(CALL, n=150, seed=1)
    assert short.estimate.low is None and warned(short, "three levels")
    constant = distsim.run(Multilevel(lambda rng, level: (2.0, 2.0)), budget=5000)
    assert constant.estimate.value == 2 and warned(constant, "did not vary") and constant.plot().axes
    for scale in (1e200, 1e-200):
        scaled = Multilevel(lambda rng, level, by: np.multiply(known(rng, level), by), params={"by": scale})
        result = distsim.run(scaled, rtol=0.1, seed=1)
        assert result.estimate.low is None and warned(result, "range of a float")
    exact = distsim.run(Multilevel(lambda rng, level: (4.0**-level, 4.0 ** (1 - level))), budget=1e4).estimate
    assert exact.low <= 0 < exact.high == exact.value and exact.stderr == 0
    assert distsim.run(CALL, seconds=0.3).estimate.half_width < 1


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"cost": "cpu"}, {}, "variable in cost: 'cpu'"),
        ({"cost": 4}, {}, "expression such as"),
        ({"cost": "level"}, {}, "cost at level 0 must be above 0"),
        ({"cost": lambda level: [1, 2, 4][level]}, {}, "IndexError.*level 3"),
        ({"cost": lambda level: inf if level else 1}, {}, "finite up to level 2"),
        ({"model": lambda rng: (1, 1)}, {}, "level"),
        ({"model": lambda rng, level: 1.0}, {}, r"\(fine, coarse\)"),
        ({"model": numba.njit(lambda rng, level: 1.0)}, {}, "'fine', 'coarse'"),
        ({}, {"budget": 100}, "cost 384"),
        ({}, {"targets": "fine"}, "Unknown target"),
    ],
)
def test_bad_input(changes, options, words):
    with pytest.raises(InputError, match=words):
        distsim.run(replace(Multilevel(known), **changes), **{"budget": 1e4} | options)


@pytest.mark.slow
def test_a_job_may_name_a_function_as_its_cost(tmp_path):
    write(
        tmp_path / "m.py", "def f(rng, level): return (rng.random(),) * 2\ndef cost(level): return 3**level"
    )
    write(tmp_path / "job.toml", '[experiment]\nkind = "multilevel"\nmodel = "m.py:f"\ncost = "m.py:cost"')
    command("run", "job.toml", "--n", 500, cwd=tmp_path)
    assert list(levels(distsim.load(tmp_path / "results"))["cost"])[:3] == [1, 3, 9]


def test_a_fitted_decay_and_its_standard_error():
    terms, rng = 3 * 2.0 ** (-1.5 * np.arange(4)), np.random.default_rng(1)
    stderrs = terms * [0.01, 0.05, 0.1, 0.1]
    fits = [decay.fit_rate(terms + stderrs * rng.normal(size=4), stderrs) for _ in range(2000)]
    rates = np.array([fit.rate for fit in fits])
    assert decay.fit_rate(-terms, stderrs).rate == pytest.approx(1.5)
    assert rates.std() == pytest.approx(decay.fit_rate(terms, stderrs).stderr, rel=4 / sqrt(2 * 2000))
    assert decay.fit_rate(np.array([1.0, 0.0]), np.zeros(2)) is None
