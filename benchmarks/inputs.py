"""The accuracy of ``Sensitivity`` and ``ValueOfInformation``. docs/inputs.md has the figures.

Usage: python -m benchmarks.inputs [coverage] [salib] [many]. The second needs the `peers` extra.
"""

import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import distsim
from benchmarks import uncertain
from benchmarks.uncertain import Known

FIFTY = 0.8 ** np.arange(50)


def figures(known: Known, seed: int, **options: float) -> np.ndarray:
    """For each estimate: its error, whether it is covered, and the run's cost."""
    result = distsim.run(known.experiment, seed=seed, workers=1, **options)
    value, _, low, high, _ = np.array([list(vars(result[name]).values()) for name in known.truth], float).T
    truth = np.array(list(known.truth.values()))
    return np.column_stack(
        [value - truth, (low <= truth) & (truth <= high), np.full(len(truth), result.cost)]
    )


def _trial(make: Callable[[], Known], options: dict[str, float], seed: int) -> np.ndarray:
    return figures(make(), seed, **options)


def _repeated(trial: Callable[[int], np.ndarray], repeats: int) -> np.ndarray:
    with ProcessPoolExecutor() as pool:
        return np.array(list(pool.map(trial, range(repeats), chunksize=10)))


def coverage() -> None:
    for title, make, options, repeats in (
        ("Ishigami with shared noise", partial(uncertain.ishigami, 3), {"atol": 0.02}, 300),
        ("Ishigami with unshared noise", partial(uncertain.ishigami, 3, False), {"atol": 0.02}, 300),
        ("X + Y", partial(uncertain.linear, 1, 1), {"budget": 1e6}, 200),
        ("X + Y, and an idle input", partial(uncertain.linear, 1, 1, 0), {"rtol": 0.02}, 200),
        ("Brennan", uncertain.brennan, {"rtol": 0.02}, 200),
    ):
        errors, covered, costs = _repeated(partial(_trial, make, options), repeats).T
        print(f"{title}, {options}: {costs.mean():,.0f} calls, {repeats} repeats")
        for name, error, share in zip(make().truth, errors, covered.mean(axis=1), strict=True):
            print(f"  {name:16} covers {share:6.1%}, RMSE {np.sqrt((error**2).mean()):.2g}", flush=True)


def _by_salib(make: Callable[[], Known], rows: int, seed: int) -> np.ndarray:
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as design

    experiment, truth = make()
    inputs, count = experiment.inputs, len(experiment.inputs)
    problem = {"num_vars": count, "names": list(inputs), "bounds": [[0, 1]] * count}
    uniforms = design.sample(problem, rows, calc_second_order=False, seed=seed + 1)
    drawn = {name: one.ppf(column) for (name, one), column in zip(inputs.items(), uniforms.T, strict=True)}
    values = experiment.model(np.random.default_rng(seed), len(uniforms), **drawn, **experiment.params)
    found = analysis.analyze(problem, values, calc_second_order=False, num_resamples=2, seed=1)
    return np.concatenate([found["S1"], found["ST"]]) - list(truth.values())[:-1]


def salib() -> None:
    """Its RMSE over all the indices, and ours with a budget of its calls, which are at a power of two."""
    for title, make in (
        ("Ishigami", uncertain.ishigami),
        ("Sobol's g", uncertain.sobol_g),
        ("Lognormal", partial(uncertain.lognormal, 0.5, 0.3, 0.2, 0.1, 0.05)),
        ("A step", uncertain.step),
    ):
        for rows in (2**6, 2**7, 2**10, 2**14):
            calls = rows * (len(make().experiment.inputs) + 2)
            ours = _repeated(partial(_trial, make, {"budget": calls}), 40)[:, :-1, 0]
            theirs = _repeated(partial(_by_salib, make, rows), 40)
            own, peer = (np.sqrt(np.nanmean(errors**2)) for errors in (ours, theirs))
            print(
                f"{title}, {calls:,} calls: RMSE {own:.2g}, SALib {peer:.2g}, ratio {own / peer:.2g}; "
                f"{np.isnan(ours).any(axis=1).sum()} runs without a value",
                flush=True,
            )


def _alone(make: Callable[[], Known], budget: float) -> str:
    errors, covered, _ = figures(make(), 1, budget=budget).T
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return f"peak {peak:.0f} MB, largest error {np.abs(errors).max():.2g}, {covered.mean():.0%} covered"


def many() -> None:
    """Fifty inputs, each run in a process of its own."""
    for title, make in (
        ("Indices", partial(uncertain.sobol_g, 1 / FIFTY)),
        ("EVPPI", partial(uncertain.linear, *FIFTY, gap=0.5)),
    ):
        for budget in (1e5, 1e6, 1e7, 4e7):
            with ProcessPoolExecutor(1) as pool:
                print(f"{title}, budget {budget:g}: {pool.submit(_alone, make, budget).result()}", flush=True)


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ["coverage", "salib", "many"]:
        {"coverage": coverage, "salib": salib, "many": many}[chosen]()
