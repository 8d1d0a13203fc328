"""Fill the seed and the parameters into a command's arguments and templates.

A *placeholder* is ``{name}`` in an argument, and ``{{ name }}`` in a template. The name may be followed by an
index, as in ``{theta[0]}``, and by one of Python's formats, as in ``{rate:8.3f}``.
"""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from datetime import date, time
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from distsim.errors import InputError

SEED = "seed"
_FIELD = r"(?P<name>[^\W\d][\w.]*)(?:\[(?P<index>\d{1,9})\])?(?::(?P<format>[^{}\s\"']+))?"
_IN_ARGUMENT = re.compile(rf"(?<!\$)\{{{_FIELD}\}}")  # ${name} is a shell's variable
_IN_ARGUMENT_WITH_ESCAPES = re.compile(rf"\{{\{{|\}}\}}|{_IN_ARGUMENT.pattern}")
_IN_TEMPLATE = re.compile(rf"\{{\{{ *{_FIELD} *\}}\}}")
# This is an attempt at a placeholder, such as {{ 2 * x }}. A comma suggests C's nested initializers instead.
_EXPRESSION = re.compile(r"\{\{(?=[^{},\n]*[^\W\d])[^{},\n]*\}\}")


class Placeholder(NamedTuple):
    """The place of one value in a text."""

    name: str
    position: int | None = None  # of the entry to take, if the value is a vector
    format: str | None = None

    def text_for(self, value: object) -> str:
        """Return the text that stands for this value, or raise InputError if there is none."""
        try:
            plain = to_plain(value)
            if self.position is not None:
                if not isinstance(plain, list) and self.position:
                    raise IndexError("it is a single value")
                plain = plain[self.position] if isinstance(plain, list) else plain
            if plain is None:
                raise TypeError("it is None")
            if self.format:
                return format(plain, self.format)
            if isinstance(plain, float):
                return repr(plain)  # the shortest text that gives the same bits
            return plain if isinstance(plain, str) else json.dumps(plain, separators=(",", ":"))
        except (TypeError, ValueError, IndexError, OverflowError) as error:
            raise InputError(
                f"The value {value!r:.60} cannot be written for {self.name!r} in the command: {error}. Give "
                "a number, a bool, text, or a list or a dict of those."
            ) from None


class Pattern(NamedTuple):
    """A text with placeholders, cut into its pieces."""

    pieces: tuple[str | Placeholder, ...]

    @property
    def placeholders(self) -> list[Placeholder]:
        return [piece for piece in self.pieces if isinstance(piece, Placeholder)]

    def fill(self, values: Mapping[str, object]) -> str:
        """Return the text with each placeholder replaced. What is filled in is not searched again."""
        return "".join(
            piece if isinstance(piece, str) else piece.text_for(values[piece.name]) for piece in self.pieces
        )


def in_argument(text: str) -> Pattern:
    """Parse an argument. Other braces stay as they are, but if it has "{{", a doubled brace means one."""
    return _cut(text, _IN_ARGUMENT_WITH_ESCAPES if "{{" in text else _IN_ARGUMENT)


def in_template(text: str, file_name: str) -> Pattern:
    """Parse a template. An expression in double braces is refused, since the program would get it as text."""
    pattern = _cut(text, _IN_TEMPLATE)
    for piece in pattern.pieces:
        if isinstance(piece, str) and (match := _EXPRESSION.search(piece)):
            raise InputError(
                f"The template {file_name} has {match[0]!r:.60}, but only a name may stand between double "
                "braces, as in {{ rate }}. Compute the value in the program, or make it a parameter."
            )
    return pattern


def _cut(text: str, syntax: re.Pattern[str]) -> Pattern:
    """Cut a text at each match, which is a placeholder or else a doubled brace."""
    pieces: list[str | Placeholder] = []
    end = 0
    for match in syntax.finditer(text):
        pieces.append(text[end : match.start()])
        if match["name"]:
            position = None if match["index"] is None else int(match["index"])
            pieces.append(Placeholder(match["name"], position, match["format"]))
        else:
            pieces.append(match[0][0])
        end = match.end()
    return Pattern(tuple(piece for piece in (*pieces, text[end:]) if piece != ""))


def to_plain(value: Any) -> object:
    """Return a parameter's value as data that JSON can hold. Raise TypeError if that is not possible."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Enum):
        return to_plain(value.value)
    if isinstance(value, np.ndarray | np.generic):
        return to_plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return list(map(to_plain, value))
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, Decimal | Fraction):
        return float(value)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"a {type(value).__name__} is not plain data")
