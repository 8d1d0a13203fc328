"""Models that break what the indices, the long series and the recursions assume, and sound look-alikes."""

from math import e, exp, pi

import numpy as np
from scipy import stats
from scipy.signal import lfilter

import distsim
from benchmarks.honesty.trials import HARD, SOUND, Problem, Trial, judged, or_refused, run
from distsim import (
    Derivative,
    KieferWolfowitz,
    RobbinsMonro,
    Rotation,
    Sensitivity,
    SteadyState,
    ValueOfInformation,
)

NORMAL = stats.norm()
XY = {"x": NORMAL, "y": NORMAL}
OUTAGE = {"x": stats.bernoulli(0.001), "y": NORMAL}
HALF_NORMAL_VARIANCE = 1 - 2 / pi


def indices(function, inputs=XY):
    return Sensitivity(lambda rng, size, x, y: function(rng, x, y), inputs, vectorized=True)


def decision(function, other=0.0, inputs=XY):
    def model(rng, size, x, y):
        return {"stay": np.full(size, other), "switch": function(rng, x, y)}

    return ValueOfInformation(model, inputs, vectorized=True)


def shares(rng, x, y, dtype=float):
    """Three market shares, added up."""
    weights = np.exp([x, y, 0 * x]).astype(dtype)
    return (weights / weights.sum(axis=0)).sum(axis=0)


def ledger(rng, x, y):
    """Income, less what is taxed, saved and spent."""
    income, tax, saving = 3e4 * np.exp(x / 2), stats.norm.cdf(y) / 2, 0.1
    return income - income * tax - income * (1 - tax) * saving - income * (1 - tax) * (1 - saving)


def tanks(rng, x, y):
    """The water in two tanks after 200 exchanges, in single precision."""
    rates = (0.05 * stats.norm.cdf([x, y])).astype(np.float32)
    upper, lower = np.full((2, len(x)), 35.0, np.float32)
    for _ in range(200):
        flow = rates[0] * upper - rates[1] * lower
        upper, lower = upper - flow, lower + flow
    return upper + lower


def failing(where):
    return lambda rng, x, y: np.where(where(rng, x, y), np.nan, x + y)


def skipping(experiment, truth, name, budget=5000):
    """Any run with failures warns, so only a warning that they depend on the inputs counts."""

    def trial(seed):
        result = distsim.run(experiment, budget=budget, seed=seed, workers=1, on_error="skip")
        warned = any("depend on the inputs" in warning for warning in result.warnings)
        return judged(vars(result[name]), truth, result)._replace(warned=warned)

    return trial


def no_answer(experiment, **options):
    """No interval can be right, so the run must warn or refuse."""

    def trial(seed):
        result = distsim.run(experiment, seed=seed, workers=1, **options)
        return Trial(covers=None, warned=bool(result.warnings), work=result.cost)

    return or_refused(trial)


def eight_inputs(rng, size, **inputs):
    return {"stay": np.zeros(size), "switch": np.where(rng.random(size) < 0.03, np.nan, sum(inputs.values()))}


def waits(rng, wait, n, load):
    """Lindley's recursion for M/M/1, whose mean wait is load**2 / (1 - load)."""
    walk = (rng.exponential(load, n) - rng.exponential(1.0, n)).cumsum()
    return walk - np.minimum(np.minimum.accumulate(walk), -wait)


def marked_queue(rng, wait, n, load, below):
    values = waits(rng, wait, n, load)
    return {"wait": values, "mark": values <= below}, values[-1]


def marked_autoregression(rng, last, n):
    values = lfilter([1], [1, -0.9], rng.normal(size=n), zi=[0.9 * last])[0]
    return {"level": values, "mark": values > 0}, values[-1]


def cycles(process, **params):
    return SteadyState(process, 0.0, params=params, method="regenerative", regenerations="mark")


def forgetful_queue(rng, wait, n):
    return waits(rng, wait, n, 0.9), wait


def cooling(rng, temperature, n):
    return lfilter([1], [1, -0.95], rng.normal(size=n), zi=[19.0])[0], temperature


def seeded_price(rng, theta):
    return np.random.default_rng(42).exponential(theta) ** 2


def staffing(rng, theta):
    return rng.exponential(10 / int(theta))


def call_option(rng, theta):
    return max(theta * exp(0.3 * rng.normal() - 0.045) - 1, 0.0)


def bowl(rng, theta, least):
    return 4 * (theta - least) ** 2 + 0.1 * rng.normal()


def bounded_bowl(least, width):
    return KieferWolfowitz(bowl, 0.5, params={"least": least}, gain=0.25, width=width, bounds=(0, 1))


