"""What a model returns, turned into named numbers.

A single call gives one number for each name. A block of a vectorized model, or a segment of a series, gives
an array for each, along the one axis of each output that follows the size asked for.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks, curves
from distsim.models import values
from distsim.models.outputs import Names, Undefined, Unusable
from distsim.models.values import Axis, Labelled
from distsim.stats import Array

MOST_OUTPUTS = 100_000  # a leaf of rows then takes 200 MB
_UNNAMED = "value"
_FORMS_HELD = 8


class _Part(NamedTuple):
    """A number, or the entries of a curve."""

    name: str
    axes: tuple[Axis, ...]
    numbers: Array | None  # None if it is set aside. In a block, the last axis is the calls'.


class _Ambiguous(Exception):
    """Two axes of this output have the length asked for."""


class Reader:
    def __init__(self, outputs: Names | None, undefined: Undefined) -> None:
        self._outputs, self._undefined = outputs, undefined
        self.notes: set[str] = set()
        self.axes: dict[str, str] = {}  # by curve, what its index is called
        self._names: dict[Any, Names] = {}  # by the parts' names and axes
        self._keys: Names | None = None  # the last names; a dict of numbers with just these is read at once
        self._axis_of_calls: dict[tuple[str, int], int] = {}  # by an output's name and its number of axes

    def one(self, value: Any, ignored: Names = ()) -> tuple[Names, Array]:
        """The ``ignored`` outputs may be anything, and come back as 0."""
        if type(value) is float and not self._outputs:
            return (_UNNAMED,), np.array([value])
        if type(value) is dict and not self._keys and not self._outputs and _has_plain_keys(value):
            self._keys = tuple(value)
        if type(value) is dict and (keys := tuple(value)) == self._keys and not ignored:
            with suppress(OverflowError):
                if values.NUMBERS.issuperset(map(type, numbers := list(value.values()))):
                    return keys, np.array(numbers, dtype=float)
        named = self._split(value, None)
        found = self._joined([(name, 0.0 if name in ignored else x) for name, x in named], None)
        self._keys = found[0]
        return found

    def block(self, value: Any, size: int, resized: Callable[[int], Any]) -> tuple[Names, Array]:
        """``resized`` calls the model for another size, which tells the axes of a square output apart."""
        others = [other for other in (size // 2, size // 4) if other >= 2] + [2 * size, 3 * size]
        while True:
            try:
                return self._joined(self._split(value, size), size)
            except _Ambiguous as square:
                if not others:
                    raise InputError(
                        f"The output {square} has two axes of length {size}, and other sizes do not show "
                        "which of them is for the calls. Return a dict with one array of that length for "
                        "each output."
                    ) from None
            with suppress(Exception):  # the model need not work for that size
                other = others.pop(0)
                self._joined(self._split(resized(other), other), other)

    # The whole value, as outputs by name

    def _split(self, value: Any, size: int | None) -> list[tuple[str, Any]]:
        only = self._outputs[0] if self._outputs and len(self._outputs) == 1 else _UNNAMED
        if values.is_missing(value) and not self._undefined.allows(only):
            raise Unusable("it returned None")
        if members := _by_name(value, size):
            checks.known(self._outputs or (), members, "name in outputs:")
            return [(name, members[name]) for name in self._outputs or members]
        if self._has_an_item_for_each_output(value, size):
            return list(zip(self._names_for(len(value)), value, strict=True))
        if self._outputs and len(self._outputs) > 1:
            return self._by_position(value, size)
        label = getattr(value, "name", None) if not (size or self._outputs) else None
        return [(label if isinstance(label, str) and np.size(value) > 1 else only, value)]

    def _has_an_item_for_each_output(self, value: Any, size: int | None) -> bool:
        """A tuple has, and a list has if that many were named. In a block, a list may be one of calls."""
        if not isinstance(value, list | tuple) or (size and value and np.ndim(value[0]) == 0):
            return False
        if isinstance(value, tuple):
            return True
        return len(value) == len(self._outputs or ()) and not (size and len(set(map(np.shape, value))) == 1)

    def _names_for(self, count: int) -> Names:
        outputs = self._outputs
        if outputs is None and count != 1:
            raise InputError(
                f"The model returned {count} unnamed values. Name them with outputs=[...], or return a dict. "
                "For a curve, return a list or an array."
            )
        if outputs is not None and len(outputs) != count:
            raise InputError(
                f"The model returned {count} value(s), but its outputs are {len(outputs)}: "
                f"{checks.listing(outputs)}. Return one value for each, in every call."
            )
        return outputs or (_UNNAMED,)

    def _by_position(self, value: Any, size: int | None) -> list[tuple[str, Any]]:
        """An array whose columns, or else whose rows, are the outputs that were named."""
        found = self._array(_UNNAMED, value, size)
        lengths = [len(axis) for axis in found.axes] if found else []
        fitting = [k for k, length in enumerate(lengths) if length == len(self._outputs or ())]
        if found is None or not fitting:
            self._names_for(lengths[-1] if lengths else 1)  # raises
        if len(fitting) > 1:
            raise InputError(
                f"The model returned an array of shape {tuple(lengths)}, so either axis could be the outputs "
                "that are named. Return a dict."
            )
        assert found is not None and self._outputs is not None
        others = found.axes[: fitting[0]] + found.axes[fitting[0] + 1 :]
        each = np.moveaxis(found.numbers, fitting[0], 0)
        return [(name, Labelled(one, others)) for name, one in zip(self._outputs, each, strict=True)]

    # One output, as numbers and curves

    def _parts(self, name: str, value: Any, size: int | None) -> Iterator[_Part]:
        if isinstance(value, float) and not size:
            yield _Part(name, (), np.asarray(value))
        elif values.is_missing(value):
            if not self._undefined.allows(name):
                raise Unusable(f"it returned None for {name!r}")
            yield _Part(name, (), np.full(size or (), np.nan))
        elif (members := _members_of(value, size)) is not None:
            yield from self._parts_of_table(name, members, size)
        elif (found := self._array(name, value, size)) is None:
            yield _Part(name, (), None)
        elif not (entries := prod(map(len, found.axes))):
            raise InputError(
                f"The output {name!r} is empty. Give it the same entries in every call: pad it with 0, or "
                f"with NaN and Replications(undefined=[{name!r}])."
            )
        else:
            if not size and isinstance(title := getattr(getattr(value, "index", None), "name", None), str):
                self.axes[name] = title
            yield _Part(name, found.axes if entries > 1 else (), found.numbers)

    def _parts_of_table(self, name: str, members: dict[Any, Any], size: int | None) -> Iterator[_Part]:
        """A member that is a number is an entry of the table, and any other is a curve of its own."""
        for key, member in members.items():
            label = curves.label(key)
            is_number = _is_number(member, size)
            yield from self._parts(f"{name}[{label}]" if is_number else f"{name}.{label}", member, size)

    def _array(self, name: str, value: Any, size: int | None) -> Labelled | None:
        """In a block, the calls' axis goes last, and is left out of ``axes``."""
        if isinstance(value, Labelled):
            return value
        found = values.labelled(name, value)
        if found is None or size is None:
            return found
        shape = found.numbers.shape
        fitting = [k for k, length in enumerate(shape) if length == size]
        if not fitting:
            raise values.wrong_size(name, found.numbers, size)
        if len(fitting) == 1:
            self._axis_of_calls[name, len(shape)] = fitting[0]
        if (axis := self._axis_of_calls.get((name, len(shape)))) not in fitting:
            raise _Ambiguous(repr(name))
        return Labelled(np.moveaxis(found.numbers, axis, -1), found.axes[:axis] + found.axes[axis + 1 :])

    # All of them, as one row

    def _joined(self, named: list[tuple[str, Any]], size: int | None) -> tuple[Names, Array]:
        parts = [part for name, value in named for part in self._parts(name, value, size)]
        form = tuple((part.name, part.axes, part.numbers is None) for part in parts)
        if (names := self._names.get(form)) is None:
            if len(self._names) >= _FORMS_HELD:
                self._names = {}
            names = self._names[form] = self._entry_names(parts)
        shape = (-1, size) if size else (-1,)
        return names, np.concatenate([p.numbers.reshape(shape) for p in parts if p.numbers is not None])

    def _entry_names(self, parts: list[_Part]) -> Names:
        usable = [part for part in parts if part.numbers is not None]
        aside = curves.listing(part.name for part in parts if part.numbers is None)
        if not usable:
            cause = f"{aside} is text or a date" if parts else "it is empty"
            raise InputError(f"What the model returns must hold a real number, but {cause}.")
        if (count := sum(prod(map(len, part.axes)) for part in usable)) > MOST_OUTPUTS:
            raise InputError(
                f"The model returned {count:,} numbers, and the limit is {MOST_OUTPUTS:,}. Thin its curves, "
                "as in x[::10], or choose some of them with outputs=[...]."
            )
        names = tuple(name for part in usable for name in _names_of(part))
        if len(set(names)) < len(names):
            raise values.repeated(names)
        if len(usable) < len(parts):
            self.notes.add(
                f"Text, dates and durations have no mean, so the run set aside {aside}. Return a number in "
                "its place, or choose the outputs with outputs=[...]."
            )
        return names


