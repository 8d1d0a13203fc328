"""Turn the values of a table, a job file or a flag into those that the model expects.

Such a source has few types, so a switch may arrive as the text "no", which is true in Python. It is converted
only where the meaning is certain: the parameter is declared as a bool, or the code does nothing with it but
test its truth. It stays text in silence where the code reads it as text. Otherwise it stays text with a
warning. The values of one parameter are judged together: "no" beside "partial" is one of several levels.

Values that the user wrote in Python are never converted.
"""

import ast
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from enum import Enum
from numbers import Real

import numpy as np

from distsim._types import Params, UserFunction
from distsim.errors import InputError
from distsim.inputs import checks
from distsim.models.parameter_types import OPPOSITE_WORD, ParameterTypes, switch_value
from distsim.models.parameter_uses import Operation

_SWITCH_DIGITS = {"1": True, "1.0": True, "0": False, "0.0": False}
_NULL_WORDS = ("none", "null")
_COLLECTIONS = (list, tuple, dict, np.ndarray)
_PLAIN_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
_FORMATTED_NUMBER = re.compile(r"[-+$€£]*\d[\d.,' ]*[%€]?")  # such as 5%, 1,000 or $20
_MAX_LITERAL_LENGTH = 10_000  # characters; longer text could exhaust the parser's stack


def switch_warnings(function: UserFunction, params: Params, overrides: Sequence[Params] = ()) -> list[str]:
    """Warn of a word such as "no" among Python's values, if the model surely takes it as a switch."""
    rows = (params, *overrides)
    false_words = {name: value for row in rows for name, value in row.items() if switch_value(value) is False}
    if not false_words:
        return []
    interpreter = ParameterInterpreter(function, params)
    return [
        f"The parameter {name!r} is given the text {word!r}, but the model takes it as a switch, which any "
        "text turns on. Give False."
        for name, word in false_words.items()
        if interpreter.is_switch(name, [str(word)]) and not interpreter.reads_text(name)
    ]


