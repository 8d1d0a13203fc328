"""Models whose calls sleep for lognormal times, and log when they start and end, for slow_calls.py.

A call is known by its arguments and its first random number, which also fix its duration. The environment
has the log's path, and the median duration, which is 0 for a run that only needs the answer.
"""

import json
import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

SIGMA = 0.5  # of the logarithm of a duration
STRAGGLER_CHANCE, STRAGGLER_FACTOR = 0.02, 10


class LoggedEvent(NamedTuple):
    """One line of the log."""

    event: str  # "start" or "end"
    time: float
    call: str


def read_log(path: Path) -> list[LoggedEvent]:
    lines = path.read_text().splitlines() if path.exists() else []
    return [LoggedEvent(*json.loads(line)) for line in lines]


def _log(event: str, call: str) -> None:
    if path := os.environ.get("CALL_LOG"):
        with open(path, "a") as log:
            log.write(json.dumps([event, time.time(), call]) + "\n")


def relative_duration(label: int) -> float:
    rng = np.random.default_rng(label)
    return rng.lognormal(0, SIGMA) * (STRAGGLER_FACTOR if rng.random() < STRAGGLER_CHANCE else 1)


def _work(label: int, *arguments: object) -> None:
    call = repr((label, *arguments))
    _log("start", call)
    time.sleep(float(os.environ.get("MEDIAN_SECONDS", 0)) * relative_duration(label))
    _log("end", call)


def _label(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))


def seeded(seed):
    _work(seed)
    return 10 + np.random.default_rng([seed, 1]).normal()


def day(rng, load=1.0):
    _work(_label(rng), load)
    return load * (10 + rng.normal())


def inner(rng, t, z):
    _work(_label(rng), t, z)
    return z + 1 / t + rng.normal() / t**0.5


def benefits(rng, a, b):
    _work(_label(rng), a, b)
    return {"stay": a * b, "switch": a + b + rng.normal()}


def bowl(rng, theta):
    _work(_label(rng), theta)
    return theta**2 + rng.normal()


def term(rng, k):
    _work(_label(rng), k)
    return 1 / k + rng.normal()


def refined(rng, level):
    _work(_label(rng), level)
    x = rng.exponential()
    return x * (1 + 2.0**-level), x * (1 + 2.0 ** (1 - level))


def process(rng, state, n):
    _work(_label(rng), n)
    return rng.normal(size=n), state


def experiments():
    """Return each kind of run, as its entry point, its experiment and options for 500 to 1,000 calls."""
    from scipy import stats

    import distsim

    inputs = {"a": stats.norm(), "b": stats.uniform()}
    loads = {"grid": {"load": [1.0, 1.02, 1.1]}}
    return {
        "replications": (distsim.run, day, {"n": 600}),
        "tolerance": (distsim.run, day, {"rtol": 0.008}),
        "sweep": (distsim.sweep, day, loads | {"n": 200}),
        "select": (distsim.select, day, loads | {"minimize": "value", "n": 600}),
        "nested": (distsim.run, distsim.Nested(inner, {"z": stats.uniform()}), {"budget": 5000}),
        "sensitivity": (distsim.run, distsim.Sensitivity(benefits, inputs), {"budget": 1000}),
        "information": (distsim.run, distsim.ValueOfInformation(benefits, inputs), {"budget": 1000}),
        "derivative": (distsim.run, distsim.Derivative(bowl, 1.0), {"n": 300}),
        "limit": (distsim.run, distsim.Limit(term), {"n": 600}),
        "multilevel": (distsim.run, distsim.Multilevel(refined), {"budget": 1500}),
        "search": (distsim.run, distsim.KieferWolfowitz(bowl, 1.0, chains=16), {"n": 320}),
        "steady": (distsim.run, distsim.SteadyState(process, 0, chains=16), {"n": 50_000}),
    }


def main() -> None:
    """Make or resume one run, given its kind and its options as JSON, and print its answer in full."""
    import distsim

    entry, experiment, options = experiments()[sys.argv[1]]
    result = entry(experiment, seed=1, progress=False, **options, **json.loads(sys.argv[2]))
    if isinstance(result, distsim.SelectionResult):
        answer = [result.estimate, result.table().to_pylist()]
    else:
        answer = [dict(part.estimates) for part in getattr(result, "results", [result])]
    print(result.reason, answer)


if __name__ == "__main__":
    main()
