from dataclasses import replace

import ar1_grid
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from cases import NESTED, PRIOR, noisy
from scipy import integrate, stats
from support import agrees, warned, write

import distsim
from distsim import InputError, ModelError, Nested


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1} | options)


def exact(rng, t, z):
    return np.exp(z)


def covers(estimate, truth):
    return abs(estimate.value - truth) <= 2 * estimate.half_width


def test_given_m_and_t_it_is_the_papers_estimator(tmp_path):
    found = run(replace(NESTED, rule="iid", m=300, t=20), out=tmp_path, keep=True)
    rows = pd.read_parquet(tmp_path / "observations")
    assert (found.n, found.cost, set(rows["effort"])) == (300, 6000, {20})
    assert found.estimate.value == pytest.approx((rows["weight"] * rows["value"]).sum())
    assert found.estimate.stderr == pytest.approx(rows["value"].sem())
    assert stats.kstest(rows["z"], PRIOR["z"].cdf).pvalue > 1e-3
    assert warned(found, "leaves out the inner runs' bias")


@pytest.mark.slow
def test_the_mse_is_the_exact_one():
    rows = ar1_grid.compare(1e4, 300, 1.0, [(0.5, 1), (2 / 3, 1), (2 / 3, 10)])
    assert len(rows) == 3 and all(abs(r["risk"] - r["exact"]) < 4 * r["risk_stderr"] for r in rows)


@pytest.mark.parametrize("m", ["c**0.5", lambda c: c**0.5])
def test_the_split_as_a_function_of_the_budget(m):
    found = run(replace(NESTED, rule="iid", m=m), budget=1e4)
    assert (found.details["m"], found.details["t"]) == (100, 100)


def test_simpson_and_gauss_are_the_classical_rules():
    z = np.linspace(0.1, 0.5, 5)
    simpson, gauss = (
        run(Nested(exact, PRIOR, rule=rule, m=5, t=1)).estimate for rule in ("simpson", "gauss")
    )
    assert simpson.value == pytest.approx(integrate.simpson(np.exp(z), x=z) / 0.4, rel=1e-12)
    assert gauss.value == pytest.approx(integrate.fixed_quad(np.exp, 0.1, 0.5, n=5)[0] / 0.4, rel=1e-12)
    assert simpson.low <= gauss.value <= simpson.high


@pytest.mark.parametrize("rule", ["sobol", "halton"])
def test_a_plain_sequence_ignores_the_seed_and_warns(rule):
    one, other = (run(Nested(exact, PRIOR, rule=rule, randomizations=0, m=256, t=1), seed=s) for s in (1, 2))
    assert one.estimate.value == other.estimate.value == pytest.approx(PRIOR["z"].expect(np.exp), rel=2e-3)
    assert warned(one, "integration error")


@pytest.mark.parametrize("rule", ["auto", "iid", "sobol", "halton", "lhs", "simpson", "gauss"])
def test_each_rule_chooses_a_split_within_the_budget(rule):
    found = run(replace(NESTED, rule=rule, params={"x0": 10.0}), budget=1e6)
    assert covers(found.estimate, 0.3) and 0.9e6 < found.cost <= 1e6 and not found.warnings
    assert {"inner_noise", "inner_bias", "outer_error", "m", "t", "rule"} <= found.details.keys()


@pytest.mark.slow
def test_it_comes_near_the_floor_at_any_budget():
    table = distsim.study(NESTED, budgets=[1e4, 1e5], repeats=200, truth=0.3, seed=1, workers=1).table()
    for row in table.to_pylist():
        assert row["risk"] < 1.75 * 2.222 / row["budget"] and row["coverage"] > 0.9


def test_it_finds_theorem_3_4s_split():
    found = run(replace(NESTED, rule="iid", debias=False), budget=1e7)
    assert found.details["m"] == pytest.approx(0.1456 * 1e7 ** (2 / 3), rel=0.35)
    assert found.details["inner_bias"] == pytest.approx(np.log(1.8) / 0.4 / found.details["t"], rel=0.4)


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_debiasing_any_order(order):
    biased = Nested(
        lambda rng, t, z: z + 5 * t**-order, PRIOR, rule="gauss", m=3, t=200, bias_order=order, debias=True
    )
    assert run(biased).estimate.value == pytest.approx(0.3, abs=1e-12)


def test_a_wrong_order_is_covered():
    slow = Nested(lambda rng, t, z: z + t**-0.5 + rng.normal() / t**0.5, PRIOR)
    assert covers(run(slow, budget=1e6).estimate, 0.3)


