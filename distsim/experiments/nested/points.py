"""Points in the unit cube. Any range of a stage's points can be made alone, on any worker."""

from functools import lru_cache

import numpy as np

from distsim.experiments.nested.design import Design
from distsim.sampling.streams import GOLDEN, Streams, mix
from distsim.stats import Array

MOST_SOBOL_DIMENSIONS = 21_201  # SciPy has direction numbers for no more
_MOST_COORDINATES = 2**24  # in a sequence or a randomisation, which the worker holds whole
_U = np.uint64


def most_in_sequence(dimension: int) -> int:
    return _MOST_COORDINATES >> (dimension - 1).bit_length()


def _unit(words: Array) -> Array:
    return np.asarray(((words >> _U(12)).astype(float) + 0.5) * 2.0**-52)


def uniforms(design: Design, seed: int, dimension: int, start: int, stop: int) -> Array:
    """Strictly between 0 and 1, so that no quantile is infinite."""
    streams = Streams(seed, f"outer/{design.number}")
    index = np.arange(start, stop, dtype=_U)[:, None]
    if design.point_rule == "iid":
        return independent(streams, index[:, 0], dimension)
    if design.point_rule != "sobol":
        return _from_whole_groups(design, streams, dimension, start, stop)
    if not design.groups:  # the middle of each cell, since the sequence starts at 0
        bits = max((design.size - 1).bit_length(), 1)
        return np.asarray((_sobol(dimension, bits)[start:stop] + 0.5) / 2**bits)
    bits, (group, place) = design.size.bit_length() - 1, np.divmod(index, _U(design.size))
    return _scrambled(
        _sobol(dimension, bits)[place[:, 0]].astype(_U), bits, _words(streams, group, dimension)
    )


def independent(streams: Streams, indices: Array, dimension: int) -> Array:
    return _unit(_words(streams, indices.astype(_U)[:, None], dimension))


def _words(streams: Streams, index: Array, dimension: int) -> Array:
    """A random word for each index and axis."""
    return np.asarray(mix(mix(streams.key()[0] + index * GOLDEN) + np.arange(dimension, dtype=_U) * GOLDEN))


def _from_whole_groups(design: Design, streams: Streams, dimension: int, start: int, stop: int) -> Array:
    size, pieces = design.size, []
    for group in range(start // size, (stop - 1) // size + 1):
        whole = _group(design.point_rule, streams if design.groups else None, group, dimension, size)
        pieces.append(whole[max(start - group * size, 0) : stop - group * size])
    return np.concatenate(pieces)


@lru_cache(maxsize=32)
def _sobol(dimension: int, bits: int) -> Array:
    """The first 2**bits points, as the numbers of their cells."""
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(dimension, scramble=False).random_base2(bits) * 2**bits, dtype=np.uint32)


def _scrambled(cells: Array, bits: int, keys: Array) -> Array:
    """Owen's nested scrambling: each binary digit flips by a coin that the digits before it choose.

    SciPy's linear scrambling has the same variance but heavy tails, which spoil an interval from 16 sets.
    """
    marked = cells | _U(1 << bits)  # a leading 1 tells prefixes of different lengths apart
    flips = np.zeros_like(cells)
    for below in range(bits, 0, -1):
        flips |= mix(keys + (marked >> _U(below)) * GOLDEN) >> _U(63) << _U(below - 1)
    points = ((cells ^ flips) + _unit(mix(keys + marked * GOLDEN))) / 2**bits
    return np.asarray(np.minimum(points, 1 - 2.0**-53))


@lru_cache(maxsize=2)
def _group(rule: str, streams: Streams | None, group: int, dimension: int, size: int) -> Array:
    from scipy.stats import qmc

    if streams is None:
        return np.asarray(qmc.Halton(dimension, scramble=False).random(size + 1)[1:])
    rng = np.random.Generator(np.random.SFC64(streams.sequence(group)))
    engine = qmc.Halton(dimension, rng=rng) if rule == "halton" else qmc.LatinHypercube(dimension, rng=rng)
    return np.asarray(np.clip(engine.random(size), 2.0**-53, 1 - 2.0**-53))
