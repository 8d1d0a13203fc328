"""This module rearranges NumPy's ziggurat method for normal and exponential draws: same numbers, less time.

The ziggurat covers the density f with 256 horizontal layers of equal area. One random word picks a layer i
and an integer magnitude, which times the layer's scale is the candidate x. About 98 times in 100, x lies in
the rectangle that is wholly under f, and is accepted. That test is the fast path, and is all that is inlined
into a model. Otherwise a call to the slow path starts again from the same state.

Past the rectangle lies the layer's wedge. There NumPy draws a uniform u, and accepts x if

    u * (f_top / f_bottom - 1) < exp(log_ratio) - 1,  where log_ratio = log(f(x) / f_bottom),

and f_top and f_bottom are the layer's two heights. The slow path settles nearly all such cases with
polynomial bounds on the right side (a squeeze), and leaves the rest, and the tail, to NumPy's own algorithm.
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
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numba.np.random import _constants as numpy_tables
from numba.np.random import distributions

from distsim.compiled import sfc64
from distsim.compiled.sfc64 import StatePointer
from distsim.sampling.kernels.compiling import Intrinsic, Values, inline, with_disk_cache
from distsim.stats import Array

_Draw = Callable[[StatePointer], float]
_Candidate = tuple[np.bool_, float, np.uint64]  # whether x is surely in its rectangle, x, and its layer
_Wedge = Callable[[float, np.uint64], tuple[float, float]]

_U64 = np.uint64
_NORMAL_BITS, _EXPONENTIAL_BITS = 52, 53  # in a magnitude, as in NumPy
# The squeeze leaves this margin, which is far more than the rounding in NumPy's tables and in its own test.
_SQUEEZE_MARGIN = 1e-9

# A layer's edge is the magnitude at which its rectangle ends. One table entry holds both the scale and the
# edge, since in SIMD lanes a load is the slowest step. The scales span under eight doublings, so once the
# smallest exponent is subtracted, a float's highest nine bits are free. They hold the edge, rounded down.
_EDGE_BITS = 9
_SCALE_MASK = _U64(2 ** (64 - _EDGE_BITS) - 1)
_MIN_EXPONENT = numpy_tables.we_double.min().view(_U64) >> _U64(52) << _U64(52)


def _pack_layers(scales: Array, edges: Array, magnitude_bits: int) -> Array:
    """Return a 64-bit word for each layer, with its edge in the high bits and its scale in the others."""
    scale_bits = scales.view(_U64) - _MIN_EXPONENT
    assert scale_bits.max() <= _SCALE_MASK
    edge_bits = (edges << _U64(64 - magnitude_bits)) & ~_SCALE_MASK
    return np.asarray(edge_bits | scale_bits)


def _relative_heights(densities: Array) -> Array:
    """Return f_top / f_bottom - 1 for each layer. The base layer, which has the tail, gets NaN."""
    return np.append(np.nan, densities[:-1] / densities[1:] - 1)


_NORMAL_LAYERS = _pack_layers(numpy_tables.wi_double, numpy_tables.ki_double, _NORMAL_BITS)
_EXPONENTIAL_LAYERS = _pack_layers(numpy_tables.we_double, numpy_tables.ke_double, _EXPONENTIAL_BITS)
_NORMAL_HEIGHTS = _relative_heights(numpy_tables.fi_double)
_EXPONENTIAL_HEIGHTS = _relative_heights(numpy_tables.fe_double)


@intrinsic
def likely(typing_context: object, condition: types.Boolean) -> Intrinsic:
    """Return the condition, and tell LLVM that it is nearly always true."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        bit = ir.IntType(1)
        function_type = ir.FunctionType(bit, [bit, bit])
        expect = cgutils.get_or_insert_function(builder.module, function_type, "llvm.expect.i1")
        return builder.call(expect, [args[0], bit(1)])

    return types.boolean(types.boolean), codegen


@inline
def _unpack_scale(packed: np.uint64) -> np.float64:
    """Return the scale that a layer's table entry holds."""
    return _U64((packed & _SCALE_MASK) + _MIN_EXPONENT).view(np.float64)


@inline
def _normal_candidate(word: np.uint64) -> _Candidate:
    """Split a random word as NumPy does: from the lowest bit, 8 for the layer, a sign, and the magnitude."""
    layer = word & _U64(0xFF)
    sign_bit = word >> _U64(8) << _U64(63)
    magnitude = (word >> _U64(9)) & _U64(2**_NORMAL_BITS - 1)
    packed = _NORMAL_LAYERS[layer]
    unsigned = np.float64(np.int64(magnitude) * _unpack_scale(packed))
    x = _U64(unsigned.view(_U64) ^ sign_bit).view(np.float64)
    in_rectangle = (word << _U64(3)) < (packed & ~_SCALE_MASK)  # the shift puts the magnitude at the top
    return in_rectangle, x, layer


