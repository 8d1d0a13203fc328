"""NumPy's normal and exponential draws, with the same numbers, arranged for speed.

A word picks a layer and a size in it. About 98 times in 100 the point lies in the layer's rectangle, and that
test is all that inlines in a model. The rest go to a *whole* draw, which starts again from the same state.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable
from numba.np.random import _constants as numpys
from numba.np.random import distributions

from distsim.compiled import sfc64
from distsim.stats import Array

_U = np.uint64
_inline = register_jitable(forceinline=True)
_NORMAL_BITS, _EXPONENTIAL_BITS = 52, 53  # of a size
_ROUNDING = 1e-9  # far more than the tables' own, and than that of the test that they stand in for

# One load gives a layer's width and its rectangle's edge, since on lanes a load is the dearest step. The
# widths span under eight octaves, which leaves a float's first nine bits for the edge, rounded down.
_EDGE_BITS = 9
_OF_WIDTH = _U(2 ** (64 - _EDGE_BITS) - 1)
_LEAST_OCTAVE = numpys.we_double.min().view(_U) >> _U(52) << _U(52)


def _packed(widths: Array, edges: Array, size_bits: int) -> Array:
    above_least = widths.view(_U) - _LEAST_OCTAVE
    assert above_least.max() <= _OF_WIDTH
    return np.asarray(edges << _U(64 - size_bits) & ~_OF_WIDTH | above_least)


def _rises(heights: Array) -> Array:
    """Of each layer's top over its floor. The base, with the tail, gets none."""
    return np.append(np.nan, heights[:-1] / heights[1:] - 1)


_NORMAL = _packed(numpys.wi_double, numpys.ki_double, _NORMAL_BITS)
_EXPONENTIAL = _packed(numpys.we_double, numpys.ke_double, _EXPONENTIAL_BITS)
_NORMAL_RISE, _EXPONENTIAL_RISE = _rises(numpys.fi_double), _rises(numpys.fe_double)


@intrinsic
def usually(typing: Any, condition: Any) -> Any:
    def build(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        bit = ir.IntType(1)
        kind = ir.FunctionType(bit, [bit, bit])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.expect.i1"), [args[0], bit(1)]
        )

    return types.boolean(types.boolean), build


@_inline
def _width(entry: Any) -> Any:
    return _U((entry & _OF_WIDTH) + _LEAST_OCTAVE).view(np.float64)


@_inline
def _normal_point(word: Any) -> Any:
    """Whether it is surely in its rectangle, its value, and its layer."""
    layer, size = word & _U(0xFF), word >> _U(9) & _U(2**_NORMAL_BITS - 1)
    entry, sign = _NORMAL[layer], word >> _U(8) << _U(63)
    value = _U(np.float64(np.int64(size) * _width(entry)).view(_U) ^ sign).view(np.float64)
    return word << _U(3) < entry & ~_OF_WIDTH, value, layer


@_inline
def _exponential_point(word: Any) -> Any:
    layer, size = word >> _U(3) & _U(0xFF), word >> _U(11)
    entry = _EXPONENTIAL[layer]
    return word < entry & ~_OF_WIDTH, np.int64(size) * _width(entry), layer


@_inline
def _normal_wedge(value: Any, layer: Any) -> Any:
    """The log of the density at the point over that at the layer's end; and the layer's rise."""
    end = _width(_NORMAL[layer]) * 2.0**_NORMAL_BITS
    return (end * end - value * value) * 0.5, _NORMAL_RISE[layer]


@_inline
def _exponential_wedge(value: Any, layer: Any) -> Any:
    end = _width(_EXPONENTIAL[layer]) * 2.0**_EXPONENTIAL_BITS
    return end - value, _EXPONENTIAL_RISE[layer]


def _on_a_state(routine: Callable[[Any], float]) -> Any:
    """Numba's own, with our generator in place of the one that it would call through pointers."""
    own = {"next_uint64": sfc64.next_uint64, "next_double": sfc64.next_double}
    return _inline(FunctionType(routine.__code__, routine.__globals__ | own))


def _whole(point: Any, wedge: Any, routine: Any) -> Any:
    """Bounds on the density settle nearly every point in a wedge. The draw is then that or the next."""

    def draw(state: Any) -> Any:
        before = state[0], state[1], state[2], state[3]
        _, first, layer = point(sfc64.next_uint64(state))
        gain, rise = wedge(first, layer)
        height = sfc64.next_double(state) * rise
        least = gain + gain * gain * 0.5 - _ROUNDING  # expm1(gain) lies between these, since gain < 1
        most = least + gain * gain * gain * 0.25 + 2 * _ROUNDING
        if usually(most < rise):  # so it is not in the rectangle after all
            if height < least:
                return first
            is_accepted, second, _ = point(sfc64.next_uint64(state))
            if usually((height > most) & is_accepted):
                return second
        state[0], state[1], state[2], state[3] = before
        return routine(state)

    return _inline(draw)


_normal = _whole(_normal_point, _normal_wedge, _on_a_state(distributions.random_standard_normal))
_exponential = _whole(
    _exponential_point, _exponential_wedge, _on_a_state(distributions.random_standard_exponential)
)
WHOLE_DRAWS: dict[str, Any] = {}  # by symbol; holding them keeps their code alive


def _called_by_name(function: Callable[[Any], float]) -> Any:
    """Compiled once on a machine. No model then compiles it again, and lanes know the call by its symbol."""
    symbol, signature = f"distsim_{function.__name__}", types.float64(sfc64.STATE)
    try:
        WHOLE_DRAWS[symbol] = numba.cfunc(signature, cache=True)(function)
    except (RuntimeError, OSError):  # nowhere to keep a cache
        WHOLE_DRAWS[symbol] = numba.cfunc(signature)(function)
    llvm.add_symbol(symbol, WHOLE_DRAWS[symbol].address)

    def build(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [args[0].type])
        callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
        callee.attributes.add("nounwind")
        return builder.call(callee, args)

    return intrinsic(lambda typing, state: (signature, build))


@_called_by_name
def whole_normal(state: Any) -> Any:
    return _normal(state)


@_called_by_name
def whole_exponential(state: Any) -> Any:
    return _exponential(state)


def _draw(point: Any, whole: Any) -> Any:
    def draw(state: Any) -> Any:
        word = sfc64.peek(state)
        is_accepted, value, _ = point(word)
        if usually(is_accepted):
            sfc64.advance(state, word)
            return value
        return whole(state)

    return _inline(draw)


normal, exponential = _draw(_normal_point, whole_normal), _draw(_exponential_point, whole_exponential)
