"""Print what ``Sensitivity`` and ``ValueOfInformation`` deliver from few calls, as in docs/inputs.md.

Usage: python -m benchmarks.small_budgets_inputs [PART OF A TITLE ...] [--budgets 100 1000] [--repeats 200]

Every problem has a known answer. A budget that is refused shows the least that the error names.
"""

import argparse
import re
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

import distsim
from benchmarks import uncertain
from benchmarks.uncertain import NORMAL, UNIFORM, Known, normal_loss

SLOPES = 0.7 ** np.arange(8)
CLEAR_GAP = 0.2  # of the variance or of EVPI; a useful answer ranks two inputs that differ by this much


def names(count: int) -> list[str]:
    return [f"x{k}" for k in range(count)]


def _unshared(rng, inputs):
    """Return a generator that depends on the inputs, as in a model whose draws fall out of step."""
    return np.random.default_rng(
        [rng.integers(2**62), *np.sum(list(inputs.values()), axis=0).view(np.uint64)]
    )


def noisy_sum(slopes, noise_share: float) -> Known:
    """A weighted sum, with noise that common random numbers do not cancel."""
    parts = np.square(slopes)
    noise_variance = parts.sum() * noise_share / (1 - noise_share)

    def model(rng, size, **inputs):
        noise = _unshared(rng, inputs).normal(0, noise_variance**0.5, size)
        return sum(x * slope for x, slope in zip(inputs.values(), slopes, strict=True)) + noise

    inputs = dict.fromkeys(names(len(slopes)), NORMAL)
    return uncertain.indices(model, inputs, parts, parts, parts.sum(), noise_variance)


def interactions() -> Known:
    """Two inputs act alone, two only as a pair, three only together, and one not at all."""

    def model(rng, size, x0, x1, x2, x3, x4, x5, x6, x7):
        return x0 + x1 / 2 + x2 * x3 + x4 * x5 * x6 / 2

    inputs = dict.fromkeys(names(8), stats.uniform(-(3**0.5), 12**0.5))
    first, total = [1, 1 / 4, 0, 0, 0, 0, 0, 0], [1, 1 / 4, 1, 1, 1 / 4, 1 / 4, 1 / 4, 0]
    return uncertain.indices(model, inputs, first, total, 2.5)


def discrete() -> Known:
    """A product of factors that each take a few values."""
    distributions = [stats.bernoulli(0.5), stats.bernoulli(0.1), stats.poisson(3), stats.randint(0, 4)] * 2
    scales = np.array([0.4, 0.3, 0.3, 0.2, 0.1, 0.1, 0.05, 0.05])

    def model(rng, size, moments, **inputs):
        scores = [(x - mean) / sd for x, (mean, sd) in zip(inputs.values(), moments, strict=True)]
        return np.prod(1 + scales[:, None] * scores, axis=0)

    inputs, parts = dict(zip(names(8), distributions, strict=True)), scales**2
    whole, moments = np.prod(1 + parts), [(each.mean(), each.std()) for each in distributions]
    return uncertain.indices(model, inputs, parts, parts * whole / (1 + parts), whole - 1, moments=moments)


def by_scipy(function, distributions) -> Known:
    """A function of an array of inputs, whose indices are taken from 2**16 rows of SciPy's estimator."""

    def model(rng, size, **inputs):
        return function(np.array(list(inputs.values())))

    truth = stats.sobol_indices(func=function, n=2**16, dists=distributions, rng=1)
    inputs = dict(zip(names(len(distributions)), distributions, strict=True))
    return uncertain.indices(model, inputs, truth.first_order, truth.total_order, 1.0)


def borehole() -> Known:
    """The flow of water through a borehole."""

    def flow(x):
        radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x
        log_ratio = np.log(reach / radius)
        resistance = 1 + 2 * length * upper / (log_ratio * radius**2 * conductivity) + upper / lower
        return 2 * np.pi * upper * (upper_head - lower_head) / (log_ratio * resistance)

    ranges = [(0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110)]
    ranges += [(63.1, 116), (700, 820), (1120, 1680), (9855, 12_045)]
    return by_scipy(flow, [stats.uniform(low, high - low) for low, high in ranges])


