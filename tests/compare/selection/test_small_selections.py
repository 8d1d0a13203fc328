"""Selections among ten scenarios from 1,000 calls or fewer."""

import pytest
from support import warned

import distsim
from benchmarks import small_budgets
from distsim import InputError


def select(model, **options):
    return distsim.select(model, {"k": range(10)}, maximize="value", **{"seed": 1, "workers": 1} | options)


@pytest.mark.parametrize(("options", "least"), [({}, 22), ({"min_n": 100}, 1002)])
def test_the_least_budget_is_named_before_any_call_and_serves(options, least):
    with pytest.raises(InputError, match=f"Give {least:,} or more"):
        select(lambda rng, k: pytest.fail("called"), budget=least - 1, **options)
    result = select(small_budgets.normal_scenario, budget=least, **options)
    assert result.cost == least and result.estimate.low is not None


def test_the_guarantee_holds_from_a_thousand_calls():
    outcomes = [small_budgets.PROBLEMS["`select`, 10 normal scenarios"](1000, seed) for seed in range(20)]
    assert sum(outcome.covers for outcome in outcomes) >= 17  # 95% gives fewer once in 60
    assert all(outcome.half_width < 0.5 for outcome in outcomes)


def test_a_rare_event_that_is_recognised_too_late_withdraws_the_guarantee():
    result = select(small_budgets.jackpot_scenario, budget=1000, seed=2)
    assert "k=9" not in result.contenders and warned(result, "The guarantee may not hold")
    for model in (small_budgets.normal_scenario, small_budgets.event_scenario):
        assert not warned(select(model, budget=1000), "The guarantee may not hold")
