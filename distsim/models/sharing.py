"""The large parts of a parameter, which every call shares until one of them writes there.

Calls get a private copy, never the user's own. A write to it goes ahead, since the call that makes it
found the data untouched, and later calls get copies. Lists, dicts and sets report a write themselves.
Other objects are compared before each call. Arrays are read-only, so a write is an error, and the call
is made again. Some C code ignores that flag, so arrays are also compared after calls 1, 2, 4, 8 and so on.
"""

import copy
import datetime
import enum
import gc
import inspect
import os
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache
from itertools import chain
from numbers import Number
from types import MethodType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from distsim.snapshot import bytecode, jit, modules
from distsim.snapshot.contents import ATOMS
from distsim.snapshot.graph import Snapshot
from distsim.snapshot.objects import GENERATORS

Memo = dict[int, Any]  # as in copy.deepcopy: from an object's id to what stands in its place

LARGE_ARRAY = 16_384  # bytes; a smaller one is copied in about a microsecond
_LARGEST_PRIVATE = 2**26  # bytes; every worker reads a larger array in place, and it is not compared
_LARGE = 1000  # entries, which deepcopy takes about a millisecond over
# A parameter's outer shell, of settings objects and short lists, is copied for each call.
_SHELL_WIDTH, _SHELL_DEPTH = 32, 4

_CONSTANT = (Number, str, bytes, type(None), range, frozenset, type, enum.Enum, os.PathLike, np.generic)
_DATES = (datetime.date, datetime.time, datetime.timedelta)
_WRITERS: dict[type, str] = {
    list: "__setitem__ __delitem__ __iadd__ __imul__ append extend insert pop remove clear sort reverse",
    dict: "__setitem__ __delitem__ __ior__ update setdefault pop popitem clear",
    set: "__ior__ __iand__ __isub__ __ixor__ add discard remove pop clear update difference_update "
    "intersection_update symmetric_difference_update",
}
_COLLECTIONS = (*_WRITERS, defaultdict, OrderedDict, Counter, deque)
# Code that uses these could tell a subclass from a list or dict, or write to one unreported.
_SEES_THROUGH = frozenset(
    {"type", "__class__", "heapq", "heappush", "heappop", "heapify", "heapreplace", "heappushpop"}
)


def is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(is_constant, value))
    shared = inspect.isroutine(value) or inspect.ismodule(value) or hasattr(value, "py_func")
    return isinstance(value, _CONSTANT) or shared or type(value).__module__.startswith("pyarrow")


