"""This module tests whether rows that were made together, in blocks, are independent.

A row is the outputs of one replication. The tests look only for dependence that makes an interval too narrow:

- A one-way analysis of variance asks whether the blocks' means differ by more than independent rows explain.
- A correlation test asks whether rows resemble their partners: the next row, the row half a block later, or
  the row at the same position in the next block.
- A paired test asks whether some change has moved all the rows of a block in one direction.

All three use self-normalized sums, z = Σ t / sqrt(Σ t²). An outlier or a rare event inflates the divisor as
much as the sum, so it raises no false alarm. For terms that are symmetric about 0, Hoeffding's inequality
gives P(z > c) <= exp(-c² / 2), whatever their distribution.

Data have the shape (outputs, rows), with NaN or infinity where a row has no value.
"""

from collections import defaultdict
from collections.abc import Sequence
from enum import Enum, auto
from functools import lru_cache
from itertools import pairwise
from math import isfinite, log, sqrt

import numpy as np

from distsim.stats import Array

# The most that each test may raise a false alarm, over all its outputs. Every vectorized run takes the tests,
# so this is small, at the price of missing faint dependence.
_SIGNIFICANCE = 5e-4
# Pairs with a smaller correlation than this add too little to the variance of a mean to affect its coverage.
_MIN_CORRELATION = 0.05
# Only this many rows are paired, which bounds the time. They reveal a correlation of about 0.1.
_MAX_PAIRED_ROWS = 4096
_MIN_BLOCKS = 3  # two would show only a large difference, which also makes neighbouring rows alike
_NORMAL_KURTOSIS = 3  # p pairs of equal normal values give z = sqrt(p / 3), so too few are not worth a test
_ROUNDING_ERROR = 1e-12  # an output with a smaller relative range is constant, and shows no dependence


class Dependence(Enum):
    """A way in which rows can depend on each other."""

    WHOLE_BLOCK = auto()  # this is named first, since it also makes rows resemble their partners
    NEXT_ROW = auto()
    OTHER_HALF = auto()  # of the same block
    NEXT_BLOCK = auto()


def find_dependence(
    data: Array, block_starts: tuple[int, ...], has_pairs: bool
) -> tuple[Dependence, Array] | None:
    """Return the first kind of dependence that some outputs show, and a mask of those outputs, or None.

    ``block_starts`` ends with the start of the block after the last one, which may lie beyond the data.
    Without ``has_pairs``, only the blocks' means are tested, as suits rows that are correlated by design.
    """
    with np.errstate(all="ignore"):
        findings = {Dependence.WHOLE_BLOCK: _blocks_differ(data, block_starts[:-1])}
        if has_pairs:
            first_rows = data[:, :_MAX_PAIRED_ROWS]
            pairs = _pairs(block_starts, first_rows.shape[1])
            critical = _critical_value(len(data) * len(pairs))
            for kind, rows in pairs.items():
                if len(rows) / 2 > _NORMAL_KURTOSIS * critical**2:
                    findings[kind] = _pairs_correlate(first_rows.take(rows, axis=1), critical)
    for kind, is_dependent in findings.items():
        for j in is_dependent.nonzero()[0].tolist():
            values = data[j, np.isfinite(data[j])]
            is_dependent[j] = np.ptp(values) > _ROUNDING_ERROR * np.abs(values).max()
        if is_dependent.any():
            return kind, is_dependent
    return None


def _deviations(data: Array) -> tuple[Array, Array | None]:
    """Return the data less each output's mean, with 0 for a missing value, and a mask if any is missing."""
    means = data.sum(axis=1, keepdims=True) / data.shape[1]
    if isfinite(means.sum()):
        return data - means, None
    is_present = np.isfinite(data)
    means = np.where(is_present, data, 0).sum(axis=1, keepdims=True) / is_present.sum(axis=1, keepdims=True)
    return np.where(is_present, data - means, 0), is_present


