"""Scenarios and threads that share state, generators from outside the model, and seeds that collide."""

import functools
import random
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

import distsim
from benchmarks.honesty.trials import HARD, SOUND, Problem, judged, run


class Pharmacy:
    counters = 2
    minutes = 12.0
    dose_table = None
    draw = None


@dataclass
class Policy:
    excess: float = 0.0


PRICES, POLICY, REPAIR_HOURS = {"unit": 3.0, "fixed": 1.0}, Policy(), 4.0
WEATHER, OWN_STREAM = np.random.default_rng(1), random.Random()


def pharmacy(rng, plan="today"):
    if plan == "more counters":
        Pharmacy.counters = 4
    elif plan == "robot":
        Pharmacy.minutes = 8.0
    return rng.gamma(4, Pharmacy.minutes / Pharmacy.counters / 4)


def order_cost(rng, **prices):
    PRICES.update(prices)
    return PRICES["fixed"] + PRICES["unit"] * rng.poisson(5)


def claim(rng, excess=None):
    policy = POLICY
    if excess is not None:
        policy.excess = excess
    return max(rng.exponential(2.0) - policy.excess, 0.0)


def repair(rng, hours=None):
    global REPAIR_HOURS
    REPAIR_HOURS = hours or REPAIR_HOURS
    return rng.uniform(0, 2 * REPAIR_HOURS)


def dosing(rng, strength=1.0):
    """Its table is built for whichever scenario comes first."""
    if Pharmacy.dose_table is None:
        Pharmacy.dose_table = strength * np.arange(1, 6)
    return rng.choice(Pharmacy.dose_table) + rng.normal()


@functools.cache
def tariff(bands):
    return np.arange(1, bands + 1)


def billing(rng, bands=5):
    return rng.choice(tariff(bands)) + rng.normal()


def rebinding(rng):
    Pharmacy.draw = functools.partial(rng.gamma, 4)
    return Pharmacy.draw(0.5)


def reseeding(seed):
    OWN_STREAM.seed(seed)
    return OWN_STREAM.gauss(1, 1)


def harvest(rng):
    return rng.normal(1) + WEATHER.normal()


def lottery(seed):
    first = random.random()
    time.sleep(1e-5)  # another thread gets in here
    return first + np.random.random()


def staffed(rng, counters):
    Pharmacy.counters = counters
    time.sleep(1e-5)
    return rng.gamma(4, 3 / Pharmacy.counters)


def short_seed(seed):
    return np.random.default_rng(seed % 100).normal(1)


def drawn_seed(rng):
    return random.Random(int(rng.integers(200))).expovariate(1)


def long_seed(seed):
    return random.Random(seed % (2**31 - 1)).gauss(1, 1)


def tutorial_seed(seed):
    np.random.seed(42)
    return np.random.normal(1) + random.gauss(0, 1)


def last_scenario(model, truth, *overrides):
    """Sweep these scenarios and then one that sets nothing, whose mean is the truth."""
    scenarios = {f"option {k}": values for k, values in enumerate((*overrides, {}))}

    def trial(seed):
        Pharmacy.dose_table = None
        swept = distsim.sweep(model, scenarios=scenarios, n=200, seed=seed, workers=1)
        return judged(vars(swept.results[-1].estimate), truth, swept)

    return trial


def after(earlier, experiment, truth):
    """Run an experiment after another has run in the same process."""

    def trial(seed):
        distsim.run(earlier, n=5, seed=seed, workers=1)
        return run(experiment, truth, n=200)(seed)

    return trial


def beside(other, experiment, truth):
    """Run an experiment while another runs in a second thread."""

    def trial(seed):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(distsim.run, other, n=100, seed=seed + 1, workers=1)
            return run(experiment, truth, n=100)(seed)

    return trial


def with_params(model, **params):
    return distsim.Replications(model, params=params)


PROBLEMS = [
    Problem(name, kind, trial, 400)
    for name, kind, trial in [
        (
            "Scenarios that assign class attributes",
            SOUND,
            last_scenario(pharmacy, 6.0, {"plan": "more counters"}, {"plan": "robot"}),
        ),
        ("Scenarios that update a shared dict", SOUND, last_scenario(order_cost, 16.0, {"unit": 2.0})),
        ("Scenarios that set a config object", SOUND, last_scenario(claim, 2.0, {"excess": 1.0})),
        ("A global that an earlier run set", SOUND, after(with_params(repair, hours=2.0), repair, 4.0)),
        ("A cache that ignores the scenario", HARD, last_scenario(dosing, 3.0, {"strength": 2.0})),
        ("A cache keyed by the scenario", SOUND, last_scenario(billing, 3.0, {"bands": 9})),
        ("Two seeded runs in threads", SOUND, beside(lottery, lottery, 1.0)),
        (
            "Two threads that set a class attribute",
            SOUND,
            beside(with_params(staffed, counters=1), with_params(staffed, counters=4), 3.0),
        ),
        ("A plain run beside a seeded one", SOUND, beside(lottery, with_params(staffed, counters=4), 3.0)),
        ("A sampler bound to rng, run twice", SOUND, after(rebinding, rebinding, 2.0)),
        ("A global generator that each call reseeds", SOUND, after(reseeding, reseeding, 1.0)),
        ("A global generator, run twice", HARD, after(harvest, harvest, 1.0)),
        ("A seed reduced to 100 values", HARD, run(short_seed, 1.0, n=400)),
        ("A seed drawn from 200 values", HARD, run(drawn_seed, 1.0, n=400)),
        ("A seed reduced to 31 bits", SOUND, run(long_seed, 1.0, n=200)),
        ("One generator seeded with a constant", HARD, run(tutorial_seed, 1.0, n=100)),
    ]
]
