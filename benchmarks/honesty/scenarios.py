"""Cells that a model may misread, choices under a penalty, and differences of unseen events and of steps."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from scipy.stats import norm, poisson

import distsim
from benchmarks.honesty.sweeps import difference
from benchmarks.honesty.trials import HARD, SOUND, Problem, Trial, judged, or_refused

FARES = {"EU": 1.0, "NA": 3.0, "no": 2.0, "yes": 5.0}


@dataclass
class Depot:
    night_shift: bool = True
    vans: int = 2


def deliveries(rng, size, **fields):
    depot = Depot(**fields)
    return rng.normal(depot.vans * (3 if depot.night_shift else 2), 1, size)


def harvest(rng, size, irrigated: "bool | None" = None):
    return rng.normal(6 if irrigated else 4, 1, size)


def uptake(rng, size, **settings):
    return rng.normal(settings.get("budget", 1) + (2 if settings.get("reminder") else 0), 1, size)


def waiting(rng, size, rule="first come"):
    return rng.normal(4 if rule == "first come" else 7, 1, size)


def screening(rng, size, invited):
    return rng.normal(6 if invited == "yes" else 4, 1, size)


def fare(rng, size, zone="EU"):
    return rng.normal(FARES[zone], 1, size)


def first_row(model, table, truth):
    """Judge the scenario called a, in a file with this text or in a data frame."""

    def trial(seed):
        with tempfile.TemporaryDirectory() as folder:
            source = table
            if isinstance(table, str):
                (source := Path(folder, "scenarios.csv")).write_text(table)
            experiment = distsim.Replications(model, vectorized=True)
            result = distsim.sweep(experiment, scenarios=source, n=200, seed=seed, workers=1)
        return judged(vars(result["a"].estimate), truth, result)

    return or_refused(trial)


def stock(rng, size, units=0):
    return {"cost": units + rng.normal(size=size), "empty": rng.poisson(20, size) > units}


def staffing(rng, size, staff=1):
    return {"wages": rng.normal(10 * staff, staff / 10, size), "wait": rng.gamma(2, 20 / staff, size)}


def dyke(rng, size, height=0.0):
    return {"cost": rng.normal(height, 0.1, size), "holds": rng.normal(size=size) < height}


def choice(model, loss, grid, is_feasible, **options):
    """Count a choice as covering if it truly meets the limit."""
    experiment = distsim.Replications(model, vectorized=True, derived={"loss": loss})

    def trial(seed):
        result = distsim.select(experiment, grid, minimize="loss", seed=seed, workers=1, **options)
        return Trial(bool(is_feasible(**result.best)), bool(result.warnings), result.cost)

    return trial


def in_stock(loss, units, **options):
    return choice(stock, loss, {"units": units}, lambda units: poisson.sf(units, 20) <= 0.03, **options)


def staffed(loss, staff, **options):
    return choice(staffing, loss, {"staff": staff}, lambda staff: 40 / staff <= 3.9, **options)


def flooded(heights, **options):
    loss, grid = "cost + 100 * (holds < 0.999)", {"height": heights}
    return choice(dyke, loss, grid, lambda height: norm.cdf(height) >= 0.999, **options)


def between(model, grid, name, truth, loss=None, **options):
    """Judge the only difference of a sweep, in which ``loss`` is a derived value."""
    experiment = distsim.Replications(model, vectorized=True, derived=loss and {"loss": loss})
    return difference(experiment, grid, name, truth, **options)


UNSEEN_GAIN = norm.cdf(3.6) - norm.cdf(3.0)
NET_GAIN = {"gain": "wages + 300 * (wait > -1.7)"}
STEP, KINK = "cost + 500 * (empty > 0.03)", "wages + 1000 * max(wait - 3.9, 0)"
SWITCHES = pd.DataFrame({"scenario": ["a", "b"], "irrigated": ["N", "Y"]})

PROBLEMS = [
    Problem(name, kind, trial, 200 if name.startswith("Choosing") else 400)
    for name, kind, trial in [
        ("A cell of off, for a dataclass", HARD, first_row(deliveries, "scenario,night_shift\na,off\n", 4)),
        ("A frame's N, for an optional bool", HARD, first_row(harvest, SWITCHES, 4)),
        ("A cell of No, for any keyword", HARD, first_row(uptake, "scenario,reminder\na,No\n", 1)),
        ("A misspelt column, for any keyword", HARD, first_row(uptake, "scenario,budgte\na,3\n", 3)),
        (
            "R's NA in a column of text",
            HARD,
            first_row(waiting, '"scenario","rule"\n"a",NA\n"b","triage"\n', 4),
        ),
        (
            "A cell of no that is compared with yes",
            SOUND,
            first_row(screening, "scenario,invited\na,no\n", 4),
        ),
        ("A cell of no that is looked up", SOUND, first_row(fare, "scenario,zone\na,no\n", 2)),
        ("A zone called NA", SOUND, first_row(fare, "scenario,zone\na,NA\n", 3)),
        ("Choosing under a step in a chance", HARD, in_stock(STEP, range(24, 34), n=3000)),
        ("Choosing under a kink in a mean", HARD, staffed(KINK, range(8, 14), n=1500)),
        ("Choosing under a limit on an unseen event", HARD, flooded([2.0, 2.4, 2.8, 3.4], n=1500)),
        ("Choosing when no design meets the limit", HARD, in_stock(STEP, range(18, 24), n=2000)),
        ("Choosing well clear of a step", SOUND, in_stock(STEP, [20, 24, 33, 36], n=4000)),
        ("Choosing well clear of a kink", SOUND, staffed(KINK, [6, 8, 14, 16], within=1)),
        (
            "Choosing by a smooth ratio",
            SOUND,
            staffed("wages * wait ** 2 / (1 + wait)", [11, 14, 20], n=1500),
        ),
        (
            "A difference of seldom seen events",
            HARD,
            between(dyke, {"height": [3.0, 3.6]}, "holds", UNSEEN_GAIN, n=300),
        ),
        ("A difference across a step", HARD, between(stock, {"units": [33, 28]}, "loss", 495, STEP, n=500)),
        (
            "A step in a function of differences",
            HARD,
            between(staffing, {"staff": [8, 12]}, "gain", 340, of_differences=NET_GAIN, n=200),
        ),
        (
            "A difference well clear of a step",
            SOUND,
            between(staffing, {"staff": [14, 16]}, "loss", 20, KINK, n=500),
        ),
    ]
]