def _blocks_differ(data: Array, starts: Sequence[int]) -> Array:
    """Return, for each output, whether Σ z² over the k blocks exceeds the χ² quantile with k - 1 df.

    A block's divisor is at least what the pooled variance gives. Otherwise a block that merely lacks a rare
    event, and so has many equal deviations, would look shifted.
    """
    if len(starts) < _MIN_BLOCKS:
        return np.zeros(len(data), bool)
    deviations, is_present = _deviations(data)
    sums = np.add.reduceat(deviations, starts, axis=1)
    squares = np.add.reduceat(deviations * deviations, starts, axis=1)
    if is_present is None:
        counts = np.array([[stop - start for start, stop in pairwise([*starts, data.shape[1]])]])
    else:
        counts = np.add.reduceat(is_present, starts, axis=1, dtype=int)
    pooled = counts * (squares.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True))
    statistic = np.fmax(sums * sums / np.maximum(squares, pooled), 0).sum(axis=1)  # 0 for an empty block
    return np.asarray(statistic > _chi_square_limit(len(starts) - 1, len(data)))


@lru_cache(maxsize=64)
def _chi_square_limit(df: int, tests: int) -> float:
    """Return the limit for each of so many χ² tests, by Bonferroni's bound."""
    from scipy.special import chdtri  # slow to import, and workers do not need it

    return float(chdtri(df, _SIGNIFICANCE / tests))


def _pairs_correlate(paired: Array, critical: float) -> Array:
    """Return, for each output, whether rows 0, 2, 4, ... are positively correlated with rows 1, 3, 5, ..."""
    deviations, _ = _deviations(paired)
    products = deviations[:, 0::2] * deviations[:, 1::2]
    is_significant = _self_normalized(products) > critical
    if is_significant.any():
        correlation = 2 * products.sum(axis=1) / (deviations * deviations).sum(axis=1)
        is_significant &= correlation > _MIN_CORRELATION
    return np.asarray(is_significant)


@lru_cache(maxsize=16)
def _pairs(block_starts: tuple[int, ...], count: int) -> dict[Dependence, Array]:
    """Return the pairs among ``count`` rows for each kind of partner, with the two of a pair adjacent."""
    pieces: defaultdict[Dependence, list[Array]] = defaultdict(list)
    for start, stop in pairwise(block_starts):
        if start < count:
            rows = np.arange(start, stop)
            pieces[Dependence.NEXT_ROW].append(np.column_stack([rows[:-1], rows[1:]]))
            pieces[Dependence.OTHER_HALF].append(rows.reshape(2, -1).T)
            pieces[Dependence.NEXT_BLOCK].append(np.column_stack([rows, rows + len(rows)]))
    tables = {kind: np.concatenate(parts) for kind, parts in pieces.items()}
    return {kind: table[table[:, 1] < count].ravel() for kind, table in tables.items()}


def common_shift(before: Array, after: Array, covariates: Sequence[Array] = ()) -> Array:
    """Return the size of each output's mean change between paired rows if it is significant, and else 0.

    A change also counts if it has one direction where a covariate is above its median, and the other
    direction below. A sign test is made as well, since it needs the fewest rows if all move the same way.
    """
    contrasts = np.array([np.ones(before.shape[1]), *(np.sign(x - np.median(x)) for x in covariates)])
    critical = _critical_value(4 * len(before) * len(contrasts))  # two tests, each of two sides
    with np.errstate(all="ignore"):
        terms = finite_changes(before, after)[:, None, :] * contrasts
        z = np.fmax(np.abs(_self_normalized(terms)), _sign_test(terms))
    return np.asarray(np.where(z > critical, np.abs(terms.mean(axis=-1)), 0.0).max(axis=1))


def finite_changes(before: Array, after: Array) -> Array:
    """Return ``after - before``, with 0 where either has no value."""
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(after - before, nan=0, posinf=0, neginf=0))


def _sign_test(terms: Array) -> Array:
    """Return the root of the likelihood ratio statistic for signs being equally likely, along the last axis.

    By Chernoff's bound, it has the same limit on its tail as a self-normalized sum.
    """
    counts = np.array([(terms > 0).sum(axis=-1), (terms < 0).sum(axis=-1)])
    return np.asarray(np.sqrt(2 * np.nansum(counts * np.log(counts / counts.mean(axis=0)), axis=0)))


def _self_normalized(terms: Array) -> Array:
    """Return Σ t / sqrt(Σ t²) along the last axis, which is NaN if all the terms are 0."""
    return np.asarray(terms.sum(axis=-1) / np.sqrt((terms * terms).sum(axis=-1)))


def _critical_value(tests: int) -> float:
    """Return the limit for each of so many one-sided tests, by Hoeffding's and Bonferroni's bounds."""
    return sqrt(2 * log(tests / _SIGNIFICANCE))
