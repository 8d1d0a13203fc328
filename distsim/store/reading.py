"""Reading stored runs back."""

from typing import Any

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.store import FORMAT_VERSION
from distsim.store.files import Folder
from distsim.store.schemas import SCHEMAS

# An unfinished run's row. In runs/ it would have to be replaced, which can trip a reader.
LIVE = "state/unfinished"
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
    found: dict[str, dict[str, Any]] = {}
    for place in (LIVE, "runs"):  # in this order, so that a run that ends meanwhile is not missed
        try:
            names = [name for name in folder.names(place) if name.endswith(".parquet")]
        except OSError as error:
            raise InputError(f"{folder.label} cannot be read: {error}") from None
        for name in names:
            if (runs := folder.read_table(f"{place}/{name}", [*_LISTED, "format_version"])) is not None:
                check_format(folder, runs)
                for row in runs.to_pylist():
                    found.setdefault(row["parent_id"] or row["run_id"], row)
    return sorted(found.values(), key=lambda row: row["finished"] or row["started"])


def locate(folder: Folder, run_id: str | None) -> str:
    """The id of the stored run that holds ``run_id``: itself, its sweep, or the latest of that name."""
    runs = list_runs(folder)
    known = [row["run_id"] for row in runs]
    if not known:
        raise InputError(f"There are no runs in {folder.label}. Name the folder that was given as out.")
    if run_id is None:
        return str(known[-1])
    if owners := [other for other in known if run_id == other or str(run_id).startswith(f"{other}-")]:
        return str(owners[0])
    if named := [row["run_id"] for row in runs if row["name"] == run_id]:
        return str(named[-1])
    raise InputError(f"There is no run {run_id!r} in {folder.label}. {checks.hint(run_id, reversed(known))}")


def rows(folder: Folder, table: str, run_id: str, parts: int | None = None) -> list[dict[str, Any]]:
    """The run's rows in one table, from the first ``parts`` parts if that is given."""
    names = [f"{run_id}.parquet"]
    if table == "runs" and (live := folder.read_table(f"{LIVE}/{names[0]}")) is not None:
        return list(live.to_pylist())
    if table in ("trace", "failures"):
        names = [name for name in folder.names(table) if name.startswith(f"{run_id}-part-")]
        names = [name for name in names if parts is None or name < f"{run_id}-part-{parts:06}"]
    found: list[dict[str, Any]] = []
    for name in names:
        if (stored := folder.read_table(f"{table}/{name}")) is not None:
            found += stored.to_pylist()
    return found


def observations(out: Any, run_id: str) -> list[Any]:
    """A run's kept rows, as an Arrow table for each part."""
    folder, place = Folder(out), f"observations/{run_id}"
    parts = (
        folder.read_table(f"{place}/{name}")
        for name in sorted(folder.names(place))
        if name.endswith(".parquet")
    )
    return [part for part in parts if part is not None]


def tables(out: Any, run_id: str | None) -> tuple[dict[str, list[dict[str, Any]]], str]:
    """Every table's rows for a run, by default the latest; and its id."""
    folder = Folder(out)
    owner = locate(folder, run_id)
    found = {name: rows(folder, name, owner) for name in SCHEMAS}
    wanted = run_id if run_id and run_id.startswith(owner) else owner
    checks.known([wanted], [row["run_id"] for row in found["runs"]], "run")
    return found, wanted
