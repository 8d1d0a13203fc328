"""distsim beside hand-written code, on the same work and cores, in alternation: ratios of medians.

Usage: python -m benchmarks.speed [compiled] [trivial] [nested] [start] [cold] [ray]
"""

import compileall
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from statistics import median

import ar1
import ar1_grid
import mm1
import numba
import numpy as np
from scipy import stats

import distsim
from benchmarks import light, peers
from distsim.engine.executors import connection
from distsim.engine.executors.embedded import EmbeddedRay


def medians(*contenders: Callable[[], object], rounds: int = 7, warm: bool = True) -> list[float]:
    times = []
    for _ in range(rounds + warm):
        for contender in contenders:
            began = time.perf_counter()
            contender()
            times.append(time.perf_counter() - began)
    return [median(times[k :: len(contenders)][warm:]) for k in range(len(contenders))]


def show(what: str, figure: str) -> None:
    print(f"{what:70}{figure}", flush=True)


def compiled(n: int = 200_000) -> None:
    ratios = []
    for name, model, params, loop, block in (
        (
            "AR(1)",
            numba.njit(lambda rng, t: ar1.time_average(rng, t, 0.3, 1.0)),
            {"t": peers.STEPS},
            peers.ar1_loop,
            peers.ar1_block,
        ),
        ("M/M/1", mm1.mean_wait, {"customers": peers.STEPS}, peers.mm1_loop, peers.mm1_block),
    ):
        experiment = distsim.Replications(model, params=params)
        own, by_hand, vectorized = medians(
            lambda experiment=experiment: distsim.run(experiment, n=n, seed=1),
            lambda loop=loop: peers.on_threads(loop, n),
            lambda block=block: peers.vectorized_joblib(block, n),
        )
        ratios.append((by_hand / own, vectorized / own))
        show(
            f"{name}: against Numba, and NumPy under joblib",
            f"{ratios[-1][0]:.2f}x  {ratios[-1][1]:.2f}x  ({own * peers.CORES / n / peers.STEPS * 1e9:.1f} "
            "ns a step)",
        )
    show("Geometric mean", "{:.2f}x  {:.2f}x".format(*stats.gmean(ratios)))


def trivial(n: int = 400_000) -> None:
    own, by_hand = medians(
        lambda: distsim.run(light.trivial, n=n, seed=1), lambda: peers.batched_joblib(light.trivial, n)
    )
    show(
        "Trivial Python model: against batched joblib",
        f"{by_hand / own:.2f}x  ({own / n * 1e6:.2f} µs a replication)",
    )
    model = numba.njit(light.trivial)
    few, many = medians(
        *(lambda k=k: distsim.study(model, budgets=[20], repeats=k, truth=0.5, workers=1) for k in (10, 2010))
    )
    show("A run of 20 replications inside a study", f"{(many - few) / 2:.2f} ms")


def nested() -> None:
    experiment = distsim.Nested(ar1.time_average, {"z": stats.uniform(0.1, 0.4)})
    for c in (1e8, 1e9):
        m = int(0.1456 * c ** (2 / 3))
        goal = ar1_grid.exact_mse(m, t := int(c // m), 1.0)
        guess = 1.25 * 2.222 / goal
        found = distsim.study(experiment, budgets=[guess], repeats=1000, truth=0.3, seed=1)
        budget = guess * found.table()["risk"][0].as_py() / goal  # the MSE falls like 1 / budget
        own, by_hand, alone, by_hand_alone = medians(
            partial(distsim.run, experiment, budget=budget),
            partial(peers.on_threads, peers.nested_loop, m, t),
            partial(distsim.run, experiment, budget=budget, workers=1),
            partial(peers.nested_loop, np.random.default_rng(1), m, t),
            rounds=11,
        )
        show(
            f"Nested AR(1), time to Numba's error at c = {c:.0e}: all cores, one core",
            f"{by_hand / own:.0f}x  {by_hand_alone / alone:.0f}x  ({own * 1e3:.0f} ms, budget {budget:.2g})",
        )


def _process(*words: str, cwd: str | None = None) -> Callable[[], object]:
    return lambda: subprocess.run([sys.executable, *words], cwd=cwd, check=True, capture_output=True)


def start() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _process("-m", "distsim", "init", cwd=folder)()
        helped, ran = medians(
            _process("-m", "distsim", "--help"),
            _process("-m", "distsim", "run", "job.toml", "--rtol", "0.1", cwd=folder),
        )
    show("distsim --help", f"{helped:.2f} s")
    show("A small plain job, stored", f"{ran:.2f} s")


BATCHES = 20 * peers.CORES
OWN_SCRIPT = """
import distsim
from benchmarks.light import clinic_day

print(distsim.run(clinic_day, n={n}))
"""
JOBLIB_SCRIPT = """
import joblib, numpy as np
from benchmarks.light import clinic_day

def batch(seed):
    return [clinic_day(np.random.default_rng(child)) for child in seed.spawn({n} // {batches})]

seeds = np.random.SeedSequence(1).spawn({batches})
values = np.concatenate(joblib.Parallel(-1)(map(joblib.delayed(batch), seeds)))
print(values.mean(), 1.96 * values.std(ddof=1) / len(values) ** 0.5)
"""
NO_PROCESS = "import subprocess; subprocess.Popen = None"


def _clinic_days(seconds: float) -> int:
    """How many take one core this long."""
    (fifty,) = medians(lambda: peers.batch(light.clinic_day, np.random.SeedSequence(1), 50), rounds=15)
    return BATCHES * max(round(seconds / (fifty / 50) / BATCHES), 1)


def cold() -> None:
    compileall.compile_dir(distsim.__path__[0], quiet=1)  # as pip has done for joblib, and does for users
    for seconds, rounds in ((3, 41), (10, 11), (60, 3)):
        n = _clinic_days(seconds)
        ours, theirs = medians(
            _process("-c", OWN_SCRIPT.format(n=n)),
            _process("-c", JOBLIB_SCRIPT.format(n=n, batches=BATCHES)),
            rounds=rounds,
            warm=False,
        )
        show(
            f"{seconds} s of SimPy work, as a whole script: time over joblib's",
            f"{ours / theirs:.3f}  ({ours:.2f} s, n = {n})",
        )
    _process("-c", NO_PROCESS + OWN_SCRIPT.format(n=_clinic_days(0.5)))()
    show("Half a second of it", "started no process")


def ray() -> None:
    head, n = EmbeddedRay(peers.CORES), _clinic_days(6 * peers.CORES)
    try:
        while (address := head.address()) is None:
            time.sleep(0.1)
        with connection.joined(address, is_embedded=True):
            task = connection.load_ray().remote(peers.batch)
            ours, theirs, ideal = medians(
                lambda: distsim.run(light.clinic_day, n=n),
                lambda: peers.batched_ray(task, light.clinic_day, n),
                lambda: peers.batched_joblib(light.clinic_day, n, peers.CORES),  # one warm process a core
            )
    finally:
        head.close()
    show(
        "On a running Ray: share of ideal, and against batched Ray tasks",
        f"{ideal / ours:.1%}  {theirs / ours:.2f}x",
    )


PARTS = {part.__name__: part for part in (compiled, trivial, nested, start, cold, ray)}

if __name__ == "__main__":
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
