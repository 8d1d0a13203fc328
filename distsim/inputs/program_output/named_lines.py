"""Read a line that gives values by name, such as ``wait = 3.2`` or ``Mean wait: 3.2, Served: 40``."""

import re
from collections.abc import Collection
from typing import NamedTuple

from distsim.inputs.program_output import numbers

_MAX_NAME_LENGTH = 80  # characters; longer text before a colon is a sentence
_MAX_LINE_WITH_PAIRS = 10_000  # characters; the search for several pairs is slow on a longer line
# A colon between digits belongs to a time of day, and one before a slash to a path or a URL.
_SIGN = re.compile(r"(?<![<>!=])=(?!=)|(?<!\d):(?![/\\:])|:(?![\d/\\:])")
_NAME = re.compile(r"(?=.*[^\W\d])\w[^\t\"{};]*")
# A time of day, a URL or a log's level marks a message, which may come in some calls and not in others.
_OF_A_MESSAGE = re.compile(r"\d:\d\d|://|^(warn(ing)?|error|debug|trace|note)\s*:", re.IGNORECASE)
_RECORD = re.compile(r"[\w.]*(?:\[(.*)\]|\{(.*)\}|\((.*)\))")  # as Java and JavaScript print an object
_BETWEEN_PAIRS = re.compile(r"[,;|]\s+|[,;](?=[^\W\d])|\t| {2,}(?=[^\W\d])")
_WORD_PAIR = re.compile(r"([^\W\d][\w.\[\]]{0,60})\s*[=:]\s*([^\s,;=:]++)(?:[,;]?\s+|[,;](?!\d)|$)")
_WITHOUT_SIGN = re.compile(r"(.{1,80}?)[\s,;]\s*(\S+)")
_OVERFLOWED = re.compile(r"\*{2,}")  # Fortran prints this for a number that is too wide for its format
# This begins a number with something around it, such as a unit. A date, a time or a version does not match.
_STARTS_WITH_NUMBER = re.compile(r"[$€£(]?[+-]?(\d++\.?+\d*+|\.\d++)(?![.:/-]\d)")
_FORTRAN_BOOLS = {"T": True, "F": False}
WITH_COMMAS = re.compile(r"[+-]?\d[\d.]*+(,[+-]?\d[\d.]*+)++([eE][+-]?\d+)?")


class NamedLine(NamedTuple):
    """The contents of one line, by name."""

    values: dict[str, list[float]]
    unread: dict[str, str]  # the values that have more than a number, such as a unit
    problems: dict[str, str]  # for a value that is surely meant as a number, what is wrong with it


def read(line: str, wanted: Collection[str]) -> NamedLine | None:
    """Return what a line gives by name, or None if it is other text.

    A line without "=" or ":", such as "wait 3.2", counts only if its name is ``wanted``.
    """
    if not _SIGN.search(line):
        return _read_without_sign(line, wanted)
    if record := _RECORD.fullmatch(line):
        line = (record[1] or record[2] or record[3] or "").strip()
    contents = NamedLine({}, {}, {})
    for name, text in _pairs(line):
        is_bracketed = text[:1] + text[-1:] == "[]"
        entries = text[1:-1].replace(",", " ") if is_bracketed else text.removeprefix("[1] ")
        if name in contents.values:
            contents.problems[name] = f"gives {name!r} twice in {line!r:.80}. Give each value its own name"
        elif (values := numbers.parse_all(entries)) is not None:
            contents.values[name] = values
        elif text in _FORTRAN_BOOLS:
            contents.values[name] = [_FORTRAN_BOOLS[text]]
        elif WITH_COMMAS.fullmatch(text):
            contents.problems[name] = comma_problem(line)
        elif _OVERFLOWED.fullmatch(text):
            contents.problems[name] = f"has {line!r:.80}, where a number did not fit its format. Widen that"
        elif _STARTS_WITH_NUMBER.match(text):
            contents.unread[name] = text
    return contents if any(contents) else None


def _read_without_sign(line: str, wanted: Collection[str]) -> NamedLine | None:
    """Return the value of a line such as "wait 3.2" or "wait,3.2", if its name is wanted."""
    if not wanted or len(line) > _MAX_LINE_WITH_PAIRS or not (match := _WITHOUT_SIGN.fullmatch(line)):
        return None
    name, number = match[1].strip('"'), numbers.parse(match[2])
    if name not in wanted or number is None:
        return None
    return NamedLine({name: [number]}, {}, {})


def _pairs(line: str) -> list[tuple[str, str]]:
    """Return the name and the value's text of each pair on a line."""
    signs = [] if len(line) > _MAX_LINE_WITH_PAIRS else list(_SIGN.finditer(line))
    if len(signs) > 1:
        matches = list(_WORD_PAIR.finditer(line))
        if sum(len(match[0]) for match in matches) == len(line):
            return [(match[1], match[2]) for match in matches]
        parts = _BETWEEN_PAIRS.split(line)
        if len(parts) > 1 and all(map(_SIGN.search, parts)):
            return [pair for part in parts for pair in _single_pair(part)]
    return _single_pair(line)


def _single_pair(text: str) -> list[tuple[str, str]]:
    """Return the one pair in a text, if it has one. In "Ward 1: beds = 8", the first sign is in the name."""
    for sign in _SIGN.finditer(text, endpos=_MAX_NAME_LENGTH + 2):
        name = text[: sign.start()].strip().rstrip(". ")  # Fortran programs fill a line with dots
        value = text[sign.end() :].strip().rstrip(";,")
        if not _NAME.fullmatch(name) or _OF_A_MESSAGE.search(name):
            break
        if _STARTS_WITH_NUMBER.match(value) or not _SIGN.search(value):
            return [(name, value)]
    return []


def comma_problem(line: str) -> str:
    """Return the message about a comma that may be a decimal mark, or separate thousands or numbers."""
    return (
        f"has {line!r:.80}, whose comma has several meanings. Print a decimal point and no separator of "
        "thousands, and put spaces between numbers"
    )
