"""A call record holds what one finished call of the model returned, so that the call need not be made again.

A record is found by its *key*, a hash of everything that decides the call's outputs within one run: its
random stream, its arguments and its sampling scheme. So a record can never answer for another call, whichever
task or stage asks. A vectorized call is one call here, although it makes many replications.
"""

import pickle
import secrets
from collections.abc import Iterator, Sequence
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from distsim.errors import Failure
from distsim.models.calls import Calls
from distsim.models.outputs import Names, OutputTraits, Rows, has_ended_badly
from distsim.stats import Array

CallKey = bytes
KEY_BYTES = 16  # two of a billion calls then share a key with a probability of about 1e-21


class CallRecord(NamedTuple):
    """The outcome of one call, in types that a store can hold."""

    names: Names | None  # of the outputs; None if the call failed
    data: Array  # shape (outputs, replications)
    details: dict[str, Any]  # all else that is needed to reproduce the outcome, as JSON values and arrays
    has_failed: bool = False
    seconds: float = 0.0

    def array_bytes(self) -> int:
        """Return the size of all the arrays in the record."""
        return _array_bytes([self.data, self.details])


def _array_bytes(value: object) -> int:
    """Return the size of the arrays in nested lists and dicts."""
    if isinstance(value, dict | list | tuple):
        return sum(map(_array_bytes, value.values() if isinstance(value, dict) else value))
    return value.nbytes if isinstance(value, np.ndarray) else 0


def key_of(*parts: object) -> CallKey:
    """Return the key of a call that these plain values identify."""
    return blake2b(repr(parts).encode(), digest_size=KEY_BYTES).digest()


def keys_of_calls(calls: Calls, spans: Sequence[range], scenario: str) -> list[CallKey]:
    """Return the key of each of a batch's calls. ``spans`` has the positions that each call covers."""
    scheme = None
    if points := calls.points:
        direction = None if points.direction is None else points.direction.tolist()
        scheme = (points.scheme.name, tuple(points.streams), direction, [int(row) for row in points.idle])
    batch_key = key_of(scenario, tuple(calls.streams), calls.ignored, list(calls.named), scheme)
    columns = [calls.index_array]
    for column in (*calls.leading, *calls.named.values()):
        columns += column if isinstance(column, tuple) else [column]
    keys = []
    for span in spans:
        digest = blake2b(batch_key, digest_size=KEY_BYTES)
        for array in columns:
            digest.update(_as_bytes(array[span.start : span.stop]))
        keys.append(digest.digest())
    return keys


def _as_bytes(values: Array) -> bytes:
    """Return bytes that differ whenever the values do."""
    if values.dtype.kind in "biuf":
        return values.dtype.str.encode() + values.tobytes()
    try:
        return pickle.dumps(values.tolist())
    except Exception:  # such a call matches no record
        return secrets.token_bytes(KEY_BYTES)


def record_of_rows(rows: Rows, span: range, start: int) -> CallRecord:
    """Return the record of the call that made this span of ``rows``, whose first has the index ``start``."""
    first = start + span.start
    failures = [
        [failure.index - first, failure.error, failure.traceback]
        for failure in rows.failures
        if failure.index - start in span
    ]
    input_error = rows.input_error if rows.data.shape[1] < span.stop else None
    details = {
        "failures": failures,
        "input_error": input_error,
        "notes": sorted(rows.notes),
        "axes": dict(rows.axes),
        "traits": rows.traits,
    }
    data = rows.data[:, span.start : span.stop].copy()
    details = {name: value for name, value in details.items() if value}
    return CallRecord(rows.names, data, details, has_failed=bool(failures or input_error))


def rows_of_record(record: CallRecord, start: int) -> Rows:
    """Return a copy of a recorded call's rows, the first of which has the index ``start``."""
    details = record.details
    failures = [Failure(start + offset, *texts) for offset, *texts in details.get("failures", ())]
    notes = set(details.get("notes", ()))
    rows = Rows(record.names, record.data.copy(), failures, notes, details.get("input_error"))
    rows.axes = details.get("axes", {})
    if traits := details.get("traits"):
        rows.traits = OutputTraits(tuple(traits[0]), traits[1])
    return rows


def spans_reached(rows: Rows, spans: Sequence[range], start: int) -> Iterator[range]:
    """Yield the spans of the calls that were made for ``rows``, including one that ended them by failing."""
    row_count = rows.data.shape[1]
    has_last_call_failed = has_ended_badly(rows, start)
    for span in spans:
        if span.start > row_count or (span.start == row_count and not has_last_call_failed):
            return
        yield span