class ParameterInterpreter:
    """A converter of values for one model, which collects warnings in ``notes``."""

    def __init__(self, function: UserFunction, params: Params) -> None:
        self.types = ParameterTypes(function, params)
        self.notes: list[str] = []
        self._vocabulary: dict[str, set[str]] = {}  # by parameter, the text that `knows` accepts

    def rows(self, rows: Sequence[Params]) -> list[dict[str, object]]:
        """Convert several sets of parameters, which need not have the same names."""
        converted = [dict(row) for row in rows]
        for name in dict.fromkeys(name for row in rows for name in row):
            users = [row for row in converted if name in row]
            for row, value in zip(users, self.column(name, [row[name] for row in users]), strict=True):
                row[name] = value
        return converted

    def column(self, name: str, values: Sequence[object]) -> list[object]:
        """Convert the values that one parameter has in several scenarios."""
        if name == "scenario" and name not in self.types.names:  # it is the scenario's name
            return list(values)
        values = [self._converted(name, value) for value in values]
        words = _words(values)
        if not words:
            return values
        if self.is_switch(name, words):
            values = list(map(_as_switch, values))
        if doubt := self._doubt(name, _words(values)):
            self.notes.append(doubt)
        return values

    def knows(self, name: str, text: str) -> bool:
        """Return whether the model's code holds this text, other than to compare another parameter with."""
        if name not in self._vocabulary:
            code = self.types.code
            others = {*self.types.names, *(code.settings.keys() & (code.names | code.strings))} - {name}
            of_others = {word for other in others for word in code.uses[other].words}
            self._vocabulary[name] = (code.strings - of_others) | code.uses[name].words
        spellings = {text, text.lower()} if len(text) > 1 else {text}  # "n" and "y" often name outputs
        return not spellings.isdisjoint(self._vocabulary[name])

    def reads_text(self, name: str) -> bool:
        """Return whether the code compares a parameter with words, looks it up, or only formats it."""
        use = self.types.code.uses[name]
        return bool(use.words) or Operation.TEXT_READ in use.operations or use.is_only(Operation.FORMAT)

    def means_none(self, name: str, text: str) -> bool:
        """Return whether the text stands for Python's None."""
        if text.strip().lower() not in _NULL_WORDS or self.knows(name, text):
            return False
        expected, use = self.types.of(name), self.types.code.uses[name]
        if Operation.NONE_TEST in use.operations or (not expected.cls and use.is_only(Operation.TRUTH_TEST)):
            return True
        may_be_option = text == "none" and expected.cls in (None, str)  # many libraries have one of that name
        return expected.allows_none and not may_be_option

    def is_switch(self, name: str, words: Collection[str]) -> bool:
        """Return whether words such as "no" among a parameter's ``words`` surely stand for bools."""
        expected = self.types.of(name)
        switch_words = [word for word in words if switch_value(word) is not None]
        if expected.cls not in (bool, int, None) or expected.takes_text or not switch_words:
            return False
        use = self.types.code.uses[name]
        if expected.cls is bool:
            is_compared = any(switch_value(word) is not None for word in use.words)
            return Operation.TRUTH_TEST in use.operations or not is_compared
        if len(switch_words) < len(words) or self.reads_text(name):
            return False
        is_zero_or_one = expected.cls is int and expected.default in (0, 1)
        return use.is_only(Operation.TRUTH_TEST) or (is_zero_or_one and not self._knows_switch(name, words))

    def _converted(self, name: str, value: object) -> object:
        """Convert one value, as far as that does not depend on the parameter's other values."""
        if type(value) is dict:  # a table of settings, whose keys are judged as parameters are
            entries = {key: self._nested(key, item) for key, item in value.items()}
            return value if all(entries[key] is value[key] for key in value) else entries
        if isinstance(value, list) and isinstance(self.types.of(name).default, Enum):
            return [self._converted(name, item) for item in value]
        if type(value) is not str:  # the exact type is tested, since a StrEnum's member is a str too
            return self._non_text(name, value)
        expected, text = self.types.of(name), value.strip()
        cls = expected.cls
        if cls and issubclass(cls, Enum):
            with suppress(InputError):  # the model may know what to do with other text
                return checks.enum_member(name, text, cls)
        if self.means_none(name, text):
            return None
        if cls is bool and text in _SWITCH_DIGITS:
            return _SWITCH_DIGITS[text]
        if cls in (int, float):
            return self._non_text(name, as_number(name, value))
        if cls in _COLLECTIONS and (items := _as_collection(text)) is not None:
            return np.array(items) if cls is np.ndarray else items
        if text != value and self.knows(name, text) and not self.knows(name, value):
            return text
        return value

    def _nested(self, key: object, value: object) -> object:
        """Convert an entry of a table of settings, if it is a word for a switch."""
        if isinstance(key, str) and (isinstance(value, dict) or switch_value(value) is False):
            return self.column(key, [value])[0]
        return value

    def _non_text(self, name: str, value: object) -> object:
        """Convert a number or a bool, if the model needs an integer or text in its place."""
        if not isinstance(value, Real) or isinstance(value, Enum):
            return value
        expected = self.types.of(name)
        if expected.cls is int and expected.is_annotated and isinstance(value, float) and value.is_integer():
            return int(value)
        if name not in self.types.names or expected.cls not in (None, str):
            return value
        use = self.types.code.uses[name]
        if not use.is_only(Operation.WORD_COMPARISON):
            return value
        if str(value) in use.words:
            return str(value)
        self.notes.append(
            f"The model only compares {name!r} with text, but is given {value!r}, which equals no text. Give "
            "it in quotes, and spell it as the model does."
        )
        return value

    def _doubt(self, name: str, words: Sequence[str]) -> str | None:
        """Return a warning if the model may misread text that is passed to it as it is."""
        expected = self.types.of(name)
        if expected.cls not in (None, bool, int, float, *_COLLECTIONS) or expected.takes_text:
            return None
        if self.reads_text(name):
            return None
        use = self.types.code.uses[name]
        opening = f"The parameter {name!r} is given the text"
        unknown = [word for word in words if word and not self.knows(name, word)]
        # A single word, such as an x beside empty cells, may well be meant to turn a switch on.
        is_only_tested = use.is_only(Operation.TRUTH_TEST) and (len(words) > 1 or expected.cls is int)
        if unknown and (expected.cls is bool or is_only_tested):
            return (
                f"{opening} {checks.quoted_list(unknown)}, but the model takes it as a switch, which any "
                "text turns on. Write true or false."
            )
        # Text for a number, such as "auto", is either understood or fails loudly. But text is a sequence too.
        if unknown and expected.cls in _COLLECTIONS:
            return (
                f"{opening} {unknown[0]!r:.60}, but the model expects several values. Write them as in "
                "[1, 2]. If text is meant, annotate the parameter as str."
            )
        false_words = [word for word in words if switch_value(word) is False]
        may_be_switch = false_words and all(switch_value(word) is not None for word in words)
        if may_be_switch and (Operation.TRUTH_TEST in use.operations or not self._knows_switch(name, words)):
            return (
                f"{opening} {false_words[0]!r}, which Python takes as true. If it is a switch, annotate it "
                "as bool, or write true and false. If text is meant, annotate it as str."
            )
        for word in unknown:
            if word in ("None", "NULL", "null") or _as_collection(word) is not None:
                return (
                    f"{opening} {word!r:.60}, and not the value that it spells. For that value, give the "
                    "parameter a default or an annotation of its type. If text is meant, annotate it as str."
                )
        return None

    def _knows_switch(self, name: str, words: Iterable[str]) -> bool:
        """Return whether the code holds a word or its opposite: a model given "no" may look for "yes"."""
        spellings = []
        for word in words:
            opposite = OPPOSITE_WORD[word.strip().lower()]
            spellings += [word, opposite] if word.islower() else [word, opposite.title(), opposite.upper()]
        return any(self.knows(name, spelling) for spelling in spellings)


def as_number(name: str, text: str) -> object:
    """Return the number that the text spells, or else the text. An ambiguous number is an error."""
    stripped = text.strip()
    if _PLAIN_NUMBER.fullmatch(stripped):
        with suppress(ValueError):
            return int(stripped)
        return float(stripped)
    if _FORMATTED_NUMBER.fullmatch(stripped):
        raise InputError(
            f"The parameter {name!r} takes a number, but is given {text!r:.60}. Write it with a decimal "
            "point, and no separators or unit: 1000 for 1,000, and 0.05 or 5 for 5%."
        )
    return text


def _words(values: Iterable[object]) -> list[str]:
    """Return the distinct values that are plain text."""
    return list(dict.fromkeys(value for value in values if type(value) is str))


def _as_switch(value: object) -> object:
    """Return the bool that a word stands for, and any other value as it is."""
    switch = switch_value(value)
    return value if switch is None else switch


def _as_collection(text: str) -> object:
    """Return the list, tuple or dict that the text spells as Python does, or None if it spells none."""
    if text.startswith(("[", "(", "{")) and len(text) < _MAX_LITERAL_LENGTH:
        with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            value = ast.literal_eval(text)
            return value if isinstance(value, list | tuple | dict) else None
    return None
