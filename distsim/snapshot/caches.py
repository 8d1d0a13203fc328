"""Find a model's caches: the places that are written by code that may run only once in a process.

That is the code in a memoized function, in an exception handler, or under a *guard*. A guard is a condition
that depends on more than the parameters: on state that the model writes, as ``if g.table is None`` does, on a
library, or on chance. A cache is never put back, since a part of it might then never be filled again.
"""

import inspect
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from types import FunctionType, SimpleNamespace

from distsim.snapshot import stores
from distsim.snapshot.contents import SCALAR_TYPES
from distsim.snapshot.graph import closure_cells
from distsim.snapshot.holders import CELL_KEY, Holder, is_table
from distsim.snapshot.objects import is_definition
from distsim.snapshot.stores import LOCAL, SELF, AccessPath, CodeRegion, Store
from distsim.snapshot.targets import Place, StoreTargets, follow

_Part = tuple[FunctionType, CodeRegion]
# A condition may use these names of a library to test a parameter, such as the empty cell of a table.
_MISSING_VALUE_NAMES = ("isnan", "isfinite", "isna", "notna", "isnull", "notnull", "nan", "inf")
_PLAIN_TYPES = (*SCALAR_TYPES, type, dict, list, tuple, set, frozenset, SimpleNamespace)


class Caches:
    """The caches of one model.

    ``places`` has the key None for a holder of which any entry may belong to a cache. ``growing`` has the
    holders whose new entries alone do, as under ``if key not in table``.
    """

    def __init__(self, targets: StoreTargets) -> None:
        self._targets = targets
        self._code = targets.code
        self.places: set[Place] = set()
        self.growing: set[Holder] = set()
        # The stores under each condition that tests what it then stores, by function and tested paths.
        self._fills: list[tuple[FunctionType, Store, frozenset[AccessPath]]] = []
        self._written = {
            (holder, key)
            for (_, store), places in targets.places.items()
            for holder, key in places
            if key is not None or not stores.is_local(store.holder)
        }
        memoized = (_memoized_function(variable.value) for variable in targets.reachable.variables)
        self._memoized = [item for item in memoized if isinstance(item, FunctionType) and item in self._code]
        for function, analysis in self._code.items():
            may_run_once = function in self._memoized or function.__name__ in ("__missing__", "__getattr__")
            for region in (analysis.whole,) if may_run_once else analysis.branches:
                self._examine(function, region)

    def _examine(self, function: FunctionType, region: CodeRegion) -> None:
        """Record the stores of a region, and of the functions that it calls, if they may run only once."""
        parts, places = self._with_callees(function, region), self._targets.places
        fills = [(caller, store) for caller, part in parts for store in part.stores if places[caller, store]]
        if not fills or _only_skips_a_needless_store(region):
            return
        tested, is_unknown = self._read_condition(function, region)
        fills_local = any(store.holder in region.tested for store in region.stores if store.form == "item")
        if any(tested.intersection(places[fill]) for fill in fills):
            self._fills += [(caller, store, region.tested) for caller, store in fills]
        elif tested.isdisjoint(self._written) and not (is_unknown or fills_local):
            return
        self._record_fills(region, parts, fills, tested)

    def _read_condition(self, function: FunctionType, region: CodeRegion) -> tuple[set[Place], bool]:
        """Return the places that a region's condition tests, and whether it depends on anything unknown."""
        # In `if given.beds: CONFIG.beds = given.beds`, the tested entry is not the stored one.
        copied = {p for s in region.stores for p in s.sources if stores.is_local(p) and p[-1] == s.key}
        copied -= {store.path for store in region.stores}
        condition = self._with_callees(function, CodeRegion(reads=region.tested - copied))
        reads = [(reader, path) for reader, part in condition for path in part.reads]
        tested = {place for reader, path in reads for place in self._places_read(reader, path)}
        if "for" in region.operators:  # a loop runs in every call, unless it uses up its items
            return tested, any(isinstance(value, Iterator) for read in reads for value in follow(*read))
        return tested, not reads or any(_is_unknown(*read) for read in reads)

    def _record_fills(
        self,
        region: CodeRegion,
        parts: list[_Part],
        fills: list[tuple[FunctionType, Store]],
        tested: set[Place],
    ) -> None:
        """Record as caches the places that these stores fill, under a guard that tests ``tested``."""
        passed = self._targets.exposed_by((caller, path) for caller, part in parts for path in part.reads)
        for caller, store in fills:
            # Most local variables hold a call's own objects, so `items[k] = x` needs more evidence.
            is_vague = store.key is None and stores.is_local(store.holder) and not store.sets_attribute
            for holder, key in self._targets.places[caller, store]:
                is_tested = (holder, None) in tested
                if key is None and (store.accumulates or (is_tested and region.operators & {"in", "for"})):
                    self.growing.add(holder)
                    continue
                is_reached = is_tested or holder in passed or holder.name.endswith(str(store.path[-1]))
                if is_reached or not is_vague:
                    self.places.add((holder, key))

    def _places_read(self, function: FunctionType, path: AccessPath) -> Iterator[Place]:
        """Yield the entries along a path, and its last value as a whole if that is a holder."""
        targets = self._targets
        if stores.is_local(path):  # it may lead to any holder that has its keys, or that the function fills
            yield from ((holder, key) for holder in targets.exposed for key in path[1:] if key in holder.keys)
            for store in self._code[function].whole.stores:
                if store.holder == path[: len(store.holder)] and store.key in (None, *path):
                    yield from targets.places[function, store]
            return
        cell = closure_cells(function).get(str(path[0]))
        owners = [cell or function.__globals__, *follow(function, path)]
        for owner, key in zip(owners, (CELL_KEY if cell else path[0], *path[1:], None), strict=False):
            if holder := targets.holder_of(owner):
                is_method = isinstance(key, str) and holder.is_container and hasattr(owner, key)
                yield holder, None if is_method or is_table(owner) else key

    def stale_entries(self, varying: Collection[str], assigned: Collection[Place]) -> dict[str, str]:
        """Return the caches that are filled once from a name that varies, each with that name.

        ``assigned`` has the places that the model assigns. A cache is cleared of suspicion if other code
        resets it, or if a guard may be a test of its key.
        """
        stale: dict[str, str] = {}
        places = self._targets.places
        filling = {(caller, store) for caller, store, _ in self._fills}
        reset = {place for key in places.keys() - filling for place in places[key]}
        rearmed = {
            tested for caller, store, tested in self._fills if reset.intersection(places[caller, store])
        }
        keys = _last_names(path for _, _, tested in self._fills for path in tested)
        for function, store, tested in self._fills:
            may_test_key = any(stores.is_local(path) and path[0] != SELF for path in tested)
            if store.key is None or tested in rearmed or may_test_key:
                continue
            arguments = {f"{LOCAL}{name}" for name in inspect.signature(function).parameters}
            names = _last_names(path for path in store.sources if path[0] in arguments)
            names |= self._settings_read(function, CodeRegion(reads=store.sources), assigned)
            holder, key = places[function, store][0]
            stale |= {holder.label(key): name for name in sorted(names.intersection(varying) - keys)}
        for function in () if "cache_clear" in self._targets.reachable.names else self._memoized:
            names = self._settings_read(function, self._code[function].whole, assigned)
            for name in sorted(names.intersection(varying).difference(function.__code__.co_varnames)):
                stale[function.__name__] = name
        return dict(sorted(stale.items()))

    def _settings_read(
        self, caller: FunctionType, region: CodeRegion, assigned: Collection[Place]
    ) -> set[str]:
        """Return the keys that a region and its callees read by name, among the places that are assigned."""
        reads = [(reader, path) for reader, part in self._with_callees(caller, region) for path in part.reads]
        places = {
            place for read in reads if not stores.is_local(read[1]) for place in self._places_read(*read)
        }
        return {str(key) for holder, key in places if (holder, key) in assigned or (holder, None) in assigned}

    def _with_callees(self, function: FunctionType, region: CodeRegion) -> list[_Part]:
        """Return the region, and the whole of each function that it may call, directly or not."""
        regions = [(function, region)]
        seen: set[FunctionType] = set()
        for _, part in regions:  # the list grows during the loop
            names = {name for path in part.reads for name in path}
            callees = {callee for name in names for callee in self._functions_by_name.get(name, ())}
            regions += [(callee, self._code[callee].whole) for callee in callees - seen]
            seen |= callees
        return regions

    @cached_property
    def _functions_by_name(self) -> dict[object, list[FunctionType]]:
        """Return the user's functions that a call of each variable or attribute may run."""
        functions: dict[object, list[FunctionType]] = defaultdict(list)
        for variable in self._targets.reachable.variables:
            for item in variable.contents.definitions:
                callees = [item]
                if isinstance(item, type):
                    callees = [
                        inspect.getattr_static(item, name, None) for name in ("__init__", "__post_init__")
                    ]
                functions[variable.name] += [
                    f for f in callees if isinstance(f, FunctionType) and f in self._code
                ]
        return functions


