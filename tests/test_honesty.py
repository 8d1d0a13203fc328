"""The benchmark of honesty in brief. Each kind of silent miss has a problem here."""

import pytest

from benchmarks.honesty import PROBLEMS, trials


def scored(name, repeats):
    return trials.score(map(PROBLEMS[name].trial, range(repeats)))


@pytest.mark.parametrize(
    ("name", "oracle"),
    [
        ("Lognormal σ = 1.5, rtol = 0.1", 3261),
        ("M/M/1 by cycles, rtol = 0.1", 17_027),
        ("M/M/1 at load 0.9, from a wait of 113, rtol = 0.075", 302_700),
    ],
)
def test_it_covers_with_little_more_work_than_an_oracle(name, oracle):
    found = scored(name, 60)
    assert found.coverage > 0.95 - trials.chance(0.95, 60, stderrs=3) and found.work < 2 * oracle


@pytest.mark.parametrize("name", ["AR(1), r squared, budget = 1e6", "Robbins-Monro, curved, atol = 0.02"])
def test_it_covers(name):
    assert scored(name, 60).coverage > 0.95 - trials.chance(0.95, 60, stderrs=3)
