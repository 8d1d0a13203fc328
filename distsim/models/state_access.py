"""Work out how a model uses the state that it shares with the rest of its process.

A *setting* is an entry of a holder (``snapshot.holders``) that the model assigns and also reads, such as
``g.nurses``. Each scenario gets its own values of the settings (``turns``). Three kinds of entry are not
settings, and are left as the model leaves them:

- An entry that the model never reads, which only passes something out.
- A counter or a log, whose stores accumulate.
- A cache. Its stores may run only once in a process: under a test of something that the same branch stores,
  in an exception handler, or in a memoized function.

All this is judged from bytecode. A store through a local variable is taken to reach any holder that the code
passes around, and that has the key.
"""

import inspect
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from types import CellType, FunctionType, ModuleType
from typing import NamedTuple

from distsim.snapshot import modules, stores
from distsim.snapshot.contents import SCALAR_TYPES
from distsim.snapshot.graph import ABSENT, ReachableSet, cell_contents, closure_cells
from distsim.snapshot.holders import CELL_KEY, Entries, Holder, HolderSet, changed_keys
from distsim.snapshot.stores import LOCAL, AccessPath, CodeRegion, Store

Place = tuple[Holder, object]  # a holder and a key, which is None if the code computes it

_SELF = f"{LOCAL}self"
_REFLECTION_NAMES = ("getattr", "attrgetter", "vars", "globals", "__dict__", "asdict", "astuple")
_CONSTRUCTORS = ("__init__", "__post_init__", "__new__", "__setstate__")


class _Target(NamedTuple):
    """A store, with one of the places that it may write to."""

    store: Store
    place: Place


def follow(function: FunctionType, path: AccessPath) -> list[object]:
    """Return the values along a path from a global or a closure's variable, as far as they are known."""
    if stores.is_local(path):
        return []
    cell = closure_cells(function).get(str(path[0]))
    value = cell_contents(cell) if cell else function.__globals__.get(str(path[0]), ABSENT)
    values = []
    for key in (*path[1:], None):
        if value is ABSENT:
            break
        values.append(value)
        if key == "__dict__":
            continue
        if isinstance(value, ModuleType):
            value = vars(value).get(str(key), ABSENT)
        elif isinstance(value, dict):
            value = dict.get(value, key, ABSENT)
        else:
            value = inspect.getattr_static(value, key, ABSENT) if isinstance(key, str) else ABSENT
    return values