_PROBLEMS = [
    ("Indices of shares that add up to 1", HARD, no_answer(indices(shares), budget=2000), 200),
    ("Indices of a ledger's balance", HARD, no_answer(indices(ledger), budget=2000), 200),
    ("Indices of conserved water, in single precision", HARD, no_answer(indices(tanks), budget=2000), 200),
    ("EVPI of a ledger's balance against 0", HARD, no_answer(decision(ledger), budget=2000), 200),
    (
        "Indices of a small effect on 10¹³",
        SOUND,
        run(indices(lambda rng, x, y: 1e13 + (x + 2 * y) / 10), 0.2, "first[x]", budget=2000),
        200,
    ),
    (
        "EVPI of shares against 1, in single precision",
        HARD,
        no_answer(decision(lambda rng, x, y: shares(rng, x, y, np.float32), 1.0), budget=2000),
        200,
    ),
    (
        "EVPI of a small gain on 10¹⁰",
        SOUND,
        run(decision(lambda rng, x, y: 1e10 + x + y, 1e10), pi**-0.5, "evpi", budget=2000),
        200,
    ),
    (
        "Indices of a model that fails below 0",
        HARD,
        skipping(indices(failing(lambda rng, x, y: x < 0)), 1 - 1 / (1 + HALF_NORMAL_VARIANCE), "first[x]"),
        100,
    ),
    (
        "Indices of a model that fails in 1% of a tail",
        HARD,
        skipping(indices(failing(lambda rng, x, y: y > 2.326)), 0.5165, "first[x]"),
        200,
    ),
    (
        "EVPPI of a model that fails where two signs differ",
        HARD,
        skipping(decision(failing(lambda rng, x, y: x * y < 0)), (2 / pi) ** 0.5, "evppi[x]"),
        100,
    ),
    (
        "Indices with 5% of the calls failing at random",
        SOUND,
        skipping(indices(failing(lambda rng, x, y: rng.random(len(x)) < 0.05)), 0.5, "first[x]"),
        300,
    ),
    (
        "EVPPI on shared calls, 3% failing at random",
        SOUND,
        skipping(
            ValueOfInformation(eight_inputs, {f"x{k}": NORMAL for k in range(8)}, vectorized=True),
            (2 * pi) ** -0.5,
            "evppi[x0]",
            budget=10_000,
        ),
        200,
    ),
    (
        "Cycles that start wherever an AR(1) is positive",
        HARD,
        run(cycles(marked_autoregression), 0, n=20_000),
        200,
    ),
    ("Cycles from an empty M/M/1", SOUND, run(cycles(marked_queue, load=0.6, below=0), 0.9, n=50_000), 300),
    (
        "Cycles from any wait under 10 in M/M/1",
        HARD,
        run(cycles(marked_queue, load=0.8, below=10), 3.2, n=50_000),
        200,
    ),
    ("A queue that returns its old state", HARD, run(SteadyState(forgetful_queue, 0.0), 8.1, n=5000), 20),
    ("A process that never reads its state", HARD, run(SteadyState(cooling, 20.0), 0, n=5000), 20),
    (
        "Independent values that need no state",
        SOUND,
        run(SteadyState(lambda rng, state, n: (rng.exponential(size=n), state), 0), 1, n=5000),
        200,
    ),
    ("Derivative of a model with its own seed", HARD, run(Derivative(seeded_price, 1.0), 4, n=200), 10),
    ("Derivative in a number of servers", HARD, no_answer(Derivative(staffing, 4.0), n=200), 10),
    (
        "Derivative beside a kink, with noise that cancels",
        HARD,
        run(Derivative(lambda rng, theta: max(theta, 3 * theta - 4) + rng.normal(), 2.004), 3, n=2000),
        10,
    ),
    (
        "Derivative of a call option",
        SOUND,
        run(Derivative(call_option, 1.0), stats.norm.cdf(0.15), n=1000),
        200,
    ),
    (
        "Derivative with a Pareto 1.3 factor",
        HARD,
        run(Derivative(lambda rng, theta: theta * rng.pareto(1.3), 1.0), 1 / 0.3, n=2000),
        300,
    ),
    (
        "Robbins-Monro with Pareto 1.3 noise",
        HARD,
        run(RobbinsMonro(lambda rng, theta: theta - rng.pareto(1.3), 1.0), 1 / 0.3, n=10_000),
        100,
    ),
    (
        "Robbins-Monro with lognormal noise",
        SOUND,
        run(RobbinsMonro(lambda rng, theta: theta - rng.lognormal(), 1.0), e**0.5, n=2000),
        300,
    ),
    ("Kiefer-Wolfowitz, wider than its bounds", HARD, run(bounded_bowl(0.25, 1.0), 0.25, n=1000), 100),
    ("Kiefer-Wolfowitz, well within its bounds", SOUND, run(bounded_bowl(0.4, 0.3), 0.4, n=1000), 200),
    (
        "Indices of an outage in 1 of 1,000 draws, atol = 0.2",
        HARD,
        run(indices(lambda rng, x, y: 30 * x + y, OUTAGE), 0.8991 / 1.8991, "first[x]", atol=0.2),
        100,
    ),
    (
        "EVPI of an outage in 1 of 1,000 draws, budget = 2,000",
        HARD,
        run(
            decision(lambda rng, x, y: y - 100 * x, inputs=OUTAGE),
            0.999 * (2 * pi) ** -0.5,
            "evpi",
            budget=2000,
        ),
        50,
    ),
    ("Rotation of x to the power -0.8", HARD, run(Rotation(lambda x: x**-0.8), 5, n=200), 200),
    ("Rotation of a logarithm", SOUND, run(Rotation(np.log), -1, n=200), 200),
    ("Rotation of a divergent integral", HARD, no_answer(Rotation(lambda x: 1 / (1 - x)), n=200), 200),
    (
        "Derivative just beside a kink, with noise that multiplies",
        HARD,
        run(Derivative(lambda rng, theta: rng.exponential() * abs(theta - 2), 2.005), 1, n=2000),
        100,
    ),
    (
        "Derivative just beside a V, with noise that cancels",
        HARD,
        run(Derivative(lambda rng, theta: abs(theta - 2) + rng.normal(), 2.002), 1, n=2000),
        10,
    ),
    (
        "Robbins-Monro with Pareto 1.3 noise, n = 2,000",
        HARD,
        run(RobbinsMonro(lambda rng, theta: theta - rng.pareto(1.3), 1.0), 1 / 0.3, n=2000),
        200,
    ),
]
PROBLEMS = [Problem(*problem) for problem in _PROBLEMS]
