"""The tuned path: a Numba model called from a compiled loop, without the GIL."""

import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError

from distsim.errors import Failure, InputError
from distsim.models import guard, outputs
from distsim.models.calls import Calls
from distsim.models.compiled import loops
from distsim.models.compiled.inline_rng import STREAM
from distsim.models.guard import Guard
from distsim.models.model import FAULTS, Model
from distsim.models.outputs import Names, Rows, Unusable
from distsim.models.sharing import read_only
from distsim.models.streams import Source, Streams, source
from distsim.stats import Array

_WORDS = types.uint64[::1]
_REAL = (types.Float, types.Integer, types.Boolean)
_LINES_FOR_A_TRACEBACK = 2_000_000
_MOST_TRACED = 3  # failures in one batch of calls; each traceback costs a run in Python
_compiling = threading.Lock()
_array_kinds: dict[Any, Any] = {}


class _Entry(NamedTuple):
    kind: loops.EntryType
    address: int
    argument_kinds: Any
    fixed: dict[int, Any]  # the parameters, by their place among the arguments
    returns: Any


class CompiledModel(Model):
    compiled = True

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._entries: dict[Any, _Entry] = {}
        self._loops: dict[Any, Callable[..., Any]] = {}
        self._keys: Names | None = None
        self._dispatcher: Any = self.function
        if self.signature.takes_any:
            raise InputError(f"Numba cannot compile **kwargs. Name each parameter of {self.signature.label}.")

    @property
    def threads(self) -> bool:
        return not self._dispatcher.targetoptions.get("parallel")  # that has threads of its own

    def _entry(self, leading: Sequence[Any], named: Mapping[str, Array], mode: str) -> _Entry:
        """Compile the model for these arguments. ``mode`` is "i" if they hold one entry for each call."""
        try:
            key = (mode, tuple(named), *(_kind(value) for value in (*leading, *named.values())))
        except (ValueError, NumbaError) as error:
            raise InputError(f"A compiled model takes numbers, arrays and tuples of them: {error}") from None
        if key not in self._entries:
            with _compiling:
                try:
                    self._entries[key] = self._compile(key[2:], len(leading), list(named), mode)
                except NumbaError as error:
                    raise InputError(f"Numba cannot compile {self.signature.label}.\n{error}") from None
        return self._entries[key]

    def _compile(
        self, varying: tuple[Any, ...], lead: int, named: list[str], mode: str, copy: bool = False
    ) -> _Entry:
        kinds, modes, fixed = list(varying[:lead]), mode * lead, {}
        values = self.signature.defaults | self.values
        for name in self.signature.names:
            if name in named:
                kinds.append(varying[lead + named.index(name)])
                modes += mode
                continue
            fixed[len(kinds)] = value = _parameter(name, values[name], copy)
            kinds.append(numba.typeof(value))
            mutable = isinstance(value, numba.typed.List | numba.typed.Dict)
            modes += "c" if mutable or (copy and isinstance(value, np.ndarray)) else "="
        first = types.int64 if self.signature.seeded else STREAM
        formals = (first, *(loops.entry_of(k) if m == "i" else k for k, m in zip(kinds, modes, strict=True)))
        try:
            result = self._overload(formals)
        except NumbaError:
            if copy or not any(isinstance(value, np.ndarray) for value in fixed.values()):
                raise
            return self._compile(varying, lead, named, mode, copy=True)  # it may write to an array
        returns = result.signature.return_type
        # A named tuple is laid out like a plain one, and only the plain one can be cached.
        bare = types.BaseTuple.from_types(list(returns)) if isinstance(returns, types.BaseTuple) else returns
        kind = loops.EntryType(bare if mode == "i" else returns, tuple(result.signature.args), modes)
        address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        return _Entry(kind, address, types.BaseTuple.from_types(kinds), fixed, returns)

    def _overload(self, formals: tuple[Any, ...]) -> Any:
        dispatcher = self._dispatcher
        if dispatcher._can_compile:
            dispatcher.compile(formals)
            return dispatcher.overloads[formals]
        fit = dispatcher.typingctx.resolve_overload(
            dispatcher.py_func, dispatcher.nopython_signatures, formals, {}
        )
        if fit is None:
            raise NumbaError(f"None of its declared signatures takes {formals}. Leave the signature out.")
        return dispatcher.overloads[fit.args]

    def _run(
        self,
        entry: _Entry,
        stream: tuple[Source, Streams],
        varying: Sequence[Any],
        body: Callable[..., Any],
        *args: Any,
    ) -> Any:
        held, streams = stream
        rest = iter(varying)
        arguments = tuple(
            entry.fixed[k] if k in entry.fixed else next(rest) for k in range(len(entry.kind.modes))
        )
        words = streams.key()
        if self.signature.seeded:
            words = np.append(Streams(streams.seed, "seeds").key(), np.uint64(streams.offset))
        keys = (*self._keys, "chosen" if self.outputs else "all") if self._keys else None
        slot = (body, entry.address, entry.kind.modes, keys)
        if slot not in self._loops:
            caller = types.Tuple([entry.kind, _WORDS, _WORDS, entry.argument_kinds, numba.typeof(keys)])
            self._loops[slot] = loops.build(body, (caller, *map(_kind, args)))
        return self._loops[slot]((entry.address, held.handle, words, arguments, keys), *args)

    def _names(self, returns: Any) -> Names | None:
        """The outputs' names, as far as the return type tells them."""
        returns = getattr(returns, "type", returns) if isinstance(returns, types.Optional) else returns
        if isinstance(returns, types.DictType) and isinstance(returns.value_type, _REAL):
            return self._keys
        if isinstance(returns, types.BaseTuple) and all(map(_is_real_or_none, returns)):
            fields = getattr(returns, "fields", None)
            return tuple(fields) if fields else outputs.names_for(len(returns), self.outputs)
        if isinstance(returns, _REAL):
            return outputs.names_for(1, self.outputs)
        sequence = isinstance(returns, types.List | types.ListType) or getattr(returns, "ndim", 0) == 1
        if sequence and isinstance(returns.dtype, _REAL):
            return self.outputs or ("value",)
        if isinstance(returns, types.NoneType):
            return None
        raise InputError(
            f"{self.signature.label} returns {returns}. Return a number, or a tuple, named tuple, "
            "dict or 1-D array of numbers."
        )

    def _rows(self, calls: Calls, limits: Guard) -> Rows:
        named = {name: calls.named[name] for name in self.signature.names if name in calls.named}
        varying = [_writable(column) for column in (*calls.leading, *named.values())]
        lead, count = len(calls.leading), len(calls.indices)
        entry = self._entry(varying[:lead], dict(zip(named, varying[lead:], strict=True)), "i")
        if self.signature.seeded:
            calls.streams.integers(calls.indices[-1:])  # refuses an index that has no seed of its own
        names, began = self._names(entry.returns), time.thread_time()
        rows = Rows(names, np.empty((len(names or ()), count)))
        with source(calls.streams) as held:
            self._fill(rows, calls, limits, partial(self._run, entry, (held, calls.streams), varying))
        if rows.names and self.outputs and rows.names != self.outputs:
            outputs.split(dict.fromkeys(rows.names), self.outputs)  # refuses a name that is not returned
            rows.names, rows.data = self.outputs, rows.data[[rows.names.index(name) for name in self.outputs]]
        for name in calls.ignored if rows.names else ():
            rows.columns()[name][:] = 0.0
            rows.data[:, [failure.index - calls.start for failure in rows.failures if limits.skip]] = np.nan
        return self._with_time(rows, slice(None), (time.thread_time() - began) / count)

    def _fill(self, rows: Rows, calls: Calls, limits: Guard, run: Callable[..., Any]) -> None:
        """The compiled loop stops at each failure, and starts again after it if failures are skipped."""
        at = np.zeros(1, dtype=np.int64)
        while at[0] < len(calls.indices):
            try:
                self._call_from(at, rows, calls, limits, run)
                continue
            except InputError as error:
                rows.problem = str(error)
            except FAULTS as error:
                fault = error  # traced outside the handler, so that the two errors are not chained
            if not rows.problem:
                traced = len(rows.failures) < _MOST_TRACED
                rows.failures.append(self._failure(calls, int(at[0]), fault, traced))
            if rows.problem or not limits.skip:
                rows.data = rows.data[:, : at[0]]
                return
            rows.data[:, at[0]] = np.nan
            at[0] += 1

    def _call_from(self, at: Array, rows: Rows, calls: Calls, limits: Guard, run: Callable[..., Any]) -> None:
        """Make the calls from ``at[0]`` up to the next doomed one. After an error, ``at[0]`` is its place."""
        i, indices = int(at[0]), calls.indices.astype(np.int64, copy=False)
        doomed = [index - calls.start for index in limits.doomed if index - calls.start >= i]
        if (stop := min([len(indices), *doomed])) == i:
            raise Unusable(limits.doomed[calls.start + i])
        if rows.names is None:
            self._inspect(rows, run(loops.one, indices[i], i))
        if limits.timeout:  # compile before the clock starts
            run(loops.many, indices, rows.data, at, i)
        with guard.watched(at, limits.timeout):
            fits = run(loops.many, indices, rows.data, at, stop)
        if not fits:
            self._inspect(rows, run(loops.one, indices[at[0]], int(at[0])))
        at[0] = stop

    def _inspect(self, rows: Rows, value: Any) -> None:
        """Learn a dict's keys from one returned value, or raise what is wrong with the value."""
        names, _ = outputs.split(value, self.outputs)
        if rows.names is not None:
            raise outputs.changed(rows.names, names)
        rows.names = self._keys = names
        rows.data = np.full((len(names), rows.data.shape[1]), np.nan)

    def _failure(self, calls: Calls, i: int, error: BaseException, traced: bool) -> Failure:
        """Compiled code keeps no traceback, so look for the same error in the Python original."""
        failure = guard.failure(calls.start + i, error)
        if isinstance(error, Unusable) or not traced or sys.gettrace():
            return failure
        lines = iter(range(_LINES_FOR_A_TRACEBACK))

        def count_lines(*event: Any) -> Any:
            next(lines)
            return count_lines

        original = Model(self._dispatcher.py_func, *self._arguments[1:])
        sys.settrace(count_lines)
        try:
            found = original._rows(calls.only(i), Guard()).failures
        except StopIteration:
            found = []
        finally:
            sys.settrace(None)
        same = found and found[0].error.startswith(f"it raised {type(error).__name__}:")
        return Failure(failure.index, failure.error, found[0].traceback) if same else failure

    def once(self, streams: Streams, index: int, leading: tuple[Any, ...], timeout: float | None) -> Any:
        entry = self._entry(leading, {}, "=")
        with source(streams) as held, guard.watched(np.zeros(1), timeout):
            return self._run(entry, (held, streams), leading, loops.one, index, 0)

    def loop(
        self, body: Callable[..., Any], streams: Streams, point: Array, limits: Guard, *args: Any
    ) -> Any:
        entry = self._entry([point], {}, "i")
        if isinstance(entry.returns, types.DictType | types.NoneType):
            raise InputError(f"{self.signature.label} must return a number, a tuple or a 1-D array.")
        with source(streams) as held, guard.watched(args[0], limits.timeout):
            return self._run(entry, (held, streams), [point], body, *args)


