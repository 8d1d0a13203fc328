"""The anatomy of a parameter: a small shell that each call copies, and the large parts inside it."""

import datetime
import enum
import gc
import inspect
import os
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from functools import cached_property, lru_cache
from numbers import Number
from types import MethodType, SimpleNamespace
from typing import Any

import numpy as np

from distsim.snapshot.contents import ATOMS
from distsim.snapshot.objects import GENERATORS

Memo = dict[int, Any]  # as in copy.deepcopy: from an object's id to what stands in its place

_LARGE_ARRAY = 16_384  # bytes; a smaller one is copied in about a microsecond
_LARGE = 1000  # entries, which deepcopy takes about a millisecond over
# The shell is settings objects and short lists, down to this depth.
_SHELL_WIDTH, _SHELL_DEPTH = 32, 4

_CONSTANT = (Number, str, bytes, type(None), range, frozenset, type, enum.Enum, os.PathLike, np.generic)
_DATES = (datetime.date, datetime.time, datetime.timedelta)
_PLAIN = (list, dict, set)
COLLECTIONS = (*_PLAIN, defaultdict, OrderedDict, Counter, deque)


def is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(is_constant, value))
    shared = inspect.isroutine(value) or inspect.ismodule(value) or hasattr(value, "py_func")
    return isinstance(value, _CONSTANT) or shared or type(value).__module__.startswith("pyarrow")


def divide(value: Any) -> tuple[list[Any], Memo]:
    """A parameter's shell, and by id the mutable objects inside it that can be shared."""
    shell: Memo = {}
    nodes: Memo = {}
    level = [value]
    for depth in range(_SHELL_DEPTH + 1):
        inner: list[Any] = []
        for item in level:
            if id(item) in shell or id(item) in nodes or type(item) in ATOMS:
                continue
            children = parts_of(item)
            if _size(item) > _SHELL_WIDTH or depth == _SHELL_DEPTH:
                found = _closure(item, nodes)
                nodes |= found or {}
                if found is not None:
                    continue
                children = []
            shell[id(item)] = item
            inner += children
        level = inner
    return list(shell.values()), nodes


def _closure(start: Any, known: Memo) -> Memo | None:
    """All that it holds. None if a write to any of it could not be seen."""
    found: Memo = {}
    level = {id(start): start}
    while level:
        plain = {key: item for key, item in level.items() if type(item) in _PLAIN}
        found |= plain
        inner = gc.get_referents(*plain.values())  # most of a large value, in one step
        for key, item in level.items() if len(plain) < len(level) else ():
            if key in plain:
                continue
            if (children := _children(item)) is not None:
                found[key] = item
                inner += children
            elif isinstance(item, MethodType) or not (is_constant(item) or isinstance(item, _DATES)):
                return None
        level = {
            key: item
            for item in inner
            if type(item) not in ATOMS and (key := id(item)) not in found and key not in known
        }
    return found


def _children(item: Any) -> Any:
    """A collection of what it holds, or None if that is hidden."""
    kind: Any = type(item)
    if kind in COLLECTIONS:
        return [*item, *item.values()] if isinstance(item, dict) else item
    if isinstance(item, tuple | frozenset) and not hasattr(item, "__dict__"):
        return item
    if kind is np.ndarray:
        return None if item.dtype.hasobject else ()
    return _attributes(item) if _is_record(kind) else None


def parts_of(item: Any) -> Any:
    """Of the shell, which is copied, so that what else an object holds does not matter."""
    if (children := _children(item)) is not None:
        return children
    is_own = is_constant(item) or isinstance(item, GENERATORS) or hasattr(type(item), "iloc")
    return () if is_own else _attributes(item)


def _attributes(item: Any) -> list[Any]:
    kind: Any = type(item)
    return [*getattr(item, "__dict__", {}).values(), *(getattr(item, name, None) for name in _slots(kind))]


@lru_cache(maxsize=256)
def _slots(kind: type) -> list[str]:
    return [
        name for base in kind.__mro__ for name, slot in vars(base).items() if inspect.ismemberdescriptor(slot)
    ]


@lru_cache(maxsize=256)
def _is_record(kind: Any) -> bool:
    """Whether its instances are their attributes and no more, and are copied in the ordinary way."""
    if (
        kind is SimpleNamespace
        or hasattr(kind, "__attrs_attrs__")
        or hasattr(kind, "__pydantic_fields_set__")
    ):
        return True
    if kind.__new__ is not object.__new__ or hasattr(kind, "__deepcopy__") or issubclass(kind, _CONSTANT):
        return False
    hooks = ["__reduce__", "__reduce_ex__"] + ["__getstate__", "__setstate__"] * (not _is_frozen(kind))
    return kind is not object and all(
        getattr(kind, hook, None) is getattr(object, hook, None) for hook in hooks
    )


def _is_frozen(kind: type) -> bool:
    return bool(getattr(getattr(kind, "__dataclass_params__", None), "frozen", False))


def is_immutable(node: Any) -> bool:
    kind: Any = type(node)
    return isinstance(node, tuple | frozenset | np.ndarray) or _is_sealed(kind)


@lru_cache(maxsize=256)
def _is_sealed(kind: Any) -> bool:
    members = (member for base in kind.__mro__ for member in vars(base).values())
    return _is_frozen(kind) and not any(isinstance(member, cached_property) for member in members)


def is_large(nodes: Memo) -> bool:
    return len(nodes) >= _LARGE or sum(map(_size, nodes.values())) >= _LARGE


def _size(item: Any) -> float:
    """In entries. An array counts so that it is large from _LARGE_ARRAY bytes."""
    if type(item) is np.ndarray:
        return _LARGE if item.nbytes > _LARGE_ARRAY else 1
    return len(item) if type(item) in COLLECTIONS or isinstance(item, tuple | frozenset) else 1


def is_large_frame(item: Any) -> bool:
    """pandas copies on write from version 3."""
    pandas: Any = sys.modules.get("pandas")
    if pandas is None or int(pandas.__version__.partition(".")[0]) < 3:
        return False
    if type(item) not in (pandas.DataFrame, pandas.Series) or 8 * item.size <= _LARGE_ARRAY:
        return False
    kinds = item.dtypes if item.ndim == 2 else [item.dtype]  # the other kinds hand out arrays to write to
    return all(isinstance(kind, np.dtype | pandas.StringDtype) for kind in kinds)
