"""Whether the choice is good, against problems with known answers and literal slow versions."""

import flow_line
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import warned

import distsim
from benchmarks import choices
from benchmarks.honesty.trials import chance
from distsim import Replications
from distsim.compare.selection import elimination
from distsim.compare.selection.state import BatchHistory, batch_size_for
from distsim.stats import comparisons


def apart(rng, mean, spread=1.0):
    return mean + spread * np.random.default_rng([rng.integers(2**62), int(1000 * mean)]).normal()


def best_of(model, grid, **options):
    return distsim.select(model, grid, **{"maximize": "value", "seed": 1, "workers": 1} | options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "repeats"),
    [
        ("Exponential, 2 rivals, the best noisiest", 60),
        ("Lognormal, 1 rival", 60),
        ("Chances of 0.2% and 0.5%", 40),
        ("A disaster that the cheapest meets first", 40),
        ("A penalty on a chance above 0.2%", 20),
        ("A ratio, 5 rivals", 30),
        ("Normal, 20 rivals, budget = 5,000", 100),
    ],
)
def test_choices_are_good_and_the_estimate_covers(name, repeats):
    found = choices.score(choices.PROBLEMS[name], range(repeats))
    assert found.good >= 0.95 and found.warned <= 0.05
    assert found.covers > 0.95 - chance(0.95, repeats, stderrs=3)


def test_without_the_allowance_for_jumps_a_disaster_is_missed(monkeypatch):
    monkeypatch.setattr(comparisons, "largest_jump", lambda *args: 0.0)
    assert choices.score(choices.PROBLEMS["A disaster that the cheapest meets first"], range(20)).good < 0.8


@pytest.mark.slow
def test_the_flow_line():
    best, designs = choices.steady_rate(6, 7, 7, 12, 8), list(flow_line.designs(20))
    assert best == pytest.approx(5.776122, abs=1e-6)
    found = best_of(flow_line.throughput, designs, within=0.1, workers=2)
    assert best - choices.steady_rate(**found.best) < 0.1 and found.n < 100_000
    assert warned(found, "only 15 replications") and found.within == 0.1
    limited = best_of(flow_line.throughput, designs, budget=30 * len(designs), workers=2)
    assert choices.steady_rate(**limited.best) == pytest.approx(best)
    assert (limited.n, limited.reason) == (30 * len(designs), "budget") and 0 < limited.within < 0.1


@pytest.mark.slow
def test_the_estimate_has_no_winners_bias():
    model = Replications(choices.apart, vectorized=True, params={"mean": 0.0, "spread": 1.0, "law": "normal"})
    found = [best_of(model, {"who": range(30)}, within=1, seed=seed) for seed in range(25)]
    assert stats.ttest_1samp([one.table()["value"][0].as_py() for one in found], 0).statistic > 10
    assert abs(stats.ttest_1samp([one.estimate.value for one in found], 0).statistic) < 3


@pytest.mark.slow
def test_the_table_is_that_of_the_scenarios_run_alone():
    found = best_of(apart, {"mean": [0.0, 0.3, 0.45, 0.5]}, within=0.02)
    rows = found.table().to_pylist()
    assert rows[0]["mean"] == 0.5 and rows[1]["n"] > 512 > rows[3]["n"]

    def values(mean, n):
        kept = distsim.run(Replications(apart, params={"mean": mean}), n=n, seed=1, keep=True)
        return kept.observations()["value"].to_numpy()

    for row in rows[1:]:
        own, winners = values(row["mean"], row["n"]), values(0.5, row["n"])
        assert (row["value"], row["difference"]) == pytest.approx((own.mean(), (own - winners).mean()))
        assert row["low"] < row["mean"] - 0.5 < row["high"]
    assert found.n == sum(row["n"] for row in rows) + found.winner.n
    again = distsim.run(Replications(apart, params=found.best), n=found.winner.n, seed=found.winner.seed)
    assert again.estimate == found.estimate and found.winner.seed != found.seed


@pytest.mark.parametrize("unit", [2.0**-700, 2.0**700])
def test_the_unit_of_the_output_does_not_matter(unit):
    grid = {"mean": [0.0, 0.2, 0.4]}
    usual = best_of(apart, grid, within=0.1).table().to_pandas()
    scaled = best_of(lambda rng, mean: unit * apart(rng, mean), grid, within=0.1 * unit).table().to_pandas()
    assert list(scaled["n"]) == list(usual["n"]) and list(scaled["high"] / unit) == pytest.approx(
        list(usual["high"])
    )


def test_to_minimize_is_to_maximize_the_negative():
    up = best_of(apart, {"mean": [0.0, 0.2, 0.4]}, within=0.1).table().to_pandas()
    down = (
        best_of(
            lambda rng, mean: -apart(rng, mean),
            {"mean": [0.0, 0.2, 0.4]},
            within=0.1,
            maximize=None,
            minimize="value",
        )
        .table()
        .to_pandas()
    )
    assert list(up["scenario"]) == list(down["scenario"])
    assert up[["value", "difference", "low", "high"]].to_numpy() == pytest.approx(
        -down[["value", "difference", "high", "low"]].to_numpy()
    )


@pytest.mark.parametrize(("options", "first"), [({}, 100), ({"min_n": 700}, 700), ({"min_n": 20}, 20)])
def test_nothing_is_dropped_early(options, first):
    found = best_of(apart, {"mean": [0, 50, 100]}, within=1, **options)
    assert set(found.table()["n"].to_pylist()) == {first}
    assert warned(found, "roughly normal") == (first < 100)
    assert set(best_of(apart, {"mean": [0, 50, 100]}, budget=3000, **options).table()["n"].to_pylist()) == {
        first
    }


