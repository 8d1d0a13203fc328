"""Tables that stack several chains or replications: telling them apart, and noticing that they are there."""

import re
from collections.abc import Collection, Iterator

import numpy as np

from distsim.inputs.tables import Table
from distsim.stats import Array

_LIKE_A_CHAIN = re.compile(
    r"\W*(chains?|rep|reps|replicat(ion|e)|repetition|run|seed|walker|trajectory|path|sim|simulation)"
    r"[\W_]*(id|no|nr|num|number|index)?[\W_]*",
    re.IGNORECASE,
)
_LIKE_A_CALENDAR = re.compile(
    "time|date|hour|day|week|month|quarter|year|period|shift|batch|block", re.IGNORECASE
)
_SHORTEST_NAMED, _SHORTEST_UNNAMED = 4, 50  # rows of a chain; a run's number with a row each is no chain


def rows_of_each(labels: Array) -> list[Array]:
    """Each chain's rows, in the table's order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def suspects(table: Table, analysed: Collection[str]) -> Iterator[str]:
    """Columns with a chain's name, and others that are constant in equal blocks."""
    for j, name in enumerate(table.names):
        is_named = bool(_LIKE_A_CHAIN.fullmatch(name))
        if not is_named and (name in analysed or _LIKE_A_CALENDAR.search(name)):
            continue
        head = table.labels(j, _SHORTEST_UNNAMED)
        if head is None or (head.any() and not is_named) or (labels := table.labels(j)) is None:
            continue
        counts = np.bincount(labels)
        if 1 < len(counts) <= len(labels) / _SHORTEST_NAMED and (
            is_named or _are_equal_blocks(labels, counts)
        ):
            yield name


def _are_equal_blocks(labels: Array, counts: Array) -> bool:
    return bool(np.count_nonzero(np.diff(labels)) == len(counts) - 1 and not np.ptp(counts))


def is_counter(values: Array, chains: list[Array]) -> bool:
    """Whether it only numbers each chain's draws."""
    steps = np.concatenate([np.diff(values[rows].astype(float)) for rows in chains])
    return bool(len(steps) and steps[0] > 0 and not np.ptp(steps))
