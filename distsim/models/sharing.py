"""The large parts of a parameter, which every call shares until one of them writes there.

Calls get a private copy, never the user's own. A write to it goes ahead, since the call that makes it
found the data untouched, and later calls get copies. Lists, dicts and sets report a write themselves.
Other objects are compared before each call. Arrays are read-only, so a write is an error, and the call
is made again. Some C code ignores that flag, so arrays are also compared after calls 1, 2, 4, 8 and so on.
"""

import copy
import gc
import inspect
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from distsim.models import anatomy
from distsim.models.anatomy import Memo, is_constant
from distsim.snapshot import bytecode, jit, modules
from distsim.snapshot.contents import ATOMS
from distsim.snapshot.graph import Snapshot

_LARGEST_PRIVATE = 2**26  # bytes; every worker reads a larger array in place, and it is not compared
_WRITERS: dict[type, str] = {
    list: "__setitem__ __delitem__ __iadd__ __imul__ append extend insert pop remove clear sort reverse",
    dict: "__setitem__ __delitem__ __ior__ update setdefault pop popitem clear",
    set: "__ior__ __iand__ __isub__ __ixor__ add discard remove pop clear update difference_update "
    "intersection_update symmetric_difference_update",
}
# Code that uses these could tell a subclass from a list or dict, or write to one unreported.
_SEES_THROUGH = frozenset(
    {"type", "__class__", "heapq", "heappush", "heappop", "heapify", "heapreplace", "heappushpop"}
)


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
        self._watched: list[Any] = []
        self._arrays: list[tuple[Any, Any]] = []  # each private one, and the user's own
        shell, nodes = anatomy.divide(value)
        self._frames = {id(item): _frozen_frame(item) for item in shell if anatomy.is_large_frame(item)}
        if anatomy.is_large(nodes):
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
        self._watched = [
            n for n in private.values() if type(n) not in reporting and not anatomy.is_immutable(n)
        ]
        reachable = [value, *chain.from_iterable(map(anatomy.parts_of, shell))]
        self._entries = {id(item): private[id(item)] for item in reachable if id(item) in private}
        self._mappings = [n if isinstance(n, dict) else getattr(n, "__dict__", {}) for n in self._watched]
        self._others = [node for node in self._watched if not isinstance(node, dict)]
        self._sized = self._mappings + [node for node in self._others if type(node) in anatomy.COLLECTIONS]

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
        keys = chain.from_iterable(self._mappings)
        values = chain.from_iterable(map(dict.values, self._mappings))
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


def _frozen_frame(frame: Any) -> Any:
    """A private copy, to which even ``column.array[0] = 1`` cannot write."""
    private = frame.copy()
    for block in private._mgr.blocks:
        if isinstance(array := getattr(block.values, "_ndarray", block.values), np.ndarray):
            array.flags.writeable = False
    return private