def _is_unknown(function: FunctionType, path: AccessPath) -> bool:
    """Return whether a path leads to chance or into a library, whose state cannot be seen."""
    if path[0] in (f"{LOCAL}rng", "globals"):
        return True
    owners = follow(function, path[:-1] or path) if set(path).isdisjoint(_MISSING_VALUE_NAMES) else []
    return not all(
        isinstance(owner, _PLAIN_TYPES)
        or is_table(owner)
        or is_definition(owner)
        or is_definition(type(owner))
        for owner in owners
    )


def _only_skips_a_needless_store(region: CodeRegion) -> bool:
    """Return whether a branch does no more than ``if g.beds != beds: g.beds = beds`` does."""
    is_one_copy = len(region.stores) == 1 and len(region.reads) == 1 and region.reads < region.tested
    return is_one_copy and region.operators == {"!="} and all(map(stores.is_local, region.reads))


def _last_names(paths: Iterable[AccessPath]) -> set[str]:
    """Return the name of the variable, attribute or key at the end of each path."""
    return {str(path[-1]).removeprefix(LOCAL) for path in paths}


def _memoized_function(value: object) -> object:
    """Return the function whose results this keeps, as ``lru_cache`` does, or else None."""
    if isinstance(value, defaultdict):
        return value.default_factory
    if isinstance(value, cached_property):
        return value.func
    if isinstance(value, staticmethod | classmethod):
        value = value.__func__
    return getattr(value, "__wrapped__", None) if hasattr(type(value), "cache_info") else None
