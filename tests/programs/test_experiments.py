"""Each experiment gives a program the same results as the same model in Python, on the same seeds."""

import sys
from pathlib import Path

import pytest
from scipy.stats import uniform
from support import agrees, bits, write

import distsim
from distsim import Command, InputError
from distsim.sampling.streams import Streams

# Each of these is a seeded Python model, and is also served as a program.
MODELS = """
import random

def plain(seed, x=0.0, y=0.0):
    draw = random.Random(seed).gauss
    return {"a": x + 2 * y + draw(0, 0.1), "b": 1.4 + draw(0, 0.1)}

def inner(seed, t, x):
    return x + random.Random(seed).gauss(0, 1) / t**0.5

def term(seed, k):
    return 1 + 1 / k + random.Random(seed).gauss(0, 1)

def levels(seed, level):
    z = random.Random(seed).gauss(1, 1)
    return {"fine": z * (1 + 4.0**-level), "coarse": z * (1 + 4.0 ** (1 - level)) if level else None}

def bowl(seed, theta):
    return (theta - 1) ** 2 + random.Random(seed).gauss(0, 0.1)

def gradient(seed, theta):
    return [entry - 1 + random.Random(seed).gauss(0, 0.1) for entry in theta]

def series(seed, state, n):
    draw, values = random.Random(seed).gauss, []
    for _ in range(n):
        values.append(state := state / 2 + draw(0, 1))
    return {"x": values}, state
"""
SERVER = """
if __name__ == "__main__":
    import json, sys
    for line in sys.stdin:
        value = globals()[sys.argv[1]](**json.loads(line))
        print(json.dumps(value[0] | {"state": value[1]} if isinstance(value, tuple) else value), flush=True)
"""
INPUTS = {"x": uniform(), "y": uniform()}
RUNS = {
    "replications": (
        "plain",
        lambda m, **o: distsim.run(distsim.Replications(m, params={"x": 1}), rtol=0.01, **o),
    ),
    "sweep": ("plain", lambda m, **o: distsim.sweep(m, {"x": [1, 2]}, n=50, **o)),
    "select": ("plain", lambda m, **o: distsim.select(m, {"x": [1, 2, 3]}, maximize="a", within=0.1, **o)),
    "study": ("plain", lambda m, **o: distsim.study({"m": m}, budgets=[10], repeats=5, truth=0, **o)),
    "sensitivity": ("plain", lambda m, **o: distsim.run(distsim.Sensitivity(m, INPUTS), budget=400, **o)),
    "information": (
        "plain",
        lambda m, **o: distsim.run(distsim.ValueOfInformation(m, INPUTS), budget=600, **o),
    ),
    "nested": ("inner", lambda m, **o: distsim.run(distsim.Nested(m, {"x": uniform()}), budget=3000, **o)),
    "tails": (
        "inner",
        lambda m, **o: distsim.run(
            distsim.Nested(m, {"x": uniform()}, transform="value > 0.8"), budget=2e4, **o
        ),
    ),
    "limit": ("term", lambda m, **o: distsim.run(distsim.Limit(m), n=100, **o)),
    "derivative": ("bowl", lambda m, **o: distsim.run(distsim.Derivative(m, 2.0), budget=400, **o)),
    "minimum": ("bowl", lambda m, **o: distsim.run(distsim.KieferWolfowitz(m, 2.0), n=100, **o)),
    "root": ("gradient", lambda m, **o: distsim.run(distsim.RobbinsMonro(m, [0.0, 2.0]), n=100, **o)),
    "steady": ("series", lambda m, **o: distsim.run(distsim.SteadyState(m, 0.0), n=2000, **o)),
    "multilevel": ("levels", lambda m, **o: distsim.run(distsim.Multilevel(m), budget=1000, **o)),
}


def served(name):
    write(Path("models.py"), MODELS + SERVER)
    return Command([sys.executable, "-S", "models.py", name], persistent=True)


