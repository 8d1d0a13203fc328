"""Parse and group the names of estimates that belong to curves and tables.

A model's output may be a whole curve, such as a time series. distsim holds each of its numbers as a separate
estimate, called an *entry*, and knows the curve only from the entries' names:

- ``infected[3]`` is the entry with the *label* 3 of the curve ``infected``.
- ``infected[3]_q0.9``, its 0.9 quantile, is an entry of the curve ``infected_q0.9``.
- An output may be a *table*. The column ``I`` of a data frame called ``history`` is the curve ``history.I``.

An option *selects* an estimate by the estimate's own name, or by that of its curve or table.

Here ``names`` holds the names of all the estimates, and ``what`` is the kind of name that a message is about.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from enum import Enum
from functools import lru_cache, wraps
from typing import Any, NamedTuple, TypeVar

from distsim.errors import InputError
from distsim.inputs import checks

Names = tuple[str, ...]
T = TypeVar("T")

# The stem may hold closed brackets, as in "wait [min]", and the label any brackets, as in "(0, 10]".
_ENTRY = re.compile(r"((?:[^\[]|\[[^\[\]]*\](?=.*\[))++)\[(.*)\](_q[\d.e-]+)?", re.DOTALL)
_CACHED_TUPLES = 16  # a run asks about the same few tuples of names at every interim analysis
_CACHED_ENTRIES = 2**17  # more than the 100,000 numbers that one call of a model may return


def _cached_by_identity(function: Callable[[Names], T]) -> Callable[[Names], T]:
    """Cache a function of a tuple by the tuple's identity first, since hashing a long one is slow."""
    cached_by_value = lru_cache(_CACHED_TUPLES)(function)
    by_identity: dict[int, tuple[Names, T]] = {}  # it keeps each tuple alive, so that its id is not reused

    @wraps(function)
    def cached(names: Names) -> T:
        hit = by_identity.get(id(names))
        if hit is None:
            if len(by_identity) >= _CACHED_TUPLES:
                by_identity.clear()
            hit = by_identity[id(names)] = names, cached_by_value(names)
        return hit[1]

    return cached


# Single names


class CurveEntry(NamedTuple):
    """The parts of an entry's name, such as ``infected[3]_q0.9``."""

    stem: str  # "infected"
    label: str  # "3"
    quantile: str  # "_q0.9", or empty

    @property
    def curve(self) -> str:
        """Return the name of the curve to which the entry belongs."""
        return self.stem + self.quantile


@lru_cache(maxsize=_CACHED_ENTRIES)
def parse_entry(name: str) -> CurveEntry | None:
    """Split an entry's name into its parts, or return None if the name is not in that form."""
    match = _ENTRY.fullmatch(name) if "[" in name else None
    return CurveEntry(match[1], match[2], match[3] or "") if match else None


def quantile_name(output: str, level: float) -> str:
    """Return the name of the estimate of an output's quantile."""
    return f"{output}_q{level}"


def is_quantile(name: str) -> bool:
    """Return whether the name is that of a quantile of an entry."""
    parts = parse_entry(name)
    return bool(parts and parts.quantile)


def entry_labels(entries: Iterable[str]) -> list[str]:
    """Return the label of each of these names that is an entry's."""
    return [parts.label for parts in map(parse_entry, entries) if parts]


def output_of(name: str) -> str:
    """Return the name of an entry's curve. Other names are returned as they are."""
    parts = parse_entry(name)
    return parts.curve if parts else name


def selecting_names(name: str) -> list[str]:
    """Return the names that select this estimate: its own, its curve's, and its tables', innermost first."""
    parts = parse_entry(name)
    if parts is None:
        return [name]
    if parts.quantile:
        return [name, parts.curve]
    tables = [parts.stem[: dot.start()] for dot in re.finditer(r"\.", parts.stem)]
    return [name, parts.curve, *reversed(tables)]


# All the names of a run


@_cached_by_identity
def index_by_name(names: Names) -> Mapping[str, int]:
    """Return the index of each name."""
    return {name: j for j, name in enumerate(names)}


@_cached_by_identity
def entries_by_curve(names: Names) -> Mapping[str, Names]:
    """Return the entries of each curve. A curve needs two, so a lone name such as "cost[EUR]" makes none."""
    by_curve: dict[str, list[str]] = {}
    for name in names:
        if parts := parse_entry(name):
            by_curve.setdefault(parts.curve, []).append(name)
    return {curve: tuple(entries) for curve, entries in by_curve.items() if len(entries) > 1}


@_cached_by_identity
def entries_by_output(names: Names) -> Mapping[str, Names]:
    """Group the estimates as the model's author thinks of them: each curve as one, and the rest singly.

    A curve that has the same name as a single estimate gets "[]" after its name.
    """
    curve_of = {name: curve for curve, entries in entries_by_curve(names).items() for name in entries}
    by_output: dict[str, list[str]] = {}
    for name in names:
        output = curve_of.get(name, name)
        if output != name and output in index_by_name(names):
            output += "[]"
        by_output.setdefault(output, []).append(name)
    return {output: tuple(entries) for output, entries in by_output.items()}


@_cached_by_identity
def _selections(names: Names) -> Mapping[str, Sequence[str]]:
    """Return the estimates that each name selects. An estimate hides a curve or table of the same name."""
    selected: dict[str, list[str]] = {}
    for name in names:
        for curve_or_table in selecting_names(name)[1:]:
            selected.setdefault(curve_or_table, []).append(name)
    return selected | {name: [name] for name in names}


def selected_by(name: str, names: Names) -> Sequence[str]:
    """Return the estimates that one name selects, which are none if it is unknown."""
    return _selections(names).get(name, ())


