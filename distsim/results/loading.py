"""Build a result from the rows of its tables, whether a store holds them or a run has just made them."""

import json
import os
from collections.abc import Sequence
from typing import Any, cast

from distsim import kinds
from distsim.results import Outcome, Result, Tables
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
    from distsim.store import reading  # PyArrow is slow to import, and a run without a store does not need it
    from distsim.store.files import Folder

    folder = Folder(out)
    stored = reading.tables(folder, run_id)
    result = assemble(stored.tables, stored.run_id, observed.Source(folder.address))
    result.warnings.extend(stored.damage)
    return result


def assemble(tables: Tables, run_id: str, kept: observed.Source, traces: Tables | None = None) -> Outcome:
    """Return the result of this run, with those of its scenarios. ``traces`` go by run, and are not read."""
    by_run: dict[str, dict[str, list[Row]]] = {row["run_id"]: {} for row in tables["runs"]}
    for name, table in tables.items():
        for row in table:
            by_run[row["run_id"]].setdefault(name, []).append(row)

    def result_of(own_id: str, members: list[Result]) -> Outcome:
        own: dict[str, Sequence[Row]] = dict(by_run[own_id])
        if traces and own_id in traces:
            own["trace"] = traces[own_id]
        return _result(own, kept, members)

    members = [result_of(row["run_id"], []) for row in tables["runs"] if row["parent_id"] == run_id]
    return result_of(run_id, cast(list[Result], members))


def _result(tables: Tables, kept: observed.Source, members: list[Result]) -> Outcome:
    (row,) = tables["runs"]
    warnings = list(row["warnings"])
    if not row["reason"]:
        warnings.append(_UNFINISHED)
    shared = {name: row[name] for name in ("run_id", "name", "kind", "confidence")} | {
        "reason": row["reason"] or "interrupted",
        "seed": None if row["seed"] is None else int(row["seed"]),
        "warnings": warnings,
        "details": json.loads(row["details"]),
        "_row": row,
        "_tables": tables,
        "_kept": kept,
    }
    return kinds.presenter_of(row["kind"]).result_type._assemble(shared, members)
