"""Work out how a model uses the state that it shares with the rest of its process.

A *setting* is an entry of a holder (``snapshot.holders``) that the model reads, and that it assigns for only
some values of its parameters, as in ``if nurses: g.nurses = nurses``. Another scenario would inherit it, so
it is put back (``settings``). Every other entry is left as the model leaves it:

- one that every call assigns, or that the model never reads;
- a counter or a log, whose stores accumulate (``snapshot.stores``);
- a cache (``snapshot.caches``).
"""

import inspect
import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from types import CellType, FunctionType, MethodType

import numpy as np

from distsim.snapshot import stores
from distsim.snapshot.caches import Caches
from distsim.snapshot.graph import ABSENT, ReachableSet
from distsim.snapshot.holders import Entries, Holder, changed_keys
from distsim.snapshot.objects import GENERATOR_TYPES
from distsim.snapshot.stores import Store
from distsim.snapshot.targets import Place, StoreTargets, follow

_REFLECTION_NAMES = ("getattr", "attrgetter", "vars", "globals", "__dict__", "asdict", "astuple")


class StateAccess:
    """The shared state that one run's model reads and writes, and the settings among it.

    ``reads`` and ``writes`` hold the id of each holder, and for a module's globals the id with a name.
    """

    def __init__(self, reachable: ReachableSet, models: Sequence[object]) -> None:
        self._targets = targets = StoreTargets(reachable, models)
        self.holders, self.code = targets.holders, targets.code
        self.is_understood = all(analysis.is_understood for analysis in self.code.values())
        self.reads = {item for holder in self.holders for item in _resources(holder, holder.variables)}
        self.writes: set[object] = set()
        self._written = {place for places in targets.places.values() for place in places}
        self._assigned: set[Place] = set()
        self._left = set(self._always_assigned(models))  # the places that are no settings, besides caches
        self._extended: set[Holder] = set()  # those to which `update` or `setattr` may add a setting
        for (_, store), places in targets.places.items():
            for place in places:
                self._classify(store, place)
        if "out" in reachable.strings:  # as in rng.random(out=BUFFER)
            self.writes |= {id(v.value) for v in reachable.variables if isinstance(v.value, np.ndarray)}
        optional = self._assigned - self._left if self.is_understood else ()
        self.setting_holders = {holder for holder, _ in optional}

    def _always_assigned(self, models: Sequence[object]) -> Iterator[Place]:
        """Yield the places that every call assigns by name, in the model or in what it always calls."""
        queue, seen = list(models), set()
        for value in queue:  # the queue grows during the loop
            function = inspect.getattr_static(value, "__init__") if isinstance(value, type) else value
            if isinstance(function, MethodType | classmethod | staticmethod):
                function = function.__func__
            if not isinstance(function, FunctionType) or function not in self.code or function in seen:
                continue
            seen.add(function)
            always = self.code[function].always
            queue += [callee for path in always.reads for callee in follow(function, path)[len(path) - 1 :]]
            for store in always.stores:
                is_named = store.key is not None and store.path not in store.sources
                if (is_named or store.accumulates) and not stores.is_local(store.holder):
                    yield from self._targets.places[function, store][:1]

    def _classify(self, store: Store, place: Place) -> None:
        """Record one place that a store may write to."""
        holder, key = place
        is_exact = not stores.is_local(store.holder)
        # Adding to a set that the model consults has the same effect however often it is done.
        accumulates = store.accumulates and not (
            isinstance(holder.target, set) and holder in self._targets.exposed
        )
        if accumulates:
            if is_exact or key is not None:
                self._left.add(place)
            if (
                store.holder
                and key is not None
                and any(store.path in c.whole.reads for c in self.code.values())
            ):
                self.writes.update(_resources(holder, [key]))  # a call may undo it, as with beds in use
        elif key is None or self._is_read(holder, key):
            self.writes.update(_resources(holder, holder.keys if key is None else [key]))
            if _replaces_entry(store, holder):
                self._assigned.add(place)
            if is_exact and key is None and store.form != "item":
                self._extended.add(holder)

    def _is_read(self, holder: Holder, key: object) -> bool:
        """Return whether the code may read this entry."""
        name = holder.name if isinstance(holder.target, CellType) else key
        if holder.target is os.environ:  # another program may read it
            return True
        if name in self._read_names and (not holder.is_container or holder in self._targets.traversed):
            return True
        may_compute_name = not self._read_names.isdisjoint(_REFLECTION_NAMES)
        return holder in self._targets.exposed and (may_compute_name or not holder.is_users_own)

    @cached_property
    def _read_names(self) -> frozenset[object]:
        return frozenset().union(*(analysis.read_names for analysis in self.code.values()))

    @cached_property
    def _caches(self) -> Caches:
        return Caches(self._targets)

    def changed_settings(self, holder: Holder, before: Entries) -> Entries:
        """Return the present value of each setting that differs from these earlier entries."""
        after = holder.entries()
        if holder.is_too_large or (holder.is_numbered and len(after) != len(before)):
            return {}
        keys = [key for key in changed_keys(before, after) if not isinstance(after.get(key), GENERATOR_TYPES)]
        return {key: after.get(key, ABSENT) for key in keys if self._is_setting(holder, key, key in before)}

    def _is_setting(self, holder: Holder, key: object, existed: bool) -> bool:
        own_and_any = {(holder, key), (holder, None)}
        if (holder, key) in self._assigned:
            return (holder, key) not in self._left and not own_and_any & self._caches.places
        if (holder, None) not in self._assigned or own_and_any & self._left:
            return False
        if not existed:
            is_name = isinstance(key, str) or isinstance(holder.target, set)
            if not is_name or holder not in self._extended or holder in self._caches.growing:
                return False
        return self._is_read(holder, key) and not own_and_any & self._caches.places

    def is_only_read(self, holder: Holder, key: object) -> bool:
        """Return whether the model may read an entry, and none of its stores can reach it."""
        return self._written.isdisjoint({(holder, key), (holder, None)}) and self._is_read(holder, key)

    def stale_caches(self, varying: Collection[str]) -> dict[str, str]:
        """Return each cache that is filled only once from one of these parameters, with that parameter."""
        return self._caches.stale_entries(varying, self._assigned)


def _replaces_entry(store: Store, holder: Holder) -> bool:
    """Return whether a store replaces an entry of the holder, as a list's `remove` does not."""
    if isinstance(holder.target, list):
        return store.form == "item"
    return holder.has_items or store.sets_attribute


def _resources(holder: Holder, keys: Iterable[object] | None) -> list[object]:
    """Return what stands for these keys of a holder in ``reads`` and ``writes``."""
    if holder.variables is None:
        return [id(holder.target)]
    return [(id(holder.target), key) for key in keys or ()]
