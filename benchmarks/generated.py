"""Random compiled models, each made on lanes and on the scalar path, and compared bit for bit.

Usage: python -m benchmarks.generated [count] [first seed]
"""

import math
import sys
from collections import Counter
from contextlib import contextmanager
from random import Random
from unittest import mock

import numba
import numpy as np

from distsim.compiled.lanes import routing
from distsim.compiled.lanes.kernel import LaneKernel
from distsim.experiments.shared.binding import bind
from distsim.models.calls import Calls
from distsim.models.guard import Guard, thread_state
from distsim.sampling import schemes
from distsim.sampling.rng.points import SchemePoints
from distsim.sampling.streams import Streams

STANDARD_DRAWS = ["rng.random()", "rng.standard_normal()", "rng.exponential(p)", "rng.normal({}, 2.0)"]
STANDARD_DRAWS += ["rng.uniform(-1, 3)", "rng.lognormal(0.0, 0.5)"]
OTHER_DRAWS = ["rng.gamma(2.5)", "rng.poisson(3.0)", "rng.integers(0, 6)", "rng.binomial(5, 0.3)"]
OTHER_DRAWS += [
    "rng.weibull(1.5)",
    "rng.triangular(0.0, 1.0, 4.0)",
    "rng.beta(2.0, 0.7)",
    "rng.geometric(0.4)",
]
OPERATIONS = [
    *("({} + {})", "({} - {})", "({} * {})", "({} / (1.5 + abs({})))", "(-{})", "abs({})"),
    *(
        "min({}, {})",
        "max({}, {})",
        "max({}, 0.0)",
        "({} % 1.7)",
        "({} // 0.3)",
        "({} ** 2)",
        "(abs({}) ** p)",
    ),
    *("math.exp(min({}, 5.0))", "np.exp(-abs({}))", "math.log(abs({}) + 0.1)", "math.log1p(abs({}))"),
    *("math.sqrt(abs({}))", "math.sin({})", "math.cos({})", "(math.sin(a) * math.cos(a))", "math.tanh({})"),
    *("math.atan2({}, {})", "math.erf({})", "math.hypot({}, {})", "np.floor({})", "math.copysign({}, {})"),
    *(
        "table[place_of({})]",
        "float(np.float32({}) * np.float32(0.1))",
        "power({}, 2.0)",
        "(k // (place_of({}) + 1))",
    ),
]
HEAD = """
@numba.njit
def place_of(x):
    return int(abs(x)) % 4 if abs(x) < 1e9 else 0

@numba.njit
def power(x, y):
    return abs(x) ** y

@numba.njit
def helper(rng, x, p):
    if x > p:
        return x - rng.exponential(), 1
    return x * rng.random(), 2

@numba.njit
def model(rng, z, steps, p, table):
    a, b, c, k = z, rng.standard_normal(), 0.0, 0
"""
PARAMS = {"steps": 3, "p": 0.8, "table": np.array([0.5, -2.0, 3.25, 1e-3])}


