"""Tables I and II of Glynn and Heidelberger (1992), Jackknifing under a Budget Constraint.

Each cell is the mean of an estimator over many runs at one budget. As in the paper, a run in which
no cycle finishes scores 0. Usage: python jobs/jackknife_tables.py [SHARE OF THE PAPER'S REPEATS]
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from math import hypot, sqrt

import computer
import mm1

import distsim

# By budget: the repeats, and then the printed mean and standard error of each estimator.
ESTIMATORS = ("path average", "drop", "finish_first", "finish", "jackknife")
PAPER = {
    "I": {
        500: (40_000, (7.319, 0.022), (5.618, 0.015), (5.646, 0.016), (8.113, 0.025), (6.796, 0.025)),
        1000: (20_000, (8.049, 0.030), (7.061, 0.024), (7.063, 0.024), (8.584, 0.032), (8.123, 0.037)),
        2500: (20_000, (8.614, 0.023), (8.238, 0.022), (8.238, 0.022), (8.893, 0.024), (8.848, 0.029)),
        5000: (20_000, (8.796, 0.017), (8.615, 0.017), (8.615, 0.017), (8.956, 0.018), (8.943, 0.020)),
        10_000: (10_000, (8.891, 0.018), (8.800, 0.017), (8.800, 0.017), (8.971, 0.018), (8.970, 0.019)),
    },
    "II": {
        500: (4000, (7.620, 0.025), (6.926, 0.031), (7.090, 0.028), (7.870, 0.024), (7.860, 0.046)),
        1000: (2000, (7.819, 0.028), (7.628, 0.030), (7.639, 0.029), (7.969, 0.027), (8.054, 0.041)),
        2000: (1000, (7.943, 0.028), (7.885, 0.029), (7.885, 0.029), (8.004, 0.028), (8.049, 0.033)),
        4000: (500, (7.943, 0.029), (7.917, 0.030), (7.917, 0.030), (7.977, 0.029), (7.991, 0.031)),
    },
}


def column(table: str, budget: int, repeats: int) -> Iterator[tuple[str, float, float, float]]:
    """Each estimator's name, its mean here and in the paper, and their gap in combined standard errors."""
    if table == "I":
        path = distsim.Replications(mm1.mean_wait, params={"customers": budget})
        cycles = distsim.Replications(mm1.cycle, outputs=["total", "squares", "count"], cost="count")
    else:
        path = distsim.Replications(computer.path_average, params={"horizon": float(budget)})
        cycles = distsim.Replications(computer.cycle, outputs=["total", "count", "time"], cost="time")
    ratio = replace(cycles, derived={"ratio": "total / count"})
    rules = {rule: replace(ratio, overrun=rule) for rule in ESTIMATORS[1:4]}
    rules["jackknife"] = replace(ratio, jackknife=True)
    plain = distsim.run(path, n=repeats, seed=1).estimate
    found = [(plain.value, plain.stderr)]
    for row in distsim.study(rules, budgets=[budget], repeats=repeats, truth=0, seed=1).table().to_pylist():
        share = 1 - row["missing"] / repeats
        mean, square = share * row["mean"], share * row["risk"]  # about a "truth" of 0
        found.append((mean, sqrt((square - mean**2) / repeats)))
    for name, (mean, stderr), printed in zip(ESTIMATORS, found, PAPER[table][budget][1:], strict=True):
        yield name, mean, printed[0], (mean - printed[0]) / hypot(stderr, printed[1])


if __name__ == "__main__":
    scale = float((sys.argv[1:] or [1])[0])
    print(f"{'table':6}{'budget':>7}  {'estimator':14}{'here':>7}{'paper':>7}{'gap in s.e.':>13}")
    for label, columns in PAPER.items():
        for t, (count, *_) in columns.items():
            for estimator, here, paper, gap in column(label, t, int(count * scale)):
                print(f"{label:6}{t:7}  {estimator:14}{here:7.3f}{paper:7.3f}{gap:13.1f}", flush=True)
