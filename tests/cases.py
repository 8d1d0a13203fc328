"""One run of every kind and model form, for the tests that each guarantee must pass."""

from dataclasses import replace

import ar1
import asian
import european
import ishigami
import mm1
import numba
import numpy as np
import put
import recursive
from scipy import stats

import distsim
from benchmarks import uncertain
from distsim import (
    Derivative,
    KieferWolfowitz,
    Limit,
    Multilevel,
    Nested,
    Replications,
    RobbinsMonro,
    Rotation,
    Sensitivity,
    SteadyState,
    ValueOfInformation,
)


def plain(rng, scale=1.0):
    return {"x": rng.exponential(scale), "y": rng.spawn(1)[0].normal(5)}


def seeded(seed):
    return np.random.default_rng(seed).exponential()


def noisy(rng, t, z):
    return z + 1 / t + rng.normal() / t**0.5


def two_series(rng, state, n):
    noise = rng.normal(size=n)
    return {"a": 5 + noise, "b": 2 + noise + rng.normal(size=n)}, {"calls": state["calls"] + 1}


def bowl(rng, theta):
    return ((theta - [1, 2]) ** 2).sum() + rng.normal()


def refined(rng, level):
    x = rng.exponential()
    return x * (1 + 2.0**-level), x * (1 + 2.0 ** (1 - level)) if level else None


@numba.njit(cache=True)
def pair(rng):
    x = rng.standard_normal()
    return 3 + x, 2 + x + rng.standard_normal()


def course(rng, drift=0.1):
    path = np.append(0, rng.normal(drift, 1, 19).cumsum())
    return {"path": path, "top": path.max() if path.max() > 2 else None, "cost": drift + rng.random()}


@numba.njit(cache=True)
def compiled_course(rng):
    path = rng.standard_normal(5).cumsum()
    return path, path.max() if path.max() > 1 else np.nan


def courses(rng, size):
    return rng.normal(size=(64, size)).cumsum(axis=0)


def noisy_course(rng, t, z):
    return {"path": z * np.arange(4) + np.append(0, rng.normal(size=3)) / t**0.5}


def demand(rng, price, days, mix):
    sold = rng.poisson(10 * days * mix[0] / price)
    return {"sold": sold, "income": sold * price}


def plans(rng, size, **inputs):
    gain = sum(inputs.values()) + rng.normal(size=size)
    return {"stay": np.zeros(size), "half": gain / 2 + 0.1, "all": gain}


@numba.njit(cache=True)
def wager(rng, odds, stake):
    return 0.0, stake * (3 * (rng.random() < odds) - 1)


