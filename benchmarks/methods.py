"""What the methods cost: the steady-state ones side by side, and nested and multilevel runs against a bound.

Usage: python -m benchmarks.methods [steady] [nested] [tails] [multilevel]
"""

import sys
from dataclasses import replace

import ar1
import european
import mm1

import distsim
from benchmarks.honesty import levels, nested, trials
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
METHODS, REPEATS = (*CONSISTENT, "s1", "s2", "s3", "s4", "s5"), 400
PUT_TAILS = (0.859387, 1.220534, 1.390181, 1.031644, 1.298791, 1.433686)  # by Black-Scholes
FLOOR = 2.222  # the cost times the MSE of the inner noise alone, in the AR(1) example
PUBLISHED = 3.356e6 * 0.01**2  # the cost times the MSE of R's mlmc package, on the European call


def marked(rng, wait, n):
    values, wait = mm1.waits(rng, wait, n)
    return {"wait": values, "empty": values == 0}, wait


def cell(method: str, process: SteadyState, mean: float, variance: float, rtol: float) -> str:
    if method == "regenerative" and process.process is not mm1.waits:
        return "no cycles"
    cycles = {"process": marked, "regenerations": "empty"} if method == "regenerative" else {}
    trial = trials.run(replace(process, method=method, **cycles), mean, rtol=rtol)
    found = trials.score(map(trial, range(REPEATS)))
    return f"{found.coverage:.1%}, {found.work / variance * (rtol * mean / 1.96) ** 2:.2f}"


def steady() -> None:
    print("Coverage at a nominal 95%, and the length over the oracle's")
    for name in METHODS:
        print(f"| {name} | {' | '.join(cell(name, *one) for one in PROCESSES)} |", flush=True)


def cost_times_mse(experiment, truth: float, repeats: int, **options) -> float:
    (row,) = distsim.study(experiment, repeats=repeats, truth=truth, seed=1, **options).table().to_pylist()
    return row["risk"] * options.get("budget", row["mean_cost"])


def over_the_floor() -> None:
    print("The MSE over the floor, for X0 = 0.1, 1, 10 and 100")
    starts = [replace(nested.AR1, params={"x0": x0}) for x0 in (0.1, 1.0, 10.0, 100.0)]
    for budget in (1e6, 1e7):
        print(
            f"{budget:g}:", *(f"{cost_times_mse(one, 0.3, 500, budget=budget) / FLOOR:.2f}" for one in starts)
        )


def put_tails(repeats: int = 300) -> None:
    print("The put's quantiles and shortfalls, all from one run of budget 1e7: coverage and relative RMSE")
    runs = [distsim.run(nested.PUT_TAILS, budget=1e7, seed=seed, workers=1) for seed in range(repeats)]
    for name, truth in zip(runs[0].targets, PUT_TAILS, strict=True):
        found = trials.score(trials.judged(vars(one[name]), truth, one) for one in runs)
        print(f"| `{name}` | {truth} | {found.coverage:.1%} | {found.rmse:.2%} |")


def multilevel() -> None:
    found = cost_times_mse(distsim.Multilevel(european.call), levels.PRICE, 300, atol=0.02)
    print(f"Cost times MSE: {found:.0f}, against a published {PUBLISHED:.0f}")


PARTS = {"steady": steady, "nested": over_the_floor, "tails": put_tails, "multilevel": multilevel}
if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
