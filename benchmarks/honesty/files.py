"""Tables of draws and saved series, as samplers and simulators write them, and forms of distributions.

A table is the distribution itself, so the truth is the mean over the rows that its writer meant as draws.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter

import distsim
from benchmarks.honesty.trials import HARD, SOUND, Problem, judged, or_refused, run
from distsim import Nested, ValueOfInformation

REPEATS = 200
DRAWS = 200
BUDGET = 2000


def chain(rng, length=DRAWS, correlation=0.5):
    """A stationary autoregression of standard normals."""
    noise = rng.normal(size=length)
    noise[1:] *= (1 - correlation**2) ** 0.5
    return lfilter([1], [1, -correlation], noise)


def approach(length, distance, rows):
    return distance * np.exp(-np.arange(length) / rows)


def text(columns, sep=",", **options):
    return pd.DataFrame(columns).to_csv(sep=sep, index=False, lineterminator="\n", **options)


def saved(folder, name, contents):
    path = Path(folder, name)
    path.write_text(contents)
    return path


def trial(make):
    """`make(rng, folder)` returns an experiment, or the arguments of `analyze`, and the truth."""

    def one_trial(seed):
        with tempfile.TemporaryDirectory() as folder:
            subject, truth = make(np.random.default_rng(seed), folder)
            if not isinstance(subject, dict):
                return run(subject, truth, budget=BUDGET)(seed)
            result = distsim.analyze(**subject)
            return judged(vars(result.estimate), truth, result)

    return one_trial


def nested(inner, outer):
    return Nested(inner, outer, bias_order=None, m=BUDGET // 10, t=10)


def noise(rng, t):
    return rng.normal() / t**0.5


def growth(rng, t, slope):
    return np.exp(slope / 4) + noise(rng, t)


def mean_growth(slopes):
    return np.exp(np.asarray(slopes) / 4).mean()


def launch(rng, size, slope):
    return {"wait": np.zeros(size), "launch": slope}


# Rows that are not draws


def stan_file(rng, folder, name, settings, warmup, marker):
    draws = chain(rng)
    early = chain(rng, warmup + 1)[:warmup] + approach(warmup, 9, 40)
    contents = settings + text({"lp__": -(early**2), "slope": early}) + marker
    return saved(folder, name, contents + text({"lp__": -(draws**2), "slope": draws}, header=False)), draws


def cmdstan_chains(rng, folder, warmup=100):
    settings = f"#     num_warmup = 100\n#     save_warmup = {'true' if warmup else 'false (Default)'}\n"
    files = [stan_file(rng, folder, f"{k}.csv", settings, warmup, "# Adaptation terminated\n") for k in "ab"]
    paths, draws = zip(*files, strict=True)
    return nested(growth, list(paths)), mean_growth(draws)


def rstan_thinned(rng, folder):
    path, draws = stan_file(rng, folder, "fit.csv", "# warmup=250\n# save_warmup=1\n# thin=3\n", 84, "")
    return ValueOfInformation(launch, path, {}, vectorized=True), draws.clip(0).mean() - max(draws.mean(), 0)


def stan_frame(rng, folder):
    draws = chain(rng)
    steps = np.append(rng.lognormal(size=100), np.full(DRAWS, 0.7))
    slopes = np.append(chain(rng, 100) + approach(100, 9, 40), draws)
    return nested(growth, pd.DataFrame({"lp__": 0.0, "stepsize__": steps, "slope": slopes})), mean_growth(
        draws
    )


def revbayes_log(rng, folder, distance=12, correlation=0.8):
    draws = chain(rng, 1000, correlation)
    slopes = draws + approach(1000, distance, 30)
    columns = {"Iteration": 10 * np.arange(1000), "Posterior": -(slopes**2) / 2, "slope": slopes}
    return nested(growth, saved(folder, "run.log", text(columns, "\t"))), mean_growth(draws)


def beast_log(rng, folder):
    draws = np.exp(0.3 * chain(rng, 500))
    columns = {"state": 1000 * np.arange(500), "clock.rate": draws * np.exp(approach(500, 3, 15))}
    path = saved(folder, "run.log", "# BEAST\n" + text(columns, "\t"))
    return nested(lambda rng, t, clock_rate: clock_rate + noise(rng, t), path), draws.mean()


def skewed_chains(rng, folder):
    columns = {f"scale[{j}]": np.exp(np.ravel([chain(rng, 250, 0.9) for _ in range(4)])) for j in range(1, 9)}
    table = pd.DataFrame({"chain": np.repeat(range(4), 250), **columns})
    truth = np.log(table["scale[8]"]).mean()
    return nested(lambda rng, t, scale: np.log(scale[7]) + noise(rng, t), table), truth


def mixture(rng, folder):
    slopes = np.append(rng.normal(4, 0.3, 60), rng.normal(0, 0.3, 340))
    return nested(growth, {"slope": slopes}), mean_growth(slopes)


# Columns


def contacts(spelling):
    def inner(rng, t, contact=np.ones((2, 3))):  # noqa: B008
        return contact[1, 0] - contact[0, 2] + noise(rng, t)

    def make(rng, folder):
        draws = rng.normal(np.arange(6).reshape(2, 3) ** 2, 1, (DRAWS, 2, 3))
        columns = {spelling(i, j): draws[:, i, j] for j in range(3) for i in range(2)}
        return nested(inner, columns), (draws[:, 1, 0] - draws[:, 0, 2]).mean()

    return make


def long_vector(rng, folder):
    draws = rng.normal(np.arange(12), 1, (DRAWS, 12))
    columns = dict(sorted((f"hazard[{j}]", draws[:, j]) for j in range(12)))
    return nested(lambda rng, t, hazard=(0,) * 12: hazard[2] + noise(rng, t), columns), draws[:, 2].mean()


def logistic(rng, t, slope, k=2.0, recovery_rate=0.0, cost_a=0.0):
    return k * slope + recovery_rate + cost_a + noise(rng, t)


def beside(name, adds=False):
    def make(rng, folder):
        slopes, other = rng.normal(1, 1, DRAWS), rng.gamma(9, size=DRAWS)
        return nested(logistic, {"slope": slopes, name: other}), 2 * slopes.mean() + adds * other.mean()

    return make


def importance_sample(name, scale):
    def make(rng, folder):
        slopes = rng.normal(0, 2, DRAWS)
        truth = np.average(np.exp(slopes / 4), weights=np.exp(slopes))
        return nested(growth, {"slope": slopes, name: scale(slopes)}), truth

    return make


def other_columns(rng, folder):
    names = ["slope", "cost_b", "slope_raw", "log_lik[1]", "log_lik[2]", "birth_weight", "recovery_time"]
    columns = {name: rng.gamma(9, size=DRAWS) for name in names} | {"weight": np.ones(DRAWS)}
    return nested(logistic, columns), 2 * columns["slope"].mean()


# Saved series


def behaviorspace(densities):
    def make(rng, folder):
        runs, steps = len(densities), 500
        columns = {
            "[run number]": np.tile(np.arange(runs) + 1, steps),
            "density": np.tile(densities, steps),
            "[step]": np.repeat(range(steps), runs),
            "count sheep": (np.transpose([chain(rng, steps, 0.7) for _ in densities]) + densities).ravel(),
        }
        head = '"BehaviorSpace results (NetLogo 6.2.0)"\n"a.nlogo"\n"min-pxcor","max-pxcor"\n"0","9"\n'
        return {"data": saved(folder, "table.csv", head + text(columns, quoting=1))}, densities[0]

    return make


def gromacs(rng, folder):
    head = '# gmx energy\n@    xaxis  label "Time (ps)"\n@TYPE xy\n@ s0 legend "Pressure"\n'
    rows = text({"time": np.arange(2000) / 5, "pressure": 1 + chain(rng, 2000)}, " ", header=False)
    return {"data": saved(folder, "energy.xvg", head + rows)}, 1


def r_table(rng, folder):
    rows = "".join(f'"{k + 1}" {count}\n' for k, count in enumerate(rng.poisson(300, 2000)))
    return {"data": saved(folder, "beds.txt", '"beds"\n' + rows)}, 300


def shifted(distribution):
    experiment = nested(lambda rng, t, dose: dose + noise(rng, t), {"dose": distribution})
    return run(experiment, distribution.mean(), budget=BUDGET)


TABLES = [
    ("CmdStan's warm-up, a file for each chain", HARD, cmdstan_chains),
    ("RStan's thinned warm-up, for EVPI", HARD, rstan_thinned),
    ("Stan's warm-up in a data frame", HARD, stan_frame),
    ("RevBayes log with its burn-in", HARD, revbayes_log),
    ("A matrix with JAGS's names", HARD, contacts(lambda i, j: f"contact[{i + 1},{j + 1}]")),
    ("BEAST log with its burn-in", HARD, beast_log),
    ("A matrix with R's mangled names", HARD, contacts(lambda i, j: f"contact.{i + 1}.{j + 1}.")),
    ("A column K beside the default k", HARD, beside("K")),
    ("ArviZ's vector of 12, sorted as text", HARD, long_vector),
    ("A misspelt column beside a default", HARD, beside("recovry_rate", adds=True)),
    ("An unused column of weights", HARD, importance_sample("weights", np.exp)),
    ("An unused column of log weights", HARD, importance_sample(".log_weight", np.asarray)),
    ("BehaviorSpace runs of two scenarios", HARD, behaviorspace([50, 50, 50.2, 50.2])),
    ("CmdStan's chains without warm-up", SOUND, lambda rng, folder: cmdstan_chains(rng, folder, warmup=0)),
    ("A settled log that mixes slowly", SOUND, lambda rng, folder: revbayes_log(rng, folder, 0, 0.97)),
    ("Four settled chains of eight skewed inputs", SOUND, skewed_chains),
    ("A table of one component after another", SOUND, mixture),
    ("Unused columns with related names", SOUND, other_columns),
    ("BehaviorSpace runs with mixed rows", SOUND, behaviorspace([50] * 4)),
    ("GROMACS energy file", SOUND, gromacs),
    ("R's write.table of one column", SOUND, r_table),
]
PROBLEMS = [
    *(
        Problem(name, kind, or_refused(trial(make)) if kind == HARD else trial(make), REPEATS)
        for name, kind, make in TABLES
    ),
    Problem("A binomial input shifted by position", HARD, shifted(stats.binom(6, 0.3, 0.75)), REPEATS),
    Problem("A geometric input shifted by position", HARD, shifted(stats.geom(0.5, -0.5)), REPEATS),
]