class Author:
    def __init__(self, random: Random) -> None:
        self.random = random
        self.draws = STANDARD_DRAWS * 2 + random.sample(OTHER_DRAWS, random.choice([0, 0, 1, 2]))

    def number(self, depth: int = 2) -> str:
        random = self.random
        if not depth or random.random() < 0.15:
            return random.choice(
                ["a", "b", "c", "a", "b", "z", "p", "float(k)", f"({random.gauss(0, 2):.2f})"]
            )
        if random.random() < 0.1:
            return f"({self.number(depth - 1)} if {self.condition()} else {self.number(depth - 1)})"
        form = random.choice(self.draws if random.random() < 0.35 else OPERATIONS)
        return form.format(*(self.number(depth - 1) for _ in range(form.count("{}"))))

    def condition(self) -> str:
        random = self.random
        if random.random() < 0.2:
            return f"({self.condition()} {random.choice(['and', 'or', 'and not'])} {self.condition()})"
        if random.random() < 0.4:
            return random.choice(["p > 0.5", "p > 0.9", "k % 2 == 0", "k > 2", "rng.random() < 0.3"])
        return f"{self.number(1)} {random.choice(['<', '>', '<=', '>='])} {self.number(1)}"

    def statement(self, depth: int, in_loop: bool) -> list[str]:
        random = self.random
        kind = random.choice(
            ["set"] * 3 + ["count", "helper", "leave"] + ["if", "if", "for", "while"] * bool(depth)
        )
        if kind == "set":
            return [f"{random.choice('abc')} {random.choice(['=', '+='])} {self.number()}"]
        if kind == "count":
            return [random.choice(["k += 1", "k = (3 * k + 1) % 7", f"k += {self.condition()}"])]
        if kind == "helper":
            return [f"{random.choice('abc')}, k = helper(rng, {self.number(1)}, p)"]
        if kind == "leave":
            if random.random() < 0.15:
                return ["if rng.random() < 0.003:", "    raise ValueError('rare')"]
            way = random.choice(["return a, c, b, k", *["break", "continue"] * 2 * in_loop])
            return [f"if {self.condition()}:", f"    {way}"]
        if kind == "if":
            otherwise = ["else:", *self.block(depth - 1, in_loop)] * (random.random() < 0.5)
            return [f"if {self.condition()}:", *self.block(depth - 1, in_loop), *otherwise]
        if kind == "for":
            end = random.choice(["steps", "steps", "2", f"place_of({self.number(1)})"])
            return [f"for i{depth} in range({end}):", *self.block(depth - 1, True), f"    c += i{depth}"]
        return ["while rng.random() < 0.6:", *self.block(depth - 1, True)]

    def block(self, depth: int, in_loop: bool, most: int = 3) -> list[str]:
        statements = (self.statement(depth, in_loop) for _ in range(self.random.randint(most // 2, most)))
        return [f"    {line}" for statement in statements for line in statement]

    def source(self) -> str:
        return HEAD + "\n".join([*self.block(3, False, most=5), "    return a, b, c + rng.random(), k"])


@contextmanager
def lanes_forced():
    """Every whole group goes to lanes, with no trial. Yields a list that counts the calls that they made."""
    made, run = [], LaneKernel.run

    def counted(kernel, words, start, stop):
        end, why = run(kernel, words, start, stop)
        made.append(end - start)
        return end, why

    def no_trial(router, vectors, kernel, request, scalar, start, stop):
        vectors.gain = math.inf
        return start

    with (
        mock.patch.object(routing, "COMPILE_SECONDS", 0.0),
        mock.patch.object(routing.LaneRouter, "_trial", no_trial),
        mock.patch.object(LaneKernel, "run", counted),
    ):
        yield made


def both_ways(function, params, count=1000, sampling=None, outputs=None, **named):
    """The bits on the scalar path and on lanes, the share of the calls that lanes made, and the reason."""
    model, points = (
        bind(function, params, ("rng",), outputs),
        sampling and SchemePoints(schemes.by_name(sampling), Streams(2)),
    )
    indices = range(count) if sampling or count % 2 else np.arange(count)[::-1]
    calls = Calls(Streams(1), indices, named=named, points=points)
    with mock.patch.object(routing, "COMPILE_SECONDS", math.inf):
        scalar = model._call_batch(calls, Guard(skip=True))
    with lanes_forced() as made:
        thread_state.path = None
        lanes = model._call_batch(calls, Guard(skip=True))
    assert lanes.failures == scalar.failures
    bits = (np.where(np.isnan(rows.data), np.nan, rows.data).view(np.uint64) for rows in (scalar, lanes))
    return *bits, sum(made) / count, thread_state.path.reason


def check(random: Random, count: int = 1000) -> tuple[float, str]:
    source, names = Author(random).source(), {"numba": numba, "np": np, "math": math}
    exec(source, names)
    sampling, z = random.choice([None, None, "sobol", "antithetic"]), np.linspace(-2, 2, count)
    scalar, lanes, share, reason = both_ways(names["model"], PARAMS, count, sampling, list("abck"), z=z)
    assert np.array_equal(scalar, lanes), f"{(scalar != lanes).mean():.2%} differ, {sampling=}:\n{source}"
    return share, reason


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), *(200, 0)[len(sys.argv) - 1 :]]
    found = Counter()
    for seed in range(first, first + count):
        share, reason = check(Random(seed), 20_000)
        found[reason if share > 0.5 or not share else "mostly on the scalar path"] += 1
        print(f"{seed}: {share:.0%}, {reason}", flush=True)
    print(*(f"{times} with the same bits: {reason}" for reason, times in found.most_common()), sep="\n")
