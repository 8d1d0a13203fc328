"""What Sobol points and mirrored pairs gain and cost. docs/sampling.md has the figures.

Usage: python -m benchmarks.sampling [gains] [race] [overhead] [memory]. The race needs the `peers` extra.
"""

import sys
import time
import tracemalloc
import warnings
from functools import partial
from statistics import harmonic_mean

import asian
import numba
import numpy as np

import distsim
from benchmarks import peers, sampled
from benchmarks.speed import medians, show
from distsim import Replications

SEEDS, ATOL = range(10), 0.001
VECTORIZED = {"vectorized": True}


def gains() -> None:
    """The ratio of the mean variances over the seeds."""
    for name, model, options, counts in (
        ("Asian call, vectorized", asian.call, VECTORIZED, (2**14, 2**20)),
        ("Asian call, compiled", sampled.asian, {}, (2**14, 2**20)),
        ("64 dates", sampled.asian, {"params": {"dates": 64}}, (2**14, 2**20)),
        ("252 dates", sampled.asian, {"params": {"dates": 252}}, (2**14, 2**20)),
        ("Basket", sampled.basket, VECTORIZED, (2**14, 2**20)),
        ("Digital", sampled.digital, {}, (2**14, 2**20)),
        ("20 customers", sampled.mean_wait, {}, (2**14, 2**20)),
        ("100 customers", sampled.mean_wait, {"params": {"customers": 100}}, (2**14, 2**20)),
        ("5,000 customers", sampled.mean_wait, {"params": {"customers": 5000}}, (2**14,)),
        ("Claims", sampled.total_claims, {}, (2**14, 2**20)),
        ("SimPy clinic", sampled.clinic, {}, (2**14,)),
    ):
        cells = []
        for sampling, n in (("antithetic", counts[0]), *(("sobol", n) for n in counts)):
            experiment = Replications(model, sampling=sampling, **options)
            ratios = [distsim.run(experiment, n=n, seed=seed).details["variance_ratio"] for seed in SEEDS]
            cells.append(f"{harmonic_mean(ratios):.3g} (least {min(ratios):.3g})")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


@numba.njit(nogil=True)
def _asian_loop(rng, n):
    total = squares = 0.0
    for _ in range(n):
        x = sampled.asian(rng)
        total, squares = total + x, squares + x * x
    return n, total, squares


def _payoff(paths):
    drift = (sampled.RATE - sampled.VOLATILITY**2 / 2) * np.arange(1, 13) / 12
    average = sampled.SPOT * np.exp(drift + sampled.VOLATILITY * paths).mean(axis=-1)
    return sampled.DISCOUNT * np.maximum(average - sampled.STRIKE, 0.0)


def _qmcpy_set_ups():
    """Each has the principal components of the path, and the payoff written for it by hand."""
    import qmcpy

    def solve(criterion, points, seed):
        motion = qmcpy.BrownianMotion(points(12, seed=seed), decomp_type="PCA")
        return criterion(qmcpy.CustomFun(motion, _payoff), abs_tol=ATOL).integrate()

    student = partial(qmcpy.CubQMCRepStudentT, alpha=0.05, inflate=1)
    return {
        "QMCPy, a net with its error bound": partial(solve, qmcpy.CubQMCNetG, qmcpy.DigitalNetB2),
        "QMCPy, a lattice with its error bound": partial(solve, qmcpy.CubQMCLatticeG, qmcpy.Lattice),
        "QMCPy, 16 nets and Student's interval": partial(
            solve, student, partial(qmcpy.DigitalNetB2, replications=16)
        ),
    }


def _to_the_tolerance(experiment, seed):
    return distsim.run(experiment, atol=ATOL, seed=seed)


def race(loop_rows: int = 4_000_000) -> None:
    """In alternation, with the mean time over the seeds, since the count that each needs varies."""
    contenders = {
        "Sobol, compiled": partial(_to_the_tolerance, Replications(sampled.asian, sampling="sobol")),
        "Sobol, vectorized": partial(
            _to_the_tolerance, Replications(asian.call, sampling="sobol", **VECTORIZED)
        ),
        **_qmcpy_set_ups(),
        "loop": lambda seed: peers.on_threads(_asian_loop, loop_rows),
    }
    seconds = dict.fromkeys(contenders, 0.0)
    for seed in range(21):  # the first warms up
        for name, contender in contenders.items():
            began = time.perf_counter()
            contender(seed)
            seconds[name] += (time.perf_counter() - began) / 20 * (seed > 0)
    stderr = peers.on_threads(_asian_loop, loop_rows)[1]
    by_hand = seconds.pop("loop") * (1.96 * stderr / ATOL) ** 2
    show(f"A Numba loop on {peers.CORES} threads, extrapolated", f"{by_hand:.0f} s")
    for name, own in seconds.items():
        show(name, f"{own:.3f} s, {by_hand / own:.0f} times sooner")


def _noise(rng, draws):
    """No draw's effect survives."""
    total = 0.0
    for _ in range(draws):
        total += rng.normal()
    return 1000 * total % 1


def _noise_of_an_array(rng, draws):
    return 1000 * rng.normal(size=draws).sum() % 1


def _noise_in_blocks(rng, size, draws):
    return 1000 * rng.normal(size=(size, draws)).sum(axis=1) % 1


def overhead() -> None:
    """On models that do nothing but draw, which is the worst case."""
    for name, model, options, rows_of_one in (
        ("Python, single draws", _noise, {}, 400_000),
        ("Python, an array", _noise_of_an_array, {}, 1_000_000),
        ("Vectorized", _noise_in_blocks, VECTORIZED, 20_000_000),
        ("Compiled", numba.njit(_noise), {}, 40_000_000),
    ):
        for draws in (10, 100, 5000):
            n = max(rows_of_one // (draws + 10), 200)
            each = (
                Replications(model, params={"draws": draws}, sampling=s, **options)
                for s in ("independent", "antithetic", "sobol")
            )
            usual, *others = medians(
                *(partial(distsim.run, one, n=n, seed=1, workers=1) for one in each), rounds=3
            )
            show(
                f"{name}, {draws} draws: antithetic, Sobol / independent",
                "  ".join(f"{t / usual:.2f}" for t in others),
            )


def memory() -> None:
    experiment = Replications(sampled.asian, sampling="sobol", quantiles={"value": [0.9]})
    distsim.run(experiment, n=2000)
    for n in (2**21, 2**23, 2**25):
        tracemalloc.start()
        distsim.run(experiment, n=n, seed=1, workers=1)
        show(f"Peak of traced memory at n = {n:,}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()


PARTS = {part.__name__: part for part in (gains, race, overhead, memory)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
