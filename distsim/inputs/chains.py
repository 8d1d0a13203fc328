"""Split a table that stacks several chains or replications, and notice when a table seems to do so.

``analyze`` treats a table as one long series unless the user names the column that tells the chains apart.
That would be wrong for stacked chains, so it warns about any column that looks like such a label.
"""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from distsim.inputs.tables import Table
from distsim.stats import Array

_CHAIN_NAME = re.compile(
    r"(?i)\W*(chains?|rep|reps|replicat(ion|e)|repetition|run|seed|walker|trajectory|path|sim|simulation)"
    r"[\W_]*(id|no|nr|num|number|index)?[\W_]*"
)
# Samplers number their rows under these names, and GROMACS under the last.
_COUNTER_NAME = re.compile(r"(?i)\W*(iter(ation)?|state|sample|draw|gen|step|time \(.?s\))_*")
# Columns with these names are often constant in equal blocks within a single series.
_CALENDAR_NAME = re.compile("(?i)time|date|hour|day|week|month|quarter|year|period|shift|batch|block")
# These two are judgements, which trade false warnings against missed ones.
_MIN_CHAIN_ROWS = 4  # on average; a column that gives each row its own run number marks no chains
_MIN_UNNAMED_CHAIN_ROWS = 50  # without a chain's name, only long blocks are evidence enough
_STEP_TOLERANCE = 1e-6  # relative; steps such as 0.1 differ by their rounding errors


def rows_by_chain(labels: Array) -> list[Array]:
    """Return the indices of each chain's rows, in the table's order, from an integer label for each row."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def likely_chain_columns(table: Table, analysed: Collection[str]) -> Iterator[str]:
    """Yield the names of the columns that seem to label chains.

    Such a column either has a name like "chain", or is constant in long blocks of equal length. The second
    test leaves out the ``analysed`` columns, and those with a name like "month".
    """
    for j, name in enumerate(table.names):
        has_chain_name = bool(_CHAIN_NAME.fullmatch(name))
        if not has_chain_name and (name in analysed or _CALENDAR_NAME.search(name)):
            continue
        # A column that varies in its first rows has no long blocks, which rules out most columns cheaply.
        first_labels = table.label_codes(j, _MIN_UNNAMED_CHAIN_ROWS)
        if first_labels is None or (first_labels.any() and not has_chain_name):
            continue
        labels = table.label_codes(j)
        if labels is None:
            continue
        counts = np.bincount(labels)
        has_several_chains = 1 < len(counts) <= len(labels) / _MIN_CHAIN_ROWS
        if has_several_chains and (has_chain_name or _are_equal_blocks(labels, counts)):
            yield name


def _are_equal_blocks(labels: Array, counts: Array) -> bool:
    """Return whether each label fills one unbroken block of rows, and all the blocks have one length."""
    return bool(np.count_nonzero(np.diff(labels)) == len(counts) - 1 and not np.ptp(counts))


def has_counter_name(name: str) -> bool:
    """Return whether a column has a name under which tools number their rows."""
    return bool(_COUNTER_NAME.fullmatch(name))


def is_draw_counter(values: Array, chains: Sequence[Array | slice]) -> bool:
    """Return whether a column only numbers the draws: it rises by one fixed step along every chain."""
    steps = np.concatenate([np.diff(values[rows].astype(float)) for rows in chains])
    return bool(len(steps) and steps[0] > 0 and np.ptp(steps) <= _STEP_TOLERANCE * steps[0])
