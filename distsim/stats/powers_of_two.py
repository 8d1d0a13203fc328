"""This module rounds whole numbers to powers of two, in exact integer arithmetic.

Sizes of blocks, batches and point sets are kept to powers of two, so that a smaller one divides a larger one.
"""


def floor_power_of_two(n: int) -> int:
    """Return the largest power of two that is at most ``n``, which must be positive."""
    return 1 << (n.bit_length() - 1)


def ceil_power_of_two(n: int) -> int:
    """Return the smallest power of two that is at least ``n``, which must be positive."""
    return 1 << (n - 1).bit_length()
