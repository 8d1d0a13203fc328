"""Steady-state runs, and series that were made elsewhere."""

from functools import partial
from math import exp
from pathlib import Path
from tempfile import TemporaryDirectory

import ar1
import mm1
import numba
import numpy as np
from scipy.signal import lfilter

import distsim
from benchmarks.honesty.trials import HARD, SOUND, Problem, judged, run
from distsim import SteadyState

LENGTH = 5000
TIME = np.arange(LENGTH)


@numba.njit(cache=True)
def _mixture(rng, state, n, decay, weights):
    if not len(state):
        state = rng.standard_normal(len(decay))
    values, kick = np.zeros(n), np.sqrt(1 - decay**2)
    for j in range(len(decay)):
        x = state[j]
        for i in range(n):
            x = decay[j] * x + kick[j] * rng.standard_normal()
            values[i] += weights[j] * x
        state[j] = x
    return values, state


def long_memory(hurst: float) -> distsim.SteadyState:
    """Autoregressions at every time scale, so that the variance of the mean falls like n**(2 hurst - 2)."""
    scales = 4.0 ** np.arange(16)
    weights = scales ** (hurst - 1)
    params = {"decay": np.exp(-1 / scales), "weights": weights / np.linalg.norm(weights)}
    return distsim.SteadyState(_mixture, np.zeros(0), params=params)


def autoregression(rng, phi, shape=(LENGTH,)):
    """Stationary, with mean 0 and variance 1."""
    noise = rng.normal(size=(*shape[:-1], shape[-1] + 500))
    return lfilter([(1 - phi**2) ** 0.5], [1, -phi], noise)[..., 500:]


def burst(rng, start, height):
    return autoregression(rng, 0.8) + height * ((start <= TIME) & (start + 7 > TIME))


def decay(rng, height, time, phi=0.5):
    return autoregression(rng, phi) + height * np.exp(-TIME / time)


def chains(rng, stuck=0.0, is_labelled=True):
    x = autoregression(rng, 0.9, (4, 2000))
    x[0] += stuck
    return {"x": x.ravel()} | ({"chain": np.repeat([1, 2, 3, 4], 2000)} if is_labelled else {})


def weak_ratio(rng):
    return {"a": 5 + autoregression(rng, 0.5), "b": 0.03 + autoregression(rng, 0.5)}


def analyzed(make, truth, name=None, **options):
    def trial(seed):
        result = distsim.analyze(make(np.random.default_rng(seed)), **options)
        return judged(vars(result[name] if name else result.estimate), truth, result)

    return trial


def with_totals(seed):
    x = (3 + autoregression(np.random.default_rng(seed), 0.5, (500,))).round(3)
    with TemporaryDirectory() as folder:
        (path := Path(folder) / "waits.csv").write_text("\n".join(["wait", *map(str, x), f"{x.sum():.3f}"]))
        return analyzed(lambda rng: path, 3)(seed)


def queue(load, start=0.0, **options):
    return SteadyState(mm1.waits, start, params={"rho": load}, **options)


_PROBLEMS = [
    ("M/M/1 at load 0.9, rtol = 0.075", SOUND, run(queue(0.9), 9, rtol=0.075)),
    (
        "AR(1), φ = 0.995, from 100 away, rtol = 0.01",
        SOUND,
        run(SteadyState(ar1.series, 0.0), 100, rtol=0.01),
    ),
    ("M/M/1 at load 0.9, from a wait of 113, rtol = 0.075", SOUND, run(queue(0.9, 113.0), 9, rtol=0.075)),
    ("A stationary AR(1), φ = 0.8", SOUND, analyzed(partial(autoregression, phi=0.8), 0)),
    ("M/M/1 at load 0.7, n = 50,000", SOUND, run(queue(0.7), 7 / 3, n=50_000)),
    ("A lognormal AR(1), φ = 0.5", SOUND, analyzed(lambda rng: np.exp(autoregression(rng, 0.5)), exp(0.5))),
    ("Four chains that agree, with chain given", SOUND, analyzed(chains, 0, chain="chain")),
    ("A burst just after the start", HARD, analyzed(partial(burst, start=3, height=100), 0)),
    ("A burst a little later", HARD, analyzed(partial(burst, start=40, height=-60), 0)),
    ("A slow decay hidden by noise", HARD, analyzed(partial(decay, height=1, time=500), 0)),
    ("Four chains, one stuck in another mode", HARD, analyzed(partial(chains, stuck=3), 0, columns="x")),
    ("A fainter, slower decay", HARD, analyzed(partial(decay, height=-0.4, time=800, phi=0.3), 0)),
    (
        "The stuck chain, with no column to tell",
        HARD,
        analyzed(partial(chains, stuck=3, is_labelled=False), 0),
    ),
    ("A file with a totals row", HARD, with_totals),
    ("A series of Pareto 1.4", HARD, analyzed(lambda rng: rng.pareto(1.4, LENGTH), 2.5)),
    ("M/M/1 at load 0.9, n = 10,000", HARD, run(queue(0.9), 9, n=10_000)),
    (
        "A ratio of series whose divisor is near 0",
        HARD,
        analyzed(weak_ratio, 5 / 0.03, derived={"ratio": "a / b"}),
    ),
    ("Long memory, H = 0.8, n = 20,000", HARD, run(long_memory(0.8), 0, n=20_000)),
]
PROBLEMS = [Problem(*one, repeats=500) for one in _PROBLEMS]
