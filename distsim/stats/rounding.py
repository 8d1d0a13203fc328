"""Tell whether the differences among some computed values are no more than floating-point rounding error.

Rounding leaves an error of a few units in the last place (ulps) of the numbers that were added. The values'
type and the size of those numbers are unknown here, but they leave a trace: such an error is a small whole
multiple of a power of two, so it has few significant bits, where a continuous quantity has 24 or 53. These
cases are recognised:

1. The differences are within some ulps of the values, in double precision.
2. They have few bits, and are within some ulps of the values in single precision.
3. They have few bits, and the values are themselves tiny, as in a balance that should be 0.
4. The values are tiny, and lie on both sides of their median and often on it, as in a balance that was then
   multiplied or divided, and so has all its bits again.

The rules are distsim's own, and the limits are judgements.
"""

import numpy as np

from distsim.stats import Array

_DOUBLE_ULP, _SINGLE_ULP = 2.0**-52, 2.0**-23  # of 1
_DOUBLE_ULPS = 1024  # the errors of some 100,000 additions, which grow like a random walk, stay within this
_FEW_BITS = 12  # half of those of single precision
_COUNTING_STEP = 0.25  # whole numbers, halves and quarters have few bits too, but are meant
_BALANCE_RATIO = 4  # values are 0 but for their differences if they are at most this many times as large
_MAX_BALANCE = 2.0**-22  # a share of 2**k trials has few bits too, but is seldom so small
# A balance in single precision is larger, and must take both signs. This bounds its size times its step.
_MAX_SIGNED_BALANCE = 2.0**-21
_MAX_ANY_BALANCE = 2.0**-4  # whatever its step, so that an ordinary output needs no look at its bits
_MIN_ZERO_SHARE = 0.05  # of the values of a relative balance, which a continuous quantity never hits


def double_precision_error(level: float) -> float:
    """Return the largest difference that is put down to rounding, among doubles of this magnitude."""
    return _DOUBLE_ULPS * _DOUBLE_ULP * level


def is_rounding_error(differences: Array, level: float, single_ulps: int) -> bool:
    """Return whether these differences among values of magnitude ``level`` look like rounding error.

    ``single_ulps`` is how far values in single precision may differ.
    """
    largest = float(np.abs(differences).max())
    if largest <= double_precision_error(level):
        return True
    if largest > max(single_ulps * _SINGLE_ULP * level, _MAX_ANY_BALANCE):
        return False
    is_balance = level <= _BALANCE_RATIO * largest
    has_both_signs = differences.min() < 0 < differences.max()
    is_often_zero = np.mean(differences == 0) >= _MIN_ZERO_SHARE
    is_centred_on_zero = level == largest
    max_scaled_balance = _MAX_BALANCE if is_centred_on_zero else double_precision_error(1.0)
    if is_balance and has_both_signs and is_often_zero and _DOUBLE_ULP / 4 <= largest <= max_scaled_balance:
        return True

    sizes = np.abs(differences[differences != 0])
    steps = _lowest_bits(sizes)
    if np.median(sizes / steps) > 2**_FEW_BITS:
        return False
    if is_balance:
        return largest <= _MAX_BALANCE or bool(
            has_both_signs and largest * steps.min() <= _MAX_SIGNED_BALANCE
        )
    ulps = largest / (_SINGLE_ULP * level)
    return bool(1 / 4 <= ulps <= single_ulps and steps.min() < _COUNTING_STEP)


def _lowest_bits(sizes: Array) -> Array:
    """Return the largest power of two that divides each of these positive numbers."""
    fractions, exponents = np.frexp(sizes)
    significands = np.ldexp(fractions, 53).astype(np.int64)
    return np.asarray(np.ldexp(significands & -significands, exponents - 53))
