import numpy as np
import pytest
from scipy import stats
from support import bits, warned

import distsim
from distsim import Nested
from distsim.engine.stages.summary import MergeTree, SummaryLayout
from distsim.experiments.nested import sampling_error

UNIFORM = stats.uniform()
EDGE = 45.04 / 64  # so near the end of a stratum that all 16 randomizations usually agree
FIXED = {"m": 1024, "t": 1, "bias_order": None}


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1} | options)


def covers(estimate, truth):
    return estimate.low <= truth <= estimate.high


def tariff(rng, t, x, y=0.0, edge=EDGE, fee=2.0):
    return x * x + y + fee * (x > edge)


def tariff_mean(edge=EDGE):
    return 1 / 3 + 2 * (1 - edge)


@pytest.mark.parametrize("rule", ["sobol", "lhs"])
@pytest.mark.parametrize("names", ["x", "yx"])
def test_a_jump_on_which_the_randomizations_agree_sets_the_standard_error(rule, names):
    experiment = Nested(tariff, dict.fromkeys(names, UNIFORM), rule=rule, **FIXED)
    for seed in range(4):
        estimate = run(experiment, seed=seed).estimate
        assert covers(estimate, tariff_mean() + 0.5 * ("y" in names))
        assert estimate.stderr == pytest.approx(2**0.5 * 2 / 1024, rel=0.2)


def test_a_smooth_integrand_gets_no_allowance(monkeypatch):
    experiment = Nested(tariff, {"x": UNIFORM, "y": UNIFORM}, rule="sobol", params={"fee": 0}, **FIXED)
    checked = run(experiment)
    monkeypatch.setattr(sampling_error, "_allow_for_jumps", lambda error, *_: error)
    assert bits(checked) == bits(run(experiment))
    assert not checked.warnings


def test_a_weighted_table_jumps_between_its_rows():
    def noisy(rng, t, x):
        return x + rng.normal(0, 0.001)

    table = {"x": [0.0, 1.0], "share": [EDGE, 1 - EDGE]}
    experiment = Nested(noisy, table, weights="share", rule="sobol", **FIXED)
    assert all(covers(run(experiment, seed=seed).estimate, 1 - EDGE) for seed in range(4))


def test_the_jumps_of_two_outputs_do_not_cancel_in_a_derived_value():
    def two(rng, t, x):
        return {"a": tariff(rng, t, x), "b": tariff(rng, t, x, edge=12.97 / 64)}

    experiment = Nested(two, {"x": UNIFORM}, rule="sobol", derived={"gap": "a - b"}, **FIXED)
    truth = tariff_mean() - tariff_mean(12.97 / 64)
    assert all(covers(run(experiment, seed=seed)["gap"], truth) for seed in range(4))


def test_the_jumps_of_two_scenarios_do_not_cancel_in_their_difference():
    experiment = Nested(tariff, {"x": UNIFORM}, rule="sobol", **FIXED)
    edges = [EDGE, 12.97 / 64]
    for seed in range(3):
        (row,) = distsim.sweep(experiment, {"edge": edges}, seed=seed, workers=1).differences().to_pylist()
        assert row["low"] <= tariff_mean(edges[1]) - tariff_mean() <= row["high"]


@pytest.mark.parametrize("fee", [2.0, 0.0])
def test_gauss_sees_a_jump_in_one_input_of_two(fee):
    inputs = {"x": UNIFORM, "y": UNIFORM}
    experiment = Nested(tariff, inputs, rule="gauss", m=144, t=1, bias_order=None, params={"fee": fee})
    estimate = run(experiment).estimate
    assert abs(estimate.value - (5 / 6 + fee * (1 - EDGE))) <= estimate.half_width + 1e-14
    assert estimate.half_width < 0.25 * fee + 1e-14


def test_an_event_that_no_outer_point_meets_gets_the_binomial_bound():
    def overflow(rng, t, x):
        return {"spills": float(x > 6), "level": x}

    derived = {"cost": "level + 1000 * spills"}
    experiment = Nested(overflow, {"x": stats.norm()}, derived=derived, **FIXED)
    unnamed = distsim.run(experiment, seed=1, workers=1)  # the 0 may be a constant, so it widens nothing
    assert unnamed["cost"].high == pytest.approx(unnamed["level"].high) and warned(unnamed, "always 0")
    result = distsim.run(experiment, targets=["cost", "spills"], seed=1, workers=1)
    bound = stats.binomtest(0, 1024).proportion_ci().high
    assert (result["spills"].low, result["spills"].high) == (0, pytest.approx(bound))
    assert result["cost"].high == pytest.approx(result["level"].high + 1000 * bound)


def test_the_first_rows_are_kept_across_leaves():
    data = np.arange(60.0).reshape(3, 20)
    tree = MergeTree(SummaryLayout(width=3, leaf_size=4, head=(2, 10)))
    tree.add_rows(data)
    assert np.array_equal(tree.summary().head, data[:2, :10])


@pytest.mark.parametrize("outer", [{"x": stats.randint(0, 4)}, {"x": np.arange(4.0)}])
def test_values_that_fill_whole_strata_get_no_allowance_for_their_jumps(outer):
    experiment = Nested(lambda rng, t, x: x + rng.normal(0, 1e-3), outer, rule="sobol", **FIXED)
    estimate = run(experiment).estimate
    assert estimate.stderr == pytest.approx(1e-3 / 1024**0.5, rel=0.5)


def test_a_constant_beside_a_varying_output_shows_the_bound_but_does_not_delay_the_stop():
    def with_constant(rng, t, x):
        return {"level": x + rng.normal() / t**0.5, "fee": 0.0}

    alone = run(Nested(with_constant, {"x": UNIFORM}, outputs=["level"]), rtol=0.05)
    result = run(Nested(with_constant, {"x": UNIFORM}), rtol=0.05)
    assert result["fee"].high > 0 and (result.reason, result.cost) == ("precision", alone.cost)
