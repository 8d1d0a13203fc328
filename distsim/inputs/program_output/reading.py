"""Find a call's outputs in the text that its program has printed.

The outputs may be a number, a JSON object, lines of the form ``name = value``, or a table. Any other line is
a banner or a log message, and is passed over. Whatever could be read in two ways is refused, unless the
user's option ``outputs`` settles it.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from distsim.errors import InputError
from distsim.inputs import checks, text_files
from distsim.inputs.program_output import json_values, numbers, tables
from distsim.inputs.program_output.numbers import UnreadableOutput

_UNNAMED = "value"  # the name that the output of a model gets if it has none
_MAX_LINE_WITH_PAIRS = 10_000  # characters; the search for several pairs on a line is slow on a longer one
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_R_INDEX = re.compile(r"\[(\d{1,9})\] +(.*)")  # R begins each line of a vector with its first entry's index
_R_LIST_NAME = re.compile(r"(\$`?[^$`]+`?)+")
_NAMED_VALUE = re.compile(r"([^\W\d][\w .()/%\[\]-]{0,60}?)\s*[=:]\s*(.*)")
_PAIR = re.compile(r"([^\W\d][\w.\[\]]{0,60})\s*[=:]\s*([^\s,;=:]++)(?:[,;]?\s+|[,;](?!\d)|$)")
_WITH_COMMAS = re.compile(r"[+-]?\d[\d.]*(,[+-]?\d[\d.]*)+([eE][+-]?\d+)?")
_OVERFLOWED = re.compile(r"\*{2,}")  # Fortran prints this for a number that is too wide for its format
_WITH_UNIT = re.compile(r"[+-]?\d+(\.\d*)?\s*([^\W\d]+|%)")
_OBJECT_START = re.compile(r'\s*\{\s*("|$)')
_ANOTHER_OBJECT = re.compile(r"[ \t]*[,{]")
_FORMS = "Print a number, a JSON object, lines such as wait = 3.2, or a table under a line of names"

_Numbers = float | list[float]


class ProgramOutput(NamedTuple):
    """The outputs in the form that a Python model would return, and any warnings about how they were read."""

    value: object
    notes: tuple[str, ...] = ()
    column_names: tuple[str, ...] = ()  # those of its keys that are the columns of a table


@dataclass
class _Findings:
    """Everything in a text that may be an output."""

    objects: list[object] = field(default_factory=list)  # in JSON
    named: dict[str, list[object]] = field(default_factory=dict)  # each value that a name is given
    unnamed: list[list[float]] = field(
        default_factory=list
    )  # the numbers of each line that has no other text
    column_names: list[str] = field(default_factory=list)
    unreadable: dict[str, str] = field(default_factory=dict)  # by name, what is wrong with its value
    with_units: list[str] = field(default_factory=list)  # the names whose number has a word after it

    def add(self, name: str, value: object) -> None:
        self.named.setdefault(name, []).append(value)

    def add_table(self, table: tables.PrintedTable) -> None:
        """Add each column as a curve, or as a single value if the table has one row."""
        for name, column in table.columns.items():
            if len(column) > 1:
                self.column_names.append(name)
            self.add(name, column if len(column) > 1 else column[0])


def decode(data: bytes) -> str:
    """Return a program's bytes as text, without a byte order mark, carriage returns or colour codes."""
    try:
        text = text_files.decode(data, Path(), [])
    except InputError:
        raise UnreadableOutput("is not text. Give `parse` a function that reads it") from None
    return _COLOUR_CODE.sub("", text).replace("\ufeff", "")


def read(text: str, wanted: tuple[str, ...] = (), is_table: bool = False) -> ProgramOutput:
    """Return the outputs in a text, or raise UnreadableOutput.

    ``wanted`` is the user's option ``outputs``. ``is_table`` says that the name of the file promises a table.
    """
    text = text.strip("\n")
    if not text.strip():
        raise UnreadableOutput(f"is empty. {_FORMS}")
    if (number := numbers.parse(text.strip())) is not None:
        return ProgramOutput(number)
    if text.lstrip().startswith(("{", "[")) and (value := json_values.read_whole(text)):
        return ProgramOutput(value)
    findings = _scan(text, None if is_table else wanted)
    if findings.objects:
        return ProgramOutput(_only_object(findings, wanted))
    if wanted == (_UNNAMED,) and _UNNAMED not in findings.named:
        return ProgramOutput(_unnamed_numbers(findings.unnamed, wanted))
    is_any_named = any(name in findings.named or name in findings.unreadable for name in wanted)
    if findings.unnamed and findings.named and not is_any_named:
        raise UnreadableOutput(
            f"has both a number without a name and values for {checks.quoted_list(findings.named)}. Name "
            f'every output, or choose with outputs=[...], where "{_UNNAMED}" means the one without a name'
        )
    if findings.unnamed and not is_any_named and not findings.unreadable:
        return ProgramOutput(_unnamed_numbers(findings.unnamed, wanted))
    return _named_values(findings, wanted)