def read_only(array: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    view = array.view()
    view.flags.writeable = False
    return view


class Habits(NamedTuple):
    """What a model's code does that the cheap ways of seeing a write would miss."""

    sees_through_subclasses: bool
    ignores_read_only: bool  # as np.add.at does


def habits(function: Any, classes: Iterable[type]) -> Habits:
    """``classes`` are those whose methods the function may call."""
    snapshot = Snapshot()
    reach = snapshot.reach([snapshot.root(function), snapshot.root([*classes])])
    own = [f for f in reach.functions() if not f.__code__.co_qualname.startswith("__create_fn__")]
    used = [bytecode.usage(f.__code__) for f in own if not modules.is_librarys(f.__globals__)]
    ufuncs = (
        path
        for code in used
        for path in code.reads
        if path[-1] == "at" and isinstance(getattr(np, ("", *path)[-2], None), np.ufunc)
    )
    in_c = jit.dispatchers(reach) or any(
        getattr(v.value, "__module__", "") == "_heapq" for v in reach.variables if inspect.isbuiltin(v.value)
    )
    return Habits(bool(in_c) or any(code.names & _SEES_THROUGH for code in used), any(ufuncs))


class Shared:
    """The large parts of one parameter, if it has any."""

    def __init__(self, value: Any, function: Any) -> None:
        self.written = False
        self.leaked = False  # whether a write was seen only after other calls had run
        self._calls, self._arrays_each_call = 0, False
        self._entries: Memo = {}
        self._frames: Memo = {}
        self._watched: list[Any] = []
        self._arrays: list[tuple[Any, Any]] = []  # each private one, and the user's own
        shell, nodes = _divide(value)
        self._frames = {id(item): _frozen_frame(item) for item in shell if _is_large_frame(item)}
        if len(nodes) >= _LARGE or sum(map(_size, nodes.values())) >= _LARGE:
            self._share(value, shell, nodes, habits(function, {*map(type, chain(shell, nodes.values()))}))
        self._before = self._state()

    def __bool__(self) -> bool:
        return bool(self._entries or self._frames) and not self.written

    @property
    def is_watched(self) -> bool:
        """Whether each call pays for a comparison."""
        return bool(self._watched or (self._arrays and self._arrays_each_call))

    def memo(self) -> Memo:
        """For deepcopy: what need not be copied for the next call."""
        if self and self._watched and not self._is_untouched():
            self.written = True
        is_due = self._arrays_each_call or self._calls.bit_count() == 1
        if self and is_due and any(own.tobytes() != given.tobytes() for own, given in self._arrays):
            self.written, self.leaked = True, self._calls > 2 and not self._arrays_each_call
        self._calls += 1
        return self.entries()

    def entries(self) -> Memo:
        if not self:
            return {}
        # pandas copies a column when it is written to.
        return self._entries | {key: frame.copy(deep=False) for key, frame in self._frames.items()}

    def _share(self, value: Any, shell: list[Any], nodes: Memo, code: Habits) -> None:
        kinds = {kind: kind if code.sees_through_subclasses else self._reporting(kind) for kind in _WRITERS}
        memo: Memo = {key: kinds[type(node)]() for key, node in nodes.items() if type(node) in kinds}
        self._arrays_each_call = code.ignores_read_only
        for key, node in nodes.items():
            if type(node) is np.ndarray:
                memo[key] = self._array(node, is_root=node is value)
        for key, node in nodes.items():
            if type(node) in kinds:
                _fill(memo[key], node, memo, is_root=node is value)
        private = {key: _private(node, memo) for key, node in nodes.items()}
        reporting = () if code.sees_through_subclasses else tuple(kinds.values())
        self._watched = [n for n in private.values() if type(n) not in reporting and not _is_immutable(n)]
        reachable = [value, *chain.from_iterable(map(_parts, shell))]
        self._entries = {id(item): private[id(item)] for item in reachable if id(item) in private}
        self._mappings = [n if isinstance(n, dict) else getattr(n, "__dict__", {}) for n in self._watched]
        self._others = [node for node in self._watched if not isinstance(node, dict)]
        self._sized = self._mappings + [node for node in self._others if type(node) in _COLLECTIONS]

    def _array(self, given: np.ndarray[Any, Any], is_root: bool) -> np.ndarray[Any, Any]:
        # A copy of a strided array is laid out otherwise, which can change the last bits of a sum.
        if (
            is_root
            and not self._arrays_each_call
            and (given.nbytes > _LARGEST_PRIVATE or not given.flags.forc)
        ):
            return read_only(given)
        self._arrays.append((private := read_only(np.copy(given)), given))
        return private

    def _reporting(self, kind: Any) -> type:
        def reporter(method: Callable[..., Any]) -> Callable[..., Any]:
            def write(*arguments: Any, **keywords: Any) -> Any:
                self.written = True
                return method(*arguments, **keywords)

            return write

        body: dict[str, Any] = {name: reporter(getattr(kind, name)) for name in _WRITERS[kind].split()}
        body["__repr__"] = lambda container: repr(kind(container))
        return type(kind.__name__, (kind,), body | {"__slots__": (), "__reduce_ex__": _reduce_to_base})

    def _state(self) -> list[list[Any]]:
        """What each watched object refers to. Lists compare identical entries at the speed of memory."""
        if not self._watched:
            return []
        keys, values = (
            chain.from_iterable(self._mappings),
            chain.from_iterable(map(dict.values, self._mappings)),
        )
        return [[*map(len, self._sized)], [*keys], [*values], gc.get_referents(*self._others)]

    def _is_untouched(self) -> bool:
        try:
            return self._state() == self._before
        except Exception:  # a new entry, such as an array, that cannot be compared
            return False


def _reduce_to_base(container: Any, protocol: int) -> tuple[Any, ...]:
    """A copy or a pickle of a reporting container is a plain one."""
    if isinstance(container, set):
        return set, (list(container),)
    if isinstance(container, dict):
        return dict, (), None, None, iter(container.items())
    return list, (), None, iter(container)


def _fill(container: Any, original: Any, memo: Memo, is_root: bool) -> None:
    """In the way that a copy would be filled, so that a set has the same order."""
    kind, items = type(original), original
    if not ATOMS.issuperset(map(type, gc.get_referents(original))):
        if kind is dict:
            items = [(_private(key, memo), _private(item, memo)) for key, item in original.items()]
        elif not (is_root and is_constant(tuple(original))):
            items = [_private(item, memo) for item in original]
    if kind is list:
        list.extend(container, items)
    else:
        kind.update(container, list(items) if kind is set and not is_root else items)


def _private(item: Any, memo: Memo) -> Any:
    if type(item) in ATOMS:
        return item
    return memo[id(item)] if id(item) in memo else copy.deepcopy(item, memo)


def _divide(value: Any) -> tuple[list[Any], Memo]:
    """A parameter's shell, and by id the mutable objects inside it that can be shared."""
    shell: Memo = {}
    nodes: Memo = {}
    level = [value]
    for depth in range(_SHELL_DEPTH + 1):
        inner: list[Any] = []
        for item in level:
            if id(item) in shell or id(item) in nodes or type(item) in ATOMS:
                continue
            children = _parts(item)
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
        plain = {key: item for key, item in level.items() if type(item) in _WRITERS}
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
    if kind in _COLLECTIONS:
        return [*item, *item.values()] if isinstance(item, dict) else item
    if isinstance(item, tuple | frozenset) and not hasattr(item, "__dict__"):
        return item
    if kind is np.ndarray:
        return None if item.dtype.hasobject else ()
    return _attributes(item) if _is_record(kind) else None


def _parts(item: Any) -> Any:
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


def _is_immutable(node: Any) -> bool:
    kind: Any = type(node)
    return isinstance(node, tuple | frozenset | np.ndarray) or _is_sealed(kind)


@lru_cache(maxsize=256)
def _is_sealed(kind: Any) -> bool:
    members = (member for base in kind.__mro__ for member in vars(base).values())
    return _is_frozen(kind) and not any(isinstance(member, cached_property) for member in members)


def _size(item: Any) -> float:
    """In entries. An array counts so that it is large from LARGE_ARRAY bytes."""
    if type(item) is np.ndarray:
        return _LARGE if item.nbytes > LARGE_ARRAY else 1
    return len(item) if type(item) in _COLLECTIONS or isinstance(item, tuple | frozenset) else 1


def _is_large_frame(item: Any) -> bool:
    """pandas copies on write from version 3."""
    pandas: Any = sys.modules.get("pandas")
    if pandas is None or int(pandas.__version__.partition(".")[0]) < 3:
        return False
    if type(item) not in (pandas.DataFrame, pandas.Series) or 8 * item.size <= LARGE_ARRAY:
        return False
    kinds = item.dtypes if item.ndim == 2 else [item.dtype]  # the other kinds hand out arrays to write to
    return all(isinstance(kind, np.dtype | pandas.StringDtype) for kind in kinds)


def _frozen_frame(frame: Any) -> Any:
    """A private copy, to which even ``column.array[0] = 1`` cannot write."""
    private = frame.copy()
    for block in private._mgr.blocks:
        if isinstance(array := getattr(block.values, "_ndarray", block.values), np.ndarray):
            array.flags.writeable = False
    return private
