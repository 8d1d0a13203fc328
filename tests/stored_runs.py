"""The runs in store/format_N.zip. Their models must not change, or the stored runs cannot be resumed.

For a new format version: python tests/stored_runs.py
"""

import shutil
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy import stats

import distsim
from distsim.engine.driver import Driver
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
}
# Of the kinds that format 1 lacks.
FIRST_FORMAT = dict.fromkeys(["multilevel", "curves", "selection", "sensitivity", "information"], 2)


def perform(kind, **more):
    entry, experiment, options = RUNS[kind]
    return entry(experiment, seed=1, workers=1, **options, **more)


def write(out):
    receive, count = Driver._receive, []

    def interrupting(driver, *args):
        receive(driver, *args)
        count.append(1)
        driver.interrupted = len(count) >= 2

    distsim.analyze(np.arange(100) % 7, out=out, name="analysis")
    for kind in RUNS:
        perform(kind, out=out, name=kind)
        count.clear()
        with patch.object(Driver, "_receive", interrupting):
            perform(kind, out=out, name=f"{kind}, interrupted")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(folder)
        shutil.make_archive(str(Path(__file__).parent / "store" / f"format_{FORMAT_VERSION}"), "zip", folder)
