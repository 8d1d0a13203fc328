"""The runs in store/format_N.zip. Their models must not change, or the stored runs cannot be resumed.

For a new format version: python tests/stored_runs.py
It stores each run three times: finished, interrupted at its start, and interrupted late.
"""

import shutil
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numba
import numpy as np
from scipy import stats
from support import interrupted_after

import distsim
from distsim.engine.driver import Driver
from distsim.engine.stages.runner import StageRunner
from distsim.store import FORMAT_VERSION


def pair(rng, scale=1.0):
    x = rng.exponential(scale)
    return {"x": x, "y": 1 + x + rng.spawn(1)[0].random() if x < 5 else np.nan}


def seeded(seed):
    return seed / 2**32


def blocks(rng, size):
    return rng.random(size)


def inner(rng, t, z):
    return z + 1 / t + rng.normal() / t**0.5


def process(rng, state, n):
    values = rng.normal(size=n)
    return {"value": values, "mark": values > 1}, {"steps": state["steps"] + n}


def noisy(rng, theta):
    return theta + 0.1 * theta**2 + rng.normal()


def bowl(rng, theta):
    return theta**2 + rng.normal()


def term(rng, k):
    return 1 / k + rng.normal()


def refined(rng, level):
    x = rng.exponential()
    return x * (1 + 2.0**-level), x * (1 + 2.0 ** (1 - level))


def course(rng):
    return {"path": rng.normal(size=3).cumsum(), "top": rng.random() if rng.random() < 0.5 else None}


def choice(rng, a, b):
    return {"stay": a * b, "switch": a + b + rng.normal()}


def shifted(rng, t, z, shift=0):
    return inner(rng, t, z + shift)


def basket(rng):
    return max(np.exp(0.3 * rng.normal(size=6)).mean() - 1, 0.0)


def baskets(rng, size):
    return np.exp(0.3 * rng.normal(size=(size, 6))).mean(axis=1)


@numba.njit(cache=True)
def compiled(rng):
    return rng.exponential() * rng.normal(2.0, 1.0)


def choices(rng, size, a, b):
    return {"stay": a * b, "switch": a + b + rng.normal(size=size)}


