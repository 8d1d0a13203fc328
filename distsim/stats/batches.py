"""Summarise rows by batch means, in a form that can be merged and whose length is bounded.

A row is the outputs of one sampling unit. Data has the shape (outputs, rows), ``start`` is the index of its
first row in the run, and NaN in the first output marks a row to leave out. Rows are put into batches in one
of three ways: in consecutive batches of one size, in batches that double in length, or with one batch for
each randomization, which is an independent scrambling of a quasi-Monte Carlo point set.

Two batches a and b, with counts n, means m and sums of squares S about those means, are pooled by the
standard pairwise update:

    m = m_a + (m_b - m_a) * n_b / n,    S = S_a + S_b + (m_b - m_a)**2 * n_a * n_b / n,    n = n_a + n_b.
"""

from typing import NamedTuple

import numpy as np

from distsim.stats import Array

_Statistics = tuple[Array, Array, Array]  # the `n`, `mean` and `squares` of some batches


class Batches(NamedTuple):
    """The count, means and sums of squares of each of some consecutive batches."""

    first: int  # the number of the first of these batches in the run
    size: int  # the rows in a full batch; 1 for batches by doubling or by randomization
    n: Array  # (batches,): the rows counted in each
    mean: Array  # (outputs, batches)
    squares: Array  # (outputs, batches): the sums of squares about each batch's mean


def singletons(values: Array) -> Batches:
    """Return the batches of a single output, with one batch for each value."""
    return Batches(0, 1, np.ones(len(values), dtype=int), values[None, :], np.zeros((1, len(values))))


# Consecutive batches