class StateAccess:
    """The shared state that one run's model reads and writes, and the settings among it.

    ``reads`` and ``writes`` hold the id of each holder or other object, and for a module's globals the id
    with a name.
    """

    def __init__(self, reachable: ReachableSet, models: Sequence[object]) -> None:
        self.holders = HolderSet(reachable, models)
        self._reachable = reachable
        user_functions = (f for f in reachable.functions() if not modules.is_library_namespace(f.__globals__))
        self.code = {function: stores.analyze(function.__code__) for function in user_functions}
        self.writes: set[object] = set()
        self._targets = {
            (function, store): list(self._find_places(function, store))
            for function, analysis in self.code.items()
            for store in analysis.whole.stores
        }
        self._assigned: set[Place] = set()
        self._extended: set[Holder] = set()  # those to which a computed key may add a setting
        self._accumulated: set[Place] = set()
        for (_, store), places in self._targets.items():
            for place in places:
                self._classify(store, place)
        self.setting_holders = list(dict.fromkeys(holder for holder, _ in self._assigned))
        self.reads = {item for holder in self.holders for item in _resources(holder, holder.variables)}

    def _classify(self, store: Store, place: Place) -> None:
        """Record one place that a store may write to."""
        holder, key = place
        is_exact = not stores.is_local(store.holder)
        if store.accumulates:
            if is_exact or key is not None:
                self._accumulated.add(place)
        elif key is None or self._is_read(holder, key):
            self.writes.update(_resources(holder, holder.keys if key is None else [key]))
            if _replaces_entry(store, holder):
                self._assigned.add(place)
            if is_exact and key is None:
                self._extended.add(holder)

    def changed_settings(self, holder: Holder, before: Entries) -> Entries:
        """Return the present value of each setting that differs from these earlier entries."""
        after = holder.entries()
        if not after or (isinstance(holder.target, list) and len(after) != len(before)):
            return {}
        keys = changed_keys(before, after)
        return {key: after.get(key, ABSENT) for key in keys if self._is_setting(holder, key, key in before)}

    def _is_setting(self, holder: Holder, key: object, existed: bool) -> bool:
        if (holder, key) in self._assigned:
            return (holder, key) not in self._cached
        if (holder, None) not in self._assigned or self._accumulated & {(holder, key), (holder, None)}:
            return False
        if not existed and not (isinstance(key, str) and holder in self._extended):
            return False
        is_cached = (holder, key) in self._cached or (not existed and (holder, None) in self._cached)
        return self._is_read(holder, key) and not is_cached

    # What the code reads

    def _is_read(self, holder: Holder, key: object) -> bool:
        """Return whether the code may read this entry."""
        name = holder.name if isinstance(holder.target, CellType) else key
        if name in self._read_names:
            return True
        may_compute_name = not self._read_names.isdisjoint(_REFLECTION_NAMES)
        return holder in self._exposed and (may_compute_name or not holder.is_users_own)

    @cached_property
    def _read_names(self) -> frozenset[object]:
        return frozenset().union(*(analysis.read_names for analysis in self.code.values()))

    @cached_property
    def _exposed(self) -> set[Holder]:
        """Return the holders that the code passes around or reads as a whole, and those inside them."""
        values: list[object] = []
        for variable in self._reachable.variables:
            if variable.holder is None or variable.name in ("__defaults__", "__kwdefaults__"):
                values += variable.contents.definitions
        for function, analysis in self.code.items():
            for path in analysis.whole.reads:
                along = follow(function, path)
                values += along[-1:]
                if len(along) > 1 and hasattr(along[-1], "__get__") and not isinstance(along[-2], ModuleType):
                    values += [along[-2], type(along[-2])]  # a method or a property gets its object
                if path == ("globals",):
                    values.append(function.__globals__)
        holders = [self.holders.of_models, *filter(None, map(self._holder_of, values))]
        return {inner for holder in set(holders) for inner in holder.with_descendants()}

    def _holder_of(self, value: object) -> Holder | None:
        return self.holders.by_id.get(id(vars(value) if isinstance(value, ModuleType) else value))

    # Where the code stores

    def _find_places(self, function: FunctionType, store: Store) -> Iterator[Place]:
        """Yield the places that a store may write to."""
        if not store.holder or store.holder == ("globals",):
            cell = closure_cells(function).get(str(store.key))
            if cell:
                yield self.holders.add(cell, str(store.key)), CELL_KEY
            else:
                yield self.holders.add_namespace(function.__globals__), store.key
        elif stores.is_local(store.holder) or store.holder == ("vars",):
            yield from ((holder, store.key) for holder in self._possible_holders(function, store))
        elif along := follow(function, store.holder):
            yield from ((holder, store.key) for holder in self._named_holders(along, store))

    def _named_holders(self, along: list[object], store: Store) -> list[Holder]:
        """Return the holders at the end of a store's path, whose values are ``along``."""
        value = along[-1]
        if isinstance(value, ModuleType):  # np.append changes nothing in np
            return [self.holders.add_namespace(vars(value))] if _is_to_attribute(store) else []
        if type(value) in SCALAR_TYPES or isinstance(value, threading.local):
            return []
        name = ".".join(map(str, store.holder))
        # The object may be a library's, or an array. Its attributes are settings, but its items are not seen.
        holder = self._holder_of(value) or self.holders.add(value, name)
        inner = holder.with_descendants()[1:]
        return [holder, *(item for item in inner if store.key is None or store.key in item.keys)]

    def _possible_holders(self, function: FunctionType, store: Store) -> Iterator[Holder]:
        """Yield the holders that a store through a local variable may reach."""
        holders = (item for item in self.holders if not isinstance(item.target, FunctionType | CellType))
        if store.holder != (_SELF,):
            for holder in holders:
                if (store.key is None or store.key in holder.keys) and holder in self._exposed:
                    is_container = isinstance(holder.target, dict | list) and holder.variables is None
                    if is_container != _is_to_attribute(store):
                        yield holder
        elif function.__name__ not in _CONSTRUCTORS:
            class_name = function.__qualname__.rpartition(".")[0]
            for holder in holders:
                if any(cls.__qualname__ == class_name for cls in type(holder.target).__mro__):
                    yield holder

    # Caches

    @cached_property
    def _cached(self) -> set[Place]:
        """Return the places that are written by code that may run only once in a process."""
        once_only = [
            (wrapped, self.code[wrapped].whole)
            for variable in self._reachable.variables
            if (wrapped := _memoized_function(variable.value)) in self.code
        ]
        for function, analysis in self.code.items():
            once_only += [(function, branch) for branch in analysis.branches]
        places = set()
        for function, region in once_only:
            targets = list(self._targets_under(function, region))
            if targets and (region.tested is None or self._tests_a_target(function, region.tested, targets)):
                places |= {place for store, place in targets if not store.accumulates or place[1] is None}
        return places

    def _targets_under(self, function: FunctionType, region: CodeRegion) -> Iterator[_Target]:
        """Yield the targets of the stores in a region, and in every function that it may call."""
        for caller, part in self._with_callees(function, region):
            for store in part.stores:
                yield from (_Target(store, place) for place in self._targets[caller, store])

    def _with_callees(
        self, function: FunctionType, region: CodeRegion
    ) -> list[tuple[FunctionType, CodeRegion]]:
        """Return the region, and the whole of each function that it may call, directly or not."""
        regions = [(function, region)]
        seen: set[FunctionType] = set()
        for _, part in regions:  # the list grows during the loop
            callees = {callee for path in part.reads for callee in self._functions_by_name.get(path[-1], ())}
            regions += [(callee, self.code[callee].whole) for callee in callees - seen]
            seen |= callees
        return regions

    @cached_property
    def _functions_by_name(self) -> dict[object, list[FunctionType]]:
        """Return the user's functions that a call of each variable or attribute may run."""
        functions: dict[object, list[FunctionType]] = defaultdict(list)
        for variable in self._reachable.variables:
            for item in variable.contents.definitions:
                callee = vars(item).get("__init__") if isinstance(item, type) else item
                if isinstance(callee, FunctionType) and callee in self.code:
                    functions[variable.name].append(callee)
        return functions

    def _tests_a_target(
        self, function: FunctionType, tested: frozenset[AccessPath], targets: list[_Target]
    ) -> bool:
        """Return whether a condition, or a function that it calls, reads what these stores write."""
        places = {target.place for target in targets}
        local_paths = {target.store.path for target in targets if stores.is_local(target.store.holder)}
        for reader, part in self._with_callees(function, CodeRegion(frozenset(), tested)):
            for path in part.reads:
                if path in local_paths and (len(path) > 1 or reader is function):
                    return True
                if not stores.is_local(path) and not places.isdisjoint(self._places_read(reader, path)):
                    return True
        return False

    def _places_read(self, function: FunctionType, path: AccessPath) -> Iterator[Place]:
        """Yield the entry at the end of a path, and that entry's value as a whole if it is a holder."""
        yield from self._find_places(function, Store(path[:-1], path[-1], "attribute"))
        along = follow(function, path)
        if len(along) == len(path) and (holder := self._holder_of(along[-1])):
            yield holder, None


def _replaces_entry(store: Store, holder: Holder) -> bool:
    """Return whether a store replaces an entry of the holder. One into an array, for example, does not."""
    if isinstance(holder.target, list):
        return store.form == "item"
    return isinstance(holder.target, dict) or _is_to_attribute(store)


def _is_to_attribute(store: Store) -> bool:
    """Return whether a store sets an attribute, either directly or as an item of a ``__dict__``."""
    return store.form == "attribute" or store.holder[-1] in ("__dict__", "vars")


def _resources(holder: Holder, keys: Iterable[object] | None) -> list[object]:
    """Return what stands for these keys of a holder in ``reads`` and ``writes``."""
    if holder.variables is None:
        return [id(holder.target)]
    return [(id(holder.target), key) for key in keys or ()]


def _memoized_function(value: object) -> object:
    """Return the function under ``lru_cache`` or ``cached_property``, or None for any other value."""
    if isinstance(value, cached_property):
        return value.func
    wrapped = getattr(value, "__func__", value) if isinstance(value, staticmethod | classmethod) else value
    return (
        inspect.getattr_static(wrapped, "__wrapped__", None) if hasattr(type(wrapped), "cache_info") else None
    )
