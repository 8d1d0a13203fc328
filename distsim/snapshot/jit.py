"""Keeps Numba's compiled code in step with the snapshot.

Numba freezes a function's globals and helpers when it compiles it, and its disk cache looks at the
function's own file alone. Here, code is kept only while all that the function reaches is unchanged.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from distsim.errors import InputError
from distsim.snapshot import modules, objects
from distsim.snapshot.digest import Describer
from distsim.snapshot.graph import ABSENT, Reach, Snapshot
from distsim.snapshot.source import digest

MARK = "__keyed_"  # between a function's name and its key
_VERSIONS_KEPT = 16  # of one function on disk, so that a loop over a global's values fills no disk


@dataclass
class _History:
    """What is known of one dispatcher."""

    key: str | None = None
    overloads: list[Any] = field(default_factory=list)  # those compiled under that key
    declared: list[Any] = field(default_factory=list)  # signatures to compile at the next run
    used: list[Any] = field(default_factory=list)  # signatures that it had, and may be called with again
    company: frozenset[str] = frozenset()  # the keys of all the compiled functions in its last run
    cached: bool = False
    runs: int = 0  # that are using it now


_histories: WeakKeyDictionary[Any, _History] = WeakKeyDictionary()
_first_keys: WeakKeyDictionary[Any, str] = WeakKeyDictionary()  # by the function inside a ufunc or cfunc
_changing = threading.RLock()


def dispatchers(reach: Reach) -> list[Any]:
    return list({id(d): d for variable in reach.variables for d in variable.contents.dispatchers}.values())


def key_of(compiled: Any, snapshot: Snapshot) -> str:
    reach = snapshot.reach([snapshot.root(compiled)])
    return digest(Describer(snapshot, reach).describe(compiled))


def is_cached(dispatcher: Any) -> bool:
    return type(dispatcher._cache).__name__ != "NullCache"


def plain_signatures(dispatcher: Any) -> list[Any]:
    """Those that it has been called with, and that hold no class or function of the user's."""
    from numba import types

    def is_plain(kind: Any) -> bool:
        if isinstance(kind, types.Tuple | types.UniTuple):
            return all(map(is_plain, kind))
        simple = types.Number | types.Boolean | types.Array | types.NumPyRandomGeneratorType
        return isinstance(kind, simple) and type(kind).__module__.startswith("numba")

    return [signature for signature in dispatcher.signatures if all(map(is_plain, signature))]


def postpone(dispatcher: Any, declared: list[Any], used: list[Any], cached: bool) -> None:
    """For a dispatcher whose function is not whole yet."""
    _histories[dispatcher] = _History(declared=declared, used=used, cached=cached)


@contextmanager
def up_to_date(snapshot: Snapshot, reach: Reach, timed: bool = False) -> Iterator[list[str]]:
    """Meanwhile, compiled functions agree with the snapshot. Yields a warning for each that cannot.

    If calls are ``timed``, what was compiled before is compiled now, so that no call pays for it.
    """
    with ExitStack() as stack:
        with _changing:
            reaches = {d: snapshot.reach([snapshot.root(d)]) for d in dispatchers(reach)}
            keys = {dispatcher: key_of(dispatcher, snapshot) for dispatcher in reaches}
            if stale := [d for d in reaches if _histories.get(d, _History()).key != keys[d]]:
                _forget_overloads(reaches[d] for d in stale)
                _forget_entry_points(reach)
            # A helper reaches less than its callers do, and so comes before them.
            for dispatcher in sorted(reaches, key=lambda d: len(reaches[d].variables)):
                _drop_specialised(dispatcher, frozenset(keys.values()))
                stack.enter_context(_keyed(dispatcher, keys[dispatcher], _is_constant(reaches[dispatcher])))
            for dispatcher in reaches if timed else ():
                for signature in _histories[dispatcher].used if dispatcher._can_compile else ():
                    with suppress(Exception):  # the call that needs it will say why
                        dispatcher.compile(signature)
        yield list(_sealed_and_stale(snapshot, reach))


def _takes_code(signature: Any) -> bool:
    """A function or a jitclass that is passed as an argument is frozen in too, but is not in the key."""
    return "Dispatcher" in str(signature) or "jitclass" in str(signature)


def _drop_specialised(dispatcher: Any, company: frozenset[str]) -> None:
    history = _histories.setdefault(dispatcher, _History())
    if history.company != company:
        history.overloads = [result for result in history.overloads if not _takes_code(result.signature)]
    history.company = company


def _is_constant(reach: Reach) -> bool:
    """Whether nothing that Numba froze can have changed since."""
    values = (v.value for v in reach.variables if v.holder is not None and v.name[:2] != "__")
    return all(value is ABSENT or modules.is_library(value) for value in values)


