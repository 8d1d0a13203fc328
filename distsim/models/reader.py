"""Flatten what a model returns into named numbers.

The value is first split into outputs. Each output is then broken into *parts*, each of which is one number
or one *curve* (an array with labelled axes). Last, the parts are joined into a row, with a name for each
number. So ``{"peak": 7, "infected": [1, 4]}`` gives the names ``peak``, ``infected[0]`` and ``infected[1]``.

A single call gives one number for each name. A *block*, which is one value that holds many replications or
steps, gives an array for each name. Each of those replications or steps counts as a call here.
"""

from collections.abc import Callable, Iterator, Sized
from contextlib import suppress
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from distsim.errors import InputError
from distsim.inputs import curves
from distsim.models import values
from distsim.models.outputs import Names, UndefinedOutputs, UnusableOutput
from distsim.models.splitting import DEFAULT_OUTPUT_NAME, split_outputs
from distsim.models.values import AxisLabels, BlockLayout, LabelledArray, LabelledColumn, Members
from distsim.stats import Array

_MAX_OUTPUTS = 100_000  # rows are summarized at least 256 at a time, and so many then take 200 MB
# The layouts of parts whose entry names are cached. It is a judgement: a model seldom has more than a few,
# and the names of each may take much memory.
_MAX_CACHED_LAYOUTS = 8


class _OutputPart(NamedTuple):
    """One number or one curve within an output."""

    name: str
    axes: tuple[AxisLabels, ...]  # empty for a single number
    numbers: Array | None  # None for text, which is left out; in a block, the last axis is that of the calls
    source: object = None  # the value from which the numbers were read