@pytest.mark.parametrize("kind", RUNS)
def test_a_program_gives_the_bits_of_the_same_python_model(kind, monkeypatch):
    name, perform = RUNS[kind]
    from_program = perform(served(name), seed=1, workers=1)
    functions = {"__name__": "models"}
    exec(MODELS, functions)
    monkeypatch.setattr(Streams, "integer_seeds", Streams.program_seeds)
    if kind == "multilevel":  # its levels lie half as far apart among a program's seeds
        monkeypatch.setattr("distsim.experiments.multilevel.sampler._SEEDS_AT_OTHER_LEVELS", 2**25)
    from_python = perform(functions[name], seed=1, workers=1)
    assert bits(from_program) == bits(from_python)
    assert [note.replace("models.py", name) for note in from_program.warnings] == list(from_python.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["select", "study", "nested", "root", "steady"])
def test_workers_give_the_same_bits(kind):
    name, perform = RUNS[kind]
    on_workers = perform(served(name), seed=1, workers=2, timeout=100, out="results")
    assert bits(on_workers) == bits(perform(served(name), seed=1, workers=1))


def awk(expression):
    return Command(["awk", f"BEGIN {{ srand({{seed}}); print {expression} }}"])


def test_what_an_experiment_supplies_has_a_placeholder():
    options = {"seed": 1, "workers": 1}
    slope = distsim.Derivative(awk("3 * {theta[0]} - {theta[1]} + rand()"), [1.0, 1.0], width=0.5)
    slopes = distsim.run(slope, budget=200, **options).estimates.values()
    assert [round(estimate.value, 3) for estimate in slopes] == [3, -1]
    pair = distsim.replay(distsim.Multilevel(awk('"fine=" 5 + {level}')), 1, 0, budget=1000)
    assert pair["fine"] == 5
    chain = Command("echo x=$(seq {n}) state={state} {seed}", parse=lambda _, text: ([1.0] * 64, 0))
    assert distsim.run(distsim.SteadyState(chain, 0, warmup=0), n=64, **options).estimate.value == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m: distsim.Replications(m, sampling="sobol"), "`rng`.*is a program"),
        (lambda m: distsim.Replications(m, sampling="antithetic"), "`rng`.*is a program"),
        (lambda m: distsim.Replications(m, vectorized=True), "`rng`"),
        (lambda m: distsim.Sensitivity(m, INPUTS, vectorized=True), "`rng`"),
        (lambda m: distsim.Rotation(m), "needs a Python function"),
        (lambda m: distsim.Sensitivity(m, INPUTS), "'x' is used nowhere"),
        (lambda m: distsim.Multilevel(m), r"Write \{level\}"),
        (lambda m: distsim.Derivative(m, 1.0), r"Write \{theta\}"),
    ],
)
def test_an_experiment_says_what_it_needs(make, message):
    with pytest.raises(InputError, match=message):
        distsim.run(make(Command("echo {seed}")), budget=1000)


def test_a_sweep_checks_every_scenario_first_and_passes_words_unchanged():
    command = Command("sh -c 'echo $(( ${#1} + $2 % 2 ))' sh {mode} {seed}")
    with pytest.raises(InputError, match=r"scenario b.*'other' is used nowhere"):
        distsim.sweep(command, scenarios={"a": {"mode": "x"}, "b": {"mode": "x", "other": 1}}, n=2)
    table = write(Path("s.csv"), "scenario,mode\na,no\nb,yes\n")
    result = distsim.sweep(command, scenarios=table, n=40, seed=1, workers=1)
    assert result["b"].estimate.value - result["a"].estimate.value == pytest.approx(1)
    assert not any("mode" in warning for warning in result.warnings)


def test_a_code_in_a_table_of_scenarios_keeps_its_zeros():
    table = write(Path("s.csv"), "scenario,region\na,007\nb,010\n")
    result = distsim.sweep(Command("echo x=1{region} s={seed}"), scenarios=table, n=2, workers=1)
    assert [scenario["x"].value for scenario in result.results] == [1007, 1010]


def test_a_program_of_fixed_length_needs_no_effort_under_nested():
    with pytest.raises(InputError, match="give t=1"):
        distsim.run(distsim.Nested(awk("{x} + rand()"), {"x": uniform()}), budget=100)
    result = distsim.run(distsim.Nested(awk("{x} + rand()"), {"x": uniform()}, t=1), budget=100, seed=1)
    assert agrees(result.estimate, 1.0)


def test_the_cost_of_a_call_is_its_time_by_the_clock():
    command = Command("sh -c 'sleep 0.02; echo $1' sh {seed}")
    assert 0.02 < distsim.run(distsim.Replications(command, cost="cpu"), n=3, workers=1)["cpu"].value < 1