def _scan(text: str, known_names: tuple[str, ...] | None) -> _Findings:
    """Go through the lines, and gather all that may be an output."""
    findings = _Findings()
    if "{" in text:
        text = _take_json_objects(text, findings)
    lines = [line.strip(" ") for line in text.split("\n")]
    position = 0
    last_table: tables.PrintedTable | None = None
    while position < len(lines):
        line = lines[position].strip()
        end = position + 1
        if last_table and last_table.could_hold(line):
            raise UnreadableOutput(
                f"has a table that is interrupted before the row {line!r:.80}. Print nothing between its rows"
            )
        if _R_INDEX.fullmatch(line):
            end = _read_r_vector(lines, position, findings)
        elif line and (values := numbers.parse_all(line)) is not None:
            findings.unnamed.append(values)
        elif _WITH_COMMAS.fullmatch(line):
            findings.unreadable[_UNNAMED] = _comma_problem(line)
        elif _read_named_line(line, findings):
            pass
        elif table := tables.table_at(lines, position, known_names):
            findings.add_table(table)
            end, last_table = table.end, table
            _check_table_has_ended(lines, end)
        position = end
    return findings


def _take_json_objects(text: str, findings: _Findings) -> str:
    """Add the JSON objects that begin a line to the findings, and return the rest of the text."""
    rest, end = [], 0
    respelt = json_values.with_standard_spellings(text)
    starts = accumulate((len(line) + 1 for line in respelt.split("\n")), initial=0)
    for line, start in zip(text.split("\n"), starts, strict=False):
        if start < end:
            continue
        if not _OBJECT_START.match(line):
            rest.append(line)
            continue
        decoded = json_values.read_at(respelt, start + line.index("{"))
        if decoded is None or _ANOTHER_OBJECT.match(respelt, decoded[1]):
            raise UnreadableOutput(
                f"has something that is not one whole JSON object, from {line.strip()!r:.60} on. Check its "
                "commas, quotes and braces"
            )
        value, end = decoded
        if json_values.holds_numbers(value):
            findings.objects.append(value)
    return "\n".join(rest)


def _check_table_has_ended(lines: list[str], end: int) -> None:
    """Refuse a table whose next line holds only numbers, since that is a row with too few or too many."""
    if end < len(lines) and lines[end].strip() and numbers.parse_all(lines[end]) is not None:
        raise UnreadableOutput(
            f"has a table whose row {lines[end]!r:.80} does not fit its columns. Complete that row"
        )


def _read_r_vector(lines: list[str], first: int, findings: _Findings) -> int:
    """Read what R prints for a vector, from this line on, and return the number of the line after it."""
    values: list[float] = []
    position = first
    while position < len(lines) and (match := _R_INDEX.fullmatch(lines[position].strip())):
        if int(match[1]) != len(values) + 1:
            break
        entries = numbers.parse_all(match[2].replace('"', ""))
        if entries is None:  # it is text, as from print(paste("wait =", x))
            _read_named_line(match[2].strip('"'), findings)
            break
        values += entries
        position += 1
    heading = lines[first - 1] if first else ""
    if values and _R_LIST_NAME.fullmatch(heading):
        findings.add(heading[1:].replace("`", "").replace("$", "."), _one_or_several(values))
    elif values:
        findings.unnamed.append(values)
    return max(position, first + 1)