@pytest.mark.parametrize(
    ("options", "truth"),
    [
        ({"outer": {"z": stats.poisson(3)}}, 3),
        ({"outer": {"z": stats.lognorm(0.5)}}, np.exp(0.125)),
        ({"outer": {"z": stats.norm(2)}, "rule": "gauss"}, 2),
        ({"outer": lambda u: {"z": u[:, 0] * u.sum(axis=1)}, "dimension": 2}, 7 / 12),
        ({"outer": {"z": [1.0, 2.0, 6.0], "unused": ["a", "b", "c"]}}, 3),
        ({"outer": pa.table({"z": [1, 3], "w": [3, 1]}), "weights": "w"}, 1.5),
        ({"outer": pd.DataFrame({"z": np.arange(100) / 99})}, 0.5),
        ({"outer": PRIOR, "transform": "value**2"}, 0.09 + 1 / 75),
        ({"outer": PRIOR, "transform": lambda r: r > 0.4}, 0.25),
    ],
)
def test_forms_of_outer_and_transform(options, truth):
    found = run(Nested(noisy, **options), budget=1e6).estimate
    assert covers(found, truth) and found.half_width < 0.1 * truth


def test_cmdstans_csv(tmp_path):
    text = "# model = m\nlp__,z,theta.1,theta.2\n# Adaptation\n-1,1,0,10\n-2,2,0,20\n#\n# Elapsed Time: 1 s\n"
    draws = write(tmp_path / "fit.csv", text)
    assert run(Nested(lambda rng, t, z, theta: z + theta[1], draws, t=1)).estimate.value == 16.5


def test_several_outputs():
    both = Nested(lambda rng, t, z: {"a": noisy(rng, t, z), "b": 10 * noisy(rng, t, z)}, PRIOR)
    found = run(both, atol=0.05)
    assert covers(found["a"], 0.3) and covers(found["b"], 3) and found["b"].half_width <= 0.05


def test_under_a_tolerance_m_and_t_grow_and_every_stage_counts():
    found = run(NESTED, rtol=0.003)
    first, *_, last = stages = found.details["stages"]
    assert found.reason == "precision" and covers(found.estimate, 0.3)
    assert last["m"] > first["m"] and last["t"] > first["t"]
    assert sum(s["cost"] for s in stages if s["share"] > 0) > 0.99 * found.cost


@pytest.mark.slow
def test_a_deadline(own_clock):
    found = run(NESTED, seconds=0.5)
    assert found.reason == "seconds" and agrees(found.estimate, 0.3, 6)


def test_replay_of_a_chosen_split(tmp_path):
    run(NESTED, budget=1e5, out=tmp_path, keep=True)
    row = pd.read_parquet(tmp_path / "observations").iloc[-1]
    assert distsim.replay(NESTED, 1, row["index"], budget=1e5) == row.drop(["run_id", "index"]).to_dict()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"outer": {"z": stats.norm()}, "rule": "simpson"}, "bounded prior"),
        ({"outer": lambda u: {"z": u[:, 0]}, "dimension": 2, "rule": "simpson"}, "at most 1 dimension"),
        ({"m": 5000}, "too small"),
        ({"m": 100, "t": 100}, "over the budget"),
        ({"params": {"z": 1}}, "both outer and params"),
        ({"outer": {"y": [1, 2]}}, "no column 'z'"),
        ({"outer": {"z": [1, 2], "w": [1, -1]}, "weights": "w"}, "negative"),
        ({"outer": {"z": [1, 2], "w": [0, 0]}, "weights": "w"}, "zero|all 0"),
        ({"outer": {"z": stats.norm}}, "not frozen"),
        ({"outer": lambda u: {"z": u[:, 0]}}, "give dimension"),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(InputError, match=words):
        run(Nested(noisy, **{"outer": PRIOR} | options), budget=1000)


def test_a_budget_too_small_for_the_rule():
    with pytest.raises(InputError, match="too small"):
        run(NESTED, budget=10)


def test_a_transform_that_gives_nan_names_the_point():
    with pytest.raises(ModelError, match=r"transform gave NaN .* at z=0\.\d"):
        run(Nested(noisy, PRIOR, transform="log(value - 0.3)", m=50, t=100))


def test_inner_runs_too_short_for_their_transient_are_named():
    sticky = Nested(lambda rng, t, z: z + 2 * (1 - 0.995**t) / (0.005 * t) + rng.normal() / t**0.5, PRIOR)
    assert warned(run(sticky, budget=1e4), "has not begun to fall")
    found = run(sticky, atol=0.1)
    assert covers(found.estimate, 0.3) and not found.warnings


@pytest.mark.slow
def test_a_rare_event_is_covered_or_named():
    rare = Nested(lambda rng, t, z: z + rng.normal() / t**0.5, {"z": stats.norm()}, transform="value > 2.326")
    found = [run(rare, budget=1e5, seed=seed) for seed in range(40)]
    assert sum(bool(one.warnings) or one.estimate.low < 0.01 < one.estimate.high for one in found) >= 36


def test_randomizations_that_agree_by_chance_still_have_a_width():
    found = run(Nested(lambda rng, t, z: z, {"z": stats.bernoulli(0.501)}, rule="sobol", m=256, t=1)).estimate
    assert found.value == 0.5 and found.high > 0.501