def longest_path() -> Known:
    """The duration of a project of eight tasks on three paths."""
    durations = [stats.gamma(shape, scale=scale) for shape, scale in [(2, 3), (9, 1), (4, 1), (3, 1)] * 2]
    return by_scipy(lambda x: np.max([x[0] + x[1], x[2] + x[3] + x[4] / 2, x[5] + x[6]], 0) + x[7], durations)


def exceedance() -> Known:
    """Whether a weighted sum exceeds a level, which it does in one draw of seven."""
    return by_scipy(lambda x: 1.0 * ((SLOPES[:, None] * x).sum(axis=0) > 1.5), [NORMAL] * 8)


def skewed_sum() -> Known:
    """A sum with a lognormal term, an exponential one, and a jump in one draw of 50."""
    distributions = [stats.lognorm(0.8), stats.expon(), stats.bernoulli(0.02), *[UNIFORM] * 5]
    weights = np.array([1, 0.7, 5, 2, 1, 0.5, 0.2, 0])

    def model(rng, size, **inputs):
        return sum(x * weight for x, weight in zip(inputs.values(), weights, strict=True))

    parts = weights**2 * [distribution.var() for distribution in distributions]
    inputs = dict(zip(names(8), distributions, strict=True))
    return uncertain.indices(model, inputs, parts, parts, parts.sum())


def _value_of_learning(means: np.ndarray) -> float:
    """Return E max - max E, from the options' conditional means at evenly spread points."""
    return float(means.max(axis=0).mean() - means.mean(axis=1).max())


def treatments(noise: float = 0.0) -> Known:
    """Four options, eight inputs and three studies.

    Each benefit is linear in each input, so a conditional mean is the benefit at the other inputs' means.
    The truths average those over 2**18 Sobol points.
    """
    inputs = {"risk": stats.beta(12, 88), "loss": stats.gamma(25, scale=0.1)}
    inputs |= {"cost": stats.gamma(16, scale=2000), "harm": stats.bernoulli(0.2)}
    inputs |= {"drug": stats.lognorm(0.15, scale=0.75), "surgery": stats.lognorm(0.3, scale=0.5)}
    inputs |= {"diet": stats.beta(45, 5), "price": stats.uniform(2000, 1000)}
    learn = {"trial": ["drug", "surgery"], "registry": ["risk", "cost", "loss"], "safety": ["harm"]}

    def benefits(risk, loss, cost, harm, drug, surgery, diet, price):
        burden = risk * (25_000 * loss + cost)
        gains = burden * (1 - drug) - price, burden * (1 - surgery) - 4700 - 3000 * harm
        return np.broadcast_arrays(0.0, *gains, burden * (1 - diet) - 1000)

    def model(rng, size, **drawn):
        values = benefits(**drawn) + noise * rng.standard_normal((4, size))
        return dict(zip(("nothing", "drug", "surgery", "diet"), values, strict=True))

    points = stats.qmc.Sobol(len(inputs), seed=1).random_base2(18).T
    draws = {name: inputs[name].ppf(column) for name, column in zip(inputs, points, strict=True)}
    means = {name: distribution.mean() for name, distribution in inputs.items()}
    subsets = {"evpi": list(inputs)} | {f"evppi[{study}]": members for study, members in learn.items()}
    truth = {
        name: _value_of_learning(np.array(benefits(**means | {x: draws[x] for x in members})))
        for name, members in subsets.items()
    }
    return Known(distsim.ValueOfInformation(model, inputs, learn, vectorized=True), truth)


def studies() -> Known:
    """A linear gain in eight inputs, with four studies of two inputs each."""
    experiment, truth = uncertain.linear(*SLOPES, gap=0.3)
    learn = {f"s{k}": [f"x{k}", f"x{k + 4}"] for k in range(4)}
    truth = {"evpi": truth["evpi"]}
    truth |= {f"evppi[s{k}]": normal_loss(0.3, np.hypot(*SLOPES[k::4])) for k in range(4)}
    options = {"vectorized": True, "params": experiment.params}
    return Known(distsim.ValueOfInformation(experiment.model, experiment.inputs, learn, **options), truth)