def _has_plain_keys(value: dict[Any, Any]) -> bool:
    return 0 < len(value) <= MOST_OUTPUTS and set(map(type, value)) == {str}


def _names_of(part: _Part) -> list[str]:
    if not part.axes:
        return [part.name]
    return [f"{part.name}[{','.join(map(str, labels))}]" for labels in product(*part.axes)]


def _by_name(value: Any, size: int | None) -> dict[str, Any] | None:
    """The outputs of a value that names them itself. So does a Series of words, but not in a block."""
    members = values.members(value)
    if members is None and (not hasattr(value, "keys") or (size and hasattr(value, "iloc"))):
        return None
    keys = (value if members is None else members).keys()
    if not all(isinstance(key, str) for key in keys):
        return None
    return values.by_key(value) if members is None else members


def _members_of(value: Any, size: int | None) -> dict[Any, Any] | None:
    """None for an array, which a frame is too if its columns have no names."""
    if isinstance(value, Labelled):
        return None
    if hasattr(value, "iloc") and value.ndim == 1:  # a row of a frame may mix numbers with text
        return values.by_key(value) if value.dtype == object and not size and len(value) > 1 else None
    if hasattr(value, "iloc") and (value.size == 1 or all(isinstance(key, int) for key in value.columns)):
        return None
    return values.members(value)


def _is_number(value: Any, size: int | None) -> bool:
    if isinstance(value, int | float) or values.is_missing(value):
        return True
    return values.members(value) is None and np.asarray(value, dtype=object).size == (size or 1)
