"""Match the columns of a table of draws to the names that a model takes.

A vector or a matrix is saved with a column for each entry, which tools name in these ways:

share[1], move[1,2]    JAGS, cmdstanr, and ArviZ, which counts from 0
share.1, move.1.2      CmdStan and RStan
share.1., move.1.2.    R, when it makes a data frame of the first form
move[1][2]             RevBayes
share__0, move__0_1    PyMC 3

The indices decide where each entry goes, whatever the order of the columns.
"""

import ast
import re
from collections import defaultdict
from contextlib import suppress
from itertools import product

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.inputs.tables import Table, normalized_name
from distsim.stats import Array

_ENTRY_NAMES = (
    re.compile(r"(?P<variable>[^\[]+?)\s*\[(?P<index>.+)\]"),
    re.compile(r"(?P<variable>.+?)\.(?P<index>\d+(\.\.?\d+)*)\.?"),
    re.compile(r"(?P<variable>.+?)__(?P<index>\d+(_\d+)*)"),
)

_Index = tuple[int | str, ...]  # a word in it is a label, such as a level of a factor


def parse_name(column: str) -> tuple[str, _Index]:
    """Split a column's name into its variable and its index, which is empty if it is the whole variable."""
    if column.startswith("('"):  # ArviZ's data frames have tuples, such as ('posterior', 'share[0]', 'north')
        with suppress(ValueError, SyntaxError):
            parts = ast.literal_eval(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", column))
            name, *labels = map(str, parts[1:] if parts[0] == "posterior" else parts)
            column = f"{name}[{','.join(labels)}]" if labels and "[" not in name else name
    for pattern in _ENTRY_NAMES:
        if match := pattern.fullmatch(column):
            separator = r",|\]\[" if column.endswith("]") else r"[._]+"
            labels = [label.strip() for label in re.split(separator, match["index"])]
            index = tuple(int(label) if label.isdecimal() else label for label in labels)
            return match["variable"], index
    return column, ()


class DrawColumns:
    """The variables in a table of draws, each with the columns that hold it."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.notes: list[str] = []  # warnings about the variables that were read
        # Each variable has the index and the column of each of its entries.
        self.variables: dict[str, list[tuple[_Index, str]]] = defaultdict(list)
        for column in table.written_names:
            variable, index = parse_name(column)
            self.variables[variable].append((index, column))
        for variable, entries in list(self.variables.items()):
            index, column = entries[0]
            has_unit = len(entries) == 1 and any(isinstance(label, str) for label in index)  # as in cost[EUR]
            if has_unit:
                del self.variables[variable]
                self.variables[column] = [((), column)]
        self._by_folded_name = defaultdict(list)
        for variable in self.variables:
            self._by_folded_name[normalized_name(_as_identifier(variable))].append(variable)

    def find(self, name: str) -> str | None:
        """Return the variable that is spelt as this name is, or None.

        A character that no name in Python may have, such as the dot in R's sd.obs, stands for an underscore.
        """
        if name not in self.variables and self._table.has_exactly(name):  # one entry, or a second name
            self.variables[name] = [((), name)]
        if name in self.variables:
            return name
        return self._only(name, [other for other in self._like(name) if _as_identifier(other) == name])

    def find_in_any_case(self, name: str) -> str | None:
        """Return the variable that is spelt as this name is but for letter case, or None."""
        return self._only(name, self._like(name))

    def _like(self, name: str) -> list[str]:
        return self._by_folded_name.get(normalized_name(name), [])

    def _only(self, name: str, variables: list[str]) -> str | None:
        if len(variables) > 1:
            raise InputError(
                f"The columns {checks.quoted_list(variables)} of {self._table.origin} could each be "
                f"{name!r}. Give the right one that very name."
            )
        return variables[0] if variables else None

    def is_numbered(self, variable: str) -> bool:
        """Return whether a variable is one column, or has an entry at the start of every axis."""
        return any(set(index) <= {0, 1} for index, _ in self.variables[variable])

    def read(self, variable: str) -> Array:
        """Return a variable's draws, with an axis for each of its indices after the axis of the rows."""
        entries = self.variables[variable]
        for index, column in entries:
            if not index:
                return np.array(self._table.column(column))
        columns = dict(entries)
        if len(columns) < len(entries) or len(set(map(len, columns))) > 1:
            raise InputError(
                f"The columns {checks.quoted_list(column for _, column in entries)} of {self._table.origin} "
                f"are not the entries of one array. Keep one column for each entry of {variable!r}."
            )
        axes = [self._ordered(variable, labels) for labels in zip(*columns, strict=True)]
        if missing := next((index for index in product(*axes) if index not in columns), None):
            raise InputError(
                f"There is no column for the entry {list(missing)} of {variable!r} in {self._table.origin}. "
                "Add one for each entry, even if it is constant."
            )
        draws = np.stack([self._table.column(columns[index]) for index in product(*axes)], axis=1)
        return draws.reshape(len(draws), *map(len, axes), *draws.shape[2:])

    def _ordered(self, variable: str, labels: _Index) -> list[int | str]:
        """Return the distinct labels along one axis, in order. Warn unless they count from 0 or 1."""
        distinct = list(dict.fromkeys(labels))
        if all(isinstance(label, int) for label in distinct):
            distinct.sort()
        if distinct not in (list(range(len(distinct))), list(range(1, len(distinct) + 1))):
            self.notes.append(
                f"The entries {checks.quoted_list(distinct)} of {variable!r} in {self._table.origin} were "
                "passed in that order, from position 0. If the model expects them elsewhere, number them "
                "from 0 or 1 without gaps."
            )
        return distinct


def _as_identifier(name: str) -> str:
    """Return a name with an underscore for each dot, hyphen or space between its words."""
    return re.sub(r"(?<=\w)[-. ](?=\w)", "_", name)
