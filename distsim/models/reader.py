"""What a model returns, turned into named numbers.

A single call gives one number for each name, and a block gives an array for each. The reader remembers
what it has seen: to name entries only once, and to know what a None stands for.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from distsim.errors import InputError
from distsim.inputs import curves
from distsim.models import orientation, splitting, values
from distsim.models.orientation import Block
from distsim.models.outputs import Names, Undefined, Unusable
from distsim.models.splitting import UNNAMED
from distsim.models.values import Axis, Labelled
from distsim.stats import Array

MOST_OUTPUTS = 100_000  # a leaf of rows then takes 200 MB
_FORMS_HELD = 8


class _Part(NamedTuple):
    """A number, or the entries of a curve."""

    name: str
    axes: tuple[Axis, ...]
    numbers: Array | None  # None if it is set aside. In a block, the last axis is the calls'.


class Reader:
    def __init__(self, outputs: Names | None, undefined: Undefined) -> None:
        self._outputs, self._undefined = outputs, undefined
        self.notes: set[str] = set()
        self.axes: dict[str, str] = {}  # what a curve's index is called; and the label of a lone entry
        self.only_none: set[str] = set()  # outputs that have been nothing else so far
        self.compound: dict[str, list[_Part]] = {}  # as last seen, those that are not one number
        self._numbers: set[str] = set()  # those that are
        self._names: dict[Any, Names] = {}  # by the parts' names and axes
        self._call_axes: dict[tuple[str, int], int] = {}
        self._plain_blocks: dict[Any, Names] = {}

    def one(self, value: Any, ignored: Names = ()) -> tuple[Names, Array]:
        """The ``ignored`` outputs may be anything, and come back as 0."""
        if not (self._outputs or self.compound) and (plain := _all_plain(value)):
            self.only_none.difference_update(plain[0])
            return plain
        named = self._split(value, None)
        return self._joined([(name, 0.0 if name in ignored else one) for name, one in named], None)

    def block(self, value: Any, size: int, resized: Callable[[int], Any]) -> tuple[Names, Array]:
        """``resized`` calls the model for another size, which tells the axes of a square output apart."""
        others = orientation.other_sizes(size)
        while True:
            try:
                return self._block(value, size)
            except orientation.Square as square:
                if not others:
                    raise InputError(
                        f"The output {square} has two axes of length {size}, and other sizes do not show "
                        "which of them is for the calls. Return a dict with one array of that length for "
                        "each output."
                    ) from None
            with suppress(Exception):  # the model need not work for that size
                self._block(resized(other := others.pop(0)), other)

    def _block(self, value: Any, size: int) -> tuple[Names, Array]:
        keys, arrays = _plain_arrays(value, size)
        if arrays and keys in self._plain_blocks:  # reading them again would take as long as a short model
            return self._plain_blocks[keys], np.array(arrays, dtype=float)
        block = Block(size, self._call_axes)
        names, data = self._joined(self._split(value, block), block)
        if arrays and (names == keys or len(names) == keys):
            self._plain_blocks = {keys: names}
        return names, data

    def _split(self, value: Any, block: Block | None) -> splitting.Named:
        only, *more = self._outputs or (UNNAMED,)
        if values.is_missing(value) and (more or not self._undefined.allows(only)):
            raise Unusable("it returned None")
        return splitting.split(value, self._outputs, block)

    # One output, as numbers and curves

    def _output(self, name: str, value: Any, block: Block | None) -> list[_Part]:
        is_missing = values.is_missing(value) or (isinstance(value, float) and value != value)
        if is_missing and name in self.compound:
            return [self._without_value(part, block) for part in self.compound[name]]
        if values.is_missing(value) and name not in self._numbers:
            self.only_none.add(name)
        parts = list(self._parts(name, value, block))
        if is_missing:
            return parts
        if len(parts) == 1 and parts[0][:2] == (name, ()) and parts[0].numbers is not None:
            self._numbers.add(name)
        else:
            self.compound[name] = parts
            if name in self.only_none:
                self._refuse_missing_text(parts)
        self.only_none.discard(name)
        return parts

    def _refuse_missing_text(self, parts: list[_Part]) -> None:
        """Those calls would count as failures, and skipping them would bias the other outputs."""
        for part in parts:
            if part.numbers is None and not self._undefined.allows(part.name):
                raise InputError(
                    f"The output {part.name!r} is text or a date in some calls, and missing in others. Name "
                    "it in `undefined`, or choose the other outputs with outputs=[...]."
                )

    def _without_value(self, part: _Part, block: Block | None) -> _Part:
        if part.numbers is None:
            self._refuse_missing_text([part])
            return part
        if not self._undefined.allows(part.name):
            raise Unusable(f"it returned None for {part.name!r}")
        return part._replace(
            numbers=np.full((*map(len, part.axes), *([block.size] if block else [])), np.nan)
        )

    def _parts(self, name: str, value: Any, block: Block | None) -> Iterator[_Part]:
        if isinstance(value, float) and not block:
            yield _Part(name, (), np.asarray(value))
        elif values.is_missing(value):
            yield self._without_value(_Part(name, (), np.empty(0)), block)
        elif (members := _members_of(value, block)) is not None:
            for key, member in members.items():  # a number is an entry, and anything else a curve of its own
                own = "{}[{}]" if _is_number(member, block) else "{}.{}"
                yield from self._parts(own.format(name, curves.label(key)), member, block)
        elif (found := orientation.array(name, value, block)) is None:
            yield _Part(name, (), None)
        else:
            yield self._array_part(name, found)

    def _array_part(self, name: str, found: Labelled) -> _Part:
        if not (entries := prod(map(len, found.axes))):
            raise InputError(
                f"The output {name!r} is empty. Give it the same entries in every call: pad it with 0, or "
                f"with NaN and Replications(undefined=[{name!r}])."
            )
        if entries > 1:
            if found.title:
                self.axes[name] = found.title
            found = values.in_order(found)
            return _Part(name, found.axes, found.numbers)
        label = found.axes[0][0] if found.axes else None
        is_group = isinstance(label, str) and not curves.is_axis([label])
        if is_group and self.axes.setdefault(name, str(label)) != label:
            self.notes.add(
                f"The output {name!r} has a single entry, whose label differs between calls, and they were "
                "averaged as one. If those are groups, reindex it so that every call has every group."
            )
        return _Part(name, (), found.numbers)

    # All of them, as one row

    def _joined(self, named: splitting.Named, block: Block | None) -> tuple[Names, Array]:
        parts = [part for name, value in named for part in self._output(name, value, block)]
        form = tuple((part.name, part.axes, part.numbers is None) for part in parts)
        if (names := self._names.get(form)) is None:
            if len(self._names) >= _FORMS_HELD:
                self._names = {}
            names = self._names[form] = self._entry_names(parts)
        shape = (-1, block.size) if block else (-1,)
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


def _all_plain(value: Any) -> tuple[Names, Array] | None:
    """A float, or a dict of numbers, needs nothing more."""
    if type(value) is float:
        return (UNNAMED,), np.array([value])
    if type(value) is not dict or not 0 < len(value) <= MOST_OUTPUTS or set(map(type, value)) != {str}:
        return None
    with suppress(OverflowError):
        if values.NUMBERS.issuperset(map(type, value.values())):
            return tuple(value), np.fromiter(value.values(), float, len(value))
    return None


def _plain_arrays(value: Any, size: int) -> tuple[Any, list[Array] | None]:
    """A dict's keys, or else the number of items; and the items, if each has one number for each call."""
    items = list(value.values()) if type(value) is dict else list(value) if type(value) is tuple else [value]
    are_plain = all(type(x) is np.ndarray and x.shape == (size,) and x.dtype.kind in "fiub" for x in items)
    return tuple(value) if type(value) is dict else len(items), items if are_plain else None


def _names_of(part: _Part) -> list[str]:
    if not part.axes:
        return [part.name]
    return [f"{part.name}[{','.join(map(str, labels))}]" for labels in product(*part.axes)]


def _members_of(value: Any, block: Block | None) -> dict[Any, Any] | None:
    """None for an array, which a frame is too if its columns have no names."""
    if isinstance(value, Labelled | values.Column):
        return None
    if hasattr(value, "iloc") and value.ndim == 1:  # a row of a frame may mix numbers with text
        return values.by_key(value) if value.dtype == object and not block and len(value) > 1 else None
    if hasattr(value, "iloc") and (value.size == 1 or all(isinstance(key, int) for key in value.columns)):
        return None
    members = values.members(value, labels_rows=not block)
    return (
        dict(sorted(members.items()))
        if members and values.NUMBERS.issuperset(map(type, members))
        else members
    )


def _is_number(value: Any, block: Block | None) -> bool:
    if isinstance(value, int | float) or values.is_missing(value):
        return True
    if isinstance(value, values.Column) or values.members(value) is not None:
        return False
    return bool(np.asarray(value, dtype=object).size == (block.size if block else 1))
