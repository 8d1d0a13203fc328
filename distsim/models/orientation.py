"""Which axis of a vectorized model's output is that of the calls. It is the one that follows the size."""

from typing import Any, NamedTuple

import numpy as np

from distsim.models import values
from distsim.models.values import Labelled


class Square(Exception):
    """Two axes of this output have the length asked for, and no other size has told them apart yet."""


class Block(NamedTuple):
    """The calls that one value holds: a vectorized model's, or the steps of a series."""

    size: int
    known: dict[tuple[str, int], int]  # the axis, by an output's name and its number of axes


def array(name: str, value: Any, block: Block | None) -> Labelled | None:
    """None for text. In a block, the calls' axis goes last, and is left out of ``axes``."""
    if isinstance(value, Labelled):
        return value
    found = values.labelled(name, value)
    if found is None or block is None:
        return found
    shape = found.numbers.shape
    fitting = [k for k, length in enumerate(shape) if length == block.size]
    if not fitting:
        raise values.wrong_size(name, found.numbers, block.size)
    if len(fitting) == 1:
        block.known[name, len(shape)] = fitting[0]
    if (axis := block.known.get((name, len(shape)))) not in fitting:
        raise Square(repr(name))
    return Labelled(np.moveaxis(found.numbers, axis, -1), found.axes[:axis] + found.axes[axis + 1 :])


def other_sizes(size: int) -> list[int]:
    """To try, the cheapest first."""
    return [other for other in (size // 2, size // 4) if other >= 2] + [2 * size, 3 * size]
