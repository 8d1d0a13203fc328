"""How often nominal 95% intervals cover, with the defaults, and what they cost.

Usage: python -m benchmarks.coverage [replications] [nested] [steady] [methods] [increments] [recursive]
"""

import sys
from dataclasses import replace
from math import e, exp, pi
from typing import Any, NamedTuple

import ar1
import mm1
import numpy as np
import put
import recursive
from scipy import stats

import distsim
from benchmarks import problems
from distsim import (
    Derivative,
    KieferWolfowitz,
    Limit,
    Nested,
    Replications,
    RobbinsMonro,
    Rotation,
    SteadyState,
)


class Case(NamedTuple):
    name: str
    experiment: Any
    truth: float
    options: dict[str, Any]
    oracle: float | None = None  # the count that would do if the variance were known


def relative(name: str, experiment: Any, truth: float, variance: float, rtol: float) -> Case:
    return Case(name, experiment, truth, {"rtol": rtol}, variance * (1.96 / (rtol * truth)) ** 2)


CYCLES = Replications(mm1.cycle, outputs=["total", "squares", "count"], derived={"wait": "total / count"})
AR1 = Nested(ar1.time_average, {"z": stats.uniform(0.1, 0.4)})
PUT = Nested(put.loss, {"shock": stats.norm()}, transform="value > 0.859387")
FIVE = Nested(problems.five, problems.FIVE_INPUTS)
STEADY = [
    relative("M/M/1 waits from 0", SteadyState(mm1.waits, 0.0), 9, 35_901, 0.075),
    relative("M/M/1 waits from 113", SteadyState(mm1.waits, 113.0), 9, 35_901, 0.075),
    relative("AR(1), phi 0.995, from 0", SteadyState(ar1.series, 0.0), 100, 40_000, 0.01),
]
METHODS = ("batch_means", "overlapping", "spectral", "autoregressive", "standardized")


def marked(rng, wait, n):
    values, wait = mm1.waits(rng, wait, n)
    return {"wait": values, "empty": values == 0}, wait


def _by(case: Case, method: str, **more: Any) -> Case:
    return case._replace(
        name=f"{method}: {case.name}", experiment=replace(case.experiment, method=method, **more)
    )


