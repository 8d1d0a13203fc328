"""Curves and tables among the estimates. They are known by their entries' names alone.

``infected[3]`` is the entry labelled 3 of the curve ``infected``, and ``infected[3]_q0.9`` is that of the
curve ``infected_q0.9``. The column ``I`` of a frame called ``history`` is the curve ``history.I``.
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

# The stem may hold closed brackets, as in "wait [min]", and the label any, as in "(0, 10]".
_ENTRY = re.compile(r"((?:[^\[]|\[[^\[\]]*\](?=.*\[))++)\[(.*)\](_q[\d.e-]+)?", re.DOTALL)
_NAME_LISTS_HELD = 16  # a run asks about the same few lists at every look


def _remembered(function: Callable[[Names], T]) -> Callable[[Names], T]:
    """By the tuple's identity first, since its hash takes time in proportion to its length."""
    by_value, by_identity = lru_cache(_NAME_LISTS_HELD)(function), dict[int, tuple[Names, T]]()

    @wraps(function)
    def remembering(names: Names) -> T:
        if (held := by_identity.get(id(names))) is None:
            if len(by_identity) >= _NAME_LISTS_HELD:
                by_identity.clear()
            held = by_identity[id(names)] = names, by_value(names)
        return held[1]

    return remembering


class Entry(NamedTuple):
    stem: str
    label: str
    quantile: str  # such as "_q0.9", or empty

    @property
    def curve(self) -> str:
        return self.stem + self.quantile


@lru_cache(maxsize=2**17)
def entry(name: str) -> Entry | None:
    match = _ENTRY.fullmatch(name) if "[" in name else None
    return Entry(match[1], match[2], match[3] or "") if match else None


def is_quantile(name: str) -> bool:
    return bool((found := entry(name)) and found.quantile)


def labels(entries: Iterable[str]) -> list[str]:
    return [found.label for found in map(entry, entries) if found]


def output_of(name: str) -> str:
    """Its curve, or itself."""
    return found.curve if (found := entry(name)) else name


def owners(name: str) -> list[str]:
    """The names that mean this estimate: its own, its curve's, and those of the tables that hold that."""
    if (found := entry(name)) is None:
        return [name]
    tables = [] if found.quantile else [found.stem[: dot.start()] for dot in re.finditer(r"\.", found.stem)]
    return [name, found.curve, *reversed(tables)]


@_remembered
def among(names: Names) -> Mapping[str, Names]:
    """The entries of each curve. A name such as "cost[EUR]" that stands alone is no curve."""
    found: dict[str, list[str]] = {}
    for name in names:
        if one := entry(name):
            found.setdefault(one.curve, []).append(name)
    return {curve: tuple(entries) for curve, entries in found.items() if len(entries) > 1}


@_remembered
def outputs(names: Names) -> Mapping[str, Names]:
    """The estimates as the model's author thinks of them: each curve as one, and the rest one by one."""
    curve_of = {name: curve for curve, entries in among(names).items() for name in entries}
    found: dict[str, list[str]] = {}
    for name in names:
        curve = curve_of.get(name, name)
        found.setdefault(f"{curve}[]" if curve != name and curve in places(names) else curve, []).append(name)
    return {output: tuple(entries) for output, entries in found.items()}


@_remembered
def places(names: Names) -> Mapping[str, int]:
    return {name: j for j, name in enumerate(names)}


@_remembered
def _meanings(names: Names) -> Mapping[str, Sequence[str]]:
    found: dict[str, list[str]] = {}
    for name in names:
        for owner in owners(name)[1:]:
            found.setdefault(owner, []).append(name)
    return found | {name: [name] for name in names}


def expand(wanted: Iterable[str], names: Names, what: str) -> Names:
    """With all its entries in the place of a bare name. ``what`` is for the message about an unknown one."""
    meanings, found = _meanings(names), dict[str, None]()
    for name in wanted:
        if name not in meanings:
            raise unknown(name, names, what)
        found |= dict.fromkeys(meanings[name])
    return tuple(found)


def meaning(name: str, names: Names) -> Sequence[str]:
    """Which of these a name stands for."""
    return _meanings(names).get(name, ())


