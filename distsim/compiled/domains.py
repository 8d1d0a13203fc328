"""The parameters that NumPy's distributions refuse, with NumPy's words. Numba's own draw on regardless."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import register_jitable

Check = Callable[[Any], None]

_MOST_INT = float(np.iinfo(np.int64).max)
MOST_POISSON_MEAN = _MOST_INT - 10 * math.sqrt(_MOST_INT)


def refusing(is_bad: Callable[[Any], Any], message: str, error: type[Exception] = ValueError) -> Check:
    """The message is a constant of the compiled code, so that a check costs one comparison."""
    test = register_jitable(forceinline=True)(is_bad)

    def check(value: Any) -> None:
        if test(value):
            raise error(message)

    return register_jitable(forceinline=True)(check)  # type: ignore[no-any-return]


def not_negative(name: str) -> Check:
    """NumPy goes by the sign bit, so it refuses -0.0 too, and lets NaN through."""
    return refusing(lambda x: x <= 0 and math.copysign(1.0, x) < 0, f"{name} < 0")


def positive(name: str) -> Check:
    return refusing(lambda x: x <= 0, f"{name} <= 0")


scale, sigma, shape, nonc, n_trials, weibull_a = map(
    not_negative, ("scale", "sigma", "shape", "nonc", "n", "a")
)
a, b, df, dfnum, dfden, wald_mean, wald_scale = map(
    positive, ("a", "b", "df", "dfnum", "dfden", "mean", "scale")
)

finite_width = refusing(
    lambda x: not math.isfinite(x), "high - low range exceeds valid bounds", OverflowError
)
width = not_negative("high - low")
chance = refusing(lambda p: not 0 <= p <= 1, "p < 0, p > 1 or p is NaN")
positive_chance = refusing(lambda p: not 0 < p <= 1, "p <= 0, p > 1 or p contains NaNs")
zipf_a = refusing(lambda a: not a > 1, "a <= 1 or a is NaN")
lam = refusing(lambda lam: not lam >= 0, "lam < 0 or lam is NaN")
modest_lam = refusing(lambda lam: lam > MOST_POISSON_MEAN, "lam value too large")
n_number = refusing(lambda n: n != n, "n must not be NaN")
n_successes = positive("n")
modest_mixing = refusing(
    lambda lam: lam > MOST_POISSON_MEAN, "n too large or p too small, see Generator.negative_binomial Notes"
)


@register_jitable(forceinline=True)
def triangle(left: Any, mode: Any, right: Any) -> None:
    if left > mode:
        raise ValueError("left > mode")
    if mode > right:
        raise ValueError("mode > right")
    if left == right:
        raise ValueError("left == right")
