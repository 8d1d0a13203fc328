"""This module chooses the size of a stage's set of outer points, and generates the points in the unit cube.

Each point rule allows only some sizes. Sobol points come in powers of two, Simpson's rule needs an odd count,
and a Gauss rule needs a full grid. Sobol, Halton and Latin hypercube points come in several independent
randomizations of equal size (randomized quasi-Monte Carlo), the spread of whose means gives the interval.
A *plain sequence* is one set of Sobol or Halton points that is not randomized.
"""

from functools import lru_cache

import numpy as np

from distsim.errors import InputError
from distsim.experiments.nested import quadrature
from distsim.experiments.nested.design import RANDOMIZED_RULES, NestedDesign
from distsim.sampling import point_sets, sobol
from distsim.sampling.distributions import InputDistribution
from distsim.sampling.streams import Streams
from distsim.stats import Array
from distsim.stats.powers_of_two import ceil_power_of_two, floor_power_of_two

# This is a judgement: more randomizations would make each one coarser, and fewer would widen the t interval.
DEFAULT_RANDOMIZATIONS = 16
MAX_WEIGHTED_POINTS = 2**22  # a limit on memory, since the driver holds every row of a grid or table
# A worker holds a whole randomization or plain sequence in memory, which these limit.
_MAX_COORDINATES = 2**24  # 128 MB
_MAX_SIZE = 2**16  # the points in one randomization; beyond this, more randomizations are added
_MAX_SIZE_IF_COUNT_FIXED = 2**20  # the same, if the user fixed the number of randomizations
_MAX_CACHED_COORDINATES = 2**12  # so few take about as long to make as the fixed cost of two or three calls

# These are the sizes that the planner tries. The smallest still give an interval that is not too wide.
_INDEPENDENT_COUNTS = [round(2 ** (k / 4)) for k in range(16, 200)]  # from 16 up, four to each doubling
_SIMPSON_COUNTS = [2**k + 1 for k in range(5, 17)]  # an even number of intervals
_SEQUENCE_COUNTS = [2**k for k in range(5, 21)]  # for a plain sequence
_RANDOMIZATION_SIZES = [2**k for k in range(45)]  # the budget ends the search long before the last
_GAUSS_NODES = (3, 4, 6, 8, 12, 16, 20, 32, 48, 64, 128)  # along each axis
_MIN_GAUSS_POINTS, _MAX_GAUSS_POINTS = 20, 2**16  # in the whole grid


def _max_sequence_length(dimension: int) -> int:
    """Return the largest power of two of points whose coordinates fit in a worker's memory."""
    return _MAX_COORDINATES // ceil_power_of_two(dimension)


def largest_design(
    point_rule: str, max_points: int, randomizations: int | None, outer: InputDistribution
) -> NestedDesign | None:
    """Return the rule's largest design within ``max_points``, without efforts, or None if there is none.

    ``randomizations`` is the number that is required: None leaves it free, and 0 means the plain sequence.
    """
    count, size = 0, max_points
    if point_rule == "table":
        count = max_points // outer.rows
        size = outer.rows if max_points >= outer.rows else 0
    elif point_rule == "simpson":
        size = max_points - 1 + max_points % 2 if max_points >= 3 else 0
    elif point_rule == "gauss":
        nodes = min(quadrature.nodes_per_axis(max_points, outer.dimension), quadrature.max_nodes(outer))
        size = nodes**outer.dimension if nodes >= 2 else 0
    elif point_rule in RANDOMIZED_RULES and randomizations != 0:
        count, size = _randomized_shape(point_rule, max_points, randomizations, outer)
    limit = _max_sequence_length(outer.dimension) if point_rule in RANDOMIZED_RULES else MAX_WEIGHTED_POINTS
    if size > limit and point_rule != "iid":
        raise InputError(
            f"rule={point_rule!r} takes at most {limit:,} points in one set, not {size:,}. Lower m, or use "
            'rule="sobol" and leave randomizations out.'
        )
    return NestedDesign(point_rule, count, size) if size else None