@pytest.mark.parametrize(
    "experiment",
    [
        lambda rng, unused: rng.normal(),
        lambda rng, unused: 1.0,
        Replications(lambda rng, size, unused: rng.random(size) < 0.3, vectorized=True),
        Replications(
            lambda rng, size, unused: {"a": rng.random(size), "b": 1 + rng.random(size)},
            vectorized=True,
            derived={"value": "a / b"},
        ),
    ],
)
@pytest.mark.parametrize("options", [{"within": 1e-12}, {"budget": 2000}])
def test_exact_ties_end(experiment, options):
    found = best_of(experiment, {"unused": [1, 2, 3]}, **options)
    assert found.contenders == ["unused=1", "unused=2", "unused=3"]
    assert found.reason == ("precision" if "within" in options else "budget")
    assert "never varied" in repr(found)


def test_it_waits_for_an_event_that_no_scenario_has_met():
    model = Replications(lambda rng, size, p: rng.random(size) < p, vectorized=True)
    for seed in range(10):
        found = best_of(model, {"p": [1e-4, 2e-4, 6e-4]}, within=3e-4, seed=seed)
        assert found.best == {"p": 6e-4}


@pytest.mark.slow
def test_a_step_in_a_formula_is_waited_out():
    """The cheap one misses the limit on the wait by a third of a standard error of the first round."""

    def service(rng, size, cost, wait):
        return {"cost": np.full(size, cost), "wait": rng.normal(wait, 3, size)}

    model = Replications(service, vectorized=True, derived={"value": "-cost - 100 * (wait > 5)"})
    scenarios = [{"cost": 1.0, "wait": 5.1}, {"cost": 2.0, "wait": 1.0}]
    assert all(best_of(model, scenarios, within=0.5, seed=seed).best["cost"] == 2 for seed in range(15))


def test_a_scenario_right_on_a_step_stalls():
    model = Replications(
        lambda rng, size, wait: {"wait": rng.normal(wait, 1, size)},
        vectorized=True,
        derived={"value": "wait - 9 * (wait > 5)"},
    )
    found = best_of(model, {"wait": [4, 5]}, within=0.1)
    assert found.reason == "stalled" and warned(found, "In wait=5, 'value' is too near a step")


def test_a_limit_rules_out_nothing_while_nothing_has_varied():
    model = Replications(lambda rng, size, k: 1000 * (rng.random(size) < 1e-9) - k, vectorized=True)
    found = best_of(model, {"k": range(8)}, n=3000)
    assert (len(found.contenders), found.within) == (8, np.inf)


def test_a_winner_that_falls_below_one_that_was_ruled_out():
    def plan(rng, size, gain, risk):
        return gain + rng.normal(size=(3, size))[risk] - 50 * (size > 64 and risk > 0)  # only in later blocks

    scenarios = [{"gain": 0, "risk": 0}, {"gain": 2, "risk": 1}, {"gain": 2, "risk": 2}]
    found = best_of(Replications(plan, vectorized=True), scenarios, within=0.05)
    assert warned(found, "When gain=0, risk=0 was ruled out")


@pytest.mark.slow
def test_fresh_replications_that_contradict_the_choice():
    def gamble(rng, risk):
        return rng.normal() + risk * (1 - 400 * (rng.random() < 0.01))

    found = [best_of(gamble, {"risk": [0, 1]}, within=0.1, seed=seed) for seed in range(30)]
    fooled = [one for one in found if one.best == {"risk": 1}]
    assert len(fooled) > 5 and all(warned(one, "contradict") == (one.estimate.value < -1) for one in fooled)
    assert any(warned(one, "contradict") for one in fooled)


def test_the_errors_of_all_analyses_and_scenarios_add_up_to_no_more_than_is_allowed():
    total = 6 * sum(elimination.error_probability_at(analysis, 7, 0.9) for analysis in range(100_000))
    assert 0.095 < total < 0.1


def test_a_bound_is_students_on_symmetric_differences():
    half = np.random.default_rng(1).normal(size=20)
    reference, differences = np.arange(40.0), 0.3 + np.append(half, -half)
    found = comparisons.difference_bounds((reference + differences)[None], reference, 0.001)
    assert (found.low[0], found.high[0]) == pytest.approx(
        stats.ttest_1samp(differences, 0).confidence_interval(0.998)
    )


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 300), min_size=1, max_size=8), st.sampled_from([1, 2]))
def test_a_history_merges_to_the_sums_of_its_replications(rounds, together):
    values, made, count = np.random.default_rng(1).integers(9, size=40_000).astype(float), None, 0
    for units in rounds:
        size = batch_size_for(count + units, together)
        sums = values[count : count + units * size].reshape(1, 1, units, size).sum(axis=3)
        new = BatchHistory(np.full(units, size), sums, np.full(sums.shape, size))
        made, count = made.followed_by(new) if made else new, count + units * size
    merged = made.merged()
    assert merged.n == count and (merged.counts == merged.sizes).all()
    assert list(merged.sums[0, 0].cumsum()) == list(values.cumsum()[merged.sizes.cumsum() - 1])
    assert merged.sizes.max() < 2 * made.sizes[-1]
