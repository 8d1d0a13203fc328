"""Print what each experiment delivers from 100 and from 1,000 model calls, as in docs/small-budgets.md.

Usage: python -m benchmarks.small_budgets [PATTERN] [--calls 100 300 1000] [--repeats 400]

Every problem has a known answer. A row gives the coverage of the 95% intervals, the share of runs that warn,
the share that miss with no warning, and the median half-width. A budget that is refused shows the least that
the error names, once that has been checked to run, and one less has been checked not to.
"""

import argparse
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from math import e, exp, log, nan, sqrt
from typing import Any, NamedTuple

import ar1
import european
import numpy as np
import put
import recursive
from scipy import stats

import distsim
from benchmarks.honesty import nested, recursions
from distsim import Nested, Replications


class Outcome(NamedTuple):
    """The result of one run."""

    covers: bool | None  # None if there is no interval
    warned: bool
    half_width: float
    cost: float  # which must be within the budget


Trial = Callable[[int, int], Outcome]  # of the budget and the seed


def judge(low: float | None, high: float | None, truth: float, result: Any) -> Outcome:
    """Compare an interval with the truth."""
    cost = sum(run.cost for run in getattr(result, "results", [result]))
    if low is None or high is None:
        return Outcome(None, bool(result.warnings), nan, cost)
    return Outcome(bool(low <= truth <= high), bool(result.warnings), (high - low) / 2, cost)


def run(experiment: Any, truth: float, name: str | None = None) -> Trial:
    """Return the trial of one estimate, which is by default the first target."""

    def trial(budget: int, seed: int) -> Outcome:
        result = distsim.run(experiment, seed=seed, workers=1, budget=budget)
        estimate = result[name] if name else result.estimate
        return judge(estimate.low, estimate.high, truth, result)

    return trial


