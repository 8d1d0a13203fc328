"""Sobol points and mirrored pairs. To say that they gained little is no excuse for a miss."""

from functools import cache, partial
from math import exp, log

import asian
import numpy as np
from scipy.stats import gamma, norm

import distsim
from benchmarks import sampled
from benchmarks.honesty.curves import STEPS, walk
from benchmarks.honesty.trials import HARD, SOUND, Problem, Trial, judged
from distsim import Replications

REPEATS = 500
exact_asian = cache(sampled.exact_asian)


def event(rng, size, chance=0.01):
    return rng.random(size) < chance


def event_of_a_sum(rng, size):
    return rng.standard_normal((size, 4)).sum(axis=1) > 2 * norm.ppf(0.99)


def jump(rng, size):
    """The sets agree on the smooth part, and may all miss the edge of the jump."""
    return rng.random(size) + 50 * (rng.random(size) < 0.01)


def growth(rng, size):
    return rng.lognormal(0, 1, size)


def even(rng, size):
    """A mirrored pair has one value twice."""
    return rng.normal(size=size) ** 2


def treatment(rng, size, chance=0.5):
    """Scenarios share the first term, which hides the jump in each of them."""
    return rng.gamma(4, 250, size) + 500 * (rng.random(size) < chance)


def explained(rng, size):
    z = rng.normal(size=(size, 3))
    return {"y": z.sum(axis=1) + rng.normal(size=size), "a": z[:, 0], "b": z[:, 1], "c": z[:, 2]}


def stages(rng, size, rate=1.0):
    times = rng.exponential(1 / rate, (size, 3))
    total = times.sum(axis=1)
    return {"total": total, "longest": times.max(axis=1), "late": np.where(total > 5, total, np.nan)}


def _warned(result):
    return any("little or no gain" not in warning for warning in result.warnings)


def run(experiment, truth, name=None, **options):
    """``truth`` may be a function that takes a while."""

    def trial(seed):
        result = distsim.run(experiment, seed=seed, workers=1, **options)
        found = vars(result[name] if name else result.estimate)
        return judged(found, truth() if callable(truth) else truth, result)._replace(warned=_warned(result))

    return trial


def band(sampling, seed):
    result = distsim.run(blocks(walk, sampling), n=2000, seed=seed, workers=1)
    low, high = (result.curve("value")[end].to_numpy() for end in ("band_low", "band_high"))
    return Trial(bool(((low <= 0.1 * STEPS) & (high >= 0.1 * STEPS)).all()), _warned(result), result.cost)


def difference(experiment, grid, truth, **options):
    def trial(seed):
        result = distsim.sweep(experiment, grid, seed=seed, workers=1, **options)
        (row,) = result.differences().to_pylist()
        return judged(row, truth, result)._replace(warned=_warned(result))

    return trial


def blocks(model, sampling="sobol", **options):
    return Replications(model, vectorized=True, sampling=sampling, **options)


def calls(model, sampling="sobol", **params):
    return Replications(model, sampling=sampling, params=params)


def _by_count_and_tolerance():
    for name, experiment, truth, atol in (
        ("the Asian call", blocks(asian.call), lambda: exact_asian(12)[0], 0.01),
        ("64 dates", calls(sampled.asian, dates=64), lambda: exact_asian(64)[0], 0.02),
        ("a basket", blocks(sampled.basket), cache(sampled.exact_basket), 0.01),
        ("a digital", calls(sampled.digital), lambda: exact_asian(12)[1], 0.001),
        ("20 customers", calls(sampled.mean_wait), cache(sampled.exact_mean_wait), 0.005),
        (
            "100 customers",
            calls(sampled.mean_wait, customers=100),
            cache(partial(sampled.exact_mean_wait, 100)),
            0.02,
        ),
        ("a 1% event of one draw", blocks(event), 0.01, 0.0002),
        ("a 1% event of a sum", blocks(event_of_a_sum), 0.01, 0.0005),
        ("a random number of claims", calls(sampled.total_claims), 3 * exp(0.125), 0.01),
    ):
        yield f"Sobol, {name}, n = 32,768", SOUND, run(experiment, truth, n=2**15)
        yield f"Sobol, {name}, atol = {atol}", SOUND, run(experiment, truth, atol=atol)


def _for_both(sampling):
    own, title = partial(blocks, sampling=sampling), sampling.capitalize()
    timed = partial(own, stages, undefined=["late"])
    late = 3 * gamma.sf(5, 4) / gamma.sf(5, 3)
    for name, kind, trial in (
        ("the Asian call, n = 1,000", SOUND, run(own(asian.call), lambda: exact_asian(12)[0], n=1000)),
        ("a 1% event, n = 1,000", HARD, run(own(event), 0.01, n=1000)),
        ("a chance of 0.4985, n = 1,024", HARD, run(own(event, params={"chance": 0.4985}), 0.4985, n=1024)),
        ("a lognormal, n = 4,096", HARD, run(own(growth), exp(0.5), n=4096)),
        ("a lognormal, rtol = 0.01", HARD, run(own(growth), exp(0.5), rtol=0.01)),
        ("a jump beside a smooth term, n = 65,536", HARD, run(own(jump), 1.0, n=2**16)),
        (
            "the median of a square, n = 5,000",
            SOUND,
            run(own(even, quantiles={"value": [0.5]}), norm.ppf(0.75) ** 2, "value_q0.5", n=5000),
        ),
        (
            "a 0.99 quantile, n = 2,000",
            SOUND,
            run(timed(quantiles={"total": [0.99]}), gamma.ppf(0.99, 3), "total_q0.99", n=2000),
        ),
        (
            "a 0.9 quantile, rtol = 0.01",
            SOUND,
            run(
                timed(quantiles={"longest": [0.9]}),
                -log(1 - 0.9 ** (1 / 3)),
                rtol=0.01,
                targets="longest_q0.9",
            ),
        ),
        ("a ratio, n = 3,000", SOUND, run(timed(derived={"share": "longest / total"}), 11 / 18, n=3000)),
        ("a control, n = 4,096", SOUND, run(timed(controls={"total": 3.0}), 11 / 6, n=4096)),
        ("defined in one of eight, n = 4,096", SOUND, run(timed(), late, "late", n=4096)),
        ("three controls, n = 10", SOUND, run(own(explained, controls=dict.fromkeys("abc", 0.0)), 0.0, n=10)),
        (
            "a difference that only jumps, n = 1,024",
            HARD,
            difference(own(treatment), {"chance": [0.5, 0.61]}, 55.0, n=1024),
        ),
        ("a band, n = 2,000", SOUND, partial(band, sampling)),
        (
            "a difference, n = 4,096",
            SOUND,
            difference(timed(), {"rate": [1.0, 1.1]}, 11 / 6 * (1 / 1.1 - 1), n=4096, targets="longest"),
        ),
        (
            "a difference of chances, atol = 0.002",
            SOUND,
            difference(own(event), {"chance": [0.3, 0.31]}, 0.01, atol=0.002, tolerance_on="differences"),
        ),
    ):
        yield f"{title}, {name}", kind, trial


PROBLEMS = [
    Problem(*problem, REPEATS)
    for problem in (*_by_count_and_tolerance(), *_for_both("sobol"), *_for_both("antithetic"))
]
