"""Differences between two scenarios."""

from math import exp

import numpy as np
from scipy.stats import norm

import distsim
from benchmarks.honesty.curves import SELDOM, blocks, mean_wait
from benchmarks.honesty.trials import HARD, SOUND, Problem, judged


def patient(rng, size, benefit=0.0):
    years = rng.gamma(2, 3, size)
    gained = benefit * rng.exponential(size=size) + (benefit > 0) * rng.normal(size=size)
    return {
        "qaly": 0.8 * (years + gained),
        "cost": rng.lognormal(7, 1, size) * (1 + (benefit > 0)) + 500 * gained,
    }


def cost_per_qaly(benefit: float) -> float:
    return (exp(7.5) + 500 * benefit) / (0.8 * benefit)


def fit(rng, size, limit=9.0):
    """It fails where its output would be largest."""
    x = rng.normal(size=size)
    return np.where(x < limit, x, np.nan)


def service(rng, size, rate=1.0):
    return rng.exponential(1 / rate, size) + rng.normal(size=size)


def damages(rng, size, policy=0):
    """The policies share no random numbers, so their difference has a long tail on both sides."""
    return rng.lognormal(0, 1.5, (size, 2))[:, policy] + policy


def overflow(rng, size, capacity=2.0):
    return rng.normal(size=size) > capacity


def difference(experiment, grid, name, truth, **options):
    """The only one compared, so that it is at the nominal level."""

    def trial(seed):
        result = distsim.sweep(experiment, grid, targets=name, seed=seed, workers=1, **options)
        (row,) = result.differences().to_pylist()
        # Skipped failures always warn, which must not excuse a narrow interval.
        return judged(row, truth, result)._replace(
            warned=any("failed and were left out" not in warning for warning in result.warnings)
        )

    return trial


def icer(benefit, **options):
    grid, formula = {"benefit": [0.0, benefit]}, {"icer": "cost / qaly"}
    return difference(
        blocks(patient), grid, "icer", cost_per_qaly(benefit), of_differences=formula, **options
    )


def skipping(limit, **options):
    truth = -norm.pdf(limit) / norm.cdf(limit)
    return difference(blocks(fit), {"limit": [9.0, limit]}, "value", truth, on_error="skip", **options)


PROBLEMS = [
    Problem(
        "A faster server, n = 200", SOUND, difference(blocks(service), {"rate": [1, 2]}, "value", -0.5, n=200)
    ),
    Problem("Cost per QALY gained, n = 500", SOUND, icer(0.5, n=500)),
    Problem("Cost per QALY gained, rtol = 0.2", SOUND, icer(0.5, rtol=0.2, tolerance_on="differences")),
    Problem("7% fail in one scenario, n = 500", HARD, skipping(1.5, n=500)),
    Problem(
        "Long tails on both sides, n = 200",
        HARD,
        difference(blocks(damages), {"policy": [0, 1]}, "value", 1, n=200),
    ),
    Problem("16% fail in one scenario, n = 40,000", HARD, skipping(1.0, n=40_000), 400),
    Problem(
        "An undefined output's difference, n = 300",
        HARD,
        difference(SELDOM, {"slower": [1.0, 1.2]}, "wait", mean_wait(1.2) - mean_wait(1), n=300),
    ),
    Problem("Cost per QALY, a gain of 4 standard errors", HARD, icer(0.18, n=500)),
    Problem(
        "Two rare shares, n = 500",
        HARD,
        difference(blocks(overflow), {"capacity": [2.0, 2.3]}, "value", norm.sf(2.3) - norm.sf(2), n=500),
    ),
]