@inline
def _exponential_candidate(word: np.uint64) -> _Candidate:
    """Split a random word as NumPy does: from the lowest bit, 3 unused, 8 for the layer, the magnitude."""
    layer = (word >> _U64(3)) & _U64(0xFF)
    magnitude = word >> _U64(11)
    packed = _EXPONENTIAL_LAYERS[layer]
    in_rectangle = word < (packed & ~_SCALE_MASK)
    return in_rectangle, np.int64(magnitude) * _unpack_scale(packed), layer


@inline
def _normal_wedge(x: float, layer: np.uint64) -> tuple[float, float]:
    """Return log(f(x) / f_bottom) for the normal density, and the layer's relative height."""
    layer_end = _unpack_scale(_NORMAL_LAYERS[layer]) * 2.0**_NORMAL_BITS
    return (layer_end * layer_end - x * x) * 0.5, _NORMAL_HEIGHTS[layer]


@inline
def _exponential_wedge(x: float, layer: np.uint64) -> tuple[float, float]:
    """Return log(f(x) / f_bottom) for the exponential density, and the layer's relative height."""
    layer_end = _unpack_scale(_EXPONENTIAL_LAYERS[layer]) * 2.0**_EXPONENTIAL_BITS
    return layer_end - x, _EXPONENTIAL_HEIGHTS[layer]


def _with_squeeze(candidate: Callable[[np.uint64], _Candidate], wedge: _Wedge, numba_draw: _Draw) -> _Draw:
    """Return a complete draw that tries the squeeze, and falls back on Numba's copy of NumPy's algorithm."""
    # Numba's function would call the bit generator through pointers, so a copy of it is given ours.
    overrides = {"next_uint64": sfc64.next_uint64, "next_double": sfc64.next_double}
    fallback: _Draw = inline(FunctionType(numba_draw.__code__, numba_draw.__globals__ | overrides))

    def draw(state: StatePointer) -> float:
        initial_state = state[0], state[1], state[2], state[3]
        _, x, layer = candidate(sfc64.next_uint64(state))
        log_ratio, layer_height = wedge(x, layer)
        height = sfc64.next_double(state) * layer_height
        # Since log_ratio < 1, exp(log_ratio) - 1 lies between these.
        lower = log_ratio + log_ratio * log_ratio * 0.5 - _SQUEEZE_MARGIN
        upper = lower + log_ratio * log_ratio * log_ratio * 0.25 + 2 * _SQUEEZE_MARGIN
        if likely(upper < layer_height):  # so x is in the wedge, and not merely past the rounded edge
            if height < lower:
                return x
            # If x is surely rejected, the draw starts again, and most likely ends in a rectangle.
            in_rectangle, next_x, _ = candidate(sfc64.next_uint64(state))
            if likely((height > upper) & in_rectangle):
                return next_x
        state[0], state[1], state[2], state[3] = initial_state
        return fallback(state)

    return inline(draw)


_squeezed_normal = _with_squeeze(_normal_candidate, _normal_wedge, distributions.random_standard_normal)
_squeezed_exponential = _with_squeeze(
    _exponential_candidate, _exponential_wedge, distributions.random_standard_exponential
)
SLOW_PATHS: dict[str, Any] = {}  # Numba's C functions, by symbol; holding them keeps their machine code alive


def _out_of_line(function: _Draw) -> _Draw:
    """Compile a draw once on a machine, and return a stand-in that calls it by its symbol.

    No model then compiles it again, and ``lanes`` can recognise the call.
    """
    symbol = f"distsim_{function.__name__}"
    signature = types.float64(sfc64.STATE_TYPE)
    SLOW_PATHS[symbol] = with_disk_cache(lambda cache: numba.cfunc(signature, cache=cache)(function))
    llvm.add_symbol(symbol, SLOW_PATHS[symbol].address)

    def codegen(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        function_type = ir.FunctionType(ir.DoubleType(), [args[0].type])
        callee = cgutils.get_or_insert_function(builder.module, function_type, symbol)
        callee.attributes.add("nounwind")
        return builder.call(callee, args)

    stand_in: _Draw = intrinsic(lambda typing_context, state: (signature, codegen))
    return stand_in


@_out_of_line
def normal_slow_path(state: StatePointer) -> float:
    """Return a standard normal draw, given a state whose candidate failed the fast test."""
    return _squeezed_normal(state)


@_out_of_line
def exponential_slow_path(state: StatePointer) -> float:
    """Return a standard exponential draw, given a state whose candidate failed the fast test."""
    return _squeezed_exponential(state)


def _with_fast_path(candidate: Callable[[np.uint64], _Candidate], slow_path: _Draw) -> _Draw:
    """Return the draw that is inlined into models. It advances the state only if the fast test passes."""

    def draw(state: StatePointer) -> float:
        word = sfc64.peek(state)
        in_rectangle, x, _ = candidate(word)
        if likely(in_rectangle):
            sfc64.advance(state, word)
            return x
        return slow_path(state)

    return inline(draw)


normal = _with_fast_path(_normal_candidate, normal_slow_path)
exponential = _with_fast_path(_exponential_candidate, exponential_slow_path)
