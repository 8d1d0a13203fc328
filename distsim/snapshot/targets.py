"""Find the places that each of a model's stores (``stores``) may write to, among its holders (``holders``).

A path from a global or a closure's variable is followed. A store through a local variable is taken to reach
any holder that has the key and is *exposed*: the code passes it around, or reads it as a whole.
"""

import inspect
import threading
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from types import CellType, FunctionType, ModuleType

import numpy as np

from distsim.snapshot import modules, stores
from distsim.snapshot.contents import SCALAR_TYPES
from distsim.snapshot.graph import ABSENT, ReachableSet, cell_contents, closure_cells
from distsim.snapshot.holders import CELL_KEY, Holder, HolderSet, is_table
from distsim.snapshot.stores import SELF, AccessPath, Store
from distsim.snapshot.writes import CONSTRUCTORS

Place = tuple[Holder, object]  # a holder and a key, which is None if the code computes it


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
        if is_table(value):
            break
        if key == "__dict__":
            continue
        if isinstance(value, ModuleType):
            value = vars(value).get(str(key), ABSENT)
        elif isinstance(value, dict):
            value = dict.get(value, key, ABSENT)
        else:
            value = inspect.getattr_static(value, key, ABSENT) if isinstance(key, str) else ABSENT
    return values


class StoreTargets:
    """The analysis of each of the user's functions that a model reaches, and the places of their stores."""

    def __init__(self, reachable: ReachableSet, models: Sequence[object]) -> None:
        self.reachable = reachable
        self.holders = HolderSet(reachable, models)
        user_functions = (f for f in reachable.functions() if not modules.is_library_namespace(f.__globals__))
        self.code = {function: stores.analyze(function.__code__) for function in user_functions}
        self.places = {
            (function, store): list(self._find_places(function, store))
            for function, analysis in self.code.items()
            for store in analysis.whole.stores
        }

    @cached_property
    def exposed(self) -> set[Holder]:
        """Return the holders that the code passes around or reads as a whole, and those inside them."""
        values: list[object] = []
        for variable in self.reachable.variables:
            if variable.holder is None or variable.name in ("__defaults__", "__kwdefaults__"):
                values += variable.contents.definitions
        reads = ((function, path) for function, code in self.code.items() for path in code.whole.reads)
        holders = {self.holders.of_models, *filter(None, map(self.holder_of, values))}
        return self.exposed_by(reads).union(*(holder.with_descendants() for holder in holders))

    def exposed_by(self, reads: Iterable[tuple[FunctionType, AccessPath]]) -> set[Holder]:
        """Return the holders that these paths lead to, and those inside them."""
        values: list[object] = []
        for function, path in reads:
            along = [function.__globals__] if path == ("globals",) else follow(function, path)
            values += along[-1:]
            is_method = len(along) > 1 and hasattr(type(along[-1]), "__get__")
            if is_method and not isinstance(along[-2], ModuleType):
                values += [along[-2], type(along[-2])]
        holders = set(filter(None, map(self.holder_of, values)))
        return {inner for holder in holders for inner in holder.with_descendants()}

    @cached_property
    def traversed(self) -> set[Holder | None]:
        """Return the holders along every path that the code reads."""
        reads = ((function, path) for function, code in self.code.items() for path in code.whole.reads)
        return {self.holder_of(value) for function, path in reads for value in follow(function, path)}

    def holder_of(self, value: object) -> Holder | None:
        return self.holders.by_id.get(id(vars(value) if isinstance(value, ModuleType) else value))

    def _find_places(self, function: FunctionType, store: Store) -> Iterator[Place]:
        """Yield the places that a store may write to."""
        if store.holder in ((), ("globals",)) or (
            store.holder == ("sys", "modules") and store.sets_attribute
        ):
            cell = closure_cells(function).get(str(store.key))
            if cell:
                yield self.holders.add(cell, str(store.key)), CELL_KEY
            else:
                yield self.holders.add_namespace(function.__globals__), store.key
            return
        along = follow(function, store.holder)
        if along:
            yield from self._named_places(along[-1], store)
        if not along or isinstance(along[-1], FunctionType):  # as in `settings().beds = 2`
            yield from ((holder, store.key) for holder in self._possible_holders(function, store))

    def _named_places(self, value: object, store: Store) -> list[Place]:
        """Return the places in the value to which a store's path leads."""
        if isinstance(value, ModuleType):  # np.append changes nothing in np
            return [(self.holders.add_namespace(vars(value)), store.key)] if store.sets_attribute else []
        if type(value) in SCALAR_TYPES or isinstance(value, threading.local | np.memmap):
            return []
        holder = self.holders.add(value, ".".join(map(str, store.holder)))  # it may be new, as an array is
        if is_table(value):  # a key may stand for a whole row or column
            return [(holder, None)]
        inner = [
            item for item in holder.with_descendants()[1:] if store.key is None or store.key in item.keys
        ]
        return [(item, store.key) for item in (holder, *inner)]

    def _possible_holders(self, function: FunctionType, store: Store) -> Iterator[Holder]:
        """Yield the holders that a store through a local variable may reach."""
        holders = (item for item in self.holders if not isinstance(item.target, FunctionType | CellType))
        if store.holder != (SELF,):
            for holder in holders:
                if (store.key is None or store.key in holder.keys) and holder in self.exposed:
                    is_container = isinstance(holder.target, dict | list) and holder.variables is None
                    if is_container != store.sets_attribute:
                        yield holder
        elif function.__name__ not in CONSTRUCTORS:
            class_name = function.__qualname__.rpartition(".")[0]
            for holder in holders:
                if any(cls.__qualname__ == class_name for cls in type(holder.target).__mro__):
                    yield holder
