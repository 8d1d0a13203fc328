"""Reading stored runs back. A damaged file spoils only its own run."""

import re
from typing import Any, NamedTuple

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.store import listing
from distsim.store.files import Damaged, Folder
from distsim.store.schemas import SCHEMAS

Rows = list[dict[str, Any]]

_RUN_ID = re.compile(r"(\d{8}-\d{6}-[0-9a-f]{6})(-.*)?")  # a scenario's adds to its sweep's
_IN_PARTS = ("trace", "failures")
_DISPENSABLE = (*_IN_PARTS, "parameters")  # the estimates stand without them


class Stored(NamedTuple):
    tables: dict[str, Rows]
    run_id: str
    damage: list[str]  # a message for each file that had to be left out


def locate(folder: Folder, run_id: str | None, damage: list[str]) -> str:
    """The id of the stored run that holds ``run_id``: itself, its sweep, or the latest of that name."""
    if (match := _RUN_ID.fullmatch(str(run_id))) and rows(folder, "runs", match[1], damage):
        return match[1]
    listed = listing.list_runs(folder)
    runs, unreadable = listed
    known = [row["run_id"] for row in runs]
    if owners := [other for other in known if run_id == other or str(run_id).startswith(f"{other}-")]:
        return str(owners[0])
    damage += listed.passed_over()
    if named := [row["run_id"] for row in runs if run_id in (None, row["name"])]:
        return str(named[-1])
    if not known and not unreadable:
        raise InputError(f"There are no runs in {folder.label}. Name the folder that was given as out.")
    missing = f"There is no run {run_id!r} in {folder.label}. {checks.hint(run_id, reversed(known))}"
    raise InputError(" ".join([missing, *unreadable] if known else unreadable))


def rows(folder: Folder, table: str, run_id: str, damage: list[str], parts: int | None = None) -> Rows:
    """The run's rows in one table, from the first ``parts`` parts if that is given."""
    if table == "runs":
        return _own_rows(folder, run_id, damage)
    names = [f"{run_id}.parquet"]
    if table in _IN_PARTS:
        names = [name for name in folder.names(table) if name.startswith(f"{run_id}-part-")]
        names = [name for name in names if parts is None or name < f"{run_id}-part-{parts:06}"]
    found: Rows = []
    for name in names:
        try:
            found += _rows_of(folder, f"{table}/{name}", table)
        except Damaged as error:
            if table not in _DISPENSABLE:
                raise
            damage.append(f"{error} Its rows are missing here.")
    return found


def _own_rows(folder: Folder, run_id: str, damage: list[str]) -> Rows:
    """Those of its latest start, if that has not ended. If these are damaged, those of its latest end."""
    try:
        live = _rows_of(folder, f"{listing.LIVE}/{run_id}.parquet", "runs")
    except Damaged as error:
        if not (ended := _rows_of(folder, f"runs/{run_id}.parquet", "runs")):
            raise
        damage.append(f"{error} The run's last ending was read in its place.")
        return ended
    return live or _rows_of(folder, f"runs/{run_id}.parquet", "runs")


def _rows_of(folder: Folder, name: str, table: str) -> Rows:
    stored = folder.read_table(name, SCHEMAS[table].names)
    if table == "runs":
        listing.check_format(folder, stored)
    return [] if stored is None else list(stored.to_pylist())


def observations(out: Any, run_id: str) -> list[Any]:
    """A run's kept rows, as an Arrow table for each part."""
    folder, place = Folder(out), f"observations/{run_id}"
    parts = (
        folder.read_table(f"{place}/{name}", ["run_id", "index"])
        for name in folder.names(place)
        if name.endswith(".parquet")
    )
    return [part for part in parts if part is not None]


def tables(folder: Folder, run_id: str | None) -> Stored:
    """Every table's rows for a run, by default the latest."""
    damage: list[str] = []
    owner = locate(folder, run_id, damage)
    runs = rows(folder, "runs", owner, damage)
    has_ended = any(row["reason"] for row in runs)
    found = {"runs": runs}
    for table in SCHEMAS.keys() - found.keys():
        try:
            found[table] = rows(folder, table, owner, damage)
        except Damaged:
            if has_ended:  # otherwise it is of an earlier ending, and not used
                raise
    has_estimated = any(row["n"] and row["targets"] for row in runs)
    if has_estimated and not found["estimates"]:
        damage.append(
            f"{folder.label} lacks estimates/{owner}.parquet. Resume the run, which writes it again."
        )
    wanted = run_id if run_id and run_id.startswith(owner) else owner
    checks.known([wanted], [row["run_id"] for row in runs], "run")
    return Stored(found, wanted, sorted(set(damage)))
