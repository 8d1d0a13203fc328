"""Checks of single options. Each returns the value in its standard form or raises InputError."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from enum import Enum
from math import isfinite
from numbers import Integral, Real
from typing import Any

from distsim.errors import InputError

_MOST_LISTED = 20


def listing(names: Iterable[object]) -> str:
    return joined([repr(name) for name in names])


def joined(items: Sequence[str], most: int = _MOST_LISTED, by: str = ", ") -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return by.join(items[:most]) + more or "none"


def guess(name: object, known: Iterable[str]) -> str:
    by_lower = {choice.lower(): choice for choice in known}
    near = get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.6)
    return f"Did you mean {by_lower[near[0]]!r}? " if near else ""


def hint(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, and all of them."""
    choices = list(known)
    return f"{guess(name, choices)}The choices are: {listing(choices)}."


def repeated(items: Iterable[Hashable]) -> list[Hashable]:
    return [item for item, count in Counter(items).items() if count > 1]


def known(names: Iterable[object], choices: Iterable[str], what: str) -> None:
    choices = dict.fromkeys(choices)
    for name in names:
        if not isinstance(name, Hashable) or name not in choices:
            raise not_a_choice(what, name, choices)


def not_a_choice(what: str, name: object, choices: Iterable[str]) -> InputError:
    return InputError(f"Unknown {what} {name!r}. {hint(name, choices)}")


def choice(name: str, value: Any, choices: Iterable[str]) -> str:
    known([value], choices, name)
    return str(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | Integral) or value not in (0, 1):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}.")
    return float(value)


def fraction(name: str, value: Any) -> float:
    if not 0 < number(name, value) < 1:
        guess = f" For {value:g}%, write {value / 100:g}." if 1 < value < 100 else ""
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}.{guess}")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number, which may be written as 1e6."""
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def names(name: str, value: Any) -> tuple[str, ...]:
    """One name or several, all distinct."""
    items = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not items or not all(isinstance(item, str) and item for item in items):
        raise InputError(f"{name} must be a name or a list of names, not {value!r}.")
    if len(set(items)) < len(items):
        raise InputError(f"{name} has the same name twice: {listing(items)}. Give each one once.")
    return items


def mapping(name: str, value: Any, example: str) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise InputError(f"{name} must be a dict with names as keys, such as {example}, not {value!r:.80}.")
    return dict(value)


def levels(name: str, value: Any) -> dict[str, tuple[float, ...]] | None:
    """Of quantiles, by output. One may stand without a list."""
    found = {}
    for output, given in mapping(name, value, '{"wait": [0.5, 0.99]}').items():
        several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        found[output] = tuple(dict.fromkeys(fraction(f"A quantile of {output!r}", p) for p in several))
    return found or None


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise InputError(f"{name} must be a function, not {value!r:.80}. Pass it without calling it.")


def member(name: str, cell: str, default: Enum) -> Enum:
    """Of the default's enum, by its name or its value."""
    members = type(default).__members__
    by_text = {str(one.value): one for one in members.values()} | {str(one): one for one in members.values()}
    if (found := members.get(cell, by_text.get(cell))) is None:
        raise InputError(f"Unknown {name} {cell!r}. {hint(cell, members)}")
    return found
