"""The steady-state methods side by side: coverage at a nominal 95%, and the length over the oracle's.

Usage: python -m benchmarks.methods
"""

from dataclasses import replace

import ar1
import mm1

from benchmarks.honesty import trials
from distsim import SteadyState

# Each with its mean, its time-average variance constant, and the rtol.
PROCESSES = [
    (SteadyState(mm1.waits, 0.0), 9, 35_901, 0.075),
    (SteadyState(mm1.waits, 113.0), 9, 35_901, 0.075),
    (SteadyState(ar1.series, 0.0), 100, 40_000, 0.01),
]
CONSISTENT = (
    "auto",
    "batch_means",
    "overlapping",
    "spectral",
    "autoregressive",
    "standardized",
    "regenerative",
)
REPEATS = dict.fromkeys(CONSISTENT, 400) | {f"s{k}": 10 for k in range(1, 6)}


def marked(rng, wait, n):
    values, wait = mm1.waits(rng, wait, n)
    return {"wait": values, "empty": values == 0}, wait


def cell(method: str, process: SteadyState, mean: float, variance: float, rtol: float) -> str:
    if method == "regenerative" and process.process is not mm1.waits:
        return "no cycles"
    cycles = {"process": marked, "regenerations": "empty"} if method == "regenerative" else {}
    trial = trials.run(replace(process, method=method, **cycles), mean, rtol=rtol)
    found = trials.score(map(trial, range(REPEATS[method])))
    return f"{found.coverage:.1%}, {found.work / variance * (rtol * mean / 1.96) ** 2:.2f}"


if __name__ == "__main__":
    for name in REPEATS:
        print(f"| {name} | {' | '.join(cell(name, *one) for one in PROCESSES)} |", flush=True)
