"""Divide a parameter into a small outer part that each call copies, and large parts that calls can share.

The outer part is called the *shell*. It consists of the small objects and short containers near the top of
the value. A container that is too long or too deep for the shell is *shareable*, with all that it holds,
provided that a write to any of that could be detected. ``sharing`` does the detecting. For example, in
``Clinic(beds=12, arrivals=large_array)`` the shell is the clinic, and the array is shareable.
"""

import datetime
import enum
import gc
import inspect
import os
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterable
from functools import cached_property, lru_cache
from numbers import Number
from types import MethodType, SimpleNamespace
from typing import Any

import numpy as np

from distsim.snapshot.contents import SCALAR_TYPES
from distsim.snapshot.objects import GENERATOR_TYPES

Memo = dict[int, Any]  # as in copy.deepcopy: from an object's id to what stands in its place

_LARGE_ARRAY_BYTES = 16_384  # a smaller array is copied in about a microsecond
_LARGE_ITEM_COUNT = 1000  # deepcopy takes about a millisecond over this many items
# The longest container in the shell, and the shell's depth. They are judgements: a larger shell costs more to
# copy in each call, but a write to it does not end the sharing of the large parts.
_MAX_SHELL_WIDTH = 32
_SHELL_DEPTH = 4

_CONSTANT_TYPES = (Number, str, bytes, type(None), range, frozenset, type, enum.Enum, os.PathLike, np.generic)
_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta)
_BUILTIN_COLLECTIONS = (list, dict, set)
COLLECTION_TYPES = (*_BUILTIN_COLLECTIONS, defaultdict, OrderedDict, Counter, deque)


def is_constant(value: object) -> bool:
    """Return whether a value needs no copy: it is immutable, or is code, or is a tuple of such values."""
    if isinstance(value, tuple):
        return all(map(is_constant, value))
    is_code = inspect.isroutine(value) or inspect.ismodule(value) or hasattr(value, "py_func")
    return isinstance(value, _CONSTANT_TYPES) or is_code or type(value).__module__.startswith("pyarrow")


def divide(value: object) -> tuple[list[object], Memo]:
    """Return the objects of a parameter's shell, and by id the shareable objects inside it."""
    shell: dict[int, object] = {}
    shareable: Memo = {}
    level = [value]
    for depth in range(_SHELL_DEPTH + 1):
        next_level: list[object] = []
        for item in level:
            if id(item) in shell or id(item) in shareable or type(item) in SCALAR_TYPES:
                continue
            if depth < _SHELL_DEPTH and _item_count(item) <= _MAX_SHELL_WIDTH:
                shell[id(item)] = item
                next_level += shell_children(item)
            elif (descendants := _shareable_descendants(item, shareable)) is not None:
                shareable |= descendants
            else:
                shell[id(item)] = item  # it is copied whole
        level = next_level
    return list(shell.values()), shareable


def _shareable_descendants(root: object, known: Memo) -> Memo | None:
    """Return, by id, the root and the containers and objects inside it that are not ``known`` yet.

    Return None if a write to any of them could not be detected.
    """
    descendants: Memo = {}
    level = {id(root): root}
    while level:
        # Lists, dicts and sets are most of a large value, and `gc` lists all their items in one quick call.
        containers = {key: item for key, item in level.items() if type(item) in _BUILTIN_COLLECTIONS}
        descendants |= containers
        children = gc.get_referents(*containers.values())
        others = []
        if len(containers) < len(level):
            others = [item for key, item in level.items() if key not in containers]
        for item in others:
            if (parts := _all_children(item)) is not None:
                descendants[id(item)] = item
                children += parts
            elif isinstance(item, MethodType) or not (is_constant(item) or isinstance(item, _DATE_TYPES)):
                return None
        by_id = {id(item): item for item in children if type(item) not in SCALAR_TYPES}
        level = {key: item for key, item in by_id.items() if key not in descendants and key not in known}
    return descendants


def _all_children(item: Any) -> Iterable[object] | None:
    """Return all the objects that an object holds directly, or None if some may be hidden."""
    cls: type = type(item)
    if cls in COLLECTION_TYPES:
        return [*item, *item.values()] if isinstance(item, dict) else item
    if isinstance(item, tuple | frozenset) and not hasattr(item, "__dict__"):
        return item
    if cls is np.ndarray:
        return None if item.dtype.hasobject else ()
    return _attribute_values(item) if _is_plain_record(cls) else None


