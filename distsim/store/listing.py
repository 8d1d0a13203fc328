"""This module lists the runs in a store, finished or not, and checks that their format can be read."""

import json
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
from pyarrow import fs

from distsim._types import JsonObject
from distsim.errors import InputError
from distsim.store import FORMAT_VERSION
from distsim.store.files import DamagedFileError, StoreFolder
from distsim.store.rows import Row

# An unfinished run's row is kept here. In runs/ it would have to be replaced later, which can trip a reader.
UNFINISHED_FOLDER = "state/unfinished"
_LISTED_COLUMNS = (
    *("run_id", "parent_id", "name", "kind", "model", "reason", "seed", "n"),
    *("started", "finished", "fingerprint", "format_version"),
)
_TIME_COLUMNS = ("started", "finished")
_REMOTE_READERS = 24  # S3's client keeps 25 connections

_FirstRow = JsonObject | DamagedFileError | None


class RunListing(NamedTuple):
    """The runs in a store, and the files that could not be read."""

    runs: list[JsonObject]  # a row for each run, sweep, selection or study, the latest last; no scenarios
    damage: list[str]  # a message for each file that had to be left out

    def damage_warnings(self) -> list[str]:
        """Return the messages about damage, worded for a caller that picks one of the runs."""
        return [f"{message} Its run was passed over." for message in self.damage]


def check_version(folder: StoreFolder, version: int) -> None:
    """Raise InputError if this version of the format is newer than this release can read."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder.label} holds results in format {version}, which is newer than this distsim's "
            f"format {FORMAT_VERSION}. Upgrade distsim, or use another folder."
        )


def check_table_version(folder: StoreFolder, runs: pa.Table | None) -> None:
    """Check the versions that a file of the runs table declares, in its metadata and in its rows."""
    if runs is not None:
        in_metadata = int((runs.schema.metadata or {}).get(b"distsim_format_version", 0))
        in_rows = runs["format_version"].to_pylist() if "format_version" in runs.column_names else []
        check_version(folder, max([in_metadata, *filter(None, in_rows)]))


def list_runs(folder: StoreFolder) -> RunListing:
    """List the runs in a store. One that is being resumed is listed as unfinished."""
    runs: dict[str, JsonObject] = {}
    damage: list[str] = []
    indexed = _read_index(folder) if folder.is_local else {}
    for subfolder in (UNFINISHED_FOLDER, "runs"):  # in this order, so that a run that ends meanwhile is seen
        files = {
            _file_key(subfolder, info): f"{subfolder}/{info.base_name}"
            for info in sorted(folder.entries(subfolder), key=lambda info: info.path)
            if info.path.endswith(".parquet")
        }
        opened = _read_first_rows(folder, {key: name for key, name in files.items() if key not in indexed})
        damage += [str(error) for error in opened.values() if isinstance(error, DamagedFileError)]
        new_rows = {key: row for key, row in opened.items() if isinstance(row, dict)}
        if folder.is_local and subfolder == "runs":
            _append_to_index(folder, new_rows)
        for key in files:
            if row := indexed.get(key) or new_rows.get(key):
                check_version(folder, row["format_version"] or 0)
                runs.setdefault(row["parent_id"] or row["run_id"], row)
    return RunListing(sorted(runs.values(), key=lambda row: row["finished"] or row["started"]), damage)


def _read_first_rows(folder: StoreFolder, files: dict[str, str]) -> dict[str, _FirstRow]:
    """Read the first row of each of these files, under the same keys. Remote files are read in parallel."""
    if folder.is_local:
        return {key: _read_first_row(folder, name) for key, name in files.items()}
    with ThreadPoolExecutor(_REMOTE_READERS) as readers:
        return dict(zip(files, readers.map(partial(_read_first_row, folder), files.values()), strict=True))


def _read_first_row(folder: StoreFolder, name: str) -> _FirstRow:
    """Return the first row in a file of the runs table, None if it has none, or the error if damaged."""
    try:
        runs = folder.read_table(name, _LISTED_COLUMNS, read_all=False)
    except DamagedFileError as error:
        return error
    check_table_version(folder, runs)
    return dict(runs.slice(0, 1).to_pylist()[0]) if runs else None


# Opening a file takes 0.5 ms, so a local store caches the listed columns of its finished runs in an index.
# Each line is a CRC-32 and then the JSON of [file key, row]. The index only saves time: a line that is
# missing, torn or out of date is ignored, and the file is opened.


def add_to_index(folder: StoreFolder, row: Row) -> None:
    """Index a run that has just finished, so that later listings need not open its file."""
    if folder.is_local:
        info = folder.file_system.get_file_info(folder.path(f"runs/{row['run_id']}.parquet"))
        _append_to_index(folder, {_file_key("runs", info): {name: row[name] for name in _LISTED_COLUMNS}})


def _file_key(subfolder: str, info: fs.FileInfo) -> str:
    """Return a key that changes whenever the file does: its name, its size and its time of modification."""
    return f"{subfolder}/{info.base_name} {info.size} {info.mtime_ns}"


def _read_index(folder: StoreFolder) -> dict[str, JsonObject]:
    """Return the rows on the intact lines of the index, by file key."""
    rows = {}
    with suppress(OSError):
        for line in Path(folder.path("state/index")).read_bytes().splitlines():
            checksum, _, entry = line.partition(b" ")
            if checksum == b"%x" % zlib.crc32(entry):
                key, row = json.loads(entry)
                rows[key] = row | {name: datetime.fromisoformat(row[name]) for name in _TIME_COLUMNS}
    return rows


def _append_to_index(folder: StoreFolder, rows: dict[str, JsonObject]) -> None:
    """Append rows to the index, by file key. Those that lack a start or a finish time are left out."""
    lines = []
    for key, row in rows.items():
        if all(isinstance(row[name], datetime) for name in _TIME_COLUMNS):
            entry = json.dumps([key, row], default=str).encode()
            lines.append(b"\n%x %s" % (zlib.crc32(entry), entry))  # the newline ends any torn line before it
    if lines:
        with suppress(OSError), open(folder.path("state/index"), "ab") as file:
            file.write(b"".join(lines))
