"""Functions whose second argument is not an effort, or whose noise does not fall with it, and look-alikes."""

from math import exp, inf, log, sqrt

import numba
from scipy import stats

from benchmarks.honesty import levels, nested
from benchmarks.honesty.trials import HARD, SOUND, Problem, or_refused, run
from distsim import Limit, Multilevel, Nested


@numba.njit(cache=True)
def sales(rng, pallets=100, z=0.0):
    """Demand is nearly always above the default stock, so the mean is all but 100."""
    return min(pallets, rng.poisson(170 + 5 * z))


@numba.njit(cache=True)
def loads_per_truck(rng, trucks=40, z=0.0):
    return rng.poisson(30 + z) / trucks


@numba.njit(cache=True)
def overtime(rng, staff=8, z=0.0):
    """The hours of work beyond those of the staff. With the default there are always some."""
    return max(100 + 5 * z + 4 * rng.standard_normal() - 8 * staff, 0.0)


@numba.njit(cache=True)
def total_claims(rng, t, z):
    return rng.gamma(t, 2 + 0.1 * z)


@numba.njit(cache=True)
def fixed_cohort(rng, t, z):
    """The mean of 16 lives, whatever t is."""
    return z + 2 * rng.standard_normal(16).mean()


@numba.njit(cache=True)
def shared_weather(rng, t, z, weather=0.7):
    """The mean of t fields, which all have one year's weather."""
    return z + weather * rng.standard_normal() + rng.standard_normal() / sqrt(t)


@numba.njit(cache=True)
def long_memory(rng, t, z):
    """The mean of fractional noise with a Hurst exponent of 0.85."""
    return z + rng.standard_normal() * t**-0.15


@numba.njit(cache=True)
def mean_wait(rng, callers=1000, load=0.5):
    return nested.queue(rng, callers, load)


@numba.njit(cache=True)
def mean_claim(rng, policies=20, z=0.0):
    return rng.gamma(policies, (2 + 0.1 * z) / policies)


@numba.njit(cache=True)
def final_state(rng, n, z):
    """An autoregression after n steps from 0. Its mean settles at z, but its noise never falls."""
    return z * (1 - 0.8**n) + sqrt(1 - 0.64**n) * rng.standard_normal()


@numba.njit(cache=True)
def quick_state(rng, t, z):
    """A final state whose bias at t = 1 and 2 is just that of a 1 / t law."""
    return z * (1 - 0.5**t) + rng.normal()


@numba.njit(cache=True)
def stationary(rng, days=365, z=0.0):
    """The mean of an autoregression whose days have the correlation 0.6."""
    x, total = rng.standard_normal(), 0.0
    for _ in range(days):
        total, x = total + x, 0.6 * x + 0.8 * rng.standard_normal()
    return z + total / days


@numba.njit(cache=True)
def swapped_call(rng, level):
    fine, coarse = levels.euler(rng, level)
    if level == 0:
        return fine, fine
    return coarse, fine


@numba.njit(cache=True)
def copied_call(rng, level):
    fine, _ = levels.euler(rng, level)
    return fine, fine


@numba.njit(cache=True)
def fixed_level(rng, level):
    return levels.euler(rng, 1)


@numba.njit(cache=True)
def highest(rng, k):
    """The greatest of k exponential draws, which grows like log(k)."""
    return -log(1 - rng.random() ** (1 / k))


@numba.njit(cache=True)
def slow_term(rng, k):
    return 1 + 4 * k**-0.4 + rng.standard_normal()


def _tail(inner, **options):
    return Nested(inner, Z, quantiles={"value": [0.95]}, **options)


Z = nested.NORMAL
Q95, ABOVE_2 = stats.norm.ppf(0.95), stats.norm.sf(2)
CALL_AT_1 = stats.norm.pdf(1) - stats.norm.sf(1)
LOADS = {"load": stats.uniform(0.3, 0.3)}
MEAN_WAIT = (log(0.7 / 0.4) - 0.3 * 1.45) / 0.3  # the mean of load**2 / (1 - load)
_PROBLEMS = [
    ("A stock in the place of t", HARD, run(Nested(sales, Z), 100, budget=1e5)),
    ("A fleet in the place of t", HARD, run(Nested(loads_per_truck, Z), 0.75, budget=1e5)),
    ("Staff in the place of a fixed t", HARD, run(Nested(overtime, Z, t=50, m=200, bias_order=None), 36)),
    ("A total, declared unbiased", HARD, run(Nested(total_claims, Z, bias_order=None), 2, budget=1e5)),
    ("A quantile of a run that ignores t", HARD, run(_tail(fixed_cohort), Q95, budget=1e5)),
    (
        "A chance with a floor of noise",
        HARD,
        run(Nested(shared_weather, Z, transform="value > 2"), ABOVE_2, budget=1e5),
    ),
    (
        "A square with a floor of noise, rtol = 0.05",
        HARD,
        run(Nested(shared_weather, Z, transform="value**2"), 1, rtol=0.05, budget=3e5),
    ),
    (
        "A kink of a run that ignores a fixed t",
        HARD,
        run(Nested(fixed_cohort, Z, transform="max(value - 1, 0)", t=64, m=2000, debias=True), CALL_AT_1),
    ),
    ("A quantile with long memory", HARD, run(_tail(long_memory, bias_order=None), Q95, budget=1e5)),
    ("An effort named callers", SOUND, run(Nested(mean_wait, LOADS), MEAN_WAIT, budget=1e5)),
    (
        "An effort named policies, by default 20",
        SOUND,
        run(Nested(mean_claim, Z, bias_order=None), 2, budget=1e5),
    ),
    ("A quantile over correlated days", SOUND, run(_tail(stationary), Q95, budget=1e5)),
    ("The mean of a final state", SOUND, run(Nested(final_state, {"z": stats.norm(1)}), 1, budget=1e5)),
    (
        "A final state with a bias of 0.5^t",
        SOUND,
        run(Nested(quick_state, {"z": stats.norm(1)}), 1, budget=1e5),
    ),
    (
        "A linear transform with a floor of noise",
        SOUND,
        run(Nested(shared_weather, Z, transform="3 * value + 1"), 1, budget=1e5),
    ),
    (
        "An exponential over correlated days",
        SOUND,
        run(Nested(stationary, Z, transform="exp(value / 2)"), exp(1 / 8), budget=1e6),
    ),
    (
        "An exponential over correlated days, budget = 1e5",
        SOUND,
        run(Nested(stationary, Z, transform="exp(value / 2)"), exp(1 / 8), budget=1e5),
    ),
    ("Fine and coarse swapped", HARD, run(Multilevel(swapped_call), levels.PRICE, budget=3e4)),
    ("Coarse a copy of fine", HARD, run(Multilevel(copied_call), levels.PRICE, budget=3e4)),
    ("A level that is ignored", HARD, run(Multilevel(fixed_level), levels.PRICE, budget=3e4)),
    ("Terms that grow like log(k)", HARD, run(Limit(highest), inf, n=2e4)),
    ("Terms slower than their bias_order", HARD, run(Limit(slow_term, bias_order=1), 1, n=2e4)),
    ("Terms at their bias_order", SOUND, run(Limit(slow_term, bias_order=0.4), 1, n=2e4)),
]
PROBLEMS = [Problem(name, kind, or_refused(trial), repeats=200) for name, kind, trial in _PROBLEMS]
