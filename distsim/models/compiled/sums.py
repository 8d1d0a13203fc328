"""The sums of products behind the moments, in one pass over the rows, with the bits of NumPy's many.

NumPy halves a row until at most 128 values are left, and adds those in eight running sums. The same eight are
one vector here. So a summary does not depend on whether the process that made it has loaded this.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from distsim.models.compiled.kernels import kernel
from distsim.stats import Array, moments

_RUNNING, _BLOCK = 8, 128
_MOST_HALVINGS = 64
_VECTOR = ir.VectorType(ir.DoubleType(), _RUNNING)


@intrinsic
def _running_sums(typing: Any, addresses: Any, centres: Any, vectors: Any) -> Any:
    """Of the product of the centred values at these addresses, over so many whole vectors."""

    def build(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        rows = [builder.inttoptr(one, _VECTOR.as_pointer()) for one in cgutils.unpack_tuple(builder, args[0])]
        spread = [_spread(builder, centre) for centre in cgutils.unpack_tuple(builder, args[1])]
        running = cgutils.alloca_once_value(builder, _VECTOR([-0.0] * _RUNNING))  # which adds nothing at all
        with cgutils.for_range(builder, args[2]) as loop:
            values = (builder.load(builder.gep(row, [loop.index]), align=8) for row in rows)
            product, *factors = map(builder.fsub, values, spread)
            for factor in factors:
                product = builder.fmul(product, factor)
            builder.store(builder.fadd(builder.load(running), product), running)
        sums = [builder.extract_element(builder.load(running), ir.IntType(32)(k)) for k in range(_RUNNING)]
        while len(sums) > 1:
            sums = list(map(builder.fadd, sums[::2], sums[1::2]))
        return sums[0]

    return types.float64(addresses, centres, types.int64), build


def _spread(builder: Any, value: Any) -> Any:
    vector = _VECTOR(ir.Undefined)
    for k in range(_RUNNING):
        vector = builder.insert_element(vector, value, ir.IntType(32)(k))
    return vector


@register_jitable(forceinline=True, _nrt=False)
def _block_sum(data: Array, centres: Array, factors: Any, start: int, stop: int) -> float:
    width, vectors = len(data), (stop - start) // _RUNNING
    a, b, c, d = factors
    first, step = np.int64(data.ctypes.data) + start * data.itemsize, data.strides[0]
    at = first + a * step, first + b * step, first + c * step, first + d * step
    if b == width:
        total = _running_sums(at[:1], (centres[a],), vectors)
    elif c == width:
        total = _running_sums(at[:2], (centres[a], centres[b]), vectors)
    elif d == width:
        total = _running_sums(at[:3], (centres[a], centres[b], centres[c]), vectors)
    else:
        total = _running_sums(at, (centres[a], centres[b], centres[c], centres[d]), vectors)
    for i in range(start + vectors * _RUNNING, stop):
        product = 1.0
        for j in factors:
            product *= data[j, i] - centres[j] if j < width else 1.0
        total += product
    return float(total)


@kernel("float64[::1](Array(float64, 2, 'C', readonly=True), float64[::1], int64[:, ::1])")
def of_products(data: Array, centres: Array, factors: Array) -> Array:
    """As ``moments.ProductSums``. The ranges that are being halved wait on a stack, with their left sums."""
    lefts, sums = (
        np.empty((_MOST_HALVINGS if data.shape[1] > _BLOCK else 0, len(factors))),
        np.empty(len(factors)),
    )
    ends, is_in_right = np.empty(_MOST_HALVINGS, np.int64), np.empty(_MOST_HALVINGS, np.bool_)
    start, stop, depth = 0, data.shape[1], 0
    while True:
        while stop - start > _BLOCK:
            ends[depth], is_in_right[depth], depth = stop, False, depth + 1
            stop = start + (stop - start) // 2 // _RUNNING * _RUNNING
        for k in range(len(factors)):
            own = factors[k, 0], factors[k, 1], factors[k, 2], factors[k, 3]
            sums[k] = _block_sum(data, centres, own, start, stop)
        while depth and is_in_right[depth - 1]:
            depth -= 1
            for k in range(len(sums)):
                sums[k] = lefts[depth, k] + sums[k]
        if not depth:
            return sums + 0.0
        for k in range(len(sums)):
            lefts[depth - 1, k] = sums[k]
        start, stop, is_in_right[depth - 1] = stop, ends[depth - 1], True


def _adds_as_numpy_does() -> bool:
    """A later NumPy may add in another order. The lengths have every kind of block, and pass its buffer's."""
    data, factors = (
        np.random.default_rng(0).standard_normal((2, 20_011)),
        np.array([[0, 2, 2, 2], [1, 2, 2, 2]]),
    )
    parts = (np.ascontiguousarray(data[:, :length]) for length in (7, 100, None))
    return all(np.array_equal(of_products(part, np.zeros(2), factors), part.sum(axis=1)) for part in parts)


if _adds_as_numpy_does():
    moments.sum_products_with(of_products)