def thresholds() -> Known:
    """A gain with a step, a wave and an interaction, which no low polynomial fits."""

    def model(rng, size, x0, x1, x2, x3, x4):
        gain = 2.0 * (x0 > 0.7) - 0.6 + np.sin(4 * np.pi * x1) + 8 * (x2 - 0.5) * (x3 - 0.5)
        return {"stay": np.zeros(size), "switch": gain}

    inputs = dict.fromkeys(names(5), UNIFORM)
    points = stats.qmc.Sobol(5, seed=1).random_base2(18).T
    truth = {"evpi": _value_of_learning(np.array(list(model(None, 2**18, *points).values())))}
    truth |= {"evppi[x0]": 0.42, "evppi[x1]": 1 / np.pi, "evppi[x2]": 0.0, "evppi[x3]": 0.0, "evppi[x4]": 0.0}
    return Known(distsim.ValueOfInformation(model, inputs, vectorized=True), truth)


def skewed_gain(noise: float = 0.0) -> Known:
    """A gain with skewed terms, a kink and a harm in one draw of 50, and with exponential noise if any."""
    inputs = {"x0": stats.lognorm(0.8), "x1": stats.expon(), "x2": stats.bernoulli(0.02)}
    inputs |= dict.fromkeys(names(8)[3:], NORMAL)

    def terms(x0, x1, x2, x3, x4, x5, x6, x7):
        return np.array([x0, -x1, -10 * x2, -abs(x3), np.maximum(x4, 0), x5 / 3, x6 / 10, 0 * x7])

    def model(rng, size, **drawn):
        gain = terms(**drawn).sum(axis=0) + noise * (rng.exponential(size=size) - 1)
        return {"stay": np.zeros(size), "switch": gain}

    points = stats.qmc.Sobol(8, seed=1).random_base2(18).T
    parts = terms(*(each.ppf(column) for each, column in zip(inputs.values(), points, strict=True)))
    gain = parts.sum(axis=0)
    means = {"evpi": gain} | {
        f"evppi[{x}]": part - part.mean() + gain.mean() for x, part in zip(inputs, parts, strict=True)
    }
    truth = {name: _value_of_learning(np.array([0 * mean, mean])) for name, mean in means.items()}
    return Known(distsim.ValueOfInformation(model, inputs, vectorized=True), truth)


def patients() -> Known:
    """Two arms of 20 patients each, whose chances of a cure are uniform and independent."""

    def model(rng, size, p, q, unused):
        return {"first": rng.binomial(20, p) / 20, "second": rng.binomial(20, q) / 20}

    experiment = distsim.ValueOfInformation(
        model, dict.fromkeys(["p", "q", "unused"], UNIFORM), vectorized=True
    )
    return Known(experiment, {"evpi": 1 / 6, "evppi[p]": 1 / 8, "evppi[q]": 1 / 8, "evppi[unused]": 0.0})


PROBLEMS = {
    "Ishigami, 3 inputs": uncertain.ishigami,
    "Ishigami, with 39% noise": partial(uncertain.ishigami, 3, False),
    "Sobol's g, 8 inputs": uncertain.sobol_g,
    "Sum of 8": partial(noisy_sum, SLOPES, 0),
    "Sum of 8, with 20% noise": partial(noisy_sum, SLOPES, 0.2),
    "Sum of 8, with 50% noise": partial(noisy_sum, SLOPES, 0.5),
    "Sum of 8, with 80% noise": partial(noisy_sum, SLOPES, 0.8),
    "Interactions of 8": interactions,
    "Lognormal output, 8 inputs": partial(uncertain.lognormal, *SLOPES / 2),
    "Product of 8 discrete inputs": discrete,
    "Borehole, 8 inputs": borehole,
    "Longest path, 8 inputs": longest_path,
    "Exceedance, 8 inputs": exceedance,
    "Skewed sum of 8": skewed_sum,
    "A step, 3 inputs": uncertain.step,
    "A yes or no, 2 inputs": uncertain.coin,
    "Poisson claims, 2 inputs": uncertain.claims,
    "Decision: linear, 2 inputs": partial(uncertain.linear, 1, 1),
    "Decision: linear, 8 inputs": partial(uncertain.linear, *SLOPES, gap=0.3),
    "Decision: linear, 8 inputs, with 50% noise": partial(uncertain.linear, *SLOPES, gap=0.3, sd=1.4),
    "Decision: linear, 8 inputs, a clear favourite": partial(uncertain.linear, *SLOPES, gap=2),
    "Decision: linear, 4 studies": studies,
    "Decision: 8 tied options": partial(uncertain.tied, 8),
    "Decision: 4 treatments, 3 studies": treatments,
    "Decision: 4 treatments, with noise": partial(treatments, 1000),
    "Decision: a step and a wave, 5 inputs": thresholds,
    "Decision: skewed, 8 inputs": skewed_gain,
    "Decision: skewed, 8 inputs, with noise": partial(skewed_gain, 1),
    "Decision: a harm in 1 of 200, 2 inputs": partial(uncertain.rare_harm, 0.005),
    "Decision: 20 patients, 3 inputs": patients,
    "Decision: Brennan, 19 inputs, 3 studies": uncertain.brennan,
}


