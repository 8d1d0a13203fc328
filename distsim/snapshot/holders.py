"""List the objects in which a model could keep something between calls, and read and write their entries.

A *holder* is a module's globals, a class, a function, a closure's cell, a dict, a list or an object of the
user's. So is a set, an array, a frame or a library's object, if the code stores into it by name. A holder's
*entries* are its variables, attributes or items.
"""

import argparse
import itertools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from distsim.snapshot import objects
from distsim.snapshot.contents import SCALAR_TYPES
from distsim.snapshot.graph import ABSENT, ReachableSet, cell_contents

# These limits keep the search to about a millisecond. Anything larger is data, and not a model's settings.
_MAX_ENTRIES = 1000  # in one dict, list, set, array or frame
_MAX_TOTAL_ENTRIES = 5000
_MAX_SEARCHED_ITEMS = 100  # a container with more is a population, whose members are not searched
_MAX_SAMPLED = 20  # the first parts of a result are enough to tell it from another
_SEARCHED_TYPES = (dict, list, SimpleNamespace, argparse.Namespace)  # besides the user's own classes
CELL_KEY = "cell_contents"  # the one entry of a closure's cell

Entries = dict[Any, Any]


@dataclass(eq=False)
class Holder:
    """One holder, with the name by which messages call it."""

    target: Any
    name: str  # empty for a module's globals
    children: list["Holder"] = field(default_factory=list)  # the holders among its entries
    variables: set[str] | None = None  # for a module's globals, those that the model reaches

    @property
    def has_items(self) -> bool:
        """Return whether its entries are items, rather than attributes."""
        target = self.target
        return isinstance(target, dict | list | set) or is_table(target) or target is os.environ

    @property
    def is_container(self) -> bool:
        """Return whether its entries are items, and not a module's globals."""
        return self.has_items and self.variables is None

    @property
    def is_numbered(self) -> bool:
        """Return whether its keys are positions, as those of a list or a table are."""
        return isinstance(self.target, list) or is_table(self.target)

    @property
    def is_too_large(self) -> bool:
        if not self.is_container:
            return False
        return (self.target.size if is_table(self.target) else len(self.target)) > _MAX_ENTRIES

    def entries(self) -> Entries:
        """Return a shallow copy of the present entries, or none if there are too many."""
        target = self.target
        if self.is_too_large:
            return {}
        if isinstance(target, CellType):
            return {CELL_KEY: cell_contents(target)}
        if isinstance(target, list):
            return dict(enumerate(target))
        if is_table(target):
            return dict(enumerate(np.asarray(target.astype(object)).ravel().tolist()))
        if isinstance(target, set):
            return dict.fromkeys(target)
        if self.has_items:
            return dict(dict.items(target) if isinstance(target, dict) else target)
        return dict(vars(target) if isinstance(target, type) else objects.attributes(target))

    @cached_property
    def keys(self) -> frozenset[object]:
        """Return the keys that the holder had when this was first asked."""
        return frozenset(self.entries())

    @cached_property
    def is_users_own(self) -> bool:
        """Return whether this is a class or an object that inherits no library code, which might read it."""
        cls = self.target if isinstance(self.target, type) else type(self.target)
        return cls is not object and all(map(objects.is_definition, cls.__mro__[:-1]))

    def write(self, key: Any, value: object) -> None:
        """Set an entry, or delete it if the value is ``ABSENT``, without calling a ``__setattr__``."""
        target = self.target
        base: Any = type if isinstance(target, type) else object
        with suppress(AttributeError, LookupError, TypeError, ValueError):
            if isinstance(target, set):
                (target.discard if value is ABSENT else target.add)(key)
            elif isinstance(target, np.ndarray):
                target.flat[key] = value
            elif is_table(target):
                target.iloc[divmod(key, target.shape[1]) if target.ndim == 2 else key] = value
            elif self.has_items and value is ABSENT:
                del target[key]
            elif self.has_items:
                target[key] = value
            elif value is ABSENT:
                base.__delattr__(target, key)
            else:
                base.__setattr__(target, key, value)

    def label(self, key: object) -> str:
        """Return the name of an entry as code would spell it, such as ``g.nurses``."""
        if isinstance(self.target, CellType):
            return self.name
        if self.is_container:
            return f"{self.name}[{key!r:.40}]"
        return f"{self.name}.{key}".lstrip(".")

    def with_descendants(self) -> list["Holder"]:
        """Return this holder, and every holder inside it."""
        holders, seen = [self], {self}
        for holder in holders:  # the list grows during the loop
            holders += [child for child in holder.children if child not in seen]
            seen.update(holder.children)
        return holders


