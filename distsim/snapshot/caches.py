"""Find a model's caches: the places that are written by code that may run only once in a process.

That is the code in a memoized function, in an exception handler, or under a *guard*. A guard is a condition
on something that its own branch stores, as ``if g.table is None: g.table = load()`` is, or on the state of a
library. If a part of a cache were reset, the rest might never be filled again, so a cache is never touched.
"""

import inspect
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from types import FunctionType
from typing import NamedTuple

from distsim.snapshot import stores
from distsim.snapshot.stores import LOCAL, SELF, AccessPath, CodeRegion, Store
from distsim.snapshot.targets import Place, StoreTargets, follow

_Part = tuple[FunctionType, CodeRegion]


class _Fill(NamedTuple):
    """One store of a cache, with a place that it writes to and the guard's paths, if it has a guard."""

    caller: FunctionType
    store: Store
    place: Place
    tested: frozenset[AccessPath] | None


class Caches:
    """The caches of one model.

    ``places`` has the key None for a holder of which any entry may belong to a cache. ``growing`` has the
    holders whose new entries alone do, as under ``if key not in table``.
    """

    def __init__(self, targets: StoreTargets) -> None:
        self._targets = targets
        self._code = targets.code
        self._fills: list[_Fill] = []
        self.places: set[Place] = set()
        self.growing: set[object] = set()
        memoized = (_memoized_function(variable.value) for variable in targets.reachable.variables)
        self._memoized = [item for item in memoized if isinstance(item, FunctionType) and item in self._code]
        for function in self._memoized:
            self._examine(function, self._code[function].whole)
        for function, analysis in self._code.items():
            for branch in analysis.branches:
                self._examine(function, branch)

    def _examine(self, function: FunctionType, region: CodeRegion) -> None:
        """Record the stores of a region, and of the functions that it calls, if they may run only once."""
        parts = self._with_callees(function, region)
        fills = [
            _Fill(caller, store, place, region.tested)
            for caller, part in parts
            for store in part.stores
            for place in self._targets.places[caller, store]
        ]
        if not fills or _only_skips_a_needless_store(region):
            return
        condition = self._with_callees(function, CodeRegion(frozenset(), region.tested or frozenset()))
        reads = [(reader, path) for reader, part in condition for path in part.reads]
        tested_places = {place for reader, path in reads for place in self._places_read(reader, path)}
        tested_paths = {path for _, path in reads if stores.is_local(path) and len(path) > 1}
        # Most local variables hold a call's own objects, so a store through one needs more evidence.
        passed = self._targets.exposed_by((caller, path) for caller, part in parts for path in part.reads)
        fills = [
            fill
            for fill in fills
            if _is_certain(fill.store) or fill.store.path in tested_paths or fill.place[0] in passed
        ]
        is_guarded = any(
            store.path in tested_paths or (place in tested_places and _is_certain(store))
            for _, store, place, _ in fills
        )
        if not (region.tested is None or is_guarded or self._asks_a_library(function, region.tested)):
            return
        self._fills += fills
        for _, store, (holder, key), _ in fills:
            if key is None and (store.accumulates or (holder, None) in tested_places):
                self.growing.add(holder)
            elif not store.accumulates:
                self.places.add((holder, key))

    def _places_read(self, function: FunctionType, path: AccessPath) -> Iterator[Place]:
        """Yield the entry at the end of a path, and that entry's value as a whole if it is a holder."""
        if stores.is_local(path):
            return
        yield from self._targets.find_places(function, Store(path[:-1], path[-1], "attribute"))
        along = follow(function, path)
        if len(along) == len(path) and (holder := self._targets.holder_of(along[-1])):
            yield holder, None

    def _asks_a_library(self, function: FunctionType, tested: frozenset[AccessPath]) -> bool:
        """Return whether a condition calls a library, and depends on none of the function's own variables."""
        values = [value for path in tested for value in follow(function, path)[-1:]]
        routines = (value for value in values if inspect.isroutine(value) and value not in self._code)
        return any(routines) and not any(map(stores.is_local, tested))

    def stale_entries(self, varying: Collection[str], assigned: Collection[Place]) -> dict[str, str]:
        """Return the caches that are filled once from a name that varies, each with that name.

        ``assigned`` has the places that the model assigns. A cache is cleared of suspicion if other code
        resets it, or if a guard may be a test of its key.
        """
        stale = {}
        filling_stores = {(caller, store) for caller, store, _, _ in self._fills}
        others = [places for key, places in self._targets.places.items() if key not in filling_stores]
        reset = {place for places in others for place in places}
        rearmed_guards = {fill.tested for fill in self._fills if fill.place in reset}
        keys = _last_names(path for fill in self._fills for path in fill.tested or ())
        for function, store, place, tested in self._fills:
            if tested is None or store.key is None or tested in rearmed_guards:
                continue
            if any(stores.is_local(path) and path[0] != SELF for path in tested):
                continue
            sources = self._with_callees(function, CodeRegion(frozenset(), store.sources))
            arguments = {f"{LOCAL}{name}" for name in inspect.signature(function).parameters}
            names = _last_names(path for path in store.sources if path[0] in arguments)
            names |= self._settings_read(sources, assigned)
            for name in sorted(names.intersection(varying) - keys):
                stale[place[0].label(place[1])] = name
        for function in () if "cache_clear" in self._targets.reachable.names else self._memoized:
            names = self._settings_read(self._with_callees(function, self._code[function].whole), assigned)
            for name in sorted(names.intersection(varying).difference(function.__code__.co_varnames)):
                stale[function.__name__] = name
        return dict(sorted(stale.items()))

    def _settings_read(self, parts: list[_Part], assigned: Collection[Place]) -> set[str]:
        """Return the keys that these parts read, among the places that the model assigns."""
        reads = ((reader, path) for reader, part in parts for path in part.reads)
        places = {place for reader, path in reads for place in self._places_read(reader, path)}
        return {str(key) for holder, key in places if (holder, key) in assigned or (holder, None) in assigned}

    def _with_callees(self, function: FunctionType, region: CodeRegion) -> list[_Part]:
        """Return the region, and the whole of each function that it may call, directly or not."""
        regions = [(function, region)]
        seen: set[FunctionType] = set()
        for _, part in regions:  # the list grows during the loop
            callees = {callee for path in part.reads for callee in self._functions_by_name.get(path[-1], ())}
            regions += [(callee, self._code[callee].whole) for callee in callees - seen]
            seen |= callees
        return regions

    @cached_property
    def _functions_by_name(self) -> dict[object, list[FunctionType]]:
        """Return the user's functions that a call of each variable or attribute may run."""
        functions: dict[object, list[FunctionType]] = defaultdict(list)
        for variable in self._targets.reachable.variables:
            for item in variable.contents.definitions:
                callee = vars(item).get("__init__") if isinstance(item, type) else item
                if isinstance(callee, FunctionType) and callee in self._code:
                    functions[variable.name].append(callee)
        return functions


def _is_certain(store: Store) -> bool:
    """Return whether a store names its holder, or is a method's store into its own object or class."""
    return not stores.is_local(store.holder) or store.holder in ((SELF,), (f"{LOCAL}cls",))


def _last_names(paths: Iterable[AccessPath]) -> set[str]:
    """Return the name of the variable, attribute or key at the end of each path."""
    return {str(path[-1]).removeprefix(LOCAL) for path in paths}


def _only_skips_a_needless_store(region: CodeRegion) -> bool:
    """Return whether a branch does no more than ``if g.beds != beds: g.beds = beds`` does."""
    if len(region.stores) != 1 or not region.reads or not region.reads <= (region.tested or set()):
        return False
    return all(map(stores.is_local, region.reads))


def _memoized_function(value: object) -> object:
    """Return the function under ``lru_cache`` or ``cached_property``, or None for any other value."""
    if isinstance(value, cached_property):
        return value.func
    if isinstance(value, staticmethod | classmethod):
        value = value.__func__
    return getattr(value, "__wrapped__", None) if hasattr(type(value), "cache_info") else None