def _randomized_shape(
    point_rule: str, max_points: int, randomizations: int | None, outer: InputDistribution
) -> tuple[int, int]:
    """Return the number and the size of randomizations that leave the fewest of ``max_points`` unused."""
    max_size = min(_MAX_SIZE, _max_sequence_length(outer.dimension))
    usual = DEFAULT_RANDOMIZATIONS
    if randomizations:
        counts = [randomizations]
    elif max_points > usual * max_size:
        counts = [max_points // max_size]
    else:
        counts = [*range(usual, 2 * usual), min(max_points, usual)]
    shapes = [(count, max_points // count) for count in counts if 2 <= count <= max_points]
    if point_rule == "sobol":  # it is balanced only in powers of two
        shapes = [(count, floor_power_of_two(size)) for count, size in shapes]
    return max(shapes, key=lambda shape: shape[0] * shape[1], default=(0, 0))


def candidate_counts(point_rule: str, randomizations: int | None, outer: InputDistribution) -> list[int]:
    """Return the numbers of outer points that the planner should try, in increasing order."""
    longest = _max_sequence_length(outer.dimension)
    if point_rule == "iid":
        return _INDEPENDENT_COUNTS
    if point_rule == "simpson":
        return _SIMPSON_COUNTS
    if point_rule == "gauss":
        max_nodes = quadrature.max_nodes(outer)
        grids = [nodes**outer.dimension for nodes in _GAUSS_NODES if nodes <= max_nodes]
        return [count for count in grids if _MIN_GAUSS_POINTS <= count <= _MAX_GAUSS_POINTS]
    if randomizations == 0:
        return [count for count in _SEQUENCE_COUNTS if count <= longest]
    if randomizations:
        max_size = min(longest, _MAX_SIZE_IF_COUNT_FIXED)
        return [randomizations * size for size in _RANDOMIZATION_SIZES if size <= max_size]
    return [DEFAULT_RANDOMIZATIONS * size for size in _RANDOMIZATION_SIZES]


def uniforms(design: NestedDesign, seed: int, dimension: int, start: int, stop: int) -> Array:
    """Return a stage's points from ``start`` to ``stop``, with the shape (stop - start, dimension).

    The points are numbered through the first randomization, then through the second, and so on.
    """
    streams = Streams(seed, f"outer/{design.stage_index}")
    rows = np.arange(start, stop)
    size = design.size
    if design.point_rule == "iid":
        return point_sets.independent(streams, rows, dimension)
    if design.is_plain_sequence and design.point_rule == "sobol":
        return sobol.unscrambled(dimension, size, start, stop)
    if design.point_rule == "sobol":
        cached = min(design.points, _MAX_CACHED_COORDINATES // dimension)
        if stop <= cached:
            return _first_sobol_points(seed, design.stage_index, size, dimension, cached)[start:stop].copy()
        return _sobol_points(streams, size, dimension, rows)
    pieces = []
    for randomization in range(start // size, (stop - 1) // size + 1):
        if design.is_plain_sequence:
            whole = point_sets.unscrambled_halton(dimension, size)
        else:
            whole = point_sets.randomized(design.point_rule, streams, randomization, dimension, size)
        offset = randomization * size
        pieces.append(whole[max(start - offset, 0) : stop - offset])
    return np.concatenate(pieces)


def _sobol_points(streams: Streams, size: int, dimension: int, rows: Array) -> Array:
    """Return these points of consecutive randomizations that each have ``size`` points."""
    return sobol.SobolPoints(streams).from_nets(rows // size, rows % size, dimension, size.bit_length() - 1)


@lru_cache(maxsize=4)
def _first_sobol_points(seed: int, stage_index: int, size: int, dimension: int, count: int) -> Array:
    """Return a stage's first points, which its many small first tasks and the search for jumps all need."""
    return _sobol_points(Streams(seed, f"outer/{stage_index}"), size, dimension, np.arange(count))
