"""Problems of selection whose answers are known, and the score of many choices."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import distsim
from distsim import Replications

WITHIN = 0.1
JUST_OUTSIDE = 1.001 * WITHIN


def steady_rate(r1: int, r2: int, r3: int, b2: int, b3: int) -> float:
    """Of the flow line, from the chain of the jobs that await their end at stations 2 and 3."""
    states = [(x, y) for x in range(b2 + 2) for y in range(b3 + 2) if x + (y > b3) <= b2 + 1]
    number = {state: k for k, state in enumerate(states)}
    flows = sparse.lil_array((len(states), len(states)))
    for x, y in states:
        for rate, after in ((r1, (x + 1, y)), (r2, (x - 1, y + 1)), (r3, (x, y - 1))):
            if after in number:
                flows[number[after], number[x, y]] += rate
                flows[number[x, y], number[x, y]] -= rate
    flows[0] = 1.0
    share = spsolve(flows.tocsr(), np.eye(len(states))[0])
    return r3 * float(sum(share[number[state]] for state in states if state[1]))


def _own_noise(rng, who):
    """A stream of its own, so that common numbers do not help."""
    return np.random.default_rng([rng.integers(2**62), who])


def apart(rng, size, who, mean, spread, law):
    own = _own_noise(rng, who)
    return mean + spread * LAWS[law](own, size)


LAWS = {  # each has mean 0 and variance 1
    "normal": lambda rng, size: rng.standard_normal(size),
    "exponential": lambda rng, size: rng.standard_exponential(size) - 1,
    "lognormal": lambda rng, size: (rng.lognormal(0, 1, size) - np.e**0.5) / (np.e**2 - np.e) ** 0.5,
}


@numba.njit(cache=True)
def fails(rng, who, chance):
    """Scenario ``who`` skips that many draws."""
    for _ in range(who):
        rng.random()
    return rng.random() < chance


@numba.njit(cache=True)
def insured(rng, premium, chance):
    """The noise is nearly common, so two differ by little until one meets its disaster."""
    return premium + (1 + premium / 10) * rng.normal() + 200 * (rng.random() < chance)


def spared(rng, size, spares, chance):
    return {"cost": 10 * spares + rng.normal(size=size), "fails": rng.random(size) < chance}


def wild(rng, size, mean, sigma):
    """A lognormal with this mean; or with no ``sigma``, a quiet normal."""
    z = rng.normal(size=(2, size))
    return mean * np.exp(sigma * z[0] - sigma**2 / 2) if sigma else mean + z[1] / 10


def serving(rng, size, who, wait):
    own = _own_noise(rng, who)
    served = own.poisson(3, size)
    return {"waited": own.gamma(served, wait), "served": served}


class Problem(NamedTuple):
    experiment: Any
    scenarios: list[dict[str, Any]]
    truth: Callable[[dict[str, Any]], float]
    options: dict[str, Any]


class Score(NamedTuple):
    good: float  # the share of choices that are within what the result says
    covers: float
    warned: float
    silently_bad: float
    work: float


def slippage(law: str, rivals: int, best_spread: float, sign: int = 1, **options: Any) -> Problem:
    """All the rivals lie just outside ``within``, with spreads from 0.25 to 1. The best is last."""
    spreads = [*np.linspace(0.25, 1, rivals).tolist(), best_spread]
    scenarios = [
        {"who": k, "mean": sign * JUST_OUTSIDE * (k == rivals), "spread": spread}
        for k, spread in enumerate(spreads)
    ]
    goal = {"maximize" if sign > 0 else "minimize": "value"}
    experiment = Replications(apart, vectorized=True, params={"law": law})
    return Problem(experiment, scenarios, lambda best: best["mean"], goal | (options or {"within": WITHIN}))


PROBLEMS = {
    **{
        f"{law.capitalize()}, {rivals} rivals, the best {word}": slippage(law, rivals, spread)
        for law in ("normal", "exponential")
        for rivals in (2, 20, 200)
        for word, spread in (("noisiest", 1.5), ("quietest", 0.2))
    },
    "Exponential, 20 rivals, minimized": slippage("exponential", 20, 0.2, sign=-1),
    "Lognormal, 1 rival": slippage("lognormal", 1, 3.0),
    "Lognormal, 20 rivals, minimized": slippage("lognormal", 20, 0.2, sign=-1),
    "Normal, 20 rivals, budget = 5,000": slippage("normal", 20, 1.5, budget=5000),
    "Exponential, 200 rivals, budget = 6,000": slippage("exponential", 200, 1.5, budget=6000),
    "Chances of 0.2% and 0.5%": Problem(
        fails,
        [{"who": k, "chance": 0.005 if k < 4 else 0.002} for k in range(5)],
        lambda best: best["chance"],
        {"minimize": "value", "within": 0.0029},
    ),
    "A disaster that the cheapest meets first": Problem(
        insured,
        [{"premium": p, "chance": c} for p, c in ((0.0, 0.3), (0.5, 0.004), (1.0, 0.0))],
        lambda best: best["premium"] + 200 * best["chance"],
        {"minimize": "value", "within": 0.25},
    ),
    "A penalty on a chance above 0.2%": Problem(
        Replications(spared, vectorized=True, derived={"loss": "cost + 1000 * (fails > 0.002)"}),
        [{"spares": k, "chance": chance} for k, chance in enumerate((0.2, 0.05, 0.008, 0.0001))],
        lambda best: 10 * best["spares"] + 1000 * (best["chance"] > 0.002),
        {"minimize": "loss", "within": 1},
    ),
    **{
        f"The best is lognormal with σ = {sigma}, 1 quiet rival": Problem(
            Replications(wild, vectorized=True),
            [{"mean": 1 - JUST_OUTSIDE, "sigma": 0}, {"mean": 1, "sigma": sigma}],
            lambda best: best["mean"],
            {"maximize": "value", "within": WITHIN},
        )
        for sigma in (1.5, 2)
    },
    "A ratio, 5 rivals": Problem(
        Replications(serving, vectorized=True, derived={"wait": "waited / served"}),
        [{"who": k, "wait": 2 - JUST_OUTSIDE * (k == 5)} for k in range(6)],
        lambda best: best["wait"],
        {"minimize": "wait", "within": WITHIN},
    ),
}


def score(problem: Problem, seeds: Iterable[int]) -> Score:
    truths = list(map(problem.truth, problem.scenarios))
    best = max(truths) if "maximize" in problem.options else min(truths)
    trials = []
    for seed in seeds:
        found = distsim.select(problem.experiment, problem.scenarios, seed=seed, workers=1, **problem.options)
        truth, estimate = problem.truth(found.best), found.estimate
        is_good, warned = abs(truth - best) <= found.within, bool(found.warnings)
        trials.append(
            (is_good, estimate.low <= truth <= estimate.high, warned, not (is_good or warned), found.n)
        )
    return Score(*np.mean(trials, axis=0))
