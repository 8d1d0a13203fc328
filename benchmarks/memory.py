"""Time and peak memory as the work grows tenfold, each in a fresh process; and the work wasted at a stop.

Usage: python -m benchmarks.memory
"""

import itertools
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace

import ar1
import numba
import numpy as np
from scipy import stats

import distsim
from benchmarks import light

CHEAP = distsim.Replications(numba.njit(light.trivial))
NESTED = distsim.Nested(ar1.time_average, {"z": stats.uniform(0.1, 0.4)})


def _kept(experiment, **limit):
    with tempfile.TemporaryDirectory() as out:
        distsim.run(experiment, seed=1, out=out, keep=True, **limit)


def _analysis(n):
    series = np.random.default_rng(1).standard_normal(int(n))
    for method in ("auto", "s4"):
        distsim.analyze(series, method=method)


JOBS = {
    "replications": (1e8, lambda n: distsim.run(CHEAP, n=n)),
    "replications, jackknife": (
        1e8,
        lambda n: distsim.run(replace(CHEAP, derived={"f": "value**2"}, jackknife=True), n=n),
    ),
    "replications, quantiles": (
        1e8,
        lambda n: distsim.run(replace(CHEAP, quantiles={"value": [0.5, 0.99]}), n=n),
    ),
    "replications, keep": (2e7, lambda n: _kept(CHEAP, n=n)),
    "nested": (1e9, lambda c: distsim.run(NESTED, budget=c)),
    "nested, keep": (1e9, lambda c: _kept(NESTED, budget=c)),
    "nested, t = 1": (1e8, lambda c: distsim.run(replace(NESTED, rule="iid", t=1), budget=c)),
    "steady state": (1e8, lambda n: distsim.run(distsim.SteadyState(ar1.series, 0.0), n=n)),
    "analyze (holds its input)": (1e6, _analysis),
}


def measure(name: str, size: float) -> None:
    JOBS[name][1](1e4)  # compiles
    began = time.perf_counter()
    JOBS[name][1](size)
    print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def waste(workers: int, seeds: int = 20) -> list[float]:
    """Calls made past the stopping point, as a share of those counted."""
    from distsim.engine.executors import choice, local

    def model(rng):
        next(calls)
        time.sleep(2e-4)
        return rng.exponential()

    shares, choose = [], choice.choose
    choice.choose = lambda *args: local.ThreadExecutor(
        workers
    )  # one process, so that the calls can be counted
    for seed in range(seeds):
        calls = itertools.count()
        counted = distsim.run(model, rtol=0.02, seed=seed).n
        shares.append(next(calls) / counted - 1)
    choice.choose = choose
    return shares


if __name__ == "__main__" and sys.argv[1:]:
    measure(sys.argv[1], float(sys.argv[2]))
elif __name__ == "__main__":
    for label, (first, _) in JOBS.items():
        words = [sys.executable, "-m", "benchmarks.memory", label]
        subprocess.check_output([*words, "1e4"])  # fills Numba's cache
        (t1, m1), (t2, m2) = (
            map(float, subprocess.check_output([*words, str(n)]).split()) for n in (first, 10 * first)
        )
        print(
            f"{label:28}{first:.0e} to {10 * first:.0e}: {t1:5.1f} to {t2:5.1f} s, {m1:4.0f} to {m2:4.0f} MB",
            flush=True,
        )
    for count in (2, 16):
        found = waste(count)
        print(f"Wasted past the stop, {count} workers: mean {np.mean(found):.1%}, most {max(found):.1%}")