class OutputReader:
    """The converter of one model's returned values into rows of numbers.

    It remembers what it has seen, so that it names the entries only once, and knows what a None stands for.
    ``outputs`` is the user's option of that name, which chooses or names the outputs.
    """

    def __init__(self, outputs: Names | None, undefined: UndefinedOutputs) -> None:
        self.notes: set[str] = set()  # warnings for the result
        self.axes: dict[str, str] = {}  # the name of each curve's index, or the label of its only entry
        self.booleans: Names | None = None  # the entries that were bools in the first value that was read
        self.always_none_outputs: set[str] = set()  # the outputs that have been None in every call so far
        # The latest parts of each output that is not a single number, such as a curve, a table or text.
        self.compound_outputs: dict[str, list[_OutputPart]] = {}
        self._outputs = outputs
        self._undefined = undefined
        self._scalar_outputs: set[str] = set()  # the outputs that have been a single number
        self._names_by_layout: dict[object, Names] = {}  # a cache; the layout is the parts' names and axes
        self._call_axes: dict[tuple[str, int], int] = {}  # see BlockLayout
        self._plain_block_names: dict[object, Names] = {}  # by the keys or the length of the last plain block

    def read_call(self, value: object, ignored: Names = ()) -> tuple[Names, Array]:
        """Return the names in one call's value, and their numbers in an array of shape (names,).

        The ``ignored`` outputs may be anything, and come back as 0.
        """
        plain = None if self._outputs or self.compound_outputs else _read_plain_numbers(value)
        if plain:
            if self.booleans is None:
                items = value.items() if isinstance(value, dict) else ()
                self.booleans = tuple(name for name, item in items if _is_boolean(item))
            self.always_none_outputs.difference_update(plain[0])
            return plain
        return self._read(value, None, ignored)

    def read_block(
        self, value: object, size: int, call_with_size: Callable[[int], object]
    ) -> tuple[Names, Array]:
        """Return the names in a value of ``size`` calls, and their numbers in an array (names, size).

        If two axes of an output have that length, ``call_with_size`` calls the model for other sizes, the
        cheapest first, until it is clear which axis follows the size.
        """
        other_sizes = [smaller for smaller in (size // 2, size // 4) if smaller >= 2] + [2 * size, 3 * size]
        while True:
            try:
                return self._read_one_size(value, size)
            except values.AmbiguousCallAxis as ambiguous:
                if not other_sizes:
                    raise InputError(
                        f"The output {ambiguous} has two axes of length {size}, and other sizes do not show "
                        "which of them is for the calls. Return a dict with one array of that length for "
                        "each output."
                    ) from None
            other_size = other_sizes.pop(0)
            with suppress(Exception):  # the model need not work for that size
                self._read_one_size(call_with_size(other_size), other_size)

    def _read_one_size(self, value: object, size: int) -> tuple[Names, Array]:
        """Read a block. A plain one, with a vector for each output, is read in full only the first time."""
        layout, vectors = _plain_vectors(value, size)
        if vectors and layout in self._plain_block_names:  # a full reading takes as long as a short model
            return self._plain_block_names[layout], np.array(vectors, dtype=float)
        names, data = self._read(value, BlockLayout(size, self._call_axes))
        if vectors and layout in (names, len(names)):
            self._plain_block_names = {layout: names}
        return names, data

    def _read(self, value: object, block: BlockLayout | None, ignored: Names = ()) -> tuple[Names, Array]:
        """Read any value: split it into outputs, break those into parts, and join the parts' numbers."""
        if values.is_missing(value):
            expected = self._outputs or (DEFAULT_OUTPUT_NAME,)
            if len(expected) > 1 or not self._undefined.allows(expected[0]):
                raise UnusableOutput("it returned None")
        parts: list[_OutputPart] = []
        for name, output in split_outputs(value, self._outputs, block):
            parts += self._read_output(name, 0.0 if name in ignored else output, block)
        layout = tuple((part.name, part.axes, part.numbers is None) for part in parts)
        names = self._names_by_layout.get(layout)
        if names is None:
            if len(self._names_by_layout) >= _MAX_CACHED_LAYOUTS:
                self._names_by_layout = {}
            names = self._names_by_layout[layout] = self._name_entries(parts)
        if self.booleans is None:
            boolean_parts = (part for part in parts if _is_boolean(part.source) or _is_boolean(value))
            self.booleans = tuple(name for part in boolean_parts for name in _entry_names(part))
        shape = (-1, block.size) if block else (-1,)
        pieces = [part.numbers.reshape(shape) for part in parts if part.numbers is not None]
        return names, np.concatenate(pieces)

    def _read_output(self, name: str, value: object, block: BlockLayout | None) -> list[_OutputPart]:
        """Return the parts of one output, and remember them. None or NaN stands for the parts last seen."""
        is_none = values.is_missing(value)
        is_nan = isinstance(value, float) and value != value
        if is_none or is_nan:
            if name in self.compound_outputs:
                return [self._undefined_part(part, block) for part in self.compound_outputs[name]]
            if is_none and name not in self._scalar_outputs:
                self.always_none_outputs.add(name)
            return list(self._parts(name, value, block))
        parts = list(self._parts(name, value, block))
        if len(parts) == 1 and parts[0].name == name and not parts[0].axes and parts[0].numbers is not None:
            self._scalar_outputs.add(name)
        else:
            self.compound_outputs[name] = parts
            if name in self.always_none_outputs:
                self._check_text_may_be_missing(parts)
        self.always_none_outputs.discard(name)
        return parts

    def _check_text_may_be_missing(self, parts: list[_OutputPart]) -> None:
        """Reject a text output that is missing in some calls, unless it is named in ``undefined``.

        Those calls would otherwise count as failures, and skipping them would bias the other outputs.
        """
        for part in parts:
            if part.numbers is None and not self._undefined.allows(part.name):
                raise InputError(
                    f"The output {part.name!r} is text or a date in some calls, and missing in others. Name "
                    "it in `undefined`, or choose the other outputs with outputs=[...]."
                )

    def _undefined_part(self, part: _OutputPart, block: BlockLayout | None) -> _OutputPart:
        """Return a part of the same form that is all NaN, or raise if the part must have a value."""
        if part.numbers is None:
            self._check_text_may_be_missing([part])
            return part
        if not self._undefined.allows(part.name):
            raise UnusableOutput(f"it returned None for {part.name!r}")
        shape = [len(labels) for labels in part.axes]
        if block:
            shape.append(block.size)
        return part._replace(numbers=np.full(shape, np.nan))

    def _parts(self, name: str, value: object, block: BlockLayout | None) -> Iterator[_OutputPart]:
        """Yield the numbers and curves in a value, going down through its dicts, records and tables."""
        if isinstance(value, float) and not block:
            yield _OutputPart(name, (), np.asarray(value))
        elif values.is_missing(value):
            yield self._undefined_part(_OutputPart(name, (), np.empty(0)), block)
        elif (members := _nested_members(value, block)) is not None:
            for key, member in members.items():
                # A single number becomes the entry name[key], and anything else the curve name.key.
                label = curves.format_label(key)
                member_name = f"{name}[{label}]" if _is_one_number(member, block) else f"{name}.{label}"
                yield from self._parts(member_name, member, block)
        elif (array := values.to_labelled_array(name, value, block)) is not None:
            yield self._array_part(name, array, value)
        else:
            yield _OutputPart(name, (), None, value)

    def _array_part(self, name: str, array: LabelledArray, source: object) -> _OutputPart:
        """Return an array as a curve, or as a single number if it has just one entry."""
        entry_count = prod(map(len, array.axes))
        if not entry_count:
            raise InputError(
                f"The output {name!r} is empty. Give it the same entries in every call: pad it with 0, or "
                f"with NaN and Replications(undefined=[{name!r}])."
            )
        if entry_count > 1:
            if array.title:
                self.axes[name] = array.title
            array = values.sort_by_label(array)
            return _OutputPart(name, array.axes, array.numbers, source)
        # The label of a single entry is dropped, which would mix categories if it changed between calls.
        label = array.axes[0][0] if array.axes else None
        is_category = isinstance(label, str) and not curves.is_axis([label])
        if is_category and self.axes.setdefault(name, str(label)) != label:
            self.notes.add(
                f"The output {name!r} has a single entry, whose label differs between calls, and they were "
                "averaged as one. If those are groups, reindex it so that every call has every group."
            )
        return _OutputPart(name, (), array.numbers, source)

    def _name_entries(self, parts: list[_OutputPart]) -> Names:
        """Return a name for each number in the parts, after checking that they make a valid row."""
        numeric_parts = [part for part in parts if part.numbers is not None]
        text_names = curves.abbreviated_list(part.name for part in parts if part.numbers is None)
        if not numeric_parts:
            cause = f"{text_names} is text or a date" if parts else "it is empty"
            raise InputError(f"What the model returns must hold a real number, but {cause}.")
        count = sum(prod(map(len, part.axes)) for part in numeric_parts)
        if count > _MAX_OUTPUTS:
            raise InputError(
                f"The model returned {count:,} numbers, and the limit is {_MAX_OUTPUTS:,}. Thin its curves, "
                "as in x[::10], or choose some of them with outputs=[...]."
            )
        names = tuple(name for part in numeric_parts for name in _entry_names(part))
        if len(set(names)) < len(names):
            raise values.repeated_names_error(names)
        if len(numeric_parts) < len(parts):
            self.notes.add(
                f"Text, dates and durations have no mean, so the run set aside {text_names}. Return a number "
                f"in its place, or choose the outputs with outputs=[...].{_text_key_advice(parts)}"
            )
        return names


def _text_key_advice(parts: list[_OutputPart]) -> str:
    """Return a sentence on matching rows, if a column of text is as long as a curve that has no labels."""
    lengths = {len(part.axes[0]) for part in parts if part.axes and isinstance(part.axes[0], range)}
    texts = (part.source for part in parts if part.numbers is None and not isinstance(part.source, str))
    if not any(
        isinstance(text, Sized) and getattr(text, "ndim", 1) and len(text) in lengths for text in texts
    ):
        return ""
    return (
        " The rows beside it were averaged by position. If it is their key, or part of it, make the key the "
        "index of a frame, or return a dict by key."
    )


def _is_boolean(value: object) -> bool:
    """Return whether a value is a bool, or an array, a list or a column of them."""
    if isinstance(value, LabelledColumn):
        value = value.cells
    if isinstance(value, list | tuple):
        return all(map(_is_boolean, value))
    if isinstance(value, np.ndarray | np.generic):
        return bool(value.dtype.kind == "b")
    return isinstance(value, bool) or str(getattr(value, "dtype", "")).lower() in ("bool", "boolean")


def _read_plain_numbers(value: object) -> tuple[Names, Array] | None:
    """Read a float, or a dict of numbers under string keys, directly. Return None for anything else."""
    if type(value) is float:
        return (DEFAULT_OUTPUT_NAME,), np.array([value])
    if type(value) is not dict or not 0 < len(value) <= _MAX_OUTPUTS or set(map(type, value)) != {str}:
        return None
    with suppress(OverflowError):  # the full reading says which integer is too large
        if values.NUMBER_TYPES.issuperset(map(type, value.values())):
            return tuple(value), np.fromiter(value.values(), float, len(value))
    return None


def _plain_vectors(value: object, size: int) -> tuple[object, list[object] | None]:
    """Return a block's layout (a dict's keys, or else the number of items), and its items if they are plain.

    They are plain if each is an array with one number for each call. Otherwise None takes their place.
    """
    if type(value) is dict:
        items = list(value.values())
        layout: object = tuple(value)
    else:
        items = list(value) if type(value) is tuple else [value]
        layout = len(items)
    for item in items:
        if type(item) is not np.ndarray or item.shape != (size,) or item.dtype.kind not in "fiub":
            return layout, None
    return layout, items


def _entry_names(part: _OutputPart) -> list[str]:
    """Return the name of each number in a part, such as "x", "x[3]" or "x[2,0]"."""
    if not part.axes:
        return [part.name]
    return [f"{part.name}[{','.join(map(str, labels))}]" for labels in product(*part.axes)]


def _nested_members(value: Any, block: BlockLayout | None) -> Members | None:
    """Return the members to read one by one, or None if the value is to be read as one array."""
    if isinstance(value, LabelledArray | LabelledColumn):
        return None
    if hasattr(value, "iloc"):
        if value.ndim == 1:
            may_mix_in_text = value.dtype == object and not block and len(value) > 1  # as a frame's row may
            return values.as_dict(value) if may_mix_in_text else None
        if value.size == 1 or all(isinstance(key, int) for key in value.columns):
            return None  # a frame of one cell, or with unnamed columns, is an array
    members = values.members_of(value, label_rows=not block)
    if members and values.NUMBER_TYPES.issuperset(map(type, members)):
        return dict(sorted(members.items()))  # numeric keys may come in another order in each call
    return members


def _is_one_number(value: object, block: BlockLayout | None) -> bool:
    """Return whether the value holds just one item for each call. A missing value does."""
    if isinstance(value, int | float) or values.is_missing(value):
        return True
    if isinstance(value, LabelledColumn) or values.members_of(value) is not None:
        return False
    return np.asarray(value, dtype=object).size == (block.size if block else 1)