class Figures(NamedTuple):
    """What the runs of one problem delivered. Values of information are shares of the true EVPI."""

    coverage: float  # of all the intervals that were given
    least_coverage: float  # of any one estimate
    blank: float  # the share of the estimates that had no value
    warned: float  # the share of the runs
    half_width: float  # the median over the runs of their widest
    rmse: float
    ordered: float  # the share of the clearly different pairs of inputs whose estimates are in the true order
    separated: float  # the share of those pairs whose intervals are apart, in the true order


def measure(known: Known, budget: int, repeats: int) -> Figures:
    """Run the problem with so many seeds, and compare the results with the truth."""
    results = [distsim.run(known.experiment, budget=budget, seed=k, workers=1) for k in range(repeats)]
    assert max(run.cost for run in results) <= budget
    scale = known.truth.get("evpi", 1.0)
    truth = np.array(list(known.truth.values())) / scale
    figures = [[(run[name].value, run[name].low, run[name].high) for name in known.truth] for run in results]
    value, low, high = np.array(figures, float).transpose(2, 0, 1) / scale
    covers = np.ma.array((low <= truth + 1e-12) & (truth - 1e-12 <= high), mask=np.isnan(value))
    kinds = np.array([name.partition("[")[0] for name in known.truth])
    larger, smaller = np.nonzero((kinds[:, None] == kinds) & (truth[:, None] - truth >= CLEAR_GAP))
    return Figures(
        coverage=covers.mean(),
        least_coverage=covers.mean(axis=0).min(),
        blank=covers.mask.mean(),
        warned=np.mean([bool(run.warnings) for run in results]),
        half_width=np.median(np.nan_to_num((high - low) / 2, nan=np.inf)[:, kinds != "noise"].max(axis=1)),
        rmse=np.sqrt((np.ma.masked_invalid(value - truth) ** 2).mean()),
        ordered=np.mean(value[:, larger] > value[:, smaller]) if len(larger) else np.nan,
        separated=np.mean(low[:, larger] > high[:, smaller]) if len(larger) else np.nan,
    )


def cells(known: Known, budget: int, repeats: int) -> list[str]:
    """Return the cells of one row of the table."""
    try:
        figures = measure(known, budget, repeats)
    except distsim.InputError as error:
        if least := re.search(r"too small.* take ([\d,]+)", str(error)):
            return [f"needs {least[1]}", *[""] * 6]
        raise
    return [
        f"{figures.coverage:.1%} ({figures.least_coverage:.0%})",
        f"{figures.blank:.0%}",
        f"{figures.warned:.0%}",
        f"{figures.half_width:.2f}",
        f"{figures.rmse:.3f}",
        *("" if np.isnan(share) else f"{share:.0%}" for share in (figures.ordered, figures.separated)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("titles", nargs="*", default=[""])
    parser.add_argument("--budgets", nargs="+", type=int, default=[100, 1000])
    parser.add_argument("--repeats", type=int, default=200)
    options = parser.parse_args()
    print("| Problem | Budget | Coverage (least) | Blank | Warned | Widest | RMSE | Ordered | Separated |")
    print("|---" * 9 + "|")
    for title, make in PROBLEMS.items():
        if any(part in title for part in options.titles):
            known = make()
            for budget in options.budgets:
                row = [title, f"{budget:,}", *cells(known, budget, options.repeats)]
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
