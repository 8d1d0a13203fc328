"""Read the names of a text file's columns where a tool writes them in a way of its own.

Grace, and so GROMACS, names the columns in commands that start with @. ``numpy.savetxt`` names them in a
comment. R's ``write.table`` gives no name to its column of row names. NetLogo's BehaviorSpace describes the
experiment and the world's bounds above its header.
"""

import re
from collections.abc import Sequence
from pathlib import Path

from distsim.errors import InputError

RUN_COLUMN, STEP_COLUMN = "[run number]", "[step]"  # of BehaviorSpace

_GRACE_LABEL = re.compile(r'@\s*(?:([xy])axis\s+label|s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.+)"')
_NAME_WITH_AT_SIGN = re.compile(r"@(?!TYPE)\w")  # such as "@timestamp", and unlike Grace's commands
_SPLIT_INDEX = re.compile(r"\w\[\d+(,\d+)*$")  # such as "move[1", which is what a comma leaves of "move[1,2]"


def count_preamble(lines: Sequence[str], path: Path) -> int:
    """Return how many of these first lines are Grace's commands, or BehaviorSpace's description."""
    if any("BehaviorSpace results" in line for line in lines[:2]):  # a spreadsheet may put "sep=," above it
        for i, line in enumerate(lines):
            if RUN_COLUMN in line and STEP_COLUMN not in line and "[reporter]" in "".join(lines[i + 1 :]):
                raise InputError(
                    f"{path} is BehaviorSpace's spreadsheet output, with the runs side by side. Run the "
                    "experiment with table output."
                )
            if RUN_COLUMN in line:
                return i
    count = next((i for i, line in enumerate(lines) if not line.lstrip().startswith("@")), len(lines))
    if count in (1, len(lines)) and all(map(_NAME_WITH_AT_SIGN.match, lines[:count])):
        separator = next((mark for mark in "\t;|," if mark in lines[-1]), None)
        widths = {len(line.split(separator)) for line in (lines[0], lines[-1])}
        if len(widths) == 1:  # the first line is a header or a row like the others
            return 0
    return count


def grace_names(comments: Sequence[str], width: int) -> list[str] | None:
    """Return the names that Grace's commands give: the x axis's label, and then each series' legend."""
    labels = {}
    for match in filter(None, map(_GRACE_LABEL.match, comments)):
        labels[match[1] or match[2] or match[3]] = match[4].strip()
    if not labels or width == 1:
        return None
    if width == 2 and "y" in labels:
        labels.setdefault("0", labels["y"])
    return [labels.get(key, f"column_{j + 1}") for j, key in enumerate(["x", *map(str, range(width - 1))])]


def names_in_comments(comments: Sequence[str], width: int) -> list[str]:
    """Return the names in the last comment that has one for each column, or none.

    ``numpy.savetxt`` writes its header as it is given, so the names need not be separated as the numbers are.
    """
    for comment in reversed(comments):
        for separator in ("\t", ";", "|", ",", None):
            cells = comment.strip().lstrip("#@").split(separator)
            names = rejoin_indices([cell.strip(' "') for cell in cells])
            if len(names) == width and all(names):
                return names
    return []


def rejoin_indices(names: Sequence[str]) -> list[str]:
    """Put together the names such as move[1,2] that were split at their commas, for lack of quotes."""
    joined: list[str] = []
    for name in names:
        if joined and _SPLIT_INDEX.search(joined[-1]):
            joined[-1] += f",{name}"
        else:
            joined.append(name)
    return joined


def are_row_numbers(cells: Sequence[str]) -> bool:
    """Return whether these cells are several whole numbers, each 1 more than the one before."""
    if len(cells) < 3 or not all(cell.isdecimal() and len(cell) < 20 for cell in cells):
        return False
    return [int(cell) - int(cells[0]) for cell in cells] == list(range(len(cells)))


def have_row_names(rows: Sequence[Sequence[str]], is_quoted: bool, delimiter: str) -> bool:
    """Return whether rows that have one more cell than their header start with R's row names.

    Those are distinct, and R quotes them by default. Without quotes only row numbers are believed, and not
    between commas, where a decimal comma would explain the extra cell too.
    """
    first_cells = [row[0] for row in rows]
    if len(set(first_cells)) < len(rows) or not any(row[-1] for row in rows):
        return False
    return is_quoted or (delimiter != "," and are_row_numbers(first_cells))
