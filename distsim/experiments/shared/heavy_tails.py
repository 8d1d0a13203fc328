"""This module chooses the outputs whose tails are checked, and warns if a variance may be infinite.

A tail that falls like x ** -index has a variance only if the index is above 2, and a mean only if it is above
1. ``stats/tails.py`` estimates the index from an output's extreme values.
"""

from collections.abc import Mapping

from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.stats.products import OutputIndices

_MAX_MONITORED = 64  # outputs, whose extremes take 8 kB each in every summary
_MIN_INDEX_FOR_MEAN = 1.1  # the theoretical limit of 1, with a small margin since the index is estimated


def monitored_outputs(names: Names) -> OutputIndices:
    """Return the columns of the outputs whose extremes are kept: scalars, then each curve's last entry."""
    scalars_first = sorted(curves.entries_by_output(names).values(), key=lambda entries: len(entries) > 1)
    return tuple(curves.index_by_name(names)[entries[-1]] for entries in scalars_first[:_MAX_MONITORED])


def infinite_variance_warnings(tail_indices: Mapping[str, float], advice: str) -> list[str]:
    """Return one warning that names these heavy-tailed outputs and ends in ``advice``, if there are any."""
    if not tail_indices:
        return []
    index = min(tail_indices.values())
    risk = "even its mean may not exist" if index < _MIN_INDEX_FOR_MEAN else "its variance may be infinite"
    return [
        f"{curves.abbreviated_list(list(tail_indices))} has a heavy tail, of index about {index:.1f}, so "
        f"{risk} and the interval may miss by far. More work helps only if the tail ends further out. "
        f"{advice}"
    ]
