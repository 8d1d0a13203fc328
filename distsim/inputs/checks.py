"""Check the values of single options, and word the messages about bad ones.

A check takes the option's ``name``, as the message should show it, and the user's value. It returns that
value in its standard type, or raises ``InputError``.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from enum import Enum
from math import isfinite
from numbers import Integral, Real
from typing import Any

from distsim._types import UserFunction
from distsim.errors import InputError

_MAX_LISTED = 20  # items in a message; a longer list would bury the advice
_MIN_SIMILARITY = 0.6  # for a name to be suggested; this is difflib's default


# Parts of messages


def quoted_list(names: Iterable[object]) -> str:
    """Return the names in quotes, as a list for a message."""
    return join_truncated([repr(name) for name in names])


def join_truncated(items: Sequence[str], max_items: int = _MAX_LISTED, separator: str = ", ") -> str:
    """Join the first items for a message, and say how many more there are. No items give "none"."""
    text = separator.join(items[:max_items])
    if len(items) > max_items:
        text += f" and {len(items) - max_items:,} more"
    return text or "none"


def did_you_mean(name: object, choices: Iterable[str]) -> str:
    """Return "Did you mean ...? " with the choice that is nearest to a name, or "" if none is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=_MIN_SIMILARITY)
    return f"Did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""


def choices_hint(name: object, choices: Iterable[str]) -> str:
    """Return the end of a message about an unknown name, with the nearest choice and a list of them all."""
    choices = list(choices)
    return f"{did_you_mean(name, choices)}The choices are: {quoted_list(choices)}."


def unknown_choice_error(what: str, name: object, choices: Iterable[str]) -> InputError:
    """Return the error for a name that is not among the choices. ``what`` says what kind of name it is."""
    return InputError(f"Unknown {what} {name!r}. {choices_hint(name, choices)}")


def duplicates(items: Iterable[Hashable]) -> list[Hashable]:
    """Return the items that occur more than once."""
    return [item for item, count in Counter(items).items() if count > 1]


# Checks


def require_known(names: Iterable[object], choices: Iterable[str], what: str) -> None:
    """Check that every name is among the choices. ``what`` says what kind of name they are."""
    choices = dict.fromkeys(choices)
    for name in names:
        if not isinstance(name, Hashable) or name not in choices:
            raise unknown_choice_error(what, name, choices)


def choice(name: str, value: object, choices: Iterable[str]) -> str:
    """Return the value, which must be one of the choices."""
    require_known([value], choices, name)
    return str(value)


def flag(name: str, value: object) -> bool:
    """Return the value as a bool. The integers 0 and 1 are accepted too."""
    if not isinstance(value, bool | Integral) or value not in (0, 1):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def number(name: str, value: object) -> float:
    """Return the value as a float. It must be a finite number, and not a bool."""
    if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return the value as a float, which must be finite and above 0."""
    x = number(name, value)
    if x <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}.")
    return x


def fraction(name: str, value: object) -> float:
    """Return the value as a float, which must lie strictly between 0 and 1."""
    x = number(name, value)
    if not 0 < x < 1:
        if_percentage = f" For {x:g}%, write {x / 100:g}." if 1 < x < 100 else ""
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}.{if_percentage}")
    return x


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Return the value as an int, which must not be below the minimum. A whole float, as 1e6, is accepted."""
    is_whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not is_whole or value < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def names(name: str, value: object) -> tuple[str, ...]:
    """Return one name, or several distinct ones, as a tuple."""
    items = _one_or_several(value)
    texts = tuple(item for item in items if isinstance(item, str) and item)
    if not texts or len(texts) < len(items):
        raise InputError(f"{name} must be a name or a list of names, not {value!r}.")
    if duplicates(texts):
        raise InputError(f"{name} has the same name twice: {quoted_list(texts)}. Give each one once.")
    return texts


def mapping(name: str, value: object, example: str) -> dict[str, Any]:
    """Return a mapping with text keys as a new dict. None gives an empty one."""
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise InputError(f"{name} must be a dict with names as keys, such as {example}, not {value!r:.80}.")
    return dict(value)


def quantile_levels(name: str, value: object) -> dict[str, tuple[float, ...]] | None:
    """Return each output's distinct quantile levels, or None if there are none. One level needs no list."""
    by_output = {}
    for output, requested in mapping(name, value, '{"wait": [0.5, 0.99]}').items():
        checked = [fraction(f"A quantile of {output!r}", level) for level in _one_or_several(requested)]
        by_output[output] = tuple(dict.fromkeys(checked))
    return by_output or None


def function(name: str, value: object) -> UserFunction:
    """Return the value, which must be callable."""
    if not callable(value):
        raise InputError(f"{name} must be a function, not {value!r:.80}. Pass it without calling it.")
    return value


def enum_member(name: str, text: str, enum: type[Enum]) -> Enum:
    """Return the member of an enum whose name is this text, or failing that, whose ``str`` or value is."""
    members = enum.__members__
    by_text = {str(member.value): member for member in members.values()}
    by_text |= {str(member): member for member in members.values()}
    by_text |= members
    if text not in by_text:
        raise unknown_choice_error(name, text, members)
    return by_text[text]


def _one_or_several(value: object) -> tuple[object, ...]:
    """Return the items of an iterable, or else the value alone. Text counts as a single item."""
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
