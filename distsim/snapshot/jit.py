"""Keep Numba's compiled code in step with the snapshot.

Numba freezes a function's globals and helpers into the code when it compiles it, and its disk cache checks
only the function's own file. So a run could silently use an old value of a global. To prevent that, each
dispatcher (a function under ``numba.njit``) gets a *key*, which is a digest of all that the function reaches.
Its *overloads* (its compiled versions, one for each signature) are kept only while that key is unchanged.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import FunctionType
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from distsim.errors import InputError
from distsim.snapshot import modules, numba_objects
from distsim.snapshot.digest import ValueDescriber
from distsim.snapshot.graph import ABSENT, ReachableSet, Snapshot
from distsim.snapshot.source import digest

if TYPE_CHECKING:
    from numba import types
    from numba.core.caching import FunctionCache
    from numba.core.compiler import CompileResult
    from numba.core.registry import CPUDispatcher
    from numba.core.typing.templates import Signature

_KEY_SEPARATOR = "__keyed_"  # during a run, a function's qualified name is followed by this and its key
# The versions of one function that stay on disk. More would save compiling when a user goes back to an old
# value of a global, but a loop over such values must not fill the disk.
_MAX_CACHED_VERSIONS = 16


@dataclass
class DispatcherHistory:
    """The record of how one dispatcher has been compiled in this process."""

    key: str | None = None
    overloads: list[CompileResult] = field(default_factory=list)  # those compiled under that key
    # The signatures that the user gave to `numba.njit`, while they have yet to be compiled.
    pending_signatures: list[Signature] = field(default_factory=list)
    # The argument types of earlier calls, which a run with a timeout compiles in advance.
    used_signatures: list[tuple[types.Type, ...]] = field(default_factory=list)
    run_keys: frozenset[str] = frozenset()  # the keys of all the dispatchers in its last run
    is_cached: bool = False  # whether the user asked for a cache on disk
    active_runs: int = 0  # the runs that are using it now


histories: WeakKeyDictionary[CPUDispatcher, DispatcherHistory] = WeakKeyDictionary()
# The key that each ufunc or cfunc had when it was first seen, by the Python function inside it.
_first_keys: WeakKeyDictionary[FunctionType, str] = WeakKeyDictionary()
_lock = threading.RLock()


def dispatchers(reachable: ReachableSet) -> list[CPUDispatcher]:
    """Return the user's reachable functions under ``numba.njit``, each once."""
    by_id = {id(item): item for variable in reachable.variables for item in variable.contents.dispatchers}
    return list(by_id.values())


def compute_key(compiled: object, snapshot: Snapshot) -> str:
    """Return the digest of a dispatcher, ufunc or cfunc, and of all that it reaches."""
    reachable = snapshot.reachable_from([snapshot.root(compiled)])
    return digest(ValueDescriber(snapshot, reachable).describe(compiled))


def qualname_without_key(definition: type | FunctionType) -> str:
    """Return a definition's qualified name, less the key that a run in progress may have appended."""
    return definition.__qualname__.partition(_KEY_SEPARATOR)[0]


def history_for_worker(dispatcher: CPUDispatcher) -> DispatcherHistory:
    """Return the history that a worker's copy of the dispatcher starts with.

    Nothing is compiled there until ``up_to_date``, since the function's globals arrive after the dispatcher.
    """
    return DispatcherHistory(
        pending_signatures=numba_objects.declared_signatures(dispatcher),
        used_signatures=numba_objects.portable_signatures(dispatcher),
        is_cached=numba_objects.is_cached(dispatcher),
    )


