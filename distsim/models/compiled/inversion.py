"""The normal and exponential quantile functions, in place, on whole arrays.

They have no branch and call no library, so that they run in vector registers, as fast as the ziggurat.
They take odd multiples of 2**-53 between 0 and 1, for which 1 - u is exact.
"""

from math import log, sqrt
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, register_jitable

from distsim.models.compiled.kernels import kernel
from distsim.stats import Array

_FRACTION_BITS = 52
_ROOT_HALF = np.float64(sqrt(0.5)).view(np.int64)
_LOG_2 = log(2.0)
_AT_ONCE = 1024  # values, which stay in the first cache


def _polynomial(*coefficients: float) -> Any:
    """Estrin's scheme, highest power first. Unlike Horner's, its steps need not wait for each other.

    Each is fused by name: a compiler left to fuse might round the vector and the scalar code apart.
    """

    def build(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        terms, x = [context.get_constant(types.float64, one) for one in reversed(coefficients)], args[0]
        while len(terms) > 1:
            pairs = [builder.fma(high, x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms, x = pairs + terms[2 * len(pairs) :], builder.fmul(x, x)
        return terms[0]

    return intrinsic(lambda typing, x: (types.float64(types.float64), build))


# In s ** 2, which is at most 0.03. The next term is below 1e-16.
_twice_atanh_over_s = _polynomial(*(2 / k for k in range(19, 0, -2)))

# With x = 2u - 1 and w = -log(1 - x ** 2), the normal quantile over x is smooth in w. This is Chebyshev's
# interpolant of it for w up to 36, in t = (2w - 18) / (w + 18), highest power first. It errs by under 1e-12.
_POLE = 18.0
_quantile_over_x = _polynomial(
    0.0004442352370025695, -0.00036476670496404903, -0.003336294545657863, 0.0033067112262786815,
    0.010563608627699098, -0.013294967343372592, -0.01658879210914129, 0.030047112437053044,
    0.007446599502370342, -0.03767832022838993, 0.018547013354552905, 0.014010829609877401,
    -0.029771634274829904, 0.030555194567816708, -0.009828251469700665, -0.03488965913422639,
    0.07099255873999533, -0.0429020060344013, -0.049567850940203974, 0.1289747040081763,
    -0.07991441964307051, -0.04001159512236326, 0.19048373724872733, -0.09992841793645589,
    0.18829796712302652, 0.39179122009110023, 0.46603870240642997, 3.1873112131546617,
    4.006434210649834,
)  # fmt: skip


@register_jitable(forceinline=True, error_model="numpy")
def _log(x: Any) -> Any:
    """x is m * 2 ** exponent with m near 1, and log m is 2 atanh((m - 1) / (m + 1))."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF) >> _FRACTION_BITS
    m = np.int64(bits - (exponent << _FRACTION_BITS)).view(np.float64)
    s = (m - 1.0) / (m + 1.0)
    return s * _twice_atanh_over_s(s * s) + np.int32(exponent) * _LOG_2


@kernel("void(float64[::1])")
def to_exponential(values: Array) -> None:
    for i in range(len(values)):
        values[i] = -_log(1.0 - values[i])


@kernel("void(float64[::1])")
def to_normal(values: Array) -> None:
    # In two loops, since the processor overlaps the turns of a short one.
    variable = np.empty(_AT_ONCE)
    for start in range(0, len(values), _AT_ONCE):
        some = values[start : start + _AT_ONCE]
        for i in range(len(some)):
            w = -_log(4.0 * some[i] * (1.0 - some[i]))
            variable[i] = (2.0 * w - _POLE) / (w + _POLE)
        for i in range(len(some)):
            some[i] = (2.0 * some[i] - 1.0) * _quantile_over_x(variable[i])