class HolderSet:
    """The holders that a model can reach, by id. ``models`` are the callables, which may be objects."""

    def __init__(self, reachable: ReachableSet, models: Sequence[object]) -> None:
        self.by_id: dict[int, Holder] = {}
        self._is_user_class: dict[type, bool] = {}
        for definition in reachable.definitions.values():
            if isinstance(definition, ModuleType):
                self.add_namespace(vars(definition))
            else:
                self.add(definition, definition.__name__)
        queue: list[tuple[Holder | None, object, str]] = []
        for variable in reachable.variables:
            holder = self.by_id.get(id(variable.holder))
            if isinstance(variable.holder, dict):
                holder = self.add_namespace(variable.holder, variable.name)
            elif isinstance(variable.holder, CellType):
                holder = self.add(variable.holder, variable.name)
            if holder and not variable.name.startswith("__"):
                queue.append((holder, variable.value, holder.label(variable.name)))
        self.of_models = Holder(None, "")  # its children are the objects that the models are bound to
        for model in models:
            parts = [model]
            if isinstance(model, partial):
                parts = [model.func, *model.args, *model.keywords.values()]
            owners = [part.__self__ if isinstance(part, MethodType) else part for part in parts]
            queue += [(self.of_models, owner, type(owner).__name__) for owner in owners]
        self._search(queue)

    def __iter__(self) -> Iterator[Holder]:
        return iter(self.by_id.values())

    def add(self, target: object, name: str) -> Holder:
        """Return the holder for this object, which is added if it is new."""
        if id(target) not in self.by_id:
            self.by_id[id(target)] = Holder(target, name)
        return self.by_id[id(target)]

    def add_namespace(self, namespace: Entries, *names: str) -> Holder:
        """Return the holder for a module's globals, of which the model reaches these."""
        holder = self.add(namespace, "")
        holder.variables = {*(holder.variables or ()), *names}
        return holder

    def _search(self, queue: list[tuple[Holder | None, object, str]]) -> None:
        """Add the holders in these values, breadth first. Each comes with its own holder and its name."""
        room = _MAX_TOTAL_ENTRIES
        for parent, value, name in queue:  # the queue grows during the loop
            if isinstance(value, MethodType):
                value = value.__self__
            is_new = id(value) not in self.by_id
            if is_new and (room < 0 or not self._is_holder(value)):
                continue
            holder = self.add(value, name)
            if parent:
                parent.children.append(holder)
            if is_new:
                entries = holder.entries()
                room -= len(entries) + 1
                if holder.is_container and len(entries) > _MAX_SEARCHED_ITEMS:
                    continue
                queue += [
                    (holder, item, holder.label(key))
                    for key, item in entries.items()
                    if type(item) not in SCALAR_TYPES
                ]

    def _is_holder(self, value: object) -> bool:
        cls = type(value)
        if cls not in self._is_user_class:
            self._is_user_class[cls] = objects.is_definition(cls) and not issubclass(cls, type | FunctionType)
        return self._is_user_class[cls] or isinstance(value, _SEARCHED_TYPES)


def is_table(value: object) -> bool:
    """Return whether this is an array, or a pandas frame or Series. Its entries are its numbered cells."""
    return isinstance(value, np.ndarray) or hasattr(type(value), "iloc")


def changed_keys(before: Entries, after: Entries) -> list[Any]:
    """Return the keys whose values have been replaced, added or deleted."""
    replaced = [key for key, value in after.items() if not _is_same(before.get(key, ABSENT), value)]
    return replaced + [key for key in before if key not in after]


def _is_same(a: object, b: object) -> bool:
    """Return whether two values are one object, or equal numbers or strings, as an array's items may be."""
    return a is b or (type(a) is type(b) and type(a) in SCALAR_TYPES and a == b)


def summaries(
    holders: Iterable[Holder], is_wanted: Callable[[Holder, object], bool] | None = None
) -> dict[str, object]:
    """Return a summary of each entry by its label, which changes when the entry does.

    With ``is_wanted``, only the numbers and strings that it accepts are summarized.
    """
    by_label: dict[str, object] = {}
    for holder in holders:
        if isinstance(holder.target, set) or is_table(holder.target):  # its own holder has its summary
            continue
        entries = holder.entries()
        if is_wanted:
            entries = {k: v for k, v in entries.items() if type(v) in SCALAR_TYPES and is_wanted(holder, k)}
        elif isinstance(holder.target, list):
            by_label[holder.name] = len(holder.target), tuple(map(_summary, entries.values()))
            continue
        for key in entries if holder.variables is None else sorted(holder.variables):
            if key in entries and not (isinstance(key, str) and key.startswith("__")):
                by_label[holder.label(key)] = _summary(entries[key])
    return by_label


def _summary(value: object) -> object:
    """Return what tells a value from the one that it was before, cheaply and at one level only."""
    if isinstance(value, float | itertools.count):  # NaN does not equal itself
        return repr(value)
    if type(value) in SCALAR_TYPES:
        return value
    if isinstance(value, np.ndarray):
        return id(value), value.flat[:_MAX_ENTRIES].tobytes()
    if isinstance(value, dict | list | set | deque):
        return id(value), len(value)
    return id(value)


def sample_contents(value: object, depth: int = 2) -> object:
    """Return a small part of a value's contents, which is the same for two calls' copies of a parameter."""
    if isinstance(value, (*SCALAR_TYPES, np.generic)):
        return repr(value)
    parts: Iterable[object] = getattr(value, "__dict__", {}).values()
    if is_table(value):
        table: Any = value
        parts = np.asarray(table.head(_MAX_SAMPLED) if hasattr(table, "iloc") else table).flat
    elif isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, dict) else value
    return type(value), [
        sample_contents(part, depth - 1) for part in itertools.islice(parts, _MAX_SAMPLED) if depth
    ]