def by_size(start: int, data: Array, size: int) -> Batches:
    """Summarise the data so that batch k holds the rows from k * size up to (k + 1) * size."""
    if size == 1 and not np.count_nonzero(np.isnan(data[0])):
        # Adding 0.0 copies the data, and turns -0.0 into 0.0.
        return Batches(start, 1, np.ones(data.shape[1], dtype=np.int64), data + 0.0, np.zeros(data.shape))
    edges = np.arange(-(start % size), data.shape[1], size)
    edges[:1] = 0
    return Batches(start // size, size, *_summarise(data, edges))


def by_doubling(start: int, data: Array, copies: int) -> Batches:
    """Summarise a sequence of terms so that batch j holds the terms from 2**j up to 2**(j + 1).

    The terms are numbered from 1. Each is sampled ``copies`` times, in consecutive rows.
    """
    first_term = start // copies + 1
    last_term = (start + data.shape[1] - 1) // copies + 1
    first_batch = first_term.bit_length() - 1
    opening_terms = 2 ** np.arange(first_batch, last_term.bit_length())
    edges = np.maximum((opening_terms - 1) * copies - start, 0)
    return Batches(first_batch, 1, *_summarise(data, edges))


def size_for(rows: int, max_batches: int) -> int:
    """Return the smallest power of two that, as a batch size, puts ``rows`` into ``max_batches`` or fewer."""
    return 1 << (max(rows - 1, 0) // max_batches).bit_length()


def merge(a: Batches, b: Batches, max_batches: int | None = None) -> Batches:
    """Append ``b``, whose rows follow those of ``a`` and may begin inside its last batch.

    The batch size then doubles until at most ``max_batches`` are left.
    """
    a = coarsened(a, b.size)
    b = coarsened(b, a.size)
    merged = Batches(a.first, a.size, *_concatenate((a.n, a.mean, a.squares), (b.n, b.mean, b.squares)))
    boundary = len(a.n)
    if b.first < a.first + boundary:  # a's last batch and b's first are two parts of one batch
        before = _select(merged, slice(boundary - 1))
        shared = _pool(merged, slice(boundary - 1, boundary), slice(boundary, boundary + 1))
        after = _select(merged, slice(boundary + 1, None))
        merged = Batches(a.first, a.size, *_concatenate(before, shared, after))
    while max_batches is not None and len(merged.n) > max_batches:
        merged = doubled(merged)
    return merged


def doubled(batches: Batches) -> Batches:
    """Return the same rows in batches of twice the size."""
    # Batches 2k and 2k + 1 of the run are pooled, so the first and the last here may have no partner.
    start = batches.first % 2
    end = len(batches.n) - (len(batches.n) - start) % 2
    pairs = _pool(batches, slice(start, end, 2), slice(start + 1, end, 2))
    statistics = _concatenate(_select(batches, slice(start)), pairs, _select(batches, slice(end, None)))
    return Batches(batches.first // 2, batches.size * 2, *statistics)


def coarsened(batches: Batches, size: int) -> Batches:
    """Double the batch size until it is at least ``size``."""
    while batches.size < size:
        batches = doubled(batches)
    return batches


def pool_full_batches(batches: Batches, factor: int) -> Batches:
    """Pool every ``factor`` consecutive batches into one, without the repeated passes of ``coarsened``.

    Every batch but the last must be full. The last is left out, and so are any others that are left over.
    """
    count = (len(batches.n) - 1) // factor
    shape = len(batches.mean), -1, factor
    means = batches.mean[:, : count * factor].reshape(shape)
    squares = batches.squares[:, : count * factor].reshape(shape)
    with np.errstate(over="ignore", invalid="ignore"):
        offsets = means - means[:, :, :1]  # (o, b, k): by output, new batch, and old batch within it
        mean_offset = np.einsum("obk->ob", offsets) / factor
        between = np.maximum(np.einsum("obk,obk->ob", offsets, offsets) - factor * mean_offset**2, 0.0)
        pooled_squares = np.einsum("obk->ob", squares) + between * batches.size
    size = batches.size * factor
    pooled_means = means[:, :, 0] + mean_offset
    return Batches(batches.first // factor, size, np.full(count, size), pooled_means, pooled_squares)


def _summarise(data: Array, edges: Array) -> _Statistics:
    """Return the statistics of the batches that begin at these columns of the data."""
    n = lengths = np.diff(edges, append=data.shape[1])
    missing = np.isnan(data[0])
    if missing.any():
        data = np.where(missing, 0.0, data)
        n = lengths - np.add.reduceat(missing, edges, dtype=np.int64)
    with np.errstate(over="ignore", invalid="ignore"):
        # Values are measured from each batch's first row, so that a constant batch comes out exact.
        origin = data[:, edges]
        centred = data - np.repeat(origin, lengths, axis=1)
        centred[:, missing] = 0.0
        mean_offset = np.add.reduceat(centred, edges, axis=1) / np.maximum(n, 1)
        centred -= np.repeat(mean_offset, lengths, axis=1)
        centred[:, missing] = 0.0
        centred *= centred
    return n, origin + mean_offset, np.add.reduceat(centred, edges, axis=1)


def _pool(batches: Batches, left: slice, right: slice) -> _Statistics:
    """Pool each batch in ``left`` with its partner in ``right``, by the pairwise update."""
    n_left, n_right = batches.n[left], batches.n[right]
    right_share = n_right / np.maximum(n_left + n_right, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        gap = batches.mean[:, right] - batches.mean[:, left]
        squares = batches.squares[:, left] + batches.squares[:, right] + gap * gap * (n_left * right_share)
    return n_left + n_right, batches.mean[:, left] + gap * right_share, squares


def _select(batches: Batches, which: slice) -> _Statistics:
    """Return the statistics of a slice of the batches."""
    return batches.n[which], batches.mean[:, which], batches.squares[:, which]


def _concatenate(*parts: _Statistics) -> list[Array]:
    """Lay the statistics of several runs of batches end to end."""
    return [np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)]


# One batch for each randomization. The rows of a run go to the randomizations in turn, so the row at position
# p belongs to number p % randomizations.


def by_randomization(start: int, data: Array, randomizations: int) -> Batches:
    """Summarise the data with a batch for each randomization. The sums of squares are left at 0."""
    missing = np.isnan(data[0])
    first_columns = (np.arange(randomizations) - start) % randomizations
    n = (data.shape[1] + randomizations - 1 - first_columns) // randomizations
    # Values are measured from the first row that counts, so that a constant comes out exact.
    origin = 0.0 if missing.all() else data[:, missing.argmin(), None]
    with np.errstate(over="ignore", invalid="ignore"):
        centred = data - origin
        if missing.any():
            centred[:, missing] = 0.0
            n -= np.bincount((np.flatnonzero(missing) + start) % randomizations, minlength=randomizations)
        # The sum takes two steps because NumPy adds a few long vectors faster than many short ones.
        subtotals = split_by_remainder(start, centred, randomizations * randomizations, 0.0).sum(axis=1)
        totals = subtotals.reshape(-1, randomizations, randomizations).sum(axis=1)
        mean = origin + totals / np.maximum(n, 1)
    return Batches(0, 1, n, mean, np.zeros_like(mean))


def merge_by_randomization(a: Batches, b: Batches, sign: int = 1) -> Batches:
    """Merge two summaries by randomization. A ``sign`` of -1 takes the rows of ``b`` out of ``a`` instead."""
    n = a.n + sign * b.n
    with np.errstate(over="ignore", invalid="ignore"):
        share_of_b = sign * b.n / np.maximum(n, 1)
        mean = np.where(a.n > 0, a.mean + (b.mean - a.mean) * share_of_b, b.mean)
    return a._replace(n=n, mean=mean)


def turn_positions(indices: range, randomizations: int, idle: tuple[int, ...]) -> Array | range:
    """Return the position of each of these rows in the turns of the randomizations.

    A row's position is its index, unless ``idle`` is a pair (first, stop). The last randomization then gets
    none of the rows in that range, so each of its missed turns moves all later rows on by one position. A
    Sobol run does this after its pilot, so that each other randomization gets a power of two of points.
    """
    first, stop = idle or (0, 0)
    if indices.start >= stop:
        missed_turns = (stop - first) // (randomizations - 1)
        return range(indices.start + missed_turns, indices.stop + missed_turns)
    rows = np.arange(indices.start, indices.stop)
    return np.asarray(rows + (np.clip(rows, first, stop) - first) // (randomizations - 1))


def pad_idle_turns(start: int, data: Array, randomizations: int, idle: tuple[int, ...]) -> tuple[int, Array]:
    """Return the first row's position, and the data with a row of NaN at each turn that ``idle`` skips."""
    positions = turn_positions(range(start, start + data.shape[1]), randomizations, idle)
    if not len(positions):
        return start, data
    first = int(positions[0])
    length = positions[-1] - first + 1  # with the skipped turns
    if length == len(positions):
        return first, data
    padded = np.full((len(data), length), np.nan)
    padded[:, np.asarray(positions) - first] = data
    return first, padded


def split_by_remainder(start: int, values: Array, divisor: int, padding: float) -> Array:
    """Split the last axis into (turns, divisor), so that the value of index i lies in column i % divisor.

    The first value has the index ``start``. Incomplete turns at either end are filled with ``padding``.
    """
    *leading, length = values.shape
    before = start % divisor
    after = -(start + length) % divisor
    if before or after:
        padded = np.full((*leading, before + length + after), padding)
        padded[..., before : before + length] = values
        values = padded
    return values.reshape(*leading, -1, divisor)
