"""Means and spreads of batches of rows, mergeable and of bounded length."""

from typing import NamedTuple

import numpy as np

from distsim.stats import Array


class Batches(NamedTuple):
    first: int  # the number of the first batch held
    size: int  # rows in a whole batch
    n: Array  # rows counted, for each batch
    mean: Array  # (outputs, batches)
    squares: Array  # sums of squares about each batch's mean


def singletons(values: Array) -> Batches:
    """One output, with a batch for each value."""
    return Batches(0, 1, np.ones(len(values), dtype=int), values[None, :], np.zeros((1, len(values))))


def by_size(start: int, data: Array, size: int) -> Batches:
    """Batch k holds the indices from k * size up to (k + 1) * size. NaN marks a row to leave out."""
    if size == 1 and not np.count_nonzero(np.isnan(data[0])):
        return Batches(start, 1, np.ones(data.shape[1], dtype=np.int64), data + 0.0, np.zeros(data.shape))
    edges = np.arange(-(start % size), data.shape[1], size)
    edges[:1] = 0
    return Batches(start // size, size, *_cut(data, edges))


def by_octave(start: int, data: Array, copies: int) -> Batches:
    """Batch j holds the terms from 2**j up to 2**(j + 1), where each term has ``copies`` rows."""
    first, last = ((index // copies + 1).bit_length() - 1 for index in (start, start + data.shape[1] - 1))
    edges = np.maximum((2 ** np.arange(first, last + 1) - 1) * copies - start, 0)
    return Batches(first, 1, *_cut(data, edges))


def by_set(start: int, data: Array, sets: int) -> Batches:
    """Batch k holds the indices that leave k when divided by ``sets``. Their spread is not kept."""
    missing, count = np.isnan(data[0]), data.shape[1]
    n = (count + sets - 1 - (np.arange(sets) - start) % sets) // sets
    origin = data[:, missing.argmin(), None] if not missing.all() else 0.0  # so that a constant is exact
    with np.errstate(over="ignore", invalid="ignore"):
        centred = data - origin
        if missing.any():
            centred[:, missing] = 0.0
            n -= np.bincount((np.flatnonzero(missing) + start) % sets, minlength=sets)
        totals = dealt(start, centred, sets * sets, 0.0).sum(axis=1)  # long rows are added sooner
        mean = origin + totals.reshape(-1, sets, sets).sum(axis=1) / np.maximum(n, 1)
    return Batches(0, 1, n, mean, np.zeros_like(mean))


def places(indices: range, sets: int, idle: tuple[int, ...]) -> Array | range:
    """Where these come in the deal, if the last set is passed over from ``idle[0]`` to ``idle[1]``."""
    first, stop = idle or (0, 0)
    if indices.start >= stop:
        return range(indices.start + (passed := (stop - first) // (sets - 1)), indices.stop + passed)
    own = np.arange(indices.start, indices.stop)
    return np.asarray(own + (np.clip(own, first, stop) - first) // (sets - 1))


def spaced(start: int, data: Array, sets: int, idle: tuple[int, ...]) -> tuple[int, Array]:
    """The first place, and the rows at their ``places``, with NaN between them."""
    at = places(range(start, start + data.shape[1]), sets, idle)
    if not len(at) or at[-1] - at[0] < len(at):
        return int(at[0]) if len(at) else start, data
    made = np.full((len(data), at[-1] - at[0] + 1), np.nan)
    made[:, np.asarray(at) - at[0]] = data
    return int(at[0]), made


def dealt(start: int, values: Array, hands: int, padding: float) -> Array:
    """With the last axis split in two, so that the index of an entry leaves its column when divided."""
    before, after = start % hands, -(start + values.shape[-1]) % hands
    if before or after:
        padded = np.full((*values.shape[:-1], before + values.shape[-1] + after), padding)
        padded[..., before : before + values.shape[-1]], values = values, padded
    return values.reshape(*values.shape[:-1], -1, hands)


def merge_sets(a: Batches, b: Batches, sign: int = 1) -> Batches:
    """Of ``by_set``. A ``sign`` of -1 takes the rows of ``b`` out of ``a``."""
    n = a.n + sign * b.n
    with np.errstate(over="ignore", invalid="ignore"):
        mean = np.where(a.n > 0, a.mean + (b.mean - a.mean) * (sign * b.n / np.maximum(n, 1)), b.mean)
    return a._replace(n=n, mean=mean)


def _cut(data: Array, edges: Array) -> tuple[Array, Array, Array]:
    lengths = np.diff(edges, append=data.shape[1])
    n = lengths
    missing = np.isnan(data[0])
    if missing.any():
        data = np.where(missing, 0.0, data)
        n = lengths - np.add.reduceat(missing, edges, dtype=np.int64)
    with np.errstate(over="ignore", invalid="ignore"):
        # Measured from each batch's first row, a constant batch comes out exact.
        origin = data[:, edges]
        centred = data - np.repeat(origin, lengths, axis=1)
        centred[:, missing] = 0.0
        offset = np.add.reduceat(centred, edges, axis=1) / np.maximum(n, 1)
        centred -= np.repeat(offset, lengths, axis=1)
        centred[:, missing] = 0.0
        centred *= centred
    return n, origin + offset, np.add.reduceat(centred, edges, axis=1)


def _pool(batches: Batches, left: slice, right: slice) -> tuple[Array, Array, Array]:
    na, nb = batches.n[left], batches.n[right]
    share = nb / np.maximum(na + nb, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        step = batches.mean[:, right] - batches.mean[:, left]
        squares = batches.squares[:, left] + batches.squares[:, right] + step * step * (na * share)
    return na + nb, batches.mean[:, left] + step * share, squares


def _join(*parts: tuple[Array, ...]) -> list[Array]:
    return [np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)]


def _part(batches: Batches, where: slice) -> tuple[Array, Array, Array]:
    return batches.n[where], batches.mean[:, where], batches.squares[:, where]


def doubled(batches: Batches) -> Batches:
    """The same rows in batches of twice the size."""
    lead = batches.first % 2
    end = len(batches.n) - (len(batches.n) - lead) % 2
    pairs = _pool(batches, slice(lead, end, 2), slice(lead + 1, end, 2))
    parts = _join(_part(batches, slice(lead)), pairs, _part(batches, slice(end, None)))
    return Batches(batches.first // 2, batches.size * 2, *parts)


def coarsened(batches: Batches, size: int) -> Batches:
    while batches.size < size:
        batches = doubled(batches)
    return batches


def whole_groups(batches: Batches, factor: int) -> Batches:
    """Joined ``factor`` at a time from the first, in one step. The last few, in no group, are left out."""
    end = (len(batches.n) - 1) // factor * factor
    means, squares = (one[:, :end].reshape(len(one), -1, factor) for one in (batches.mean, batches.squares))
    with np.errstate(over="ignore", invalid="ignore"):
        offsets = means - means[:, :, :1]
        shift = np.einsum("obk->ob", offsets) / factor
        between = np.maximum(np.einsum("obk,obk->ob", offsets, offsets) - factor * shift**2, 0.0)
        within = np.einsum("obk->ob", squares) + between * batches.size
    size = batches.size * factor
    return Batches(
        batches.first // factor, size, np.full(end // factor, size), means[:, :, 0] + shift, within
    )


def merge(a: Batches, b: Batches, most: int | None = None) -> Batches:
    """``b`` continues ``a``, perhaps inside its last batch. The size doubles until ``most`` are left."""
    a, b = coarsened(a, b.size), coarsened(b, a.size)
    joined = Batches(a.first, a.size, *_join(a[2:], b[2:]))
    if b.first < a.first + (k := len(a.n)):
        shared = _pool(joined, slice(k - 1, k), slice(k, k + 1))
        parts = _join(_part(joined, slice(k - 1)), shared, _part(joined, slice(k + 1, None)))
        joined = Batches(a.first, a.size, *parts)
    while most is not None and len(joined.n) > most:
        joined = doubled(joined)
    return joined


def size_for(rows: int, most: int) -> int:
    """The smallest power of two that puts ``rows`` into ``most`` batches or fewer."""
    return 1 << (max(rows - 1, 0) // most).bit_length()