def _read_named_line(line: str, findings: _Findings) -> bool:
    """Add the values of a line such as "wait = 3.2" to the findings, and return whether it had any."""
    match = _NAMED_VALUE.fullmatch(line)
    if not match:
        return False
    name, text = match[1], match[2].removesuffix(";").removesuffix(",").strip()
    is_bracketed = text[:1] + text[-1:] == "[]"
    entries = text[1:-1].replace(",", " ") if is_bracketed else text.removeprefix("[1] ")
    if (values := numbers.parse_all(entries)) is not None:
        findings.add(name, _one_or_several(values))
    elif pairs := list(_pairs(line)):
        for pair_name, number in pairs:
            findings.add(pair_name, number)
    elif _WITH_COMMAS.fullmatch(text):
        findings.unreadable[name] = _comma_problem(line)
    elif _OVERFLOWED.fullmatch(text):
        findings.unreadable[name] = f"has {line!r:.80}, where a number did not fit its format. Widen that"
    elif _WITH_UNIT.fullmatch(text) and "=" in line:
        findings.with_units.append(name)
    else:
        return False
    return True


def _pairs(line: str) -> Iterator[tuple[str, float]]:
    """Yield the numbers of a line that holds nothing but pairs, such as "model=mm1 wait=3.2 served=40"."""
    matches = list(_PAIR.finditer(line)) if len(line) <= _MAX_LINE_WITH_PAIRS else []
    if sum(len(match[0]) for match in matches) == len(line):
        for match in matches:
            if (number := numbers.parse(match[2])) is not None:
                yield match[1], number


def _comma_problem(line: str) -> str:
    """Return the message about a comma that may be a decimal mark, or separate thousands or numbers."""
    return (
        f"has {line!r:.80}, whose comma has several meanings. Print a decimal point and no separator of "
        "thousands, and put spaces between numbers"
    )


def _one_or_several(values: list[float]) -> _Numbers:
    """Return a single number by itself, and several as a list, which is a curve."""
    return values if len(values) > 1 else values[0]


def _only_object(findings: _Findings, wanted: tuple[str, ...]) -> object:
    """Return the one JSON object that holds the outputs. The lines around it are other text."""
    objects = findings.objects
    if wanted:
        objects = [item for item in objects if isinstance(item, dict) and wanted[0] in item] or objects
    if len(objects) > 1:
        raise UnreadableOutput(
            f"has {len(objects):,} JSON objects. Print one, and send any others to standard error"
        )
    if findings.unnamed and not wanted:
        raise UnreadableOutput(
            "has both a JSON object and a number outside it. Print only one, or choose keys of the object "
            "with outputs=[...]"
        )
    return objects[0]


def _unnamed_numbers(lines: list[list[float]], wanted: tuple[str, ...]) -> _Numbers:
    """Return the numbers that stand alone. There may be several only on one line, and if they get names."""
    if not lines:
        raise UnreadableOutput(f"has no number that stands alone. {_FORMS}")
    if len(lines) > 1:
        raise UnreadableOutput(
            f"has {len(lines):,} lines of numbers without a name, and any of them could be the result. Print "
            "only the result, or name it, as in wait = 3.2"
        )
    if len(lines[0]) > 1 and not wanted:
        raise UnreadableOutput(
            f"has {len(lines[0]):,} numbers without a name. Name them with outputs=[...]: one name for each, "
            "or a single name for a curve"
        )
    return _one_or_several(lines[0])


def _named_values(findings: _Findings, wanted: tuple[str, ...]) -> ProgramOutput:
    """Return the values that have names. A name that is not wanted may have any value, or several."""
    for name, problem in findings.unreadable.items():
        if name in wanted or not wanted or not findings.named:
            raise UnreadableOutput(problem)
    if not findings.named:
        advice = "Leave out the unit after each number" if findings.with_units else _FORMS
        raise UnreadableOutput(f"holds no result that can be read. {advice}")
    for name, values in findings.named.items():
        is_inconsistent = len(values) > 1 and len(set(map(repr, values))) > 1
        if is_inconsistent and (name in wanted or not wanted):
            raise UnreadableOutput(
                f"gives {name!r} {len(values):,} values, such as {values[0]!r:.40} and {values[-1]!r:.40}. "
                "Print it once, or choose the other outputs with outputs=[...]"
            )
    notes = []
    if findings.with_units and not wanted:
        notes.append(
            f"The program prints a word after the number for {checks.quoted_list(findings.with_units)}, so "
            "that was not read as an output. Print the number alone, or choose with outputs=[...]."
        )
    by_name = {name: values[0] for name, values in findings.named.items()}
    return ProgramOutput(by_name, tuple(notes), tuple(findings.column_names))
