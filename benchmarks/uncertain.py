"""Models of uncertain inputs, whose indices or values of information are known. All are vectorized."""

from math import pi
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from distsim import Sensitivity, ValueOfInformation

NORMAL, UNIFORM = stats.norm(), stats.uniform()


class Known(NamedTuple):
    experiment: Any
    truth: dict[str, float]


def indices(model, inputs, first, total, variance, noise_variance=0.0, **params) -> Known:
    truth = {f"first[{x}]": part / variance for x, part in zip(inputs, first, strict=True)}
    truth |= {f"total[{x}]": part / variance for x, part in zip(inputs, total, strict=True)}
    truth["noise"] = noise_variance / (noise_variance + variance)
    return Known(Sensitivity(model, inputs, vectorized=True, params=params), truth)


def _ishigami(rng, size, x1, x2, x3, sd, is_shared):
    if not is_shared:  # as in a model whose draws fall out of step when an input changes
        rng = np.random.default_rng([rng.integers(2**62), int(1e6 * abs((x1 + 2 * x2 + 3 * x3).sum()))])
    return np.sin(x1) + 7 * np.sin(x2) ** 2 + 0.1 * x3**4 * np.sin(x1) + sd * rng.standard_normal(size)


def ishigami(sd: float = 0.0, is_shared: bool = True) -> Known:
    one, two, both = (1 + 0.1 * pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * pi**8 * (1 / 18 - 1 / 50)
    inputs = dict.fromkeys(("x1", "x2", "x3"), stats.uniform(-pi, 2 * pi))
    first, total = (one, two, 0), (one + both, two, both)
    return indices(_ishigami, inputs, first, total, one + two + both, sd**2, sd=sd, is_shared=is_shared)


def _of_product(model, distribution, variances, **params) -> Known:
    """Of independent factors with a mean of 1 and these variances, or in that proportion."""
    whole = np.prod(1 + variances)
    inputs = {f"x{k}": distribution for k in range(len(variances))}
    return indices(model, inputs, variances, variances * whole / (1 + variances), whole - 1, **params)


def _g(rng, size, a, **inputs):
    return np.prod([(abs(4 * x - 2) + k) / (1 + k) for x, k in zip(inputs.values(), a, strict=True)], axis=0)


def sobol_g(a=(0, 1, 4.5, 9, 99, 99, 99, 99)) -> Known:
    return _of_product(_g, UNIFORM, 1 / (3 * (1 + np.array(a)) ** 2), a=tuple(a))


def _growth(rng, size, sigmas, **inputs):
    return np.exp(sum(x * sigma for x, sigma in zip(inputs.values(), sigmas, strict=True)))


def lognormal(*sigmas: float) -> Known:
    return _of_product(_growth, NORMAL, np.expm1(np.square(sigmas)), sigmas=sigmas)


def step() -> Known:
    def model(rng, size, x, y, z):
        return (x + y > 1) + 0.3 * z

    inputs, of_z = dict.fromkeys("xyz", UNIFORM), 0.09 / 12
    return indices(model, inputs, (1 / 12, 1 / 12, of_z), (1 / 6, 1 / 6, of_z), 1 / 4 + of_z)


def coin() -> Known:
    """One patient's event, with a chance of p q."""

    def model(rng, size, p, q):
        return rng.random(size) < p * q

    variance = 1 / 9 - 1 / 16
    inputs, total = dict.fromkeys("pq", UNIFORM), [variance - 1 / 48] * 2
    return indices(model, inputs, [1 / 48] * 2, total, variance, 3 / 16 - variance)


def claims() -> Known:
    """A Poisson draw takes more of the stream at a higher rate."""

    def model(rng, size, rate, cost):
        return rng.poisson(rate) * cost

    inputs = {"rate": stats.uniform(2, 4), "cost": stats.uniform(1, 2)}
    return indices(model, inputs, [48 / 9] * 2, [52 / 9] * 2, 100 / 9, 52 / 3)


def masked() -> Known:
    """Only some calls draw, so the inputs decide which call gets which number."""

    def model(rng, size, a, b):
        value = a + b
        value[a > 0] += 6 * rng.normal(size=(a > 0).sum())
        return value

    return indices(model, dict.fromkeys("ab", NORMAL), (1, 1), (1, 1), 2, 18)


def student(df: float) -> Known:
    def model(rng, size, x, y):
        return x + y

    parts = (df / (df - 2), 1)
    return indices(model, {"x": stats.t(df), "y": NORMAL}, parts, parts, sum(parts))


def normal_loss(gap: float, sd: float) -> float:
    """The value of learning a normal difference between two options."""
    return float(sd * NORMAL.pdf(gap / sd) - abs(gap) * NORMAL.sf(abs(gap) / sd)) if sd else 0.0


def _linear(rng, size, gap, slopes, sd, **inputs):
    gain = gap + sum(x * slope for x, slope in zip(inputs.values(), slopes, strict=True))
    return {"stay": np.zeros(size), "switch": gain + sd * rng.standard_normal(size)}


def linear(*slopes: float, gap: float = 0.0, sd: float = 0.0) -> Known:
    inputs, params = {f"x{k}": NORMAL for k in range(len(slopes))}, {"gap": gap, "slopes": slopes, "sd": sd}
    truth = {"evpi": normal_loss(gap, np.linalg.norm(slopes))}
    truth |= {f"evppi[{x}]": normal_loss(gap, slope) for x, slope in zip(inputs, slopes, strict=True)}
    return Known(ValueOfInformation(_linear, inputs, vectorized=True, params=params), truth)


def rare_harm(chance: float) -> Known:
    """The second option gains 1.5 on average, but for a rare harm that costs it 1 on average."""

    def model(rng, size, gain, harm):
        return {"stay": np.zeros(size), "switch": 1 + gain - harm / chance}

    experiment = ValueOfInformation(
        model, {"gain": UNIFORM, "harm": stats.bernoulli(chance)}, vectorized=True
    )
    return Known(experiment, {"evpi": 1 - 1.5 * chance, "evppi[gain]": 0.0, "evppi[harm]": 1 - 1.5 * chance})


def tied(options: int) -> Known:
    """Each option's benefit is its own standard normal input."""

    def model(rng, size, **inputs):
        return inputs

    inputs = {f"x{k}": NORMAL for k in range(options)}
    most = NORMAL.expect(lambda x: options * x * NORMAL.cdf(x) ** (options - 1))
    experiment = ValueOfInformation(model, inputs, ["x0"], vectorized=True)
    return Known(experiment, {"evpi": most, "evppi[x0]": normal_loss(0, 1)})


def _brennan(rng, size, **inputs):
    x = {int(name[1:]): values for name, values in inputs.items()}
    return {
        "first": 1e4 * (x[5] * x[6] * x[7] + x[8] * x[9] * x[10]) - x[1] - x[2] * x[3] * x[4],
        "second": 1e4 * (x[14] * x[15] * x[16] + x[17] * x[18] * x[19]) - x[11] - x[12] * x[13] * x[4],
    }


def brennan() -> Known:
    """The two treatments of Brennan and others."""
    mean = [1000, 0.1, 5.2, 400, 0.7, 0.3, 3, 0.25, -0.1, 0.5, 1500, 0.08, 6.1, 0.8, 0.3, 3, 0.2, -0.1, 0.5]
    sd = [1, 0.02, 1, 200, 0.1, 0.1, 0.5, 0.1, 0.02, 0.2, 1, 0.02, 1, 0.1, 0.05, 1, 0.05, 0.02, 0.2]
    correlation, linked = np.zeros((19, 19)), [4, 6, 13, 15]
    correlation[np.ix_(linked, linked)] = 0.6
    np.fill_diagonal(correlation, 1)
    inputs = {
        tuple(f"x{k}" for k in range(1, 20)): stats.multivariate_normal(mean, correlation * np.outer(sd, sd))
    }
    learn = {"response": ["x5", "x14"], "utility": ["x5", "x6", "x14", "x15"], "duration": ["x7", "x16"]}
    truth = {"evpi": 1047.2, "evppi[response]": 247.91, "evppi[utility]": 841.24, "evppi[duration]": 536.52}
    return Known(ValueOfInformation(_brennan, inputs, learn, vectorized=True), truth)