def difference(budget: int, seed: int) -> Outcome:
    """Compare two scenarios, which get half of the calls each."""
    result = distsim.sweep(longest, {"rate": [1.0, 1.1]}, budget=budget // 2, seed=seed, workers=1)
    (row,) = result.differences().to_pylist()
    return judge(row["low"], row["high"], LONGEST * (1 / 1.1 - 1), result)


def select(model: Callable[..., float], means: Any, **options: float) -> Trial:
    """Return the trial of a selection, whose interval runs from 0 to the shortfall that it allows."""

    def trial(budget: int, seed: int) -> Outcome:
        grid = {"k": range(len(means))}
        result = distsim.select(model, grid, maximize="value", budget=budget, seed=seed, workers=1, **options)
        is_kept = f"k={np.argmax(means)}" in result.contenders
        is_near = max(means) - means[result.best["k"]] <= result.within
        return Outcome(bool(is_kept and is_near), bool(result.warnings), result.within, result.cost)

    return trial


def longest(rng, rate=1.0):
    """Return the longest of three exponential times."""
    return rng.exponential(1 / rate, 3).max()


def is_late(rng):
    return longest(rng) > 3


def autoregression(rng, x, n):
    """Continue a series with the mean 1 and the autocorrelation 0.5."""
    values = np.empty(n)
    for i, shock in enumerate(rng.standard_normal(n)):
        values[i] = x = 1 + 0.5 * (x - 1) + shock
    return values, x


def summed(rng, t, noise=1.0, **inputs):
    """Return a weighted sum of eight inputs, which is standard normal, plus the mean of t errors."""
    return WEIGHTS @ [inputs[name] for name in EIGHT] + noise * rng.standard_normal() / sqrt(t)


def started(rng, t, z, start=1.0):
    """Return z with a bias of start / t, plus the mean of t errors."""
    return z + start / t + rng.standard_normal() / sqrt(t)


def normal_scenario(rng, k):
    """Return an output of variance 1, of which the scenarios share half."""
    shared, *separate = rng.standard_normal(11)
    return STEPS[k] + (shared + separate[k]) / sqrt(2)


def slipped_scenario(rng, k):
    return SLIPPED[k] + rng.standard_normal(10)[k] * (2 if k == 3 else 1)


def exponential_scenario(rng, k):
    return (1 + STEPS[k]) * rng.exponential(size=10)[k]


def event_scenario(rng, k):
    return float(rng.random(10)[k] < CHANCES[k])


def lognormal_scenario(rng, k):
    return (1 + STEPS[k]) * rng.lognormal(-1.125, 1.5, 10)[k]


def jackpot_scenario(rng, k):
    """Return an output whose rare gain is greatest in the scenario that otherwise seems worst."""
    return -STEPS[k] + 0.3 * rng.standard_normal(10)[k] + 100 * STEPS[k] * (rng.random(10)[k] < 0.02)


LONGEST = 11 / 6
LONGEST_Q90 = -log(1 - 0.9 ** (1 / 3))
EIGHT = {f"x{i}": stats.norm() for i in range(8)}
WEIGHTS = np.arange(8, 0, -1) / sqrt(204)
SUM = Nested(summed, EIGHT)
UNBIASED = replace(SUM, bias_order=None)
STEPS = 0.1 * np.arange(10)
SLIPPED = 0.2 * (np.arange(10) == 3)
CHANCES = 0.2 + 0.03 * np.arange(10)
Q90, Q95 = stats.norm.ppf([0.9, 0.95])
ES90 = stats.norm.pdf(Q90) / 0.1
AT_90 = {"value": [0.9]}
CLAIMS = Nested(nested.claims, {"z": stats.lognorm(0.5)}, bias_order=None)
STARTED = Nested(started, nested.NORMAL)
QUEUE = Nested(nested.queue, nested.LOADS)

PROBLEMS: dict[str, Trial] = {
    "`Replications`, a mean": run(Replications(longest), LONGEST),
    "`Replications`, a probability of 0.14": run(Replications(is_late), 1 - (1 - exp(-3)) ** 3),
    "`Replications`, a 0.9 quantile": run(Replications(longest, quantiles=AT_90), LONGEST_Q90, "value_q0.9"),
    "`Replications`, the mean on Sobol points": run(Replications(longest, sampling="sobol"), LONGEST),
    "`Replications`, the mean on antithetic pairs": run(
        Replications(longest, sampling="antithetic"), LONGEST
    ),
    "`sweep`, a difference of means": difference,
    "`select`, 10 normal scenarios": select(normal_scenario, STEPS),
    "`select`, the same with `within=0.3`": select(normal_scenario, STEPS, within=0.3),
    "`select`, 10 exponential scenarios": select(exponential_scenario, 1 + STEPS),
    "`select`, 10 probabilities": select(event_scenario, CHANCES),
    "`Nested`, a mean": run(SUM, 0),
    "`Nested`, the same with `bias_order=None`": run(UNBIASED, 0),
    "`Nested`, a square": run(replace(SUM, transform="value**2"), 1),
    "`Nested`, a kink": run(replace(SUM, transform="max(value, 0)"), stats.norm.pdf(0)),
    "`Nested`, a probability of 0.16": run(replace(SUM, transform="value > 1"), stats.norm.sf(1)),
    "`Nested`, the same beside a median": run(
        replace(SUM, transform={"large": "value > 1"}, quantiles={"value": [0.5]}), stats.norm.sf(1)
    ),
    "`Nested`, a 0.9 quantile": run(replace(SUM, quantiles=AT_90), Q90),
    "`Nested`, a 0.9 shortfall": run(replace(SUM, shortfall=AT_90), ES90),
    "`SteadyState`": run(distsim.SteadyState(autoregression, 0.0), 1),
    "`Multilevel`": run(distsim.Multilevel(european.call), 10.450584),
    "`Limit`": run(distsim.Limit(recursive.term), 1),
    "`Derivative`": run(distsim.Derivative(recursions.lopsided, 2.0, common=False), e - 1),
    "`RobbinsMonro`": run(distsim.RobbinsMonro(recursive.gradient, 0.0), 1),
    "`KieferWolfowitz`": run(distsim.KieferWolfowitz(recursive.objective, 0.0), 1),
    "`Rotation`": run(distsim.Rotation(recursive.density), 1),
    # These vary the problem, and several are too hard for such budgets. They show whether a run then warns.
    "Varied `select`, the best of 10 is the noisiest": select(slipped_scenario, SLIPPED),
    "Varied `select`, 3 scenarios": select(normal_scenario, STEPS[:3]),
    "Varied `select`, lognormal with σ = 1.5": select(lognormal_scenario, 1 + STEPS),
    "Varied `select`, a gain in 1 of 50 calls decides": select(jackpot_scenario, STEPS),
    "Varied `Nested`, a mean, biased runs, 5 inputs": run(nested.FIVE, nested.FIVE_TRUTH),
    "Varied `Nested`, a mean, AR(1)": run(Nested(ar1.time_average, {"z": stats.uniform(0.1, 0.4)}), 0.3),
    "Varied `Nested`, a mean, skewed": run(CLAIMS, exp(0.125)),
    "Varied `Nested`, a mean, a slow queue": run(QUEUE, (log(7) - 0.96) / 0.6),
    "Varied `Nested`, a probability, noise 0.3": run(
        replace(UNBIASED, params={"noise": 0.3}, transform="value > 1.645"), 0.05
    ),
    "Varied `Nested`, a probability, noise 3": run(
        replace(SUM, params={"noise": 3}, transform="value > 0.5"), stats.norm.sf(0.5)
    ),
    "Varied `Nested`, a probability, skewed": run(
        replace(CLAIMS, transform="value > 1.5"), stats.norm.sf(log(1.5) / 0.5)
    ),
    "Varied `Nested`, a probability, biased runs": run(
        replace(STARTED, transform="value > 1"), stats.norm.sf(1)
    ),
    "Varied `Nested`, a probability, a put": run(nested.PUT_LOSS, 0.1),
    "Varied `Nested`, a probability, a slow queue": run(replace(QUEUE, transform="value > 3.2"), 1 / 6),
    "Varied `Nested`, a median": run(replace(UNBIASED, quantiles={"value": [0.5]}), 0),
    "Varied `Nested`, a 0.95 quantile": run(replace(UNBIASED, quantiles={"value": [0.95]}), Q95),
    "Varied `Nested`, a quantile, noise 0.3": run(replace(SUM, params={"noise": 0.3}, quantiles=AT_90), Q90),
    "Varied `Nested`, a quantile, noise 3": run(replace(SUM, params={"noise": 3}, quantiles=AT_90), Q90),
    "Varied `Nested`, a quantile, skewed": run(replace(CLAIMS, quantiles=AT_90), exp(Q90 / 2)),
    "Varied `Nested`, a quantile, biased runs": run(replace(STARTED, quantiles=AT_90), Q90),
    "Varied `Nested`, a quantile, a discrete input": run(
        Nested(nested.blurred, {"z": stats.poisson(3)}, params={"sd": 1.0}, quantiles=AT_90), 5
    ),
    "Varied `Nested`, a quantile, a put": run(
        Nested(put.loss, {"shock": stats.norm()}, quantiles=AT_90), 0.859387
    ),
    "Varied `Nested`, a quantile, a slow queue": run(replace(QUEUE, quantiles=AT_90), 0.84**2 / 0.16),
    "Varied `Nested`, a 0.95 shortfall, lognormal r": run(
        Nested(nested.blurred, {"z": stats.lognorm(1)}, params={"sd": 0.1}, shortfall={"value": [0.95]}),
        exp(0.5) * stats.norm.cdf(1 - Q95) / 0.05,
    ),
    "Varied `Nested`, a shortfall, noise 0.3": run(
        replace(SUM, params={"noise": 0.3}, shortfall=AT_90), ES90
    ),
    "Varied `Nested`, a shortfall, skewed": run(
        replace(CLAIMS, shortfall=AT_90), exp(0.125) * stats.norm.cdf(0.5 - Q90) / 0.1
    ),
}


def least_budget(trial: Trial, error: distsim.InputError) -> int | None:
    """Return the number in the error that is the least budget which runs, or None if none is."""

    def runs(budget: int) -> bool:
        try:
            trial(budget, 0)
        except distsim.InputError:
            return False
        return True

    numbers = [int(text.replace(",", "")) for text in re.findall(r"\d[\d,]*", str(error))]
    return next((number for number in numbers if runs(number) and not runs(number - 1)), None)


def cells(trial: Trial, budget: int, repeats: int) -> list[str]:
    """Return the coverage, the warnings, the silent misses and the half-width."""
    try:
        outcomes = [trial(budget, seed) for seed in range(repeats)]
    except distsim.InputError as error:
        least = least_budget(trial, error)
        return [f"needs {least:,}" if least else "refused", "", "", ""]
    assert all(outcome.cost <= budget for outcome in outcomes)
    with_interval = [outcome for outcome in outcomes if outcome.covers is not None]
    warned = f"{np.mean([outcome.warned for outcome in outcomes]):.0%}"
    silent = f"{np.mean([not (outcome.covers or outcome.warned) for outcome in outcomes]):.0%}"
    if not with_interval:
        return ["no interval", warned, silent, ""]
    coverage = f"{np.mean([outcome.covers for outcome in with_interval]):.0%}"
    if len(with_interval) < 0.99 * repeats:
        coverage += f" of {len(with_interval) / repeats:.0%}"
    return [coverage, warned, silent, f"{np.median([outcome.half_width for outcome in with_interval]):.2g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="a pattern in the problems' names")
    parser.add_argument("--calls", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--repeats", type=int, default=400)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header = (f"{calls:,}: covers | warns | silent | ±" for calls in options.calls)
    print(f"| Problem | {' | '.join(header)} |")
    for name, trial in PROBLEMS.items():
        if re.search(options.pattern, name):
            row = [cell for calls in options.calls for cell in cells(trial, calls, options.repeats)]
            print(f"| {name} | {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