@contextmanager
def up_to_date(snapshot: Snapshot, reachable: ReachableSet, timed: bool = False) -> Iterator[list[str]]:
    """Make the reachable compiled functions agree with the snapshot, for the length of a ``with`` block.

    Yield a warning for each function that cannot be made to. If calls are ``timed`` (they have a timeout),
    the signatures that were used before are compiled now, so that no call pays for that.
    """
    in_use = []  # the functions that cannot be compiled again, since another run is using them
    with ExitStack() as stack:
        with _lock:
            keys = {dispatcher: compute_key(dispatcher, snapshot) for dispatcher in dispatchers(reachable)}
            dependencies = {item: snapshot.reachable_from([snapshot.root(item)]) for item in keys}
            for dispatcher in keys:
                histories.setdefault(dispatcher, DispatcherHistory())
            if stale := [dispatcher for dispatcher, key in keys.items() if histories[dispatcher].key != key]:
                in_use = [dispatcher.__name__ for dispatcher in stale if histories[dispatcher].active_runs]
                _clear_jitable_caches(dependencies[dispatcher] for dispatcher in stale)
                _clear_jitclass_wrappers(reachable)
            # A helper reaches less than its callers do, so this order puts it before them.
            for dispatcher in sorted(dependencies, key=lambda item: len(dependencies[item].variables)):
                _drop_overloads_that_take_code(histories[dispatcher], frozenset(keys.values()))
                stack.enter_context(_under_key(dispatcher, keys[dispatcher], dependencies[dispatcher]))
            for dispatcher in dependencies:
                if timed and dispatcher._can_compile:
                    for signature in histories[dispatcher].used_signatures:
                        with suppress(Exception):  # the call that needs it will report the error
                            dispatcher.compile(signature)
        yield [*_stale_ufunc_warnings(snapshot, reachable), *map(_in_use_warning, in_use)]


def _in_use_warning(name: str) -> str:
    """Return the warning for a function that another run in this process has compiled from other values."""
    return (
        f"A global or a helper of `{name}` has changed while another run in this process is using its "
        "compiled code, so this run may have used the old value. Pass the value in params."
    )


def _takes_code(signature: Signature) -> bool:
    """Return whether an argument is a dispatcher or a jitclass.

    Its code is then compiled into the overload, although the key does not cover it.
    """
    return "Dispatcher" in str(signature) or "jitclass" in str(signature)


def _without_code_arguments(overloads: Iterable[CompileResult]) -> list[CompileResult]:
    """Return the overloads that take no dispatcher or jitclass as an argument."""
    return [overload for overload in overloads if not _takes_code(overload.signature)]


def _drop_overloads_that_take_code(history: DispatcherHistory, run_keys: frozenset[str]) -> None:
    """Forget the overloads that take code as an argument, if any dispatcher of the run has changed."""
    if history.run_keys != run_keys:
        history.overloads = _without_code_arguments(history.overloads)
    history.run_keys = run_keys


def _is_self_contained(reachable: ReachableSet) -> bool:
    """Return whether a function uses only libraries, so that nothing frozen into it can have changed."""
    return all(
        variable.value is ABSENT or modules.is_library_module(variable.value)
        for variable in reachable.variables
        if variable.holder is not None and not variable.name.startswith("__")
    )


@contextmanager
def _under_key(dispatcher: CPUDispatcher, key: str, dependencies: ReachableSet) -> Iterator[None]:
    """Let the dispatcher use only code compiled under this key, and restore its name and cache afterwards."""
    history = histories[dispatcher]
    function = dispatcher.py_func
    original_cache = dispatcher._cache
    history.active_runs += 1
    try:
        if history.active_runs == 1:
            history.is_cached |= numba_objects.is_cached(dispatcher)
            # The name goes into the cache's file names and the symbols, which two versions must not share.
            function.__qualname__ += f"{_KEY_SEPARATOR}{key}"
            if history.is_cached:
                _open_keyed_cache(dispatcher)
            elif history.key is None and _is_self_contained(dependencies):
                # What was compiled before the first run is still valid.
                history.key = key
                history.overloads = _without_code_arguments(dispatcher.overloads.values())
            _discard_stale_overloads(dispatcher, history, key)
        yield
    finally:
        with _lock:
            history.active_runs -= 1
            if history.key == key:
                history.overloads = list(dispatcher.overloads.values())
            if not history.active_runs:
                function.__qualname__ = qualname_without_key(function)
            if dispatcher._cache is not original_cache:
                _prune_cache(dispatcher._cache)
                dispatcher._cache = original_cache


def _open_keyed_cache(dispatcher: CPUDispatcher) -> None:
    """Give the dispatcher a disk cache under its function's present name, which holds the key."""
    from numba.core.caching import FunctionCache, NullCache

    class KeyedCache(FunctionCache):  # type: ignore[misc]
        """A cache that never loads an overload that takes code, since the key does not cover that code."""

        def load_overload(self, signature: Signature, context: object) -> CompileResult | None:
            return None if _takes_code(signature) else super().load_overload(signature, context)

    try:
        dispatcher._cache = KeyedCache(dispatcher.py_func)
    except (RuntimeError, OSError):  # the source file is gone, or there is nowhere to write
        dispatcher._cache = NullCache()


