"""Find the tables whose rows are averaged by position, although a column of numbers tells them apart.

A *table* here is two or more curves of one length whose entries are labelled 0, 1, 2 and so on, as the
columns of a frame or a dict of arrays are. Its *key* is a column, or its first few, that identifies a row.

One call cannot show whether a column of numbers is a key or an ordinary output, so the rows cannot be matched
as they are read. But a run's first calls can: a key has no value twice in a call, and takes its values from a
small set, which recurs from call to call. If it is not the same in every call, each position mixes several
groups. The rules and their limits are distsim's own.
"""

import re
from collections.abc import Container, Iterator, Mapping
from functools import lru_cache

import numpy as np

from distsim.inputs import checks, curves
from distsim.models.outputs import Names
from distsim.stats import Array, Columns

# The calls that are examined. Wide tables get fewer, so that about `_MAX_CELLS` numbers are kept.
MAX_CALLS, _MIN_CALLS, _MAX_CELLS = 256, 16, 2**14
_MAX_KEY_COLUMNS = 3
_MAX_KEYS_PER_ROW = 4  # a column with a larger set of values is a measurement, such as an age or a price
# An ordinary column that is expected to repeat a value so often fails to do so in under 1% of runs.
_MIN_EXPECTED_REPEATS = 5
_MIN_CALLS_WITH_SAME_KEYS = 4  # in fewer, an ordinary column may have the same values by chance
# The values that a sorted key may lack are a few, and a share of the rows. A trajectory skips more than that.
_FEW_ABSENT, _SHARE_ABSENT, _SHARE_ABSENT_BESIDE_COUNTS = 2, 0.1, 1.0
# These match the words in a column's name. The counts are named as pandas, Polars, Arrow and NumPy do.
_RANK_WORDS = re.compile(r"rank(s|ing)?|order|positions?|places?|finish|standings?")
_COUNT_WORDS = re.compile(r"counts?|proportion|frequency|freq|len")
_KEY_WORDS = re.compile(r"ids?|keys?")

_RowKeys = list[tuple[float, ...]]  # the key of each row in one call


@lru_cache(maxsize=16)
def _table_positions(names: Names) -> dict[str, list[int]]:
    """Return the positions in ``names`` of the entries of each curve that is a column of some table."""
    position = curves.index_by_name(names)
    by_position = {
        curve: [position[entry] for entry in entries]
        for curve, entries in curves.entries_by_curve(names).items()
        if entries[0] == f"{curve}[0]" and entries[-1] == f"{curve}[{len(entries) - 1}]"
    }
    tables = _group_into_tables({curve: len(entries) for curve, entries in by_position.items()})
    return {curve: by_position[curve] for table in tables for curve in table}


def _group_into_tables(lengths: Mapping[str, int]) -> list[list[str]]:
    """Return the groups of two or more curves that have the same length, and belong to the same output."""
    groups: dict[tuple[str, int], list[str]] = {}
    for curve, length in lengths.items():
        groups.setdefault((curve.rpartition(".")[0], length), []).append(curve)
    return [group for group in groups.values() if len(group) > 1]


def table_cells(names: Names, data: Array) -> Columns:
    """Return each column of the tables, shaped (calls, rows), from ``data`` of shape (outputs, calls)."""
    return {curve: data[positions].T for curve, positions in _table_positions(names).items()}