GROUPS = {
    "replications": [
        relative("Normal(1, 1)", problems.normal, 1, 1, 0.05),
        relative(
            "Normal(-10, 5)", Replications(problems.normal, params={"mean": -10.0, "sd": 5.0}), -10, 25, 0.02
        ),
        relative("Lognormal, sigma 1.5", problems.lognormal, exp(1.125), exp(4.5) - exp(2.25), 0.1),
        relative("Bernoulli(0.001)", problems.bernoulli, 0.001, 0.000999, 0.2),
        relative("M/M/1 cycles", CYCLES, 9, 3590.1, 0.1),
        relative("M/M/1 cycles, loose", CYCLES, 9, 3590.1, 0.2),
    ],
    "nested": [
        *(
            Case(f"AR(1), X0 = {x0:g}", replace(AR1, params={"x0": x0}), 0.3, {"budget": budget})
            for budget in (1e6, 1e7)
            for x0 in (0.1, 1.0, 10.0, 100.0)
        ),
        Case("AR(1), r squared", replace(AR1, transform="value**2"), 0.09 + 1 / 75, {"budget": 1e6}),
        Case("Put, loss probability", PUT, 0.1, {"budget": 1e7}),
        Case("Five inputs", FIVE, problems.FIVE_TRUTH, {"budget": 1e6}),
        Case("AR(1), X0 = 10", replace(AR1, params={"x0": 10.0}), 0.3, {"rtol": 0.01}),
        Case("Put, loss probability", PUT, 0.1, {"rtol": 0.1}),
        Case("Five inputs", FIVE, problems.FIVE_TRUTH, {"rtol": 0.01}),
    ],
    "steady": STEADY,
    "methods": [
        *(_by(case, method) for method in METHODS for case in STEADY),
        *(_by(case, "regenerative", process=marked, regenerations="empty") for case in STEADY[:2]),
    ],
    "increments": [_by(case, f"s{k}") for k in range(1, 6) for case in STEADY],
    "recursive": [
        Case("Robbins-Monro, linear", RobbinsMonro(recursive.gradient, 0.0), 1, {"atol": 0.02}),
        Case(
            "Robbins-Monro, curved", RobbinsMonro(problems.smooth_gradient, 0.0, gain=1.5), 1, {"atol": 0.02}
        ),
        Case(
            "Robbins-Monro, averaged",
            RobbinsMonro(problems.smooth_gradient, 0.0, average=True),
            1,
            {"atol": 0.02},
        ),
        Case("Kiefer-Wolfowitz, quadratic", KieferWolfowitz(recursive.objective, 0.0), 1, {"atol": 0.05}),
        Case("Kiefer-Wolfowitz, lopsided", KieferWolfowitz(problems.lopsided, 0.0), 1, {"atol": 0.05}),
        Case(
            "Derivative, forward",
            Derivative(problems.lopsided, 2.0, scheme="forward", common=False),
            e - 1,
            {"atol": 0.2},
        ),
        Case("Derivative, central", Derivative(problems.lopsided, 2.0, common=False), e - 1, {"atol": 0.05}),
        Case("Derivative of a step", Derivative(problems.exceeds, 1.0), 1 / e, {"atol": 0.02}),
        Case("Limit, noise leads", Limit(recursive.term), 1, {"atol": 0.05}),
        Case("Limit, bias leads", Limit(recursive.term, params={"eta": 0.3}), 1, {"atol": 0.1}),
        Case("Rotation", Rotation(recursive.density), 1, {"atol": 2e-4}),
    ],
}
REPEATS = {"replications": 2000, "nested": 500, "methods": 400, "increments": 10}


def measured(case: Case, repeats: int, **where: Any) -> dict[str, Any]:
    found = distsim.study(case.experiment, repeats=repeats, truth=case.truth, seed=1, **case.options, **where)
    return found.table().to_pylist()[0] | found.details["cells"][0]


def joint(repeats: int, atol: float = 0.05) -> tuple[float, float]:
    """The share of the ellipsoids that hold the true mean, and the count over the oracle's."""
    experiment = Replications(problems.vector, vectorized=True, outputs=list("abc"))
    volume = 4 / 3 * pi * stats.chi2.ppf(0.95, 3) ** 1.5 * abs(np.linalg.det(problems.MIXING))
    runs = [distsim.run(experiment, atol=atol, joint=True, seed=seed, workers=1) for seed in range(repeats)]
    regions = [run.details["region"] for run in runs]
    inside = [
        r["center"] @ np.linalg.solve(r["covariance"], r["center"]) <= r["radius_squared"] for r in regions
    ]
    return np.mean(inside), np.mean([run.n for run in runs]) / (volume ** (1 / 3) / 2 / atol) ** 2


def main(group: str) -> None:
    repeats = REPEATS.get(group, 1000)
    print(f"{group}, {repeats} repeats: coverage, and count / oracle or MSE / floor")
    for case in GROUPS[group]:
        found = measured(case, repeats)
        ratio = found["mean_n"] / case.oracle if case.oracle else None
        if "budget" in case.options and case.name.startswith("AR(1), X0"):
            ratio = found["risk"] * case.options["budget"] / 2.222
        print(
            f"{case.name:42}{case.options!s:24}{found['coverage']:7.1%}",
            f"{ratio:6.2f}" if ratio else "",
            flush=True,
        )
    if group == "replications":
        print("{:66}{:7.1%} {:6.2f}".format("Correlated 3-vector, joint", *joint(repeats)))


if __name__ == "__main__":
    for chosen in sys.argv[1:] or GROUPS:
        main(chosen)
