"""Compiling a model for the types of its arguments, which gives an entry that the loops can call."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError

from distsim.compiled import loops
from distsim.compiled.inline_rng import STREAM
from distsim.errors import InputError
from distsim.models.calls import Column, like
from distsim.models.params import Signature
from distsim.models.sharing import read_only

_compiling = threading.Lock()
_array_kinds: dict[Any, Any] = {}


class Entry(NamedTuple):
    kind: loops.EntryType
    address: int
    argument_kinds: Any
    fixed: dict[int, Any]  # the parameters, by their place among the arguments
    returns: Any
    compiled: Any  # what Numba made of the model

    def arguments(self, varying: Sequence[Any]) -> tuple[Any, ...]:
        rest = iter(varying)
        return tuple(self.fixed[k] if k in self.fixed else next(rest) for k in range(len(self.kind.modes)))


class Entries:
    """Of one model, with these values of its parameters."""

    def __init__(self, dispatcher: Any, signature: Signature, values: Mapping[str, Any]) -> None:
        self._dispatcher, self._signature, self._values = dispatcher, signature, dict(values)
        self._made: dict[Any, Entry] = {}

    def of(self, leading: Sequence[Any], named: Mapping[str, Column], mode: str, rng: Any = STREAM) -> Entry:
        """Compile the model for these arguments. ``mode`` is "i" if they hold one entry for each call."""
        try:
            key = (rng, mode, tuple(named), *(kind_of(value) for value in (*leading, *named.values())))
        except (ValueError, NumbaError) as error:
            raise InputError(f"A compiled model takes numbers, arrays and tuples of them: {error}") from None
        if key not in self._made:
            with _compiling:
                try:
                    self._made[key] = self._compile(rng, key[3:], len(leading), list(named), mode)
                except NumbaError as error:
                    raise InputError(f"Numba cannot compile {self._signature.label}.\n{error}") from None
        return self._made[key]

    def _compile(
        self, rng: Any, varying: tuple[Any, ...], lead: int, named: list[str], mode: str, copy: bool = False
    ) -> Entry:
        kinds, modes, fixed = list(varying[:lead]), mode * lead, {}
        values = self._signature.defaults | self._values
        for name in self._signature.names:
            if name in named:
                kinds.append(varying[lead + named.index(name)])
                modes += mode
                continue
            fixed[len(kinds)] = value = _parameter(name, values[name], copy)
            kinds.append(kind_of(value))
            mutable = isinstance(value, numba.typed.List | numba.typed.Dict)
            modes += "c" if mutable or (copy and isinstance(value, np.ndarray)) else "="
        first = types.int64 if self._signature.seeded else rng
        formals = (first, *(loops.entry_of(k) if m == "i" else k for k, m in zip(kinds, modes, strict=True)))
        try:
            result = self._overload(formals)
        except NumbaError:
            if copy or not any(isinstance(value, np.ndarray) for value in fixed.values()):
                raise
            return self._compile(rng, varying, lead, named, mode, copy=True)  # it may write to an array
        returns = result.signature.return_type
        # A named tuple is laid out like a plain one, and only the plain one can be cached.
        bare = types.BaseTuple.from_types(list(returns)) if isinstance(returns, types.BaseTuple) else returns
        kind = loops.EntryType(bare if mode == "i" else returns, tuple(result.signature.args), modes)
        address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        return Entry(kind, address, types.BaseTuple.from_types(kinds), fixed, returns, result)

    def _overload(self, formals: tuple[Any, ...]) -> Any:
        dispatcher = self._dispatcher
        if dispatcher._can_compile:
            if formals not in dispatcher.overloads:
                dispatcher.compile(formals)
            return dispatcher.overloads[formals]
        fit = dispatcher.typingctx.resolve_overload(
            dispatcher.py_func, dispatcher.nopython_signatures, formals, {}
        )
        if fit is None:
            raise NumbaError(f"None of its declared signatures takes {formals}. Leave the signature out.")
        return dispatcher.overloads[fit.args]


def kind_of(value: Any) -> Any:
    """``numba.typeof``, which is slow enough to matter in a run of milliseconds."""
    if type(value) is float or (type(value) is int and abs(value) < 2**63):
        return types.float64 if type(value) is float else types.int64
    if type(value) is not np.ndarray:
        return numba.typeof(value)
    key = value.dtype, value.ndim, value.flags.num
    return _array_kinds.get(key) or _array_kinds.setdefault(key, numba.typeof(value))


def _parameter(name: str, value: Any, copy: bool) -> Any:
    if isinstance(value, list):
        numeric = all(isinstance(item, int | float | list) for item in value)
        even = len({len(item) if isinstance(item, list) else -1 for item in value}) <= 1
        value = np.array(value) if numeric and even else tuple(value)
    if isinstance(value, np.ndarray):
        value = np.array(value, order="C") if copy else read_only(value)
    elif isinstance(value, tuple):
        value = like(value, (_parameter(name, item, False) for item in value))
    try:
        kind_of(value)
    except (ValueError, NumbaError):
        raise InputError(
            f"The parameter {name!r} is a {type(value).__name__}, which a compiled model cannot take. "
            "Pass numbers, strings, arrays or tuples."
        ) from None
    return value
