"""How well ``select`` chooses, and at what cost. docs/selecting.md has the figures.

Usage: python -m benchmarks.selection [large] [budget] [hard]
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import flow_line
import numpy as np

import distsim
from benchmarks import choices
from benchmarks.speed import show

BEST_OF_20, BEST_OF_50 = (6, 7, 7, 12, 8), (17, 17, 16, 21, 29)
REPEATS = 400


def large() -> None:
    line = distsim.Replications(flow_line.throughput, params={"warmup": 2000})
    best = choices.steady_rate(*BEST_OF_50)
    for seed in range(10):
        began = time.perf_counter()
        found = distsim.select(line, flow_line.designs(50), maximize="value", within=0.1, seed=seed)
        took, lost = time.perf_counter() - began, best - choices.steady_rate(**found.best)
        show(found.scenario, f"{found.n:,} replications, {took:.0f} s, {abs(lost):.4f} short of the best")
    show("Peak memory", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


def budget(repeats: int = 200) -> None:
    designs, best, trials = list(flow_line.designs(20)), choices.steady_rate(*BEST_OF_20), []
    for seed in range(repeats):
        found = distsim.select(
            flow_line.throughput, designs, maximize="value", budget=30 * len(designs), seed=seed
        )
        trials.append((best - choices.steady_rate(**found.best), found.within))
    lost, within = np.array(trials).T
    show("The best or its mirror", f"{np.sum(lost < 1e-9)} of {repeats}")
    show("Vouched for: the median, and the most", f"{np.median(within):.3f}  {within.max():.3f}")


def _row(name: str) -> str:
    found = choices.score(choices.PROBLEMS[name], range(REPEATS))
    shares = " | ".join(f"{share:.1%}" for share in (found.good, found.covers, found.warned))
    return f"| {name} | {shares} | {float(f'{found.work:.2g}'):,.0f} |"


def hard() -> None:
    with ProcessPoolExecutor() as pool:
        for line in pool.map(_row, choices.PROBLEMS):
            print(line, flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("large", "budget", "hard"):
        {"large": large, "budget": budget, "hard": hard}[part]()