def expand_names(requested: Iterable[str], names: Names, what: str) -> Names:
    """Return the requested names with each curve or table replaced by its entries. All must be known."""
    selections = _selections(names)
    expanded: list[str] = []
    for name in requested:
        if name not in selections:
            raise unknown_name_error(name, names, what)
        expanded += selections[name]
    return tuple(dict.fromkeys(expanded))


def require_single_numbers(requested: Iterable[str], names: Names, what: str) -> None:
    """Check that each requested name is that of one number, and not of a whole curve or table."""
    for name in requested:
        if name in index_by_name(names):
            continue
        if entries := selected_by(name, names):
            raise InputError(f"The {what} {name!r} is not one number. Name an entry, such as {entries[0]!r}.")
        raise unknown_name_error(name, names, what)


def initial_entries(names: Names) -> set[str]:
    """Return the first entries of each curve whose labels are an axis. A model usually fixes their values."""
    initial: set[str] = set()
    for entries in entries_by_curve(names).values():
        indices = first_indices(entry_labels(entries))
        if is_axis(indices[:1]):
            initial.update(name for name, index in zip(entries, indices, strict=True) if index == indices[0])
    return initial


def with_derived_axes(
    axes: Mapping[str, str], arguments: Mapping[str, Sequence[str]], names: Names
) -> dict[str, str]:
    """Return the name of each curve's axis, with those of the curves that formulas derive from them.

    ``arguments`` has the names that each formula uses, which may include earlier formulas.
    """
    all_axes = dict(axes)
    for name, used in arguments.items():
        inherited = [all_axes[curve] for curve in used if curve in all_axes and curve not in names]
        if list(axes) == ["value"] and not any(selected_by(curve, names) for curve in used):
            inherited = [axes["value"]]  # a transform may call a model's only output by any name
        if inherited and name not in names:  # a single number has no axis
            all_axes[name] = inherited[0]
    return all_axes


def unknown_name_error(name: str, names: Names, what: str) -> InputError:
    """Return the error for an unknown name. For an entry of a known curve, it gives that curve's range."""
    parts = parse_entry(name)
    if parts and parts.curve in entries_by_curve(names):
        entries = entries_by_curve(names)[parts.curve]
        return InputError(f"Unknown {what} {name!r}. The entries run from {entries[0]!r} to {entries[-1]!r}.")
    return checks.unknown_choice_error(what, name, entries_by_output(names))


def abbreviated_list(names: Iterable[str]) -> str:
    """Return the names as a list for a message, with all the entries of one curve as one item."""
    items = []
    for first, *others in entries_by_output(tuple(names)).values():
        items.append(f"{first!r} and {len(others):,} more of its entries" if others else repr(first))
    return checks.join_truncated(items)


# Labels


def format_label(value: object) -> str:
    """Return a value of an index as it is written between the brackets of an entry's name."""
    if isinstance(value, tuple):
        return ",".join(map(format_label, value))
    if isinstance(value, Enum):
        return str(value.name)
    if isinstance(value, float):
        return repr(float(f"{value:.12g}"))  # rounded, so that 0.1 * 3 is written as 0.3
    if isinstance(value, datetime) and value == value:  # pandas' NaT is a datetime that is unequal to itself
        is_whole_day = value.tzinfo is None and value.time() == time()
        return value.date().isoformat() if is_whole_day else value.isoformat()
    return str(value)


def parse_labels(labels: Sequence[str]) -> list[Any]:
    """Return the labels as numbers, dates, times or durations if they all are such, and otherwise as text."""
    for parse in (_parse_integer, _parse_float, _parse_date, _parse_datetime, _parse_duration):
        with suppress(ValueError):
            return [parse(text) for text in labels]
    return list(labels)


def is_axis(labels: Sequence[str]) -> bool:
    """Return whether the labels are numbers, dates, times or durations, rather than words."""
    return not isinstance(parse_labels(labels)[0], str)


def first_indices(labels: Iterable[str]) -> list[str]:
    """Return the part of each label before any comma, such as "2" for "2,0"."""
    return [text.partition(",")[0] for text in labels]


def _match(pattern: str, text: str) -> re.Match[str]:
    """Return the pattern's match with the whole text, or raise ValueError."""
    match = re.fullmatch(pattern, text)
    if match is None:
        raise ValueError(text)
    return match


def _parse_integer(text: str) -> int:
    """Parse an integer that fits in 64 bits. A code with leading zeros, such as "007", is not one."""
    return int(_match(r"0|-?[1-9]\d{0,17}", text)[0])


def _parse_float(text: str) -> float:
    """Parse a number, but not a code such as "007", nor a word that ``float`` takes, such as "inf"."""
    return float(_match(r"-?(0|[1-9]\d*)(\.\d+)?(e[-+]\d+)?", text)[0])


def _parse_date(text: str) -> date:
    """Parse a date. A quarter, a month or a week, as pandas writes those, gives its first day."""
    if quarter := re.fullmatch(r"(\d{4})Q([1-4])", text):
        return date(int(quarter[1]), 3 * int(quarter[2]) - 2, 1)
    month, day, _ = _match(r"(\d{4}-\d\d)(-\d\d)?(/[\d-]{10})?", text).groups()
    return date.fromisoformat(month + (day or "-01"))


def _parse_datetime(text: str) -> datetime:
    """Parse an ISO date and time. One with a time zone is converted to UTC, and loses its zone."""
    moment = datetime.fromisoformat(_match(r"(?s)\d{4}-\d\d-\d\d([T ]\d\d:.*)?", text)[0])
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def _parse_duration(text: str) -> timedelta:
    """Parse a duration as Python or pandas writes it, such as "2 days, 3:04:05"."""
    match = _match(r"(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d(?:\.\d+)?)", text)
    days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
    return timedelta(days, seconds, minutes=minutes, hours=hours)
