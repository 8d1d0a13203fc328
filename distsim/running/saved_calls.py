"""This module stores the slow calls of a run as they finish, and gives them back to a resumed run.

A checkpoint holds only the rows that count, and is written every few seconds. Each slow call goes to a file
of calls within half a second, whether or not it counts yet. A checkpoint then lists the calls in those files
that it has not counted, and a resume takes these and all those in later files. A file is deleted once neither
of the two stored checkpoints needs it.
"""

import importlib
import threading
import time
from contextlib import suppress
from math import inf
from typing import NamedTuple

import pyarrow as pa

from distsim._types import JsonObject
from distsim.engine.journal import CallId, CallJournal
from distsim.models.call_records import CallRecord
from distsim.models.guard import Guard
from distsim.store import call_files, checkpoints
from distsim.store.call_files import CallFile
from distsim.store.run_files import CALL_FILES
from distsim.store.writing import RunWriter

# Calls that finish within this time share a file. It trades what a kill can lose against the number of files.
_SECONDS_BETWEEN_FILES = 0.5


class _Place(NamedTuple):
    """The place of a stored call: the number of its file, and its position in that file."""

    file: int
    position: int


def _import_what_saving_needs() -> None:
    """Import now what the first checkpoint would, since calls cannot be stored while the driver imports.

    That takes seconds once many workers are starting beside it. PyArrow imports pandas for its first array.
    """
    importlib.import_module("scipy.special")
    pa.array([0])


class SavedCalls:
    """The link between a run's journal and the files of calls in its store."""

    def __init__(self, journal: CallJournal, writer: RunWriter, guard: Guard) -> None:
        self._journal, self._writer, self._guard = journal, writer, guard
        self._failure_rules = {"skip": guard.skip, "timeout": guard.timeout}
        self._unwritten: dict[CallId, CallRecord] = {}
        self._places: dict[CallId, _Place] = {}  # of the written calls that the last checkpoint lacks
        self._files: set[int] = set()  # the numbers of those that are stored or queued
        self._next_number = 0
        self._unneeded: set[int] = set()  # the files that the last checkpoint does not need
        self._written_at = -inf
        self._timer: threading.Timer | None = None
        self._lock = threading.RLock()  # the timer's thread writes too
        journal.on_new_record = self._add
        _import_what_saving_needs()

    @property
    def has_unwritten(self) -> bool:
        return bool(self._unwritten)

    def restore(self, index: JsonObject | None, notes: list[str]) -> None:
        """Put into the journal the stored calls that a checkpoint with this ``index`` has not counted.

        A warning about any file that cannot be used is appended to ``notes``.
        """
        index = index or {"files": 0, "uncounted": [], "counted": 0}
        uncounted = {number: set(positions) for number, positions in index["uncounted"]}
        self._journal.counted = index["counted"]
        self._files = set(CALL_FILES.numbers(self._writer.folder, self._writer.run_id))
        self._next_number = max(index["files"], max(self._files, default=-1) + 1)
        needed = {number for number in self._files if number >= index["files"]} | set(uncounted)
        self._unneeded = self._files - needed
        unusable: dict[str, list[int]] = {}  # by what is wrong with them
        for number in sorted(needed):
            file = self._read(number)
            if isinstance(file, str):
                unusable.setdefault(file, []).append(number)
                continue
            for position, (call, record) in enumerate(file.calls):
                is_counted = number < index["files"] and position not in uncounted[number]
                # Whether a call fails, and what follows from that, depends on `on_error` and `timeout`.
                is_outdated = record.has_failed and file.header["failure_rules"] != self._failure_rules
                if not (is_counted or is_outdated):
                    self._journal.add(call, record, is_new=False)
                    self._places[call] = _Place(number, position)
        notes += [self._unusable_note(numbers, problem) for problem, numbers in unusable.items()]

    def _read(self, number: int) -> CallFile | str:
        """Return a file of calls, or else what is wrong with it."""
        data = self._writer.folder.read(CALL_FILES.name(self._writer.run_id, number))
        if data is None:
            return "missing"
        try:
            file = call_files.loads(data)
        except checkpoints.DAMAGE_ERRORS:
            return "damaged"
        return file if file.header.get("run_id") == self._writer.run_id else "from another run"

    def _unusable_note(self, numbers: list[int], problem: str) -> str:
        name = CALL_FILES.name(self._writer.run_id, numbers[0])
        subject = f"{name} is" if len(numbers) == 1 else f"{name} and {len(numbers) - 1} more such files are"
        return (
            f"{subject} {problem}, so the finished calls that belong there were made again where they were "
            "needed. The other stored calls were used, and no estimate is affected."
        )

    def _add(self, call: CallId, record: CallRecord) -> None:
        """Take a new call. A failure that ends the run is left out, so that a resume tries the call again."""
        is_fatal = record.has_failed and (not self._guard.skip or "input_error" in record.details)
        if not is_fatal:
            with self._lock:
                self._unwritten[call] = record

    def write_soon(self) -> None:
        """Write the new calls now, or set a timer if a file has only just been written.

        The timer is needed because the driver may be about to make a long call in its own thread.
        """
        delay = self._written_at + _SECONDS_BETWEEN_FILES - time.monotonic()
        if delay <= 0:
            self._write_now()
        elif not (self._timer and self._timer.is_alive()):
            self._timer = threading.Timer(delay, self._write_on_timer)
            self._timer.daemon = True
            self._timer.start()

    def _write_on_timer(self) -> None:
        with suppress(Exception):  # the driver meets the same error at its own next write
            self._write_now()

    def _write_now(self) -> None:
        if self._queue_file():
            self._writer.start_writing()

    def _queue_file(self) -> bool:
        """Queue a file with the unwritten calls, and return whether there were any."""
        with self._lock:
            self._timer = None
            if not self._unwritten:
                return False
            number, calls = self._next_number, list(self._unwritten.items())
            header = {"run_id": self._writer.run_id, "failure_rules": self._failure_rules}
            data = call_files.dumps(CallFile(header, calls))
            self._writer.queue_file(CALL_FILES.name(self._writer.run_id, number), data)
            self._places |= {call: _Place(number, position) for position, (call, _) in enumerate(calls)}
            self._files.add(number)
            self._unwritten, self._next_number, self._written_at = {}, number + 1, time.monotonic()
            return True

    def index(self) -> JsonObject:
        """Queue the unwritten calls, and return the list of the uncounted ones for the next checkpoint."""
        records = self._journal.records
        with self._lock:
            self._unwritten = {call: record for call, record in self._unwritten.items() if call in records}
            self._queue_file()
            self._places = {call: place for call, place in self._places.items() if call in records}
            uncounted: dict[int, list[int]] = {}
            for number, position in self._places.values():
                uncounted.setdefault(number, []).append(position)
            return {
                "files": self._next_number,
                "uncounted": list(uncounted.items()),
                "counted": self._journal.counted,
            }

    def delete_counted(self, is_final: bool) -> None:
        """Delete the files that are no longer needed, now that a checkpoint with the latest index is queued.

        The checkpoint before it stands in if it is damaged, so its files stay until the run has ended.
        """
        with self._lock:
            unneeded = self._files - {place.file for place in self._places.values()}
            to_delete = unneeded if is_final else self._unneeded
            self._files -= to_delete
            self._unneeded = unneeded - to_delete
        for number in sorted(to_delete):
            self._writer.queue_deletion(CALL_FILES.name(self._writer.run_id, number))

    def close(self) -> None:
        with self._lock:
            if self._timer:
                self._timer.cancel()
