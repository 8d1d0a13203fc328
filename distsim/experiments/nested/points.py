"""The outer points of a stage in the unit cube, by its rule. Its randomizations follow one another."""

import numpy as np

from distsim.experiments.nested.design import Design
from distsim.sampling import point_sets, sobol
from distsim.sampling.streams import Streams
from distsim.stats import Array

_MAX_COORDINATES = 2**24  # of a sequence or a randomization, which a worker holds whole in 128 MB


def most_in_sequence(dimension: int) -> int:
    return _MAX_COORDINATES >> (dimension - 1).bit_length()


def uniforms(design: Design, seed: int, dimension: int, start: int, stop: int) -> Array:
    streams, rows, size = Streams(seed, f"outer/{design.number}"), np.arange(start, stop), design.size
    if design.point_rule == "iid":
        return point_sets.independent(streams, rows, dimension)
    if design.is_plain_sequence and design.point_rule == "sobol":
        return sobol.plain(dimension, size, start, stop)
    if design.point_rule == "sobol":
        return sobol.SobolPoints(streams).of_nets(rows // size, rows % size, dimension, size.bit_length() - 1)
    pieces = []
    for number in range(start // size, (stop - 1) // size + 1):
        if design.is_plain_sequence:
            whole = point_sets.plain_halton(dimension, size)
        else:
            whole = point_sets.randomized(design.point_rule, streams, number, dimension, size)
        pieces.append(whole[max(start - number * size, 0) : stop - number * size])
    return np.concatenate(pieces)
