from math import inf

from hypothesis import given
from hypothesis import strategies as st

from distsim.stats import growth
from distsim.stats.growth import GrowthSchedule


def budgets(schedule, limit=inf, most_stages=200):
    stages = []
    while sum(stages) < limit and len(stages) < most_stages:
        stages.append(schedule.next_budget(sum(stages), limit - sum(stages), len(stages)))
    return stages


def test_the_opening_stages_grow_faster():
    assert budgets(
        GrowthSchedule(0.5, first_budget=10, opening_stages=3, opening_factor=3), most_stages=5
    ) == [
        10,
        30,
        120,
        80,
        120,
    ]


def test_the_last_stage_takes_a_small_remainder_and_can_be_kept_the_largest():
    assert budgets(GrowthSchedule(1, min_budget=100), 450) == [100, 100, 200, 50]
    assert budgets(GrowthSchedule(1, min_budget=100, last_stage_ratio=1.3), 450) == [100, 100, 250]
    assert budgets(GrowthSchedule(8, first_budget=100, last_stage_ratio=3, max_share=1 / 8), 4100) == [
        100,
        500,
        3500,
    ]


@given(st.integers(1, 8), st.integers(1, 3), st.integers(1, 10**9))
def test_the_stages_spend_exactly_the_limit(factor, ratio, limit):
    assert sum(budgets(GrowthSchedule(factor, first_budget=16, last_stage_ratio=ratio), limit)) == limit


def test_steps_to_a_power_and_towards_a_projection():
    assert [growth.next_power(cost, unit=3, factor=4) for cost in (4, 11, 13, 50)] == [12, 12, 48, 192]
    assert [growth.step_factor(needed, max_factor=3, min_factor=1.05) for needed in (1, 2, 100)] == [
        1.05,
        1.8,
        3,
    ]
