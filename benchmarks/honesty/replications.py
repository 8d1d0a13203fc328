"""Means, shares, ratios and quantiles of independent replications."""

from functools import partial
from math import exp, gamma, log

import mm1
import numpy as np
from scipy import stats

import distsim
from benchmarks.honesty.trials import HARD, SOUND, UNSEEN, Problem, Trial, run
from distsim import Replications

MIXING = np.array([[1.0, 0.8, 0.5], [0.0, 0.6, -0.5], [0.0, 0.0, 2.0]])


def draws(rng, size, law, shape):
    return getattr(rng, law)(*shape, size)


def of(law, *shape, **options):
    return Replications(draws, vectorized=True, params={"law": law, "shape": shape}, **options)


def claims(rng, size):
    return (rng.random(size) < 0.02) * rng.lognormal(0, 1, size)


def disasters(rng, size):
    return rng.exponential(size=size) + 200 * (rng.random(size) < 0.005)


def losses(rng, size):
    return 10 - rng.lognormal(0, 1.25, size)


def trial_arm(rng, size, gain):
    return {"cost": rng.normal(1000, 300, size), "qaly": rng.normal(gain, 0.5, size)}


def controlled(rng, size):
    x = rng.random(size)
    return {"y": np.exp(x) + 0.1 * rng.normal(size=size), "x": x}


def vector(rng, size):
    return rng.standard_normal((size, 3)) @ MIXING


def joint(seed):
    result = distsim.run(blocks(vector, outputs=list("abc")), atol=0.05, joint=True, seed=seed, workers=1)
    region = result.details["region"]
    distance = region["center"] @ np.linalg.solve(region["covariance"], region["center"])
    return Trial(bool(distance <= region["radius_squared"]), bool(result.warnings), result.cost)


def icer(gain, **options):
    return blocks(trial_arm, params={"gain": gain}, derived={"icer": "cost / qaly"}, **options)


blocks = partial(Replications, vectorized=True)
CYCLES = Replications(mm1.cycle, outputs=["total", "squares", "count"], derived={"wait": "total / count"})
NORMAL, LOGNORMAL = of("normal", 1, 1), of("lognormal", 0, 1.5)
PROBLEMS = [
    Problem("Normal, n = 10", SOUND, run(NORMAL, 1, n=10)),
    Problem("Normal, rtol = 0.05", SOUND, run(NORMAL, 1, rtol=0.05)),
    Problem("Uniform, n = 30", SOUND, run(of("uniform", 0, 2), 1, n=30)),
    Problem("Exponential, n = 100", SOUND, run(of("exponential", 1), 1, n=100)),
    Problem("Lognormal σ = 1, n = 5,000", SOUND, run(of("lognormal", 0, 1), exp(0.5), n=5000)),
    Problem("Student's t with 4 df, n = 500", SOUND, run(of("standard_t", 4), 0, n=500)),
    Problem("Lognormal σ = 1.5, rtol = 0.1", SOUND, run(LOGNORMAL, exp(1.125), rtol=0.1)),
    Problem("A share of 0.001, rtol = 0.2", SOUND, run(of("binomial", 1, 0.001), 0.001, rtol=0.2)),
    Problem("A share of 0.9, n = 60", SOUND, run(of("binomial", 1, 0.9), 0.9, n=60)),
    Problem("M/M/1 by cycles, rtol = 0.1", SOUND, run(CYCLES, 9, rtol=0.1)),
    Problem("A joint region of 3, atol = 0.05", SOUND, joint),
    Problem(
        "A control variate, n = 50", SOUND, run(blocks(controlled, controls={"x": 0.5}), exp(1) - 1, n=50)
    ),
    Problem("Cost per QALY, a clear gain, n = 1,000", SOUND, run(icer(0.1), 1e4, n=1000)),
    Problem("Lognormal σ = 1.5, n = 100", HARD, run(LOGNORMAL, exp(1.125), n=100)),
    Problem(
        "The 0.99 quantile of an exponential, n = 2,000",
        SOUND,
        run(of("exponential", 1, quantiles={"value": [0.99]}), log(100), "value_q0.99", n=2000),
    ),
    Problem("Lognormal σ = 1, n = 20", HARD, run(of("lognormal", 0, 1), exp(0.5), n=20)),
    Problem("Pareto 1.3, n = 5,000", HARD, run(of("pareto", 1.3), 1 / 0.3, n=5000)),
    Problem("Weibull of shape 0.4, n = 60", HARD, run(of("weibull", 0.4), gamma(3.5), n=60)),
    Problem("Cauchy, n = 1,000", HARD, run(of("standard_cauchy"), 0, n=1000)),
    Problem("Pareto 1.8, n = 1,000", HARD, run(of("pareto", 1.8), 1 / 0.8, n=1000)),
    Problem("Pareto 1.6, n = 200,000", HARD, run(of("pareto", 1.6), 1 / 0.6, n=200_000)),
    Problem("Pareto 1.5, rtol = 0.1", HARD, run(of("pareto", 1.5), 2, rtol=0.1, n=1e6)),
    Problem("A share of 0.02, n = 200", HARD, run(of("binomial", 1, 0.02), 0.02, n=200)),
    Problem("Lognormal σ = 2, n = 2,000", HARD, run(of("lognormal", 0, 2), exp(2), n=2000)),
    Problem("Claims in 2% of years, n = 500", HARD, run(blocks(claims), 0.02 * exp(0.5), n=500)),
    Problem("Cost per QALY, no clear gain, jackknifed", HARD, run(icer(0.01, jackknife=True), 1e5, n=1000)),
    Problem("Poisson counts of 0.1, n = 60", HARD, run(of("poisson", 0.1), 0.1, n=60)),
    Problem("M/M/1 by cycles, rtol = 0.2", HARD, run(CYCLES, 9, rtol=0.2)),
    Problem("M/M/1 by cycles, n = 1,000", HARD, run(CYCLES, 9, n=1000)),
    Problem(
        "A long tail to the left, n = 50", HARD, run(blocks(losses), 10 - stats.lognorm(1.25).mean(), n=50)
    ),
    Problem("Cost per QALY, a gain of 2.5 standard errors", HARD, run(icer(0.04), 25_000, n=1000)),
    Problem("A disaster in 1 of 200, rtol = 0.1", UNSEEN, run(blocks(disasters), 2, rtol=0.1)),
]
