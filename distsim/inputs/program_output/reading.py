"""Find a call's outputs in the text that its program has printed.

The outputs may be a number, a JSON object, lines of the form ``name = value``, or a table. Any other line is
a banner or a log message, and is passed over. Whatever could be read in two ways is refused, unless the
user's option ``outputs`` settles it.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from distsim.errors import InputError
from distsim.inputs import checks, text_files
from distsim.inputs.program_output import json_values, named_lines, numbers, tables
from distsim.inputs.program_output.numbers import UnreadableOutput

_UNNAMED = "value"  # the name that the output of a model gets if it has none
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_R_INDEX = re.compile(r"\[(\d{1,9})\] +(.*)")  # R begins each line of a vector with its first entry's index
_R_LIST_NAME = re.compile(r"(\$`?[^$`]+`?)+")
_OBJECT_START = re.compile(r'\s*\{\s*("|$)')
_ANOTHER_OBJECT = re.compile(r"[ \t]*[,{]")
# A program's report of its own time or memory varies between calls, but is no result that was overlooked.
_ABOUT_THE_RUN = re.compile(
    r"^(total )?(elapsed|run.?time|(cpu|wall|wall.?clock) time|took|progress|memory|(finished|done) in)\b",
    re.IGNORECASE,
)
_FORMS = (
    "Print a number, a JSON object, lines such as wait = 3.2, or a table under a line of names. For any "
    "other format, give `parse`"
)

_Numbers = float | list[float]


class ProgramOutput(NamedTuple):
    """The outputs in the form that a Python model would return."""

    value: object
    unread: Mapping[str, str] = MappingProxyType({})  # the named values that were passed over, as text
    column_names: tuple[str, ...] = ()  # those of its keys that are the columns of a table


@dataclass
class _Findings:
    """Everything in a text that may be an output."""

    objects: list[object] = field(default_factory=list)  # in JSON
    named: dict[str, list[object]] = field(default_factory=dict)  # each value that a name is given
    unnamed: list[list[float]] = field(default_factory=list)  # for each line that has only numbers
    column_names: list[str] = field(default_factory=list)
    problems: dict[str, str] = field(default_factory=dict)  # by name, what is wrong with its value
    unread: dict[str, str] = field(default_factory=dict)  # the values that have more than a number

    def add(self, name: str, value: object) -> None:
        self.named.setdefault(name, []).append(value)

    def add_line(self, line: named_lines.NamedLine) -> None:
        for name, values in line.values.items():
            self.add(name, _one_or_several(values))
        self.unread |= line.unread
        self.problems |= line.problems

    def add_table(self, table: tables.PrintedTable, prefix: str) -> None:
        """Add each column as a curve, or as a single value if the table has one row."""
        for heading, column in table.columns.items():
            name = f"{prefix}.{heading}" if prefix else heading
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
    findings = _scan(text, wanted, is_table)
    is_any_named = not set(wanted).isdisjoint([*findings.named, *findings.problems, *findings.unread])
    is_any_in_json = any(
        isinstance(item, dict) and name in item for item in findings.objects for name in wanted
    )
    if findings.objects and (is_any_in_json or not is_any_named):
        beside = findings.unread | {name: repr(values) for name, values in findings.named.items()}
        return ProgramOutput(_only_object(findings, wanted), _overlooked(beside, wanted))
    if wanted == (_UNNAMED,) and _UNNAMED not in findings.named:
        return ProgramOutput(_unnamed_numbers(findings.unnamed, wanted))
    if findings.unnamed and findings.named and not is_any_named:
        raise UnreadableOutput(
            f"has both a number without a name and values for {checks.quoted_list(findings.named)}. Name "
            f'every output, or choose with outputs=[...], where "{_UNNAMED}" means the one without a name'
        )
    if findings.unnamed and not is_any_named and not findings.problems:
        return ProgramOutput(_unnamed_numbers(findings.unnamed, wanted), _overlooked(findings.unread, wanted))
    return _named_values(findings, wanted)


def _overlooked(unread: Mapping[str, str], wanted: tuple[str, ...]) -> dict[str, str]:
    """Return those of the values that were passed over which the user may have meant as outputs."""
    return {name: text for name, text in unread.items() if not (wanted or _ABOUT_THE_RUN.search(name))}


def _scan(text: str, wanted: tuple[str, ...], is_table: bool) -> _Findings:
    """Go through the lines, and gather all that may be an output."""
    findings = _Findings()
    if "{" in text:
        text = _take_json_objects(text, findings)
    lines = [line.rstrip(" ") for line in text.split("\n")]
    position = 0
    last_table: tables.PrintedTable | None = None
    end_of_curve = -1  # the line after the last one that gave several numbers by name
    while position < len(lines):
        line, end = lines[position].strip(), position + 1
        if last_table and last_table.could_hold(line):
            raise UnreadableOutput(
                f"has a table that is interrupted before the row {line!r:.80}. Print nothing between its rows"
            )
        if _R_INDEX.fullmatch(line):
            end = _read_r_vector(lines, position, findings)
        elif line and (values := numbers.parse_all(line)) is not None:
            if position == end_of_curve:
                raise UnreadableOutput(
                    f"has the numbers {line!r:.80} below a curve, which they may continue. Print a curve on "
                    "one line"
                )
            findings.unnamed.append(values)
        elif named_lines.WITH_COMMAS.fullmatch(line):
            findings.problems[_UNNAMED] = named_lines.comma_problem(line)
        elif named := named_lines.read(line, wanted):
            findings.add_line(named)
            end_of_curve = end if any(len(values) > 1 for values in named.values.values()) else -1
        elif table := tables.table_at(lines, position, wanted, is_table):
            findings.add_table(table, _r_list_name(lines, position))
            end, last_table = table.end, table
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


def _r_list_name(lines: list[str], position: int) -> str:
    """Return the name under which R has printed what begins on this line, as in $ward$wait, if it has one."""
    heading = lines[position - 1] if position else ""
    return heading[1:].replace("`", "").replace("$", ".") if _R_LIST_NAME.fullmatch(heading) else ""


def _read_r_vector(lines: list[str], first: int, findings: _Findings) -> int:
    """Read what R prints for a vector, from this line on, and return the number of the line after it."""
    values: list[float] = []
    position = first
    while position < len(lines) and (match := _R_INDEX.fullmatch(lines[position].strip())):
        if int(match[1]) != len(values) + 1:
            break
        entries = numbers.parse_all(match[2].replace('"', ""))
        if entries is None:  # it is text, as from print(paste("wait =", x))
            if named := named_lines.read(match[2].strip('"'), ()):
                findings.add_line(named)
            break
        values += entries
        position += 1
    if values and (name := _r_list_name(lines, first)):
        findings.add(name, _one_or_several(values))
    elif values:
        findings.unnamed.append(values)
    return max(position, first + 1)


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
    for name, problem in findings.problems.items():
        if name in wanted or not wanted or not findings.named:
            raise UnreadableOutput(problem)
    for name, text in findings.unread.items():
        if name in wanted or (name in findings.named and not wanted):
            raise UnreadableOutput(
                f"has {text!r:.60} for {name!r}, which is more than a number. Leave out any unit or remark"
            )
    if not findings.named:
        advice = " Leave out any unit after a number." if findings.unread else ""
        raise UnreadableOutput(f"holds no result that can be read.{advice} {_FORMS}")
    for name, values in findings.named.items():
        is_inconsistent = len(values) > 1 and len(set(map(repr, values))) > 1
        if is_inconsistent and (name in wanted or not wanted):
            raise UnreadableOutput(
                f"gives {name!r} {len(values):,} values, such as {values[0]!r:.40} and {values[-1]!r:.40}. "
                "Print it once, or choose the other outputs with outputs=[...]"
            )
    by_name = {name: values[0] for name, values in findings.named.items()}
    return ProgramOutput(by_name, _overlooked(findings.unread, wanted), tuple(findings.column_names))
