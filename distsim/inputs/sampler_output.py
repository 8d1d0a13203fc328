"""Read what a sampler or a simulator saved, as one table that holds only its draws or observations.

The source is anything that ``tables.read`` accepts, CODA's files, or a list of files with a chain in each.
Where the source itself tells its chains apart, the table's ``chain_column`` names their labels.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from distsim.errors import InputError
from distsim.inputs import behaviorspace, checks, coda, headers, stan, tables
from distsim.inputs.tables import Table
from distsim.stats import Array

# These are the names that tools give to a column of chains' labels, in order of preference.
CHAIN_NAMES = (tables.CHAIN_COLUMN, "chain", "chains", ".chain")


def files_of(source: object) -> list[Path]:
    """Return the files that a path or a list of paths names. Any other source names none."""
    items: Sequence[Any] = source if isinstance(source, list | tuple) else [source]
    if not all(isinstance(item, str | os.PathLike) for item in items):
        return []
    paths = [Path(item) for item in items]
    if items is source and not any(path.suffix[1:2].isalpha() or os.path.isfile(path) for path in paths[:2]):
        return []  # it is a series whose numbers are given as text
    return paths


def read(source: object) -> Table:
    """Return the table of a source, with the rows of several files one after another."""
    if isinstance(source, Iterator) and not hasattr(source, "__array__"):  # such as the result of Path.glob
        raise InputError(f"{source!r:.60} can be read only once. Pass a path, a table or a list of paths.")
    paths = files_of(source)
    if not paths:
        return _with_only_draws(tables.read(source))
    if repeated := checks.duplicates(paths):
        raise InputError(f"The file {repeated[0]} is listed twice. List each chain's file once.")
    files = [file for path in paths for file in _files_to_read(path, paths)]
    parts = [coda.read_chain(file) or _with_only_draws(tables.read(file)) for file in files]
    return parts[0] if len(parts) == 1 else _stack(parts)


def _stack(parts: Sequence[Table]) -> Table:
    """Return the rows of several files as one table. They must have the same columns, in any order."""
    first = parts[0]
    names_by_part = [part.written_names for part in parts]
    if any(names != names_by_part[0] for names in names_by_part) and first.names != first.written_names:
        names_by_part = [part.names for part in parts]  # the comments differ, so they are no headers
    names = names_by_part[0]
    pieces: dict[str, list[pa.ChunkedArray]] = {name: [] for name in names}
    for part, part_names in zip(parts, names_by_part, strict=True):
        if differing := sorted(set(names) ^ set(part_names)):
            raise InputError(
                f"Only one of {first.origin} and {part.origin} has the column(s) "
                f"{checks.quoted_list(differing)}. List only files with the same columns."
            )
        if repeated := checks.duplicates(part_names):
            raise InputError(f"Several columns of {part.origin} are called {repeated[0]!r}. Rename them.")
        for j, name in enumerate(part_names):
            pieces[name].append(part.unparsed(j))
    table = Table(names, list(map(_concatenate, pieces.values())), f"{first.origin} (and the other files)")
    table.parts = parts
    table.notes = [note for part in parts for note in part.notes]
    table.remarks = list(dict.fromkeys(remark for part in parts for remark in part.remarks))
    table.warmup_rows = min(part.warmup_rows for part in parts)
    labels: list[Array] = []
    for part in parts:
        labels.append(chain_codes(part) + (labels[-1].max() + 1 if labels else 0))
    table.label_chains(np.concatenate(labels))
    return table


def _concatenate(pieces: Sequence[pa.ChunkedArray]) -> pa.Array | Array:
    """Join the pieces of a column, without a copy if they are Arrow's and of one type."""
    if all(isinstance(piece, pa.ChunkedArray) and piece.type == pieces[0].type for piece in pieces):
        return pa.chunked_array([chunk for piece in pieces for chunk in piece.chunks])
    return tables.read({"column": np.concatenate([np.asarray(piece) for piece in pieces])}).unparsed(0)


def _files_to_read(path: Path, paths: Sequence[Path]) -> list[Path]:
    """Return the file itself. CODA's index stands for all its chains, unless ``paths`` lists some of them."""
    chain_files = coda.chain_files(path)
    if set(chain_files) & set(paths):
        return []
    return chain_files or [path]


def _with_only_draws(table: Table) -> Table:
    """Drop what Stan saves beside its draws, and take BehaviorSpace's runs as chains if they are series."""
    stan.keep_draws(table)
    if behaviorspace.runs_are_series(table):
        table.chain_column = headers.RUN_COLUMN
    return table


def chain_codes(table: Table) -> Array:
    """Return the number of each row's chain from 0, by the column that labels the chains if there is one."""
    for name in (table.chain_column, *CHAIN_NAMES, "Replicate_ID"):  # the last is RevBayes's
        with suppress(InputError):  # several columns may have that name
            j = table.find(name) if name else None
            if j is not None and (codes := table.label_codes(j)) is not None:
                return codes
    return np.zeros(len(table), dtype=int)