PRIOR = {"z": stats.uniform(0.1, 0.4)}
NESTED = Nested(ar1.time_average, PRIOR)
CYCLES = Replications(
    mm1.cycle, outputs=["total", "squares", "count"], derived={"wait": "total / count"}, cost="count"
)
PAIR = Replications(pair, outputs=["a", "b"])
CASES = {
    "plain": (plain, {"rtol": 0.06}),
    "seeded": (seeded, {"rtol": 0.08}),
    "vectorized": (Replications(asian.call, vectorized=True), {"rtol": 0.01}),
    "compiled": (recursive.sample, {"rtol": 0.001}),
    "budget": (CYCLES, {"budget": 3e7}),
    "overrun": (replace(CYCLES, overrun="finish"), {"budget": 1e4}),
    "jackknife": (replace(CYCLES, jackknife=True), {"rtol": 0.1}),
    "quantiles": (replace(PAIR, quantiles={"a": [0.5, 0.99]}), {"atol": 0.005, "targets": "a_q0.99"}),
    "controls": (replace(PAIR, controls={"a": 3}), {"atol": 0.004}),
    "joint": (PAIR, {"atol": 0.005, "joint": True}),
    "curves": (
        Replications(course, undefined="top", derived={"lead": "top - path[9]"}, quantiles={"path": [0.5]}),
        {"atol": {"path": 0.4, "lead": 0.2}},
    ),
    "compiled curves": (
        Replications(compiled_course, outputs=["path", "top"], undefined=True),
        {"atol": 0.01},
    ),
    "vectorized curves": (Replications(courses, vectorized=True), {"n": 3000}),
    "seeds": (Replications(seeded, seeds=range(900, 0, -1)), {}),
    "sobol": (
        Replications(course, undefined="top", quantiles={"cost": [0.5]}, sampling="sobol"),
        {"n": 1500, "targets": "path[19]"},
    ),
    "sobol vectorized": (Replications(asian.call, vectorized=True, sampling="sobol"), {"atol": 0.02}),
    "sobol compiled": (replace(PAIR, derived={"ratio": "a / b"}, sampling="sobol"), {"rtol": 1e-4}),
    "antithetic": (Replications(plain, quantiles={"x": [0.9]}, sampling="antithetic"), {"rtol": 0.04}),
    "nested curves": (Nested(noisy_course, PRIOR, bias_order=None), {"atol": 0.01}),
    "nested iid": (replace(NESTED, rule="iid", m=3000, t=50), {}),
    "nested auto": (NESTED, {"budget": 1e6}),
    "nested rtol": (NESTED, {"rtol": 0.02}),
    "nested python": (Nested(noisy, PRIOR, rule="halton"), {"budget": 1e5}),
    "nested simpson": (replace(NESTED, rule="simpson", m=33), {"budget": 1e5}),
    "nested draws": (Nested(noisy, {"z": np.linspace(0, 1, 50)}), {"budget": 1e5}),
    "nested step": (Nested(put.loss, {"shock": stats.norm()}, transform="value > 0.86"), {"budget": 1e6}),
    "nested tails": (
        Nested(
            noisy,
            {"z": stats.norm()},
            quantiles={"value": [0.9]},
            shortfall={"value": [0.9]},
            derived={"capital": "`value_es0.9` - value"},
        ),
        {"rtol": 0.1},
    ),
    "nested correlated": (
        Nested(
            noisy,
            {("z", "w"): stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 2]])},
            transform="value > w",
        ),
        {"budget": 3e4},
    ),
    "steady": (SteadyState(mm1.waits, 0.0, chains=3, params={"rho": 0.7}), {"rtol": 0.03}),
    "steady python": (SteadyState(two_series, {"calls": 0}, derived={"ratio": "a / b"}), {"n": 30_001}),
    "robbins-monro": (RobbinsMonro(recursive.gradient, 0.0, average=True, chains=2), {"atol": 0.01}),
    "kiefer-wolfowitz": (KieferWolfowitz(bowl, [0, 0], gain=0.5), {"budget": 4000}),
    "derivative": (Derivative(recursive.objective, 1.5, common=False), {"budget": 2e5}),
    "limit": (Limit(recursive.term, bias_order=1, chains=2), {"atol": 0.02}),
    "rotation": (Rotation(recursive.density), {"atol": 1e-4}),
    "multilevel": (Multilevel(european.call), {"atol": 0.1}),
    "multilevel python": (Multilevel(refined, cost="3**level"), {"budget": 2e4}),
    "sensitivity": (
        Sensitivity(
            demand,
            {"price": stats.uniform(1, 2), "days": stats.randint(1, 4), "mix": stats.dirichlet([2, 3])},
        ),
        {"budget": 4000},
    ),
    "sensitivity compiled": (
        Sensitivity(ishigami.response, dict.fromkeys(["x1", "x2", "x3"], stats.uniform(-3, 6))),
        {"atol": 0.03},
    ),
    "sensitivity vectorized": (uncertain.masked().experiment, {"budget": 60_000}),
    "information": (
        ValueOfInformation(
            plans,
            dict.fromkeys("abcd", stats.norm())
            | {("e", "f"): stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])},
            learn=list("abcde"),
            vectorized=True,
        ),
        {"atol": 0.05},
    ),
    "information compiled": (
        ValueOfInformation(
            wager, {"odds": stats.beta(2, 4), "stake": stats.uniform(1, 1)}, ["odds"], outputs=["pass", "bet"]
        ),
        {"budget": 2e4},
    ),
    "sweep": (Replications(plain), {"grid": {"scale": [1, 2]}, "atol": 0.1, "tolerance_on": "differences"}),
    "sweep by name": (
        Replications(course, undefined="top"),
        {"scenarios": {"base": {}, "up": {"drift": 0.3}}, "of_differences": {"price": "cost / top"}}
        | {"rtol": 0.2, "tolerance_on": "differences"},
    ),
    "sweep of many": (Replications(plain), {"grid": {"scale": range(1, 151)}, "n": 6}),
    "select": (plain, {"grid": {"scale": [1, 1.02, 1.1]}, "maximize": "x", "within": 0.01, "min_n": 30}),
    "select compiled": (
        replace(CYCLES, cost=None),
        {"grid": {"rho": np.linspace(0.5, 0.6, 40)}, "minimize": "wait", "budget": 20_000},
    ),
    "select vectorized": (
        Replications(asian.call, vectorized=True),
        {"grid": {"strike": [100, 100.5, 101]}, "maximize": "value", "within": 0.01, "min_n": 10},
    ),
    "study": ({"plain": plain, "nested": NESTED}, {"budgets": [200, 1000], "repeats": 6, "truth": 1.0}),
}


def perform(name, **more):
    experiment, options = CASES[name]
    entries = {"sweep": distsim.sweep, "select": distsim.select, "study": distsim.study}
    entry = entries.get(name.split()[0], distsim.run)
    return entry(experiment, **{"seed": 5} | options | more)
