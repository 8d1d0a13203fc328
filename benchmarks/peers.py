"""What an expert would write by hand. Each returns the mean and its standard error."""

from concurrent.futures import ThreadPoolExecutor

import joblib
import numba
import numpy as np
from ar1 import time_average
from mm1 import mean_wait

CORES = joblib.cpu_count()
STEPS = 1000


def _pooled(parts):
    n, total, squares = np.sum(parts, axis=0)
    return total / n, ((squares / n - (total / n) ** 2) / n) ** 0.5


def numba_loop(model, *args):
    """The arguments are constants of the loop, which so can fold them into the model."""

    @numba.njit(nogil=True)
    def loop(rng, n):
        total = squares = 0.0
        for _ in range(n):
            x = model(rng, *args)
            total, squares = total + x, squares + x * x
        return n, total, squares

    return loop


def numpy_loop(model, n, size=8192):
    """Blocks that fit the cache."""
    rng, total, squares = np.random.default_rng(1), 0.0, 0.0
    for _ in range(n // size):
        x = model(rng, size)
        total, squares = total + x.sum(), squares + x @ x
    return _pooled([(n, total, squares)])


def numpy_quantile(model, n, size=8192):
    rng, values = np.random.default_rng(1), np.empty((n // size, size))
    for block in values:
        block[:] = model(rng, size)
    return np.quantile(values, 0.99, overwrite_input=True)


def mm1_drjit(n, rho=0.9):
    """In float64, on one thread, as one symbolic loop."""
    import drjit as dr
    from drjit.llvm import PCG32, Float64, UInt32

    def step(i, rng, wait, total):
        service, gap = (-dr.log(1 - rng.next_float64()) for _ in range(2))
        return i + 1, rng, dr.maximum(wait + service - gap * (1 / rho), 0.0), total + wait

    dr.set_thread_count(1)
    start = UInt32(0), PCG32(n), dr.zeros(Float64, n), dr.zeros(Float64, n)
    *_, total = dr.while_loop(start, lambda i, *state: i < STEPS, step)
    return _pooled([_sums(total.numpy() / STEPS)])


@numba.njit(nogil=True)
def ar1_loop(rng, n):
    total = squares = 0.0
    for _ in range(n):
        x = time_average(rng, STEPS, 0.3, 1.0)
        total, squares = total + x, squares + x * x
    return n, total, squares


@numba.njit(nogil=True)
def mm1_loop(rng, n):
    total = squares = 0.0
    for _ in range(n):
        x = mean_wait(rng, 0.9, STEPS)
        total, squares = total + x, squares + x * x
    return n, total, squares


@numba.njit(nogil=True)
def nested_loop(rng, m, t):
    total = squares = 0.0
    for _ in range(m):
        x = time_average(rng, t, rng.uniform(0.1, 0.5), 1.0)
        total, squares = total + x, squares + x * x
    return m, total, squares


def on_threads(loop, n, *args):
    with ThreadPoolExecutor(CORES) as pool:
        return _pooled(
            list(pool.map(lambda rng: loop(rng, n // CORES, *args), np.random.default_rng(1).spawn(CORES)))
        )


def ar1_block(rng, size):
    x, total, noise = np.ones(size), np.zeros(size), np.empty(size)
    for _ in range(STEPS):
        total += x
        x *= 0.3
        x += rng.standard_normal(out=noise)
    return 0.3 + total / STEPS


def mm1_block(rng, size):
    wait, total, draw = np.zeros(size), np.zeros(size), np.empty(size)
    for _ in range(STEPS):
        total += wait
        wait += rng.standard_exponential(out=draw)
        wait -= np.multiply(rng.standard_exponential(out=draw), 1 / 0.9, out=draw)
        np.maximum(wait, 0.0, out=wait)
    return total / STEPS


def _sums(values):
    return len(values), values.sum(), (values * values).sum()


def _block(block, seed, size):
    return _sums(block(np.random.default_rng(seed), size))


def vectorized_joblib(block, n, size=5000):
    """Blocks that fit the cache."""
    seeds = np.random.SeedSequence(1).spawn(n // size)
    return _pooled(joblib.Parallel(CORES)(joblib.delayed(_block)(block, seed, size) for seed in seeds))


def batch(model, seed, size):
    return _sums(np.array([model(np.random.default_rng(child)) for child in seed.spawn(size)]))


def batched_joblib(model, n, batches=20 * CORES):
    seeds = np.random.SeedSequence(1).spawn(batches)
    return _pooled(joblib.Parallel(CORES)(joblib.delayed(batch)(model, seed, n // batches) for seed in seeds))


def batched_ray(task, model, n, batches=20 * CORES):
    """``task`` is ``ray.remote(batch)``."""
    import ray

    return _pooled(
        ray.get([task.remote(model, seed, n // batches) for seed in np.random.SeedSequence(1).spawn(batches)])
    )
