"""The journal holds the records of a run's slow calls from when they finish until they are counted.

Only an unbroken prefix of a run's rows counts, so a finished call may have to wait for an earlier one, or may
lie past the stop. Its record is kept meanwhile, and with a store it outlives the process (see
running/saved_calls.py). A record is *claimed* while an unfinished task holds it. A later task looks among the
unclaimed ones before it makes a call.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from distsim.engine.runner import AnyRunner
from distsim.models.call_records import CallKey, CallRecord
from distsim.models.outputs import Names

_BYTES_PER_RECORD = 4096  # about what a record and its task take in memory, besides the outputs


class CallId(NamedTuple):
    """The name of a call within a whole run. Keys are unique only within a runner, which the scope names."""

    scope: str
    key: CallKey


class CallJournal:
    """The records of the finished calls that have not been counted yet."""

    def __init__(self, scope_of: Callable[[AnyRunner], str] = lambda runner: str(id(runner))) -> None:
        self.scope_of = scope_of
        self.records: dict[CallId, CallRecord] = {}
        self.counted = 0  # the calls that have left the journal, or never needed it
        self.has_new_work = False  # whether any task has done more than to use stored records
        self.bytes = 0  # the memory that the records take
        self.seconds = 0.0  # the time that their calls took
        self.on_new_record: Callable[[CallId, CallRecord], None] = lambda call, record: None
        self._unclaimed: dict[str, set[CallKey]] = {}  # by scope
        self._names: dict[Names | None, Names | None] = {}  # so that records share one copy of their names

    def add(self, call: CallId, record: CallRecord, is_new: bool = True) -> None:
        """Keep a call's record. A new one is claimed by the task that made it, and a stored one is not."""
        if call in self.records:
            return
        record = record._replace(names=self._names.setdefault(record.names, record.names))
        self.records[call] = record
        self.bytes += record.data.nbytes + _BYTES_PER_RECORD
        self.seconds += record.seconds
        if is_new:
            self.on_new_record(call, record)
        else:
            self.release(call.scope, [call.key])

    def has_unclaimed(self, scope: str) -> bool:
        return bool(self._unclaimed.get(scope))

    def claim(self, scope: str, key: CallKey) -> bool:
        """Claim a record, and return whether it was there and unclaimed."""
        unclaimed = self._unclaimed.get(scope, set())
        was_unclaimed = key in unclaimed
        unclaimed.discard(key)
        return was_unclaimed

    def release(self, scope: str, keys: Iterable[CallKey]) -> None:
        """Leave these records, whose task will not be counted, for a later task."""
        for key in keys:
            if (scope, key) in self.records:
                self._unclaimed.setdefault(scope, set()).add(key)

    def retire(self, scope: str, keys: Iterable[CallKey], call_count: int) -> None:
        """Drop the records of a task that has been counted, and that needed this many calls in all."""
        self.counted += call_count
        for key in keys:
            if record := self.records.pop(CallId(scope, key), None):
                self.claim(scope, key)
                self.bytes -= record.data.nbytes + _BYTES_PER_RECORD
                self.seconds -= record.seconds
