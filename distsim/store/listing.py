"""Which runs a store has."""

import json
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from distsim.errors import InputError
from distsim.store import FORMAT_VERSION
from distsim.store.files import Damaged, Folder

# An unfinished run's row. In runs/ it would have to be replaced, which can trip a reader.
LIVE = "state/unfinished"
_COLUMNS = (
    *("run_id", "parent_id", "name", "kind", "model", "reason", "seed", "n"),
    *("started", "finished", "fingerprint", "format_version"),
)
_TIMES = ("started", "finished")
_REMOTE_READERS = 24  # S3's client keeps 25 connections


class Listing(NamedTuple):
    runs: list[dict[str, Any]]  # runs, sweeps and studies, the latest last; no scenarios
    damage: list[str]  # a message for each file that had to be left out

    def passed_over(self) -> list[str]:
        """The same, for a caller that chooses among the runs."""
        return [f"{message} Its run was passed over." for message in self.damage]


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


def list_runs(folder: Folder) -> Listing:
    found: dict[str, dict[str, Any]] = {}
    damage: list[str] = []
    known = _Index(folder).read() if folder.local else {}
    for place in (LIVE, "runs"):  # in this order, so that a run that ends meanwhile is not missed
        files = {
            _stamp(place, info): f"{place}/{info.base_name}"
            for info in sorted(folder.listing(place), key=lambda info: info.path)
            if info.path.endswith(".parquet")
        }
        new = _first_rows(folder, {stamp: name for stamp, name in files.items() if stamp not in known})
        damage += [str(error) for error in new.values() if isinstance(error, Damaged)]
        rows = {stamp: row for stamp, row in new.items() if isinstance(row, dict)}
        if folder.local and place == "runs":
            _Index(folder).add(rows)
        for row in filter(None, (known.get(stamp) or rows.get(stamp) for stamp in files)):
            check_version(folder, row["format_version"] or 0)
            found.setdefault(row["parent_id"] or row["run_id"], row)
    return Listing(sorted(found.values(), key=lambda row: row["finished"] or row["started"]), damage)


def note_finished(folder: Folder, row: dict[str, Any]) -> None:
    """Spare later listings the opening of this run's file."""
    if folder.local:
        info = folder.system.get_file_info(folder.path(f"runs/{row['run_id']}.parquet"))
        _Index(folder).add({_stamp("runs", info): {name: row[name] for name in _COLUMNS}})


def _stamp(place: str, info: Any) -> str:
    return f"{place}/{info.base_name} {info.size} {info.mtime_ns}"


def _first_rows(folder: Folder, files: dict[str, str]) -> dict[str, dict[str, Any] | Damaged | None]:
    def first_row(name: str) -> dict[str, Any] | Damaged | None:
        try:
            runs = folder.read_table(name, _COLUMNS, only=True)
        except Damaged as error:
            return error
        check_format(folder, runs)
        return dict(runs.slice(0, 1).to_pylist()[0]) if runs else None

    if folder.local:
        return {stamp: first_row(name) for stamp, name in files.items()}
    with ThreadPoolExecutor(_REMOTE_READERS) as readers:
        return dict(zip(files, readers.map(first_row, files.values()), strict=True))


class _Index:
    """The rows of a local store's runs, by their files' names, sizes and times. Opening a file takes 0.5 ms.

    It only saves time: a line that is missing, torn or out of date is passed over, and the file is opened.
    """

    def __init__(self, folder: Folder) -> None:
        self._file = Path(folder.path("state/index"))

    def read(self) -> dict[str, dict[str, Any]]:
        known = {}
        with suppress(OSError):
            for line in self._file.read_bytes().splitlines():
                checksum, _, entry = line.partition(b" ")
                if checksum == b"%x" % zlib.crc32(entry):
                    stamp, row = json.loads(entry)
                    known[stamp] = row | {name: datetime.fromisoformat(row[name]) for name in _TIMES}
        return known

    def add(self, rows: dict[str, dict[str, Any]]) -> None:
        whole = [item for item in rows.items() if all(isinstance(item[1][name], datetime) for name in _TIMES)]
        entries = [json.dumps(item, default=str).encode() for item in whole]
        if entries:
            with suppress(OSError), self._file.open("ab") as file:
                file.write(b"".join(b"\n%x %s" % (zlib.crc32(entry), entry) for entry in entries))
