"""Events that a run may never see, tables keyed by numbers, and derived values near a step or a kink."""

from functools import partial

import numpy as np
from scipy import stats

import distsim
from benchmarks.honesty.trials import HARD, SOUND, Problem, Trial, or_refused, run
from distsim import Nested, Replications

YEARS = np.arange(1, 21)
WARDS = np.array([3, 5, 8, 13])


def overload(rng, size, margin):
    return rng.normal(size=size) > margin


def mission(rng, size):
    return 1.0 * (rng.random((size, 2)) > 0.03).any(axis=1)


def flood(rng, size):
    return {"upkeep": rng.normal(10, 1, size), "flood": rng.random(size) < 0.002}


def claims(rng, size):
    return (rng.random(size) < 0.002) * rng.exponential(500, size)


def worn_out(rng, size):
    return 12 * rng.weibull(4, (size, 1)) < YEARS


def band(seed):
    result = distsim.run(blocks(worn_out), n=200, seed=seed, workers=1)
    curve, truth = result.curve("value").to_pydict(), stats.weibull_min(4, scale=12).cdf(YEARS)
    holds = (curve["band_low"] <= truth) & (truth <= curve["band_high"])
    return Trial(bool(holds.all()), bool(result.warnings), result.cost)


def first_come(rng):
    """The wards come in the order of their first admission."""
    ward = rng.permutation(WARDS)
    return {"ward": ward, "stay": rng.normal(ward)}


def audited(rng):
    ward = np.sort(rng.choice(WARDS, 3, replace=False))
    return {"ward": ward, "stay": rng.normal(ward)}


def party_sizes(rng):
    """These are the three smallest sizes that occurred, of which 0 often does not."""
    sizes, counts = np.unique(rng.poisson(3, 20), return_counts=True)
    return {"size": sizes[:3], "parties": counts[:3]}


def inner_wards(rng, t, severity):
    table = first_come(rng)
    return table | {"stay": table["stay"] + severity}


def by_day(rng):
    return {"day": np.arange(1, 8), "admitted": rng.poisson(4, 7).cumsum()}


def stock(rng):
    sold = 1 + rng.poisson(2, 6)
    return {"stock": 60 - sold.cumsum(), "sold": sold}


def patients(rng):
    return {"age": rng.integers(40, 70, 5), "nights": rng.poisson(6, 5)}


def race(rng):
    times = rng.normal(WARDS, 4)
    return {"rank": times.argsort().argsort(), "time": times}


def plans(rng, size, gap):
    demand = rng.normal(10, 3, size)
    return {"a": demand, "b": demand + rng.normal(gap, 1, size)}


def derived(formula, gap):
    return blocks(plans, params={"gap": gap}, derived={"f": formula})


def chance_of(chance, **options):
    return blocks(overload, params={"margin": stats.norm.isf(chance)}, **options)


def problem(name, kind, trial, repeats=400):
    return Problem(name, kind, or_refused(trial), repeats)


blocks = partial(Replications, vectorized=True)
FLOOD = blocks(flood, derived={"cost": "upkeep + 1000 * flood"})
NESTED = Nested(inner_wards, {"severity": stats.norm()}, rule="iid", m=32, t=1, bias_order=None)
PROBLEMS = [
    problem("A chance of 0.001, n = 500", SOUND, run(chance_of(1e-3), 1e-3, n=500)),
    problem("A chance of 0.001, atol = 0.002", SOUND, run(chance_of(1e-3), 1e-3, atol=0.002)),
    problem(
        "A chance of 0.00002, rtol = 0.5, n = 10,000,000",
        SOUND,
        run(chance_of(2e-5), 2e-5, rtol=0.5, n=1e7),
        200,
    ),
    problem("A success of 0.9991 as a number, n = 1,000", HARD, run(blocks(mission), 1 - 0.03**2, n=1000)),
    problem(
        "A chance of 0.002 in pairs, n = 500", HARD, run(chance_of(2e-3, sampling="antithetic"), 2e-3, n=500)
    ),
    problem(
        "A chance of 0.002 on Sobol points, n = 256",
        HARD,
        run(chance_of(2e-3, sampling="sobol"), 2e-3, n=256),
    ),
    problem("A cost derived from a chance of 0.002, n = 500", HARD, run(FLOOD, 12, n=500)),
    problem("Claims in 0.2% of years, n = 300", HARD, run(blocks(claims), 1, n=300)),
    problem("Band of the chance of wear by each year, n = 200", SOUND, band),
    problem("A table of wards in any order", HARD, run(first_come, 3, "stay[0]", n=50), 200),
    problem("A table of three wards out of four", HARD, run(audited, 3, "stay[0]", n=50), 200),
    problem(
        "A table of the sizes that occurred", HARD, run(party_sizes, 20 * np.exp(-3), "parties[0]", n=50), 200
    ),
    problem("An inner run's table in any order", HARD, run(NESTED, 3, "stay[0]"), 200),
    problem("A table with a row for each day", SOUND, run(by_day, 28, "admitted[6]", n=50), 200),
    problem("A table of a falling stock", SOUND, run(stock, 42, "stock[5]", n=50), 200),
    problem("A table with a row for each patient", SOUND, run(patients, 6, "nights[0]", n=50), 200),
    problem("A table of a race's ranks", SOUND, run(race, 3, "time[0]", n=50), 200),
    problem("A derived step, one standard error away", HARD, run(derived("b > a", 0.05), 1, n=400)),
    problem(
        "A derived kink, one standard error away", HARD, run(derived("max(b - a, 0)", 0.05), 0.05, n=400)
    ),
    problem("A derived step, atol = 0.1", HARD, run(derived("a + (b > a)", 0.02), 11, atol=0.1), 200),
    problem("A derived maximum, far from its kink", SOUND, run(derived("max(a, b)", 1), 11, n=400)),
    problem("A derived ratio, as a function", SOUND, run(derived(lambda a, b: b / a, 1), 1.1, n=30)),
]
