"""This module reads stored runs back. A damaged file spoils only its own run.

Where a function takes ``damage``, it appends a message to that list for each file that it had to leave out.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa

from distsim._types import JsonObject
from distsim.errors import InputError
from distsim.inputs import checks
from distsim.store import checkpoints, listing
from distsim.store.checkpoints import Checkpoint
from distsim.store.files import DamagedFileError, StoreFolder
from distsim.store.run_files import CHECKPOINTS
from distsim.store.schemas import SCHEMAS

_RUN_ID = re.compile(r"(\d{8}-\d{6}-[0-9a-f]{6})(-.*)?")  # a scenario's id is its sweep's with a suffix
_TABLES_IN_PARTS = ("trace", "failures")  # a run appends numbered files to these
_DISPENSABLE_TABLES = (*_TABLES_IN_PARTS, "parameters")  # the estimates stand without them


class StoredRun(NamedTuple):
    """The stored rows of one run, or of a whole sweep if the run is one of its scenarios."""

    tables: dict[str, list[JsonObject]]
    run_id: str  # of the run or scenario that was asked for
    damage: list[str]  # a message for each file that had to be left out


def find_stored_id(folder: StoreFolder, run_id: str | None, damage: list[str]) -> str:
    """Return the id under which a run's files are stored, which for a scenario is that of its sweep.

    ``run_id`` may also be a name, which means the latest run of that name, or None for the latest of all.
    """
    match = _RUN_ID.fullmatch(str(run_id))
    if match and read_rows(folder, "runs", match[1], damage):  # this spares a listing
        return match[1]
    run_listing = listing.list_runs(folder)
    stored_ids = [str(row["run_id"]) for row in run_listing.runs]
    for stored_id in stored_ids:
        if run_id == stored_id or str(run_id).startswith(f"{stored_id}-"):
            return stored_id
    damage += run_listing.damage_warnings()
    for row in reversed(run_listing.runs):
        if run_id in (None, row["name"]):
            return str(row["run_id"])
    if stored_ids:
        hint = checks.choices_hint(run_id, reversed(stored_ids))
        message = f"There is no run {run_id!r} in {folder.label}. {hint}"
        raise InputError(" ".join([message, *run_listing.damage]))
    if run_listing.damage:
        raise InputError(" ".join(run_listing.damage))
    raise InputError(f"There are no runs in {folder.label}. Name the folder that was given as out.")


def read_rows(
    folder: StoreFolder, table: str, run_id: str, damage: list[str], parts: int | None = None
) -> list[JsonObject]:
    """Return a run's rows in one table. If it is in numbered files, ``parts`` limits how many are read."""
    if table == "runs":
        return _read_runs_table(folder, run_id, damage)
    names = [f"{run_id}.parquet"]
    if table in _TABLES_IN_PARTS:
        names = [name for name in folder.names(table) if name.startswith(f"{run_id}-part-")]
        names = [name for name in names if parts is None or name < f"{run_id}-part-{parts:06}"]
    table_rows: list[JsonObject] = []
    for name in names:
        try:
            table_rows += _read_file(folder, f"{table}/{name}", table)
        except DamagedFileError as error:
            if table not in _DISPENSABLE_TABLES:
                raise
            damage.append(f"{error} Its rows are missing here.")
    return table_rows


def _read_runs_table(folder: StoreFolder, run_id: str, damage: list[str]) -> list[JsonObject]:
    """Return a run's rows of the runs table: those of its last start, or if it has ended, of its last end.

    If the rows of its last start are damaged, those of an earlier end stand in for them.
    """
    finished_name = f"runs/{run_id}.parquet"
    try:
        unfinished = _read_file(folder, f"{listing.UNFINISHED_FOLDER}/{run_id}.parquet", "runs")
    except DamagedFileError as error:
        finished = _read_file(folder, finished_name, "runs")
        if not finished:
            raise
        damage.append(f"{error} The run's last ending was read in its place.")
        return finished
    return unfinished or _read_file(folder, finished_name, "runs")


def _read_file(folder: StoreFolder, name: str, table: str) -> list[JsonObject]:
    """Return the rows in one file of a table, of which there are none if the file does not exist."""
    stored = folder.read_table(name, SCHEMAS[table].names)
    if table == "runs":
        listing.check_table_version(folder, stored)
    return [] if stored is None else list(stored.to_pylist())


def read_observations(folder: StoreFolder, run_id: str, parts: int | None = None) -> Iterator[pa.Table]:
    """Yield a run's kept observations, as an Arrow table for each file. ``parts`` limits their numbers."""
    subfolder = f"observations/{run_id}"
    for name in folder.names(subfolder):
        if name.endswith(".parquet") and (parts is None or name < f"part-{parts:06}"):
            part = folder.read_table(f"{subfolder}/{name}", ["run_id", "index"])
            if part is not None:
                yield part


def read_last_checkpoint(folder: StoreFolder, run_id: str) -> Checkpoint | None:
    """Return a run's newest intact checkpoint, or None if it has none, without taking the run over."""
    for number in reversed(CHECKPOINTS.numbers(folder, run_id)):
        with suppress(*checkpoints.DAMAGE_ERRORS):
            checkpoint = checkpoints.loads(folder.read(CHECKPOINTS.name(run_id, number)) or b"")
            listing.check_version(folder, checkpoint.header["format_version"])
            return checkpoint
    return None


def read_run(folder: StoreFolder, run_id: str | None) -> StoredRun:
    """Return a run's rows in every table but the observations. ``run_id`` may be an id, a name or None."""
    damage: list[str] = []
    stored_id = find_stored_id(folder, run_id, damage)
    runs = read_rows(folder, "runs", stored_id, damage)
    has_ended = any(row["reason"] for row in runs)
    rows_by_table = {"runs": runs}
    for table in SCHEMAS.keys() - rows_by_table.keys():
        try:
            rows_by_table[table] = read_rows(folder, table, stored_id, damage)
        except DamagedFileError:
            if has_ended:  # otherwise the file dates from before a resume, and is not used
                raise
    should_have_estimates = any(row["n"] and row["targets"] for row in runs)
    if should_have_estimates and not rows_by_table["estimates"]:
        name = f"estimates/{stored_id}.parquet"
        damage.append(f"{folder.label} lacks {name}. Resume the run, which writes it again.")
    requested_id = run_id if run_id and run_id.startswith(stored_id) else stored_id
    checks.require_known([requested_id], [row["run_id"] for row in runs], "run")
    return StoredRun(rows_by_table, requested_id, sorted(set(damage)))
