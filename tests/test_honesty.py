"""The benchmark of honesty in brief. Each kind of silent miss has a problem here."""

import pytest

from benchmarks.honesty import PROBLEMS, trials

pytestmark = pytest.mark.slow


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


@pytest.mark.parametrize(
    ("name", "repeats"),
    [
        ("Lognormal σ = 1, n = 20", 1500),
        ("Lognormal σ = 1.5, n = 100", 1000),
        ("Pareto 1.3, n = 5,000", 100),
        ("Cost per QALY, no clear gain, jackknifed", 100),
        ("7% fail in one scenario, n = 500", 100),
        ("16% fail in one scenario, n = 40,000", 40),
        ("A burst just after the start", 100),
        ("A slow decay hidden by noise", 100),
        ("The stuck chain, with no column to tell", 40),
        ("A ratio of series whose divisor is near 0", 200),
        ("A chance of 0.9987, budget = 8,000", 40),
        ("Long memory, H = 0.8, n = 20,000", 60),
        ("A quantile of a discrete input, budget = 1e5", 30),
        ("A Pareto prior, budget = 1e5", 100),
        ("A chance lost in the noise, budget = 1e4", 20),
    ],
)
def test_no_silent_miss(name, repeats):
    assert scored(name, repeats).silent < 0.06 + trials.chance(0.06, repeats, stderrs=2.5)


@pytest.mark.parametrize(
    "name",
    [
        "Exponential, n = 100",
        "Lognormal σ = 1, n = 5,000",
        "A stationary AR(1), φ = 0.8",
        "M/M/1 at load 0.7, n = 50,000",
    ],
)
def test_no_false_alarm(name):
    assert scored(name, 100).warned <= 0.03
