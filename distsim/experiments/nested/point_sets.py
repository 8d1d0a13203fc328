"""How many points each outer rule can take, and in how many randomisations."""

from distsim.errors import InputError
from distsim.experiments.nested import points, quadrature
from distsim.experiments.nested.design import MOST_WEIGHTED, RANDOMISED, Design
from distsim.sampling.distributions import InputDistribution

GROUPS = 16  # randomisations: more would coarsen each one, and fewer would widen Student's interval
_LARGEST_GROUP = 2**16  # beyond this, add randomisations: a worker holds each one whole
_LARGEST_GIVEN_GROUP = 2**20  # if the user fixed their number
# The fewest points that the planner tries still give an interval that is not too wide.
_INDEPENDENT_COUNTS = [round(2 ** (k / 4)) for k in range(16, 200)]  # from 16 up, four to an octave
_SIMPSON_COUNTS = [2**k + 1 for k in range(5, 17)]
_SEQUENCE_COUNTS = [2**k for k in range(5, 21)]
_GROUP_SIZES = [2**k for k in range(45)]
_GAUSS_NODES = (3, 4, 6, 8, 12, 16, 20, 32, 48, 64, 128)
_FEWEST_GAUSS, _MOST_GAUSS = 20, 2**16


def largest(
    point_rule: str, most: int, randomizations: int | None, outer: InputDistribution
) -> Design | None:
    """The rule's largest set of at most this many points, without its efforts yet."""
    groups, size = 0, most
    if point_rule == "table":
        groups, size = most // outer.rows, outer.rows if most >= outer.rows else 0
    elif point_rule == "simpson":
        size = most - 1 + most % 2 if most >= 3 else 0
    elif point_rule == "gauss":
        nodes = min(quadrature.nodes_for(most, outer.dimension), quadrature.most_nodes(outer))
        size = nodes**outer.dimension if nodes >= 2 else 0
    elif point_rule in RANDOMISED and randomizations != 0:
        groups, size = _randomised(point_rule, most, randomizations, outer)
    limit = points.most_in_sequence(outer.dimension) if point_rule in RANDOMISED else MOST_WEIGHTED
    if size > limit and point_rule != "iid":
        raise InputError(
            f"rule={point_rule!r} takes at most {limit:,} points in one set, not {size:,}. Lower m, or use "
            'rule="sobol" and leave randomizations out.'
        )
    return Design(point_rule, groups, size) if size else None


def _randomised(
    point_rule: str, most: int, randomizations: int | None, outer: InputDistribution
) -> tuple[int, int]:
    """The number and the size of randomisations that leave the fewest points unused."""
    largest_group = min(_LARGEST_GROUP, points.most_in_sequence(outer.dimension))
    if randomizations:
        choices = [randomizations]
    elif most > GROUPS * largest_group:
        choices = [most // largest_group]
    else:
        choices = [*range(GROUPS, 2 * GROUPS), min(most, GROUPS)]
    shapes = [(groups, most // groups) for groups in choices if 2 <= groups <= most]
    if point_rule == "sobol":  # it is balanced only in powers of two
        shapes = [(groups, 1 << size.bit_length() - 1) for groups, size in shapes]
    return max(shapes, key=lambda shape: shape[0] * shape[1], default=(0, 0))


def counts_worth_trying(point_rule: str, randomizations: int | None, outer: InputDistribution) -> list[int]:
    """In increasing order."""
    d, longest = outer.dimension, points.most_in_sequence(outer.dimension)
    if point_rule == "iid":
        return _INDEPENDENT_COUNTS
    if point_rule == "simpson":
        return _SIMPSON_COUNTS
    if point_rule == "gauss":
        most_nodes = quadrature.most_nodes(outer)
        return [k**d for k in _GAUSS_NODES if _FEWEST_GAUSS <= k**d <= _MOST_GAUSS and k <= most_nodes]
    if randomizations == 0:
        return [count for count in _SEQUENCE_COUNTS if count <= longest]
    if randomizations:
        return [randomizations * size for size in _GROUP_SIZES if size <= min(longest, _LARGEST_GIVEN_GROUP)]
    return [GROUPS * size for size in _GROUP_SIZES]
