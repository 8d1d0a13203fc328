"""Reading stored runs back."""

import os
from typing import Any

from distsim import results
from distsim.errors import InputError
from distsim.inputs import checks
from distsim.store import FORMAT_VERSION
from distsim.store.files import Folder
from distsim.store.schemas import SCHEMAS

_LISTED = [
    "run_id",
    "parent_id",
    "name",
    "kind",
    "model",
    "reason",
    "seed",
    "n",
    "started",
    "finished",
    "fingerprint",
]


def check_version(folder: Folder, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder.label} holds results in format {version}, which is newer than this distsim's "
            f"format {FORMAT_VERSION}. Upgrade distsim, or use another folder."
        )


def check_format(folder: Folder, runs: Any) -> None:
    if runs is not None:
        marked = int((runs.schema.metadata or {}).get(b"distsim_format_version", 0))
        versions = runs["format_version"].to_pylist() if "format_version" in runs.column_names else []
        check_version(folder, max([marked, *filter(None, versions)]))


def list_runs(folder: Folder) -> list[dict[str, Any]]:
    """Runs, sweeps and studies, the latest last. Scenarios are left out."""
    try:
        names = [name for name in folder.names("runs") if name.endswith(".parquet")]
    except OSError as error:
        raise InputError(f"{folder.label} cannot be read: {error}") from None
    found = []
    for name in names:
        runs = folder.read_table(f"runs/{name}", [*_LISTED, "format_version"])
        check_format(folder, runs)
        found += [row for row in runs.to_pylist() if row["parent_id"] is None] if runs is not None else []
    return sorted(found, key=lambda row: row["finished"] or row["started"])


def locate(folder: Folder, run_id: str | None) -> str:
    """The id of the stored run that holds ``run_id``: itself, or its sweep."""
    known = [row["run_id"] for row in list_runs(folder)]
    if not known:
        raise InputError(f"There are no runs in {folder.label}. Name the folder that was given as out.")
    if run_id is None:
        return str(known[-1])
    if owners := [other for other in known if run_id == other or str(run_id).startswith(f"{other}-")]:
        return str(owners[0])
    raise InputError(f"There is no run {run_id!r} in {folder.label}. {checks.hint(run_id, reversed(known))}")


def rows(folder: Folder, table: str, run_id: str, parts: int | None = None) -> list[dict[str, Any]]:
    """The run's rows in one table, from the first ``parts`` parts if that is given."""
    names = [f"{run_id}.parquet"]
    if table in ("trace", "failures"):
        names = [name for name in folder.names(table) if name.startswith(f"{run_id}-part-")]
        names = [name for name in names if parts is None or name < f"{run_id}-part-{parts:06}"]
    found: list[dict[str, Any]] = []
    for name in names:
        if (stored := folder.read_table(f"{table}/{name}")) is not None:
            found += stored.to_pylist()
    return found


def load(out: str | os.PathLike[str], run_id: str | None = None) -> Any:
    """Read a stored ``Result``, ``SweepResult`` or ``StudyResult``; by default the latest."""
    folder = Folder(out)
    owner = locate(folder, run_id)
    tables = {name: rows(folder, name, owner) for name in SCHEMAS}
    checks.known([run_id or owner], [row["run_id"] for row in tables["runs"]], "run")
    return results.assemble(tables, run_id or owner)