def single(wanted: Iterable[str], names: Names, what: str) -> None:
    """Refuse any name that is not that of one number."""
    for name in wanted:
        if name in places(names):
            continue
        if entries := meaning(name, names):
            raise InputError(f"The {what} {name!r} is not one number. Name an entry, such as {entries[0]!r}.")
        raise unknown(name, names, what)


def first_points(names: Names) -> set[str]:
    """Of the curves along an axis of numbers or dates, where the model as a rule sets the value."""
    found: set[str] = set()
    for entries in among(names).values():
        along = first_indices(labels(entries))
        if is_axis(along[:1]):
            found.update(name for name, at in zip(entries, along, strict=True) if at == along[0])
    return found


def unknown(name: str, names: Names, what: str) -> InputError:
    if (one := entry(name)) and (entries := among(names).get(one.curve)):
        return InputError(f"Unknown {what} {name!r}. The entries run from {entries[0]!r} to {entries[-1]!r}.")
    return InputError(f"Unknown {what} {name!r}. {checks.hint(name, outputs(names))}")


def listing(names: Iterable[str]) -> str:
    """For a message, with several entries of one curve as one item."""
    items = [
        repr(entries[0])
        if len(entries) == 1
        else f"{entries[0]!r} and {len(entries) - 1:,} more of its entries"
        for entries in outputs(tuple(names)).values()
    ]
    return checks.joined(items)


def label(value: Any) -> str:
    """An index's value as it stands in an entry's name."""
    if isinstance(value, tuple):
        return ",".join(map(label, value))
    if isinstance(value, Enum):
        return str(value.name)
    if isinstance(value, float):
        return repr(float(f"{value:.12g}"))  # 0.1 * 3 is 0.3
    if isinstance(value, datetime) and value == value:  # NaT is not
        is_day = value.tzinfo is None and value.time() == time()
        return (value.date() if is_day else value).isoformat()
    return str(value)


def positions(labels: Sequence[str]) -> list[Any]:
    """The labels as numbers, dates, times or durations if they all are, and otherwise as they are."""
    for parse in (_whole, _real, _day, _moment, _duration):
        with suppress(ValueError):
            return [parse(one) for one in labels]
    return list(labels)


def is_axis(labels: Sequence[str]) -> bool:
    """Whether they are numbers, dates or durations, rather than words."""
    return not isinstance(positions(labels)[0], str)


def first_indices(labels: Iterable[str]) -> list[str]:
    """Of labels such as "2,0"."""
    return [one.partition(",")[0] for one in labels]


def _day(text: str) -> date:
    """A month, a quarter or a week stands at its first day."""
    if quarter := re.fullmatch(r"(\d{4})Q([1-4])", text):
        return date(int(quarter[1]), 3 * int(quarter[2]) - 2, 1)
    if not (found := re.fullmatch(r"(\d{4}-\d\d)(-\d\d)?(/[\d-]{10})?", text)):
        raise ValueError(text)
    return date.fromisoformat(found[1] + (found[2] or "-01"))


def _moment(text: str) -> datetime:
    if not re.match(r"\d{4}-\d\d-\d\d([T ]\d\d:|$)", text):
        raise ValueError(text)
    made = datetime.fromisoformat(text)
    return made.astimezone(UTC).replace(tzinfo=None) if made.tzinfo else made


def _duration(text: str) -> timedelta:
    if not (found := re.fullmatch(r"(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d(?:\.\d+)?)", text)):
        raise ValueError(text)
    days, hours, minutes, seconds = (float(part or 0) for part in found.groups())
    return timedelta(days, seconds, minutes=minutes, hours=hours)


def _whole(text: str) -> int:
    if not re.fullmatch(r"0|-?[1-9]\d{0,17}", text):
        raise ValueError(text)
    return int(text)


def _real(text: str) -> float:
    """Not a code such as "007", nor the words that ``float`` takes."""
    if not re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e[-+]\d+)?", text):
        raise ValueError(text)
    return float(text)


def quantile_name(output: str, level: float) -> str:
    return f"{output}_q{level}"