def shell_children(item: object) -> Iterable[object]:
    """Return the objects that a member of the shell visibly holds. Any hidden ones are copied with it."""
    if (children := _all_children(item)) is not None:
        return children
    is_opaque = is_constant(item) or isinstance(item, GENERATOR_TYPES) or hasattr(type(item), "iloc")
    return () if is_opaque else _attribute_values(item)


def _attribute_values(item: object) -> list[object]:
    """Return the values in an object's ``__dict__`` and in its slots."""
    cls: type = type(item)
    in_slots = [getattr(item, name, None) for name in _slot_names(cls)]
    return [*getattr(item, "__dict__", {}).values(), *in_slots]


@lru_cache(maxsize=256)
def _slot_names(cls: type) -> list[str]:
    """Return the names of the slots that a class has or inherits."""
    members = (item for base in cls.__mro__ for item in vars(base).items())
    return [name for name, member in members if inspect.ismemberdescriptor(member)]


@lru_cache(maxsize=256)
def _is_plain_record(cls: type) -> bool:
    """Return whether a class's instances are just their attributes, and are copied in the ordinary way."""
    if cls is SimpleNamespace or hasattr(cls, "__attrs_attrs__") or hasattr(cls, "__pydantic_fields_set__"):
        return True
    if cls is object or hasattr(cls, "__deepcopy__") or issubclass(cls, _CONSTANT_TYPES):
        return False
    hooks = ["__new__", "__reduce__", "__reduce_ex__"]
    if not _is_frozen_dataclass(cls):  # Python gives a frozen dataclass with slots harmless ones of these
        hooks += ["__getstate__", "__setstate__"]
    return all(getattr(cls, hook, None) is getattr(object, hook, None) for hook in hooks)


def _is_frozen_dataclass(cls: type) -> bool:
    """Return whether the class is a dataclass with ``frozen=True``."""
    return bool(getattr(getattr(cls, "__dataclass_params__", None), "frozen", False))


def is_immutable(item: object) -> bool:
    """Return whether a shared object cannot be written to. Shared arrays are made read-only."""
    cls: type = type(item)
    return isinstance(item, tuple | frozenset | np.ndarray) or _has_immutable_instances(cls)


@lru_cache(maxsize=256)
def _has_immutable_instances(cls: type) -> bool:
    """Return whether this is a frozen dataclass with no cached property, which would write to it."""
    members = (member for base in cls.__mro__ for member in vars(base).values())
    return _is_frozen_dataclass(cls) and not any(isinstance(member, cached_property) for member in members)


def is_worth_sharing(shareable: Memo) -> bool:
    """Return whether these objects together are so large that copying them for each call would be slow."""
    item_counts = map(_item_count, shareable.values())
    return len(shareable) >= _LARGE_ITEM_COUNT or sum(item_counts) >= _LARGE_ITEM_COUNT


def _item_count(item: Any) -> int:
    """Return a container's length, or 1 for another object. A large array counts as a large container."""
    if type(item) is np.ndarray:
        return _LARGE_ITEM_COUNT if item.nbytes > _LARGE_ARRAY_BYTES else 1
    return len(item) if type(item) in COLLECTION_TYPES or isinstance(item, tuple | frozenset) else 1


def is_shareable_frame(item: Any) -> bool:
    """Return whether this is a large frame or Series that pandas copies on write, as from version 3."""
    pandas = sys.modules.get("pandas")
    if pandas is None or int(pandas.__version__.partition(".")[0]) < 3:
        return False
    if type(item) not in (pandas.DataFrame, pandas.Series) or 8 * item.size <= _LARGE_ARRAY_BYTES:
        return False  # a cell is taken as 8 bytes
    # A column of any other type, such as a categorical one, hands out an array that can be written to.
    dtypes = item.dtypes if item.ndim == 2 else [item.dtype]
    return all(isinstance(dtype, np.dtype | pandas.StringDtype) for dtype in dtypes)
