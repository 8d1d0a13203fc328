"""Vectorized models whose replications depend on each other, and sound ones that look as if they might."""

from math import exp, pi, sqrt

import numpy as np
from scipy import stats

import distsim
from benchmarks.honesty.trials import HARD, SOUND, Problem, run

DEFAULT_POINT = stats.norm.ppf(0.05)
EXPOSURES = np.random.default_rng(7).uniform(0.5, 1.5, 20)


def loans(rng, size, shared):
    economy = rng.normal() if shared else rng.normal(size=(size, 1))
    return (0.4 * economy + sqrt(0.84) * rng.normal(size=(size, 20)) < DEFAULT_POINT).sum(axis=1)


def one_rate_a_call(rng, size, spread):
    return rng.poisson(rng.gamma(spread**-2, 10 * spread**2), size)


def one_price_a_call(rng, size):
    return rng.uniform(0.98, 1.02) * rng.exponential(size=size)


def seeded_weather(seed, size):
    rng = np.random.default_rng(seed)
    return rng.normal(20, 1) + rng.normal(0, 3, size)


def straddle_in_pairs(rng, size):
    z = rng.normal(size=size // 2)
    return np.column_stack([z, -z]).ravel() ** 2


def repeated_scenarios(rng, size):
    return np.repeat(rng.normal(1, 1, size // 4), 4) + rng.normal(size=size)


def smoothed_across_rows(rng, size):
    return np.convolve(rng.exponential(size=size + 4), np.ones(5) / 5, "valid")


def fixed_population(rng, size):
    return np.random.default_rng(1).normal(1, 1, size) + rng.normal(0, 0.3, size)


def one_batch_a_call(rng, size, dose, age):
    return dose * rng.lognormal(-0.125, 0.5) + age


def one_trial_a_call(rng, size, benefit):
    return {"old": np.zeros(size), "new": benefit + rng.normal(0, 0.3) + rng.normal(size=size)}


def centred_age(rng, size, dose, age):
    return dose + (age - age.mean()) / age.std()


def max_for_maximum(rng, size, dose, age):
    return dose + np.max([age, np.zeros(size)])


def summed_along_the_wrong_axis(rng, size, benefit):
    yearly = benefit[:, None] + rng.normal(size=(size, 4))
    return {"old": np.zeros(size), "new": yearly.cumsum(axis=0)[:, -1] / 4}


def solved_together(rng, size, dose, age):
    """The error is halved until it is small in all replications, so each affects the others a little."""
    level = np.zeros(size)
    while np.abs(level - dose).max() > 1e-3:
        level = (level + dose) / 2
    return level + age


def visits(rng, size, dose, age):
    return rng.poisson(np.exp(dose / 4)) + rng.gamma(np.exp(age / 4))


def constants_from_a_fixed_seed(rng, size):
    exposures = np.random.default_rng(7).uniform(0.5, 1.5, 20)
    return rng.exponential(size=(size, 20)) @ exposures


def own_generator(rng, size):
    return np.random.default_rng(rng.integers(2**63)).lognormal(0, 1, size)


def order_drawn_once(rng, size):
    return rng.exponential(size=(size, 20)) @ rng.permutation(EXPOSURES)


def claims_in_one_array(rng, size):
    counts = rng.poisson(0.5, size)
    return np.bincount(np.repeat(np.arange(size), counts), rng.lognormal(0, 1, counts.sum()), size)


def scalars_in_a_loop(rng, size):
    return np.array([rng.exponential() for _ in range(size)])


def call_in_pairs(rng, size):
    z = rng.normal(size=size // 2)
    return np.maximum(np.concatenate([z, -z]), 0)


def treated_under_a_mask(rng, size, risk, cost):
    is_ill = rng.random(size) < risk
    total = cost.copy()
    total[is_ill] += rng.exponential(size=is_ill.sum())
    return total


def blocks(model, sampling="independent", **params):
    return distsim.Replications(model, vectorized=True, sampling=sampling, params=params)


def sensitivity(model):
    return distsim.Sensitivity(model, {"dose": NORMAL, "age": NORMAL}, vectorized=True)


def _problem(name, kind, experiment, truth, estimate=None, **options):
    return Problem(name, kind, run(experiment, truth, estimate, **options), 400)


NORMAL, UNIFORM = stats.norm(), stats.uniform()
BATCHES = sensitivity(one_batch_a_call)
WRONG_AXIS = distsim.ValueOfInformation(summed_along_the_wrong_axis, {"benefit": NORMAL}, vectorized=True)
TRIAL = distsim.ValueOfInformation(one_trial_a_call, {"benefit": NORMAL}, vectorized=True)
MASKED = distsim.Sensitivity(treated_under_a_mask, {"risk": UNIFORM, "cost": UNIFORM}, vectorized=True)
PROBLEMS = [
    _problem("Loans that share one economy, n = 5,000", HARD, blocks(loans, shared=True), 1, n=5000),
    _problem("One Poisson rate a call, n = 20,000", HARD, blocks(one_rate_a_call, spread=0.1), 10, n=2e4),
    _problem("One price a call, within 2%, n = 50,000", HARD, blocks(one_price_a_call), 1, n=5e4),
    _problem("One price a call, Sobol, n = 4,096", HARD, blocks(one_price_a_call, "sobol"), 1, n=4096),
    _problem("One economy a call, n = 60", HARD, blocks(loans, shared=True), 1, n=60),
    _problem("A seeded model's one weather, rtol = 0.002", HARD, blocks(seeded_weather), 20, rtol=0.002),
    _problem("A straddle in pairs by hand, n = 1,000", HARD, blocks(straddle_in_pairs), 1, n=1000),
    _problem("Each scenario repeated 4 times, n = 2,000", HARD, blocks(repeated_scenarios), 1, n=2000),
    _problem("A moving average across rows, n = 500", HARD, blocks(smoothed_across_rows), 1, n=500),
    _problem("The same population in each call, n = 1e5", HARD, blocks(fixed_population), 1, n=1e5),
    _problem("One drug batch a call, `first[dose]`", HARD, BATCHES, 0.5, "first[dose]", budget=5000),
    _problem("One trial a call, `evpi`", HARD, TRIAL, 1 / sqrt(2 * pi), "evpi", budget=20_000),
    _problem(
        "A rate that a call shares faintly, n = 20,000", HARD, blocks(one_rate_a_call, spread=0.01), 10, n=2e4
    ),
    _problem(
        "An age standardized in each call, `first[age]`",
        HARD,
        sensitivity(centred_age),
        0.5,
        "first[age]",
        budget=5000,
    ),
    _problem(
        "np.max for np.maximum, `first[age]`",
        HARD,
        sensitivity(max_for_maximum),
        (pi - 1) / (3 * pi - 1),
        "first[age]",
        budget=5000,
    ),
    _problem("A sum along the wrong axis, `evpi`", HARD, WRONG_AXIS, 1 / sqrt(2 * pi), "evpi", budget=20_000),
    _problem("Loans with their own economies, n = 5,000", SOUND, blocks(loans, shared=False), 1, n=5000),
    _problem(
        "Constants from a fixed seed, n = 2,000",
        SOUND,
        blocks(constants_from_a_fixed_seed),
        EXPOSURES.sum(),
        n=2000,
    ),
    _problem("A generator seeded from `rng`, n = 1e5", SOUND, blocks(own_generator), exp(0.5), n=1e5),
    _problem(
        "An order that is drawn once, n = 2,000", SOUND, blocks(order_drawn_once), EXPOSURES.sum(), n=2000
    ),
    _problem("Claims in one flat array, n = 5,000", SOUND, blocks(claims_in_one_array), exp(0.5) / 2, n=5000),
    _problem("Single draws in a loop, n = 300", SOUND, blocks(scalars_in_a_loop), 1, n=300),
    _problem("A call in pairs by hand, n = 2,000", SOUND, blocks(call_in_pairs), 1 / sqrt(2 * pi), n=2000),
    _problem(
        "A solver for the whole call, `first[age]`",
        SOUND,
        sensitivity(solved_together),
        0.5,
        "first[age]",
        budget=5000,
    ),
    _problem("Treatment under a mask, `first[risk]`", SOUND, MASKED, 0.5, "first[risk]", budget=5000),
]
