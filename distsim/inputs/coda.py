"""Read the CODA files that JAGS and OpenBUGS write: one index file, and one file for each chain.

A chain's file has two columns, the iteration and the value, with one variable below another. Each line of the
index has a variable's name, and its first and last line in those files.
"""

import os
import re
from pathlib import Path

from distsim.errors import InputError
from distsim.inputs import tables, text_files
from distsim.inputs.tables import Table

_CHAIN_FILE = re.compile(r"(.*)chain(\d+)\.txt")
_INDEX_SUFFIX = "index.txt"
_INDEX_LINE = re.compile(r"(\S.*?)\s+(\d+)\s+(\d+)")


def chain_files(index: Path) -> list[Path]:
    """Return the chains' files that lie beside an index file, in order. Any other file has none."""
    if not index.name.endswith(_INDEX_SUFFIX) or not _read_index(index):
        return []
    stem = index.name.removesuffix(_INDEX_SUFFIX)
    matches = filter(None, map(_CHAIN_FILE.fullmatch, os.listdir(index.parent)))
    numbered = sorted((int(match[2]), match[0]) for match in matches if match[1] == stem)
    return [index.with_name(name) for _, name in numbered]


def read_chain(path: Path) -> Table | None:
    """Return a chain's draws with a column for each variable, or None if the file has no index beside it."""
    match = _CHAIN_FILE.fullmatch(path.name)
    spans = match and _read_index(path.with_name(match[1] + _INDEX_SUFFIX))
    if not spans:
        return None
    stacked = tables.read(path, expected_names=["iteration"])  # so that no row is taken for a total
    if len(stacked.names) != 2 or len(stacked) != max(span.stop for span in spans.values()):
        raise InputError(f"{path} does not have the lines that its index file lists. Write both again.")
    iterations, values = map(stacked.column, stacked.names)
    first_span = next(iter(spans.values()))
    for name, span in spans.items():
        if iterations[span].tolist() != iterations[first_span].tolist():
            raise InputError(
                f"In {path}, {name!r} was saved at other iterations than the first variable, so they are not "
                "joint draws. Monitor all the variables from the same iteration, with the same thinning."
            )
    return Table(list(spans), [values[span] for span in spans.values()], str(path))


def _read_index(path: Path) -> dict[str, slice]:
    """Return each variable's rows in the chains' files, or nothing if this is no index file."""
    if not os.path.isfile(path):
        return {}
    text = text_files.decode(text_files.read_bytes(path, tables.MAX_TEXT_BYTES, "Check the path."), path, [])
    spans = {}
    for line in filter(None, map(str.strip, text.splitlines())):
        match = _INDEX_LINE.fullmatch(line)
        if not match:
            return {}
        spans[match[1]] = slice(int(match[2]) - 1, int(match[3]))
    return spans
