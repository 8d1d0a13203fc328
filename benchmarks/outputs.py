"""How the time grows with the number of outputs, of a curve's points, and of scenarios.

Usage: python -m benchmarks.outputs
"""

import time
from collections.abc import Callable
from statistics import median

import distsim
from distsim import Replications


def named(rng, names):
    return dict(zip(names, rng.normal(1, 1, len(names)).tolist(), strict=True))


def curve(rng, points):
    return rng.normal(1, 1, points)


def shifted(rng, by=0):
    return by + rng.normal()


def timings() -> None:
    def outputs(count: int) -> Replications:
        return Replications(named, params={"names": tuple(f"x{j}" for j in range(count))})

    works = {
        "Named outputs, to rtol = 0.1": lambda k: distsim.run(outputs(k), rtol=0.1, seed=1),
        "Points of a curve, to rtol = 0.1": lambda k: distsim.run(
            Replications(curve, params={"points": k}), rtol=0.1, seed=1
        ),
        "Scenarios of 20 replications": lambda k: distsim.sweep(shifted, {"by": range(k)}, n=20, seed=1),
        "The same with workers=1": lambda k: distsim.sweep(
            shifted, {"by": range(k)}, n=20, seed=1, workers=1
        ),
    }
    print("Median seconds of 5, for 1,000 and for 10,000")
    for name, work in works.items():
        small, large = (median(_seconds(work, count) for _ in range(5)) for count in (1000, 10_000))
        print(f"{name:36}{small:7.2f}{large:7.2f}{large / small:6.1f} times", flush=True)


def _seconds(work: Callable[[int], object], count: int) -> float:
    began = time.perf_counter()
    repr(work(count))
    return time.perf_counter() - began


if __name__ == "__main__":
    timings()
