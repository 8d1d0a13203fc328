"""Read JSON as simulation programs write it, which is often with NaN, NA or infinity in it."""

import json
import re
from math import isfinite

from distsim.inputs import checks
from distsim.inputs.program_output import numbers
from distsim.inputs.program_output.numbers import UnreadableOutput

# This matches a string, so as to pass over it, or else a word such as printf or R gives for no number.
_STRING_OR_NON_FINITE = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|(?<![\w.])(-?nan|NA|-?[Ii]nf)\b')


def with_standard_spellings(text: str) -> str:
    """Return the text with each bare nan, NA or inf spelt in the way that Python's JSON reader knows."""

    def respell(match: re.Match[str]) -> str:
        return json.dumps(numbers.parse(match[1])) if match[1] else match[0]

    return _STRING_OR_NON_FINITE.sub(respell, text)


def _non_finite_from_text(value: object) -> object:
    """Turn "NA", "NaN" and "Inf" into numbers. R's jsonlite writes them as strings."""
    if isinstance(value, list):
        return list(map(_non_finite_from_text, value))
    number = numbers.parse(value) if isinstance(value, str) else None
    return value if number is None or isfinite(number) else number


def _object_from(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """Return a JSON object as a dict. Python's reader would let the last of two equal keys win."""
    members = {name: _non_finite_from_text(value) for name, value in pairs}
    if len(members) < len(pairs):
        repeated = checks.quoted_list(checks.duplicates(name for name, _ in pairs))
        raise UnreadableOutput(f"has the key {repeated} twice in one JSON object. Print each key once")
    return members


_DECODER = json.JSONDecoder(object_pairs_hook=_object_from)


def read_at(text: str, start: int = 0) -> tuple[object, int] | None:
    """Return the JSON value that begins at this position and where it ends, or None if none begins there."""
    try:
        return _DECODER.raw_decode(text, start)
    except (ValueError, RecursionError):
        return None


def read_whole(text: str) -> object:
    """Return the JSON value that fills the text, or None if the text is anything else."""
    text = with_standard_spellings(text.strip())
    value, end = read_at(text) or (None, 0)
    return value if end == len(text) else None


def holds_numbers(value: object) -> bool:
    """Return whether a value has a number or a null at any depth, as a log message in JSON has not."""
    pending = [value]
    while pending:
        item = pending.pop()
        if isinstance(item, dict | list):
            pending += item.values() if isinstance(item, dict) else item
        elif not isinstance(item, str):
            return True
    return False