INPUTS = {"a": stats.norm(), "b": stats.uniform()}
RICH = distsim.Replications(
    pair, derived={"ratio": "x / y"}, jackknife=True, quantiles={"x": [0.9]}, cost="y"
)
RUNS = {
    "replications": (distsim.run, RICH, {"budget": 1000, "on_error": "skip", "keep": True}),
    "seeded": (distsim.run, seeded, {"rtol": 0.1}),
    "vectorized": (distsim.run, distsim.Replications(blocks, vectorized=True), {"n": 2**17 + 5}),
    "nested": (distsim.run, distsim.Nested(inner, {"z": stats.uniform()}), {"budget": 1e5}),
    "steady": (
        distsim.run,
        distsim.SteadyState(process, {"steps": 0}, method="regenerative", regenerations="mark"),
        {"n": 600},
    ),
    "robbins-monro": (distsim.run, distsim.RobbinsMonro(noisy, 1.0), {"n": 500}),
    "kiefer-wolfowitz": (distsim.run, distsim.KieferWolfowitz(bowl, 1.0), {"n": 500}),
    "derivative": (distsim.run, distsim.Derivative(noisy, 1.0, common=False), {"n": 500}),
    "limit": (distsim.run, distsim.Limit(term), {"n": 500}),
    "rotation": (distsim.run, distsim.Rotation(np.exp), {"n": 200}),
    "multilevel": (distsim.run, distsim.Multilevel(refined), {"budget": 3000}),
    "sensitivity": (distsim.run, distsim.Sensitivity(choice, INPUTS), {"budget": 3000}),
    "information": (distsim.run, distsim.ValueOfInformation(choice, INPUTS), {"budget": 3000}),
    "curves": (distsim.run, distsim.Replications(course, undefined="top"), {"n": 300}),
    "sweep": (distsim.sweep, pair, {"grid": {"scale": [0.2, 0.3]}, "n": 200}),
    "selection": (
        distsim.select,
        inner,
        {"grid": {"t": [4, 9], "z": [0, 0.1]}, "minimize": "value", "within": 0.02},
    ),
    "study": (distsim.study, {"blocks": seeded}, {"budgets": [10, 40], "repeats": 100, "truth": 0.5}),
    "compiled": (distsim.run, compiled, {"n": 5000}),
    "controls": (distsim.run, distsim.Replications(pair, controls={"x": 1}, undefined="y"), {"n": 2000}),
    "sobol": (distsim.run, distsim.Replications(basket, sampling="sobol"), {"n": 4096}),
    "sobol vectorized": (
        distsim.run,
        distsim.Replications(baskets, vectorized=True, sampling="sobol"),
        {"n": 17_000},
    ),
    "antithetic": (distsim.run, distsim.Replications(basket, sampling="antithetic"), {"rtol": 0.05}),
    "nested split": (
        distsim.run,
        distsim.Nested(inner, {"z": stats.norm()}, rule="lhs", t=30),
        {"rtol": 0.3},
    ),
    "nested gauss": (distsim.run, distsim.Nested(inner, {"z": stats.norm()}, rule="gauss"), {"budget": 1e5}),
    "nested draws": (distsim.run, distsim.Nested(inner, {"z": np.arange(40) % 7}), {"budget": 1e5}),
    "nested tails": (
        distsim.run,
        distsim.Nested(inner, {"z": stats.norm()}, quantiles={"value": [0.9]}, shortfall={"value": [0.9]}),
        {"budget": 1e5},
    ),
    "nested step": (
        distsim.run,
        distsim.Nested(inner, {"z": stats.norm()}, transform="value > 1"),
        {"rtol": 0.15},
    ),
    "sensitivity vectorized": (
        distsim.run,
        distsim.Sensitivity(choices, INPUTS, vectorized=True),
        {"atol": 0.02},
    ),
    "information draws": (
        distsim.run,
        distsim.ValueOfInformation(choice, {"a": np.arange(-20, 20) / 10, "b": np.arange(40) % 3}, learn={}),
        {"budget": 5000},
    ),
    "sweep sobol": (
        distsim.sweep,
        distsim.Replications(pair, undefined="y", sampling="sobol"),
        {"grid": {"scale": [0.2, 0.3]}, "atol": 0.0005, "tolerance_on": "differences"},
    ),
    "sweep nested": (
        distsim.sweep,
        distsim.Nested(shifted, {"z": stats.uniform()}),
        {"grid": {"shift": [0, 1]}, "budget": 2e4},
    ),
}
IN_FORMAT_1 = (
    *("replications", "seeded", "vectorized", "nested", "steady", "robbins-monro", "kiefer-wolfowitz"),
    *("derivative", "limit", "rotation", "sweep", "study"),
)


def perform(kind, **more):
    entry, experiment, options = RUNS[kind]
    return entry(experiment, seed=1, workers=1, **options, **more)


def count_tasks(kind, interrupt_after=None, **more):
    """Make the run, and return how many of its tasks came back."""
    receive, plan, received = Driver._receive, StageRunner.next_task, []

    def counting(driver, *args):
        receive(driver, *args)
        received.append(1)
        driver.is_interrupted = lambda: len(received) == interrupt_after

    def plan_without_the_clock(runner, units, slots, grain=0.0):
        return plan(runner, max(runner.progress().done / 4, 16), slots)

    with (
        patch.object(Driver, "_receive", counting),
        patch.object(StageRunner, "next_task", plan_without_the_clock),
    ):
        perform(kind, **more)
    return len(received)


def unhurried(rng, theta):
    time.sleep(0.03)
    return theta**2 + rng.normal()


SLOW = distsim.Derivative(unhurried, 1.0)


def write_slow_run(out):
    """Store a run that is interrupted after three calls, which is before its first row counts."""
    with interrupted_after(3):
        distsim.run(SLOW, n=32, seed=1, workers=1, out=out, name="slow")


def write(out):
    write_slow_run(out)
    distsim.analyze(np.arange(100) % 7, out=out, name="analysis")
    for kind in RUNS:
        tasks = count_tasks(kind, out=out, name=kind)
        count_tasks(kind, 2, out=out, name=f"{kind}, interrupted")
        count_tasks(kind, tasks * 4 // 5, out=out, name=f"{kind}, interrupted late")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(folder)
        shutil.make_archive(str(Path(__file__).parent / "store" / f"format_{FORMAT_VERSION}"), "zip", folder)
