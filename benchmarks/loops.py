"""distsim beside a hand-written loop, on one core and in alternation: ratios of medians.

Usage: python -m benchmarks.loops [vectorized] [compiled] [drjit] [fixed]
"""

import sys
from functools import partial
from importlib.util import find_spec

import ar1
import mm1
import numpy as np
from scipy import stats

import distsim
from benchmarks import light, models, peers
from benchmarks.speed import medians, show

run = partial(distsim.run, seed=1, workers=1)

# Each with its arguments, and a count that takes the hand-written loop about half a second.
COMPILED = {
    "AR(1), 1,000 steps": (ar1.time_average, {"t": 1000, "z": 0.3}, 2**17),
    "M/M/1, 1,000 customers": (mm1.mean_wait, {"rho": 0.9, "customers": 1000}, 2**16),
    "Asian call, 64 dates": (models.asian, {}, 2**20),
    "Two uniforms and a comparison": (models.dart, {}, 2**27),
    "European call": (models.european, {}, 2**26),
}


def compiled() -> None:
    ratios = []
    for name, (model, params, n) in COMPILED.items():
        experiment, loop = (
            distsim.Replications(model, params=params),
            peers.numba_loop(model, *params.values()),
        )
        own, by_hand = medians(partial(run, experiment, n=n), partial(loop, np.random.default_rng(1), n))
        ratios.append(by_hand / own)
        path = run(experiment, n=n).details.get("path")
        show(name, f"{ratios[-1]:.2f}x  ({own / n * 1e9:,.1f} against {by_hand / n * 1e9:,.1f} ns; {path})")
    show("Geometric mean", f"{stats.gmean(ratios):.2f}x")


def drjit() -> None:
    """Dr.Jit needs a recent LLVM's library, such as 19's, which DRJIT_LIBLLVM_PATH may name."""
    if not find_spec("drjit"):
        print("Dr.Jit comes with the `peers` extra.")
        return
    model, params, n = COMPILED["M/M/1, 1,000 customers"]
    experiment = distsim.Replications(model, params=params)
    own, theirs = medians(partial(run, experiment, n=n), partial(peers.mm1_drjit, n))
    each = 1e9 / n / peers.STEPS
    show(
        "M/M/1 against Dr.Jit",
        f"{theirs / own:.2f}x  ({own * each:.2f} against {theirs * each:.2f} ns a step)",
    )


def vectorized(n: int = 2**25) -> None:
    """It comes first, since a compiled model's run leaves a faster reduction behind for every model."""
    for name, quantiles, peer in (
        ("Vectorized European call: time over a loop's", None, peers.numpy_loop),
        ("With a 0.99 quantile: time over np.quantile's", {"value": [0.99]}, peers.numpy_quantile),
    ):
        experiment = distsim.Replications(models.europeans, vectorized=True, quantiles=quantiles)
        own, by_hand = medians(partial(run, experiment, n=n), partial(peer, models.europeans, n))
        show(name, f"{own / by_hand:.2f}  ({own / n * 1e9:.1f} against {by_hand / n * 1e9:.1f} ns)")


def fixed() -> None:
    forms = {
        "compiled": distsim.Replications(models.european),
        "vectorized": distsim.Replications(models.europeans, vectorized=True),
        "Python": distsim.Replications(light.trivial),
    }
    for form, experiment in forms.items():
        alone, by_default = medians(
            partial(run, experiment, n=100), partial(distsim.run, experiment, n=100), rounds=201
        )
        show(
            f"A run of 100, {form}: workers=1, and by default",
            f"{alone * 1e3:.2f} ms  {by_default * 1e3:.2f} ms",
        )
    for form, experiment in forms.items():
        for count in (10**5, 10**6, 10**7)[: 2 if form == "Python" else 3]:
            atol = run(experiment, n=count).estimate.half_width
            n = run(experiment, atol=atol).n
            by_tolerance, by_count = medians(
                partial(run, experiment, atol=atol), partial(run, experiment, n=n), rounds=15
            )
            show(
                f"A tolerance met at {n:,}, {form}: time over the count's",
                f"{by_tolerance / by_count:.2f}  ({by_tolerance * 1e3:.1f} ms)",
            )


PARTS = {part.__name__: part for part in (vectorized, compiled, drjit, fixed)}

if __name__ == "__main__":
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