@contextmanager
def _keyed(dispatcher: Any, key: str, constant: bool) -> Iterator[None]:
    history = _histories.setdefault(dispatcher, _History())
    function, own_cache = dispatcher.py_func, dispatcher._cache
    history.runs += 1
    try:
        if history.runs == 1:
            history.cached |= is_cached(dispatcher)
            # The name goes into the cache's files and the symbols, which two versions must not share.
            function.__qualname__ += f"{MARK}{key}"
            if history.cached:
                _use_cache(dispatcher)
            if history.key is None and constant and not history.cached:
                history.key = key
                history.overloads = [r for r in dispatcher.overloads.values() if not _takes_code(r.signature)]
            _retain(dispatcher, history, key)
        yield
    finally:
        with _changing:
            history.runs -= 1
            if history.key == key:
                history.overloads = list(dispatcher.overloads.values())
            if not history.runs:
                function.__qualname__ = function.__qualname__.partition(MARK)[0]
            if dispatcher._cache is not own_cache:
                _prune(dispatcher._cache)
                dispatcher._cache = own_cache


def _use_cache(dispatcher: Any) -> None:
    from numba.core.caching import FunctionCache, NullCache

    class Cache(FunctionCache):  # type: ignore[misc]
        def load_overload(self, signature: Any, context: Any) -> Any:
            return None if _takes_code(signature) else super().load_overload(signature, context)

    try:
        dispatcher._cache = Cache(dispatcher.py_func)
    except (RuntimeError, OSError):  # its file is gone, or there is nowhere to write
        dispatcher._cache = NullCache()


def _retain(dispatcher: Any, history: _History, key: str) -> None:
    """Drop all code but that which is known to have been compiled under this key."""
    known = history.overloads if history.key == key else []
    if not history.declared and len(known) == len(dispatcher.overloads):
        history.key = key
        return
    history.declared = history.declared or objects.declared_signatures(dispatcher)
    history.key, history.used = None, history.used or plain_signatures(dispatcher)
    dispatcher._reset_overloads()
    dispatcher._can_compile = True
    for result in known:
        dispatcher.add_overload(result)
    try:
        for signature in history.declared:
            dispatcher.compile(signature)
    except Exception as error:
        raise InputError(f"Numba cannot compile {dispatcher.__name__} as it now stands.\n{error}") from None
    dispatcher._can_compile = not history.declared
    history.key, history.declared = key, []


def _forget_overloads(reaches: Iterator[Reach]) -> None:
    """Numba also keeps what it compiled for a plain function under ``register_jitable``."""
    from numba.core.registry import cpu_target

    context = cpu_target.typing_context
    context.refresh()
    for function in {function for reach in reaches for function in reach.functions()}:
        kind = context._lookup_global(function)
        for template in getattr(kind, "templates", ()):
            getattr(template, "_impl_cache", {}).clear()


def _forget_entry_points(reach: Reach) -> None:
    """Python calls a jitclass through compiled wrappers, which have its methods frozen in."""
    for kind in {kind for variable in reach.variables for kind in variable.contents.jitclasses}:
        from numba.experimental.jitclass.boxing import _cache_specialized_box as boxes

        members = vars(boxes.get(kind.class_type.instance_type, object)).values()
        functions = [getattr(m, part, m) for m in members for part in ("fget", "fset", "__func__")]
        cells = [cell for function in functions for cell in getattr(function, "__closure__", None) or ()]
        for wrapper in filter(objects.is_dispatcher, [kind._ctor, *(cell.cell_contents for cell in cells)]):
            wrapper._reset_overloads()


def _prune(cache: Any) -> None:
    if cache.cache_path is None:
        return
    stem = cache._impl.filename_base.partition(MARK)[0] + MARK
    with suppress(OSError):
        files = [file for file in Path(cache.cache_path).iterdir() if file.name.startswith(stem)]
        indexes = sorted(
            (file for file in files if file.suffix == ".nbi"), key=lambda file: file.stat().st_mtime
        )
        old = tuple(index.stem for index in indexes[:-_VERSIONS_KEPT])
        for file in (file for file in files if file.name.startswith(old)):
            file.unlink()


def _sealed_and_stale(snapshot: Snapshot, reach: Reach) -> Iterator[str]:
    for variable in reach.variables:
        for sealed in variable.contents.sealed:
            (function,), key = objects.compiled_inside(sealed), key_of(sealed, snapshot)
            if _first_keys.setdefault(function, key) != key:
                yield (
                    f"A global or a helper of `{function.__name__}` has changed since Numba compiled it, and "
                    "a ufunc or cfunc cannot be compiled again, so it keeps the old one. Pass the value as "
                    "an argument, or use numba.njit."
                )
