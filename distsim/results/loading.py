"""This module builds a result from the rows of its tables, which a store holds or a run has just made.

Both go through ``assemble``, so a loaded result equals the one that was first returned.
"""

import json
import os
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, cast

from distsim import kinds
from distsim.results import BaseResult, Result, Tables
from distsim.store import observed
from distsim.store.rows import Row

_UNFINISHED = "This run has not finished: it is still going, or it was killed. `resume` continues it."


def load(out: str | os.PathLike[str], run_id: str | None = None) -> Any:
    """Read the stored result of a run, a sweep, a selection or a study.

    Parameters
    ----------
    out : path or URI
        The store: what was given as ``out`` when the work was run.
    run_id : str, optional
        A run's id or its name. The default is the latest run.

    Returns
    -------
    Result, SweepResult, SelectionResult or StudyResult
        It equals the result that was first returned. A damaged file is named in its warnings.

    Examples
    --------
    >>> import distsim
    >>> stored = distsim.run(lambda rng: rng.random(), n=100, seed=1, out="results")
    >>> distsim.load("results") == stored
    True
    """
    # PyArrow is slow to import, and a run without a store does not need it.
    from distsim.store import reading
    from distsim.store.files import StoreFolder

    folder = StoreFolder(out)
    stored = reading.read_run(folder, run_id)
    result = assemble(stored.tables, stored.run_id, observed.Source(folder.address))
    result.warnings.extend(stored.damage)
    return result


def assemble(tables: Tables, run_id: str, kept: observed.Source, traces: Tables | None = None) -> BaseResult:
    """Return the result of this run, which holds the results of any runs stored under it.

    ``tables`` has the rows of all those runs, by the name of the table. ``kept`` says where their
    observations are. ``traces`` has rows of the trace by run id. They may be lazy, so they are not read here.
    """
    rows_by_run: dict[str, dict[str, list[Row]]] = {row["run_id"]: {} for row in tables["runs"]}
    for name, rows in tables.items():
        for row in rows:
            if row["run_id"] in rows_by_run:  # a scenario that was dropped keeps its trace and its failures
                rows_by_run[row["run_id"]].setdefault(name, []).append(row)
    for rows_by_table in rows_by_run.values():
        _put_trace_in_order(rows_by_table.get("trace", []), rows_by_table.get("estimates", []))

    def result_of(run_id: str, children: list[Result]) -> BaseResult:
        run_tables: dict[str, Sequence[Row]] = dict(rows_by_run[run_id])
        if traces and run_id in traces:
            run_tables["trace"] = traces[run_id]
        return _build_result(run_tables, kept, children)

    children = [result_of(row["run_id"], []) for row in tables["runs"] if row["parent_id"] == run_id]
    return result_of(run_id, cast(list[Result], children))


def _put_trace_in_order(trace: list[Row], estimates: list[Row]) -> None:
    """Sort a trace in which the history of estimates that a resume added comes after that of the others."""
    if any(later["cost"] < earlier["cost"] for earlier, later in pairwise(trace)):
        positions = {row["name"]: k for k, row in enumerate(estimates)}
        trace.sort(key=lambda row: (row["cost"], positions.get(row["name"], 0)))


def _build_result(tables: Tables, kept: observed.Source, children: list[Result]) -> BaseResult:
    """Return the result of the one run whose rows these are, in the class that its kind's presenter names."""
    (row,) = tables["runs"]
    warnings = list(row["warnings"]) if row["reason"] else [*row["warnings"], _UNFINISHED]
    common_fields = {name: row[name] for name in ("run_id", "name", "kind", "confidence")} | {
        "reason": row["reason"] or "interrupted",
        "seed": None if row["seed"] is None else int(row["seed"]),
        "warnings": warnings,
        "details": json.loads(row["details"]),
        "_row": row,
        "_tables": tables,
        "_kept": kept,
    }
    return kinds.presenter_of(row["kind"]).result_type._assemble(common_fields, children)