def _is_real_or_none(kind: Any) -> bool:
    return isinstance(kind.type if isinstance(kind, types.Optional) else kind, _REAL)


def _kind(value: Any) -> Any:
    """``numba.typeof``, which is slow enough to matter in a run of milliseconds."""
    if type(value) is not np.ndarray:
        return types.float64 if type(value) is float else numba.typeof(value)
    key = value.dtype, value.ndim, value.flags.num
    return _array_kinds.get(key) or _array_kinds.setdefault(key, numba.typeof(value))


def _writable(column: Array) -> Array:
    """A row of a 2-D column goes to the model as a view, which it may change."""
    return np.array(column, order="C") if column.ndim > 1 else np.require(column, requirements=["C", "W"])


def _parameter(name: str, value: Any, copy: bool) -> Any:
    if isinstance(value, list):
        numeric = all(isinstance(item, int | float | list) for item in value)
        even = len({len(item) if isinstance(item, list) else -1 for item in value}) <= 1
        value = np.array(value) if numeric and even else tuple(value)
    if isinstance(value, np.ndarray):
        value = np.array(value, order="C") if copy else read_only(value)
    elif isinstance(value, tuple):
        value = getattr(value, "_make", tuple)(_parameter(name, item, False) for item in value)
    try:
        numba.typeof(value)
    except (ValueError, NumbaError):
        raise InputError(
            f"The parameter {name!r} is a {type(value).__name__}, which a compiled model cannot take. "
            "Pass numbers, strings, arrays or tuples."
        ) from None
    return value