def _discard_stale_overloads(dispatcher: CPUDispatcher, history: DispatcherHistory, key: str) -> None:
    """Keep only the overloads known to be compiled under this key, and compile the declared signatures."""
    valid_overloads = history.overloads if history.key == key else []
    if not history.pending_signatures and len(valid_overloads) == len(dispatcher.overloads):
        history.key = key
        return
    history.pending_signatures = history.pending_signatures or numba_objects.declared_signatures(dispatcher)
    history.used_signatures = history.used_signatures or numba_objects.portable_signatures(dispatcher)
    history.key = None  # so that a failure below leaves the dispatcher marked as stale
    dispatcher._reset_overloads()
    dispatcher._can_compile = True
    for overload in valid_overloads:
        dispatcher.add_overload(overload)
    try:
        for signature in history.pending_signatures:
            dispatcher.compile(signature)
    except Exception as error:
        raise InputError(f"Numba cannot compile {dispatcher.__name__} as it now stands.\n{error}") from None
    dispatcher._can_compile = not history.pending_signatures
    history.pending_signatures = []
    history.key = key


def _clear_jitable_caches(dependencies: Iterable[ReachableSet]) -> None:
    """Clear the code that Numba keeps for plain functions under ``register_jitable`` or ``overload``."""
    from numba.core.registry import cpu_target

    context = cpu_target.typing_context
    context.refresh()
    for function in {function for reachable in dependencies for function in reachable.functions()}:
        numba_type = context._lookup_global(function)
        for template in getattr(numba_type, "templates", ()):
            getattr(template, "_impl_cache", {}).clear()


def _clear_jitclass_wrappers(reachable: ReachableSet) -> None:
    """Clear the compiled wrappers through which Python calls a jitclass, which have its methods frozen in."""
    for jitclass in {item for variable in reachable.variables for item in variable.contents.jitclasses}:
        from numba.experimental.jitclass.boxing import _cache_specialized_box as box_classes

        # A box is the Python class of the instances. Its methods and properties hold the wrappers in cells.
        members = vars(box_classes.get(jitclass.class_type.instance_type, object)).values()
        functions = [getattr(item, part, item) for item in members for part in ("fget", "fset", "__func__")]
        cells = [cell for function in functions for cell in getattr(function, "__closure__", None) or ()]
        for wrapper in (jitclass._ctor, *(cell.cell_contents for cell in cells)):
            if numba_objects.is_dispatcher(wrapper):
                wrapper._reset_overloads()


def _prune_cache(cache: FunctionCache) -> None:
    """Delete the files of all but the most recent keyed versions of a function."""
    if cache.cache_path is None:
        return
    prefix = cache._impl.filename_base.partition(_KEY_SEPARATOR)[0] + _KEY_SEPARATOR
    with suppress(OSError):
        files = [file for file in Path(cache.cache_path).iterdir() if file.name.startswith(prefix)]
        index_files = [file for file in files if file.suffix == ".nbi"]  # each version has one
        index_files.sort(key=lambda file: file.stat().st_mtime)
        old_versions = tuple(file.stem for file in index_files[:-_MAX_CACHED_VERSIONS])
        for file in files:
            if file.name.startswith(old_versions):
                file.unlink()


def _stale_ufunc_warnings(snapshot: Snapshot, reachable: ReachableSet) -> Iterator[str]:
    """Yield a warning for each ufunc or cfunc whose key has changed since it was first seen."""
    for variable in reachable.variables:
        for compiled in variable.contents.ufuncs_and_cfuncs:
            (function,) = numba_objects.wrapped_functions(compiled)
            key = compute_key(compiled, snapshot)
            if _first_keys.setdefault(function, key) != key:
                yield (
                    f"A global or a helper of `{function.__name__}` has changed since Numba compiled it, and "
                    "a ufunc or cfunc cannot be compiled again, so it keeps the old one. Pass the value as "
                    "an argument, or use numba.njit."
                )