def calls_to_examine(names: Names) -> int:
    """Return how many of a run's first calls are examined, which is 0 if the outputs hold no table."""
    width = sum(map(len, _table_positions(names).values()))
    return width and min(max(_MAX_CELLS // width, _MIN_CALLS), MAX_CALLS)


def unmatched_row_warnings(cells: Columns, indexed: Container[str]) -> list[str]:
    """Warn of each table whose key differs between calls. ``cells`` is as ``table_cells`` returns it.

    The ``indexed`` curves have a named index, by which their rows are matched already.
    """
    warnings = []
    lengths = {
        curve: column.shape[1] for curve, column in cells.items() if len(column) and curve not in indexed
    }
    for table in _group_into_tables(lengths):
        if key := _changing_key({curve: cells[curve] for curve in table}):
            verb = "seem" if key[1:] else "seems"
            others = checks.quoted_list(curve for curve in table if curve not in key)
            headings = [curve.rpartition(".")[2] for curve in key]
            warnings.append(
                f"{checks.quoted_list(key)} {verb} to be the key of a table whose rows differ between calls, "
                "in their order or in which are present. They were averaged by position, so each entry of "
                f"{others} mixes several keys. To match them, make it the index, as with "
                f"set_index({headings!r}), or return a dict by key, with every key in every call. If you "
                "mean the positions, as in a ranking, put a column of them first."
            )
    return warnings


def _changing_key(table: Columns) -> list[str]:
    """Return the columns of the table's key if it differs between calls, and otherwise none."""
    for key in _candidate_keys(table):
        keys = np.stack([table[name] for name in key], axis=2)  # (calls, rows, columns of the key)
        others = {name: column for name, column in table.items() if name not in key}
        if (keys == keys[0]).all():
            if len(set(map(tuple, keys[0].tolist()))) == keys.shape[1]:
                return []  # the rows have a key that never changes
        elif (by_call := _distinct_keys(keys, others)) and _is_key(by_call, _has_counts(others)):
            return key
    return []


def _candidate_keys(table: Columns) -> Iterator[list[str]]:
    """Yield the first column, the first two and so on, and then each later one that may be a key alone."""
    names = list(table)
    for count in range(1, min(_MAX_KEY_COLUMNS, len(names) - 1) + 1):
        if not _may_be_in_key(names[count - 1], table):
            break
        yield names[:count]
    is_sorted = _is_monotonic(table[names[0]])  # as after sort_values, which moves the key
    for name in names[1:]:
        others = {other: column for other, column in table.items() if other != name}
        if (is_sorted or _has_word(name, _KEY_WORDS) or _has_counts(others)) and _may_be_in_key(name, table):
            yield [name]


def _is_monotonic(column: Array) -> bool:
    """Return whether a column rises strictly in every call, or falls strictly in every call."""
    return bool((column[:, 1:] > column[:, :-1]).all() or (column[:, 1:] < column[:, :-1]).all())


def _may_be_in_key(name: str, table: Columns) -> bool:
    """Return whether a column is constant, or else has a few values that recur and is not named as a rank."""
    column = table[name]
    if (column == column[0]).all():
        return True
    # This rules out most columns at far less cost than `_is_key`. Padding may add one value.
    rows = column.shape[1]
    max_absent = _FEW_ABSENT + _SHARE_ABSENT_BESIDE_COUNTS * rows
    max_values = rows + max_absent if _is_monotonic(column) else _MAX_KEYS_PER_ROW * rows
    has_few_values = len(np.unique(column)) <= min(max_values + 1, column.size / 2)
    return has_few_values and not _has_word(name, _RANK_WORDS)


def _has_word(name: str, words: re.Pattern[str]) -> bool:
    """Return whether a column's heading holds one of the words."""
    return any(map(words.fullmatch, re.split(r"[\W_]", name.rpartition(".")[2].lower())))


def _has_counts(columns: Columns) -> bool:
    """Return whether a column holds frequencies: by its name, or as whole numbers with a fixed total."""
    for name, column in columns.items():
        if _has_word(name, _COUNT_WORDS):
            return True
        if float(column[0, 0]).is_integer() and column.min() >= 0:
            totals = np.where(np.isfinite(column), column, 0.0).sum(axis=1)
            # A ranking has a fixed total too, but the same values in every call.
            if (totals == totals[0]).all() and (np.sort(column) != np.sort(column[0])).any():
                return True
    return False


def _distinct_keys(keys: Array, others: Columns) -> list[_RowKeys] | None:
    """Return each call's keys, or None if a call has one twice. Rows that are only padding are left out."""
    is_blank = np.all([column == 0 for column in others.values()], axis=0) & (keys <= 0).all(axis=2)
    is_present = np.isfinite(keys).all(axis=2) & ~is_blank
    by_call = []
    for call_keys, present in zip(keys, is_present, strict=True):
        by_call.append(list(map(tuple, call_keys[present].tolist())))
        if len(set(by_call[-1])) < len(by_call[-1]):
            return None
    return by_call


def _is_key(by_call: list[_RowKeys], has_counts: bool) -> bool:
    """Return whether values that are distinct in each call, and differ between calls, identify the rows."""
    values = {key for keys in by_call for key in keys}
    if all(len(keys) == len(values) for keys in by_call):
        is_winner_flag = values == {(0,), (1,)} and not has_counts
        changes_order = len(set(map(tuple, by_call))) > 1
        return changes_order and len(by_call) >= _MIN_CALLS_WITH_SAME_KEYS and not is_winner_flag

    rows = max(map(len, by_call))
    expected_repeats = sum(len(keys) * (len(keys) - 1) / 2 for keys in by_call) / len(values)
    are_shares_of_total = len({sum(map(sum, keys)) for keys in by_call}) == 1
    changes_position = len({pair for keys in by_call for pair in enumerate(keys)}) > len(values)
    if expected_repeats < _MIN_EXPECTED_REPEATS or are_shares_of_total:
        return False
    if not (changes_position or has_counts):
        return False
    orders = {tuple(np.lexsort(np.transpose(keys)[::-1])) for keys in by_call if keys}
    is_rising = all(keys == sorted(keys) for keys in by_call)
    if not is_rising and len(orders) > 1:
        return len(values) <= _MAX_KEYS_PER_ROW * rows
    # A key that is always in order looks like a trajectory, unless few of its values are ever absent.
    # Grouping puts a key in rising order, so one that falls is taken for a stock.
    share_absent = _SHARE_ABSENT_BESIDE_COUNTS if has_counts else _SHARE_ABSENT
    return (is_rising or has_counts) and len(values) - rows <= _FEW_ABSENT + share_absent * rows
