"""This module checks the parameters of a compiled model's draws, as NumPy does and with NumPy's messages.

Numba's own distributions check nothing, and would go on drawing with, say, a negative scale. With these
checks, a model fails in the same way whether or not it is compiled. A check's name ends with NumPy's name for
the parameter, which appears in the message.
"""

import math
from collections.abc import Callable

import numpy as np

from distsim.sampling.kernels.compiling import inline

_Check = Callable[[float], None]

# This is NumPy's limit: a Poisson draw ten standard deviations above its mean must fit in an int64.
_MAX_INT64 = float(np.iinfo(np.int64).max)
_MAX_POISSON_MEAN = _MAX_INT64 - 10 * math.sqrt(_MAX_INT64)


def _reject_if(is_bad: Callable[[float], bool], message: str, error: type[Exception] = ValueError) -> _Check:
    """Return a compiled check. Its message is a constant of the code, so it costs only the comparison."""
    test = inline(is_bad)

    def check(value: float) -> None:
        if test(value):
            raise error(message)

    return inline(check)


def _non_negative(name: str) -> _Check:
    """Return a check that tests the sign bit, as NumPy's does. It rejects -0.0, and lets NaN through."""
    return _reject_if(lambda x: x <= 0 and math.copysign(1.0, x) < 0, f"{name} < 0")


def _positive(name: str) -> _Check:
    """Return a check that rejects zero and negative values, and lets NaN through."""
    return _reject_if(lambda x: x <= 0, f"{name} <= 0")


check_non_negative_a = _non_negative("a")
check_non_negative_n = _non_negative("n")
check_nonc = _non_negative("nonc")
check_scale = _non_negative("scale")
check_shape = _non_negative("shape")
check_sigma = _non_negative("sigma")

check_positive_a = _positive("a")
check_positive_n = _positive("n")
check_positive_scale = _positive("scale")
check_b = _positive("b")
check_df = _positive("df")
check_dfden = _positive("dfden")
check_dfnum = _positive("dfnum")
check_mean = _positive("mean")

check_finite_range = _reject_if(
    lambda width: not math.isfinite(width), "high - low range exceeds valid bounds", OverflowError
)
check_range = _non_negative("high - low")
check_p = _reject_if(lambda p: not 0 <= p <= 1, "p < 0, p > 1 or p is NaN")
check_positive_p = _reject_if(lambda p: not 0 < p <= 1, "p <= 0, p > 1 or p contains NaNs")
check_zipf_a = _reject_if(lambda a: not a > 1, "a <= 1 or a is NaN")
check_non_negative_lam = _reject_if(lambda lam: not lam >= 0, "lam < 0 or lam is NaN")
check_bounded_lam = _reject_if(lambda lam: lam > _MAX_POISSON_MEAN, "lam value too large")
check_not_nan_n = _reject_if(lambda n: n != n, "n must not be NaN")
check_negative_binomial_lam = _reject_if(
    lambda lam: lam > _MAX_POISSON_MEAN, "n too large or p too small, see Generator.negative_binomial Notes"
)


@inline
def check_triangle(left: float, mode: float, right: float) -> None:
    """Check that the corners of a triangular distribution are in order, and not all equal."""
    if left > mode:
        raise ValueError("left > mode")
    if mode > right:
        raise ValueError("mode > right")
    if left == right:
        raise ValueError("left == right")
