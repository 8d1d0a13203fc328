"""The sums of products behind the moments, in one pass over the rows, with the bits of NumPy's many.

NumPy halves a row until at most 128 values are left, and adds those in eight running sums. The same eight are
one vector here. So a summary does not depend on whether the process that made it has loaded this.
"""

from itertools import accumulate
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from distsim.sampling.kernels.compiling import kernel
from distsim.stats import Array, moments

_RUNNING, _BLOCK = 8, 128
_MOST_HALVINGS = 64
_ANY = "Array(float64, 1, 'A', readonly=True)"
_VECTOR = ir.VectorType(ir.DoubleType(), _RUNNING)


@intrinsic
def _running_sums(typing: Any, addresses: Any, centres: Any, vectors: Any) -> Any:
    """Over so many whole vectors of centred values: of those at the first address, of their products with
    those at the second, and so on. LLVM drops the sums that are not used."""

    def build(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        rows = [builder.inttoptr(one, _VECTOR.as_pointer()) for one in cgutils.unpack_tuple(builder, args[0])]
        spread = [_spread(builder, centre) for centre in cgutils.unpack_tuple(builder, args[1])]
        zeros = _VECTOR([-0.0] * _RUNNING)  # which add nothing at all
        running = [cgutils.alloca_once_value(builder, zeros) for _ in rows]
        with cgutils.for_range(builder, args[2]) as loop:
            values = (builder.load(builder.gep(row, [loop.index]), align=8) for row in rows)
            for own, product in zip(
                running, accumulate(map(builder.fsub, values, spread), builder.fmul), strict=True
            ):
                builder.store(builder.fadd(builder.load(own), product), own)
        return context.make_tuple(builder, centres, [_total(builder, builder.load(own)) for own in running])

    return centres(addresses, centres, types.int64), build


def _total(builder: Any, vector: Any) -> Any:
    sums = [builder.extract_element(vector, ir.IntType(32)(k)) for k in range(_RUNNING)]
    while len(sums) > 1:
        sums = list(map(builder.fadd, sums[::2], sums[1::2]))
    return sums[0]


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
        total = _running_sums(at[:1], (centres[a],), vectors)[-1]
    elif c == width:
        total = _running_sums(at[:2], (centres[a], centres[b]), vectors)[-1]
    elif d == width:
        total = _running_sums(at[:3], (centres[a], centres[b], centres[c]), vectors)[-1]
    else:
        total = _running_sums(at, (centres[a], centres[b], centres[c], centres[d]), vectors)[-1]
    for i in range(start + vectors * _RUNNING, stop):
        product = 1.0
        for j in factors:
            product *= data[j, i] - centres[j] if j < width else 1.0
        total += product
    return float(total)


@register_jitable(forceinline=True, _nrt=False)
def _block_sums(sums: Array, data: Array, centres: Array, factors: Array, start: int, stop: int) -> None:
    k = 0
    while k < len(factors):
        j = factors[k, 0]
        # An output's four powers lie side by side, and one loop gives them all.
        if (
            k + 3 < len(factors)
            and factors[k + 3, 0] == factors[k + 3, 3] == j
            and not (stop - start) % _RUNNING
        ):
            at = np.int64(data.ctypes.data) + start * data.itemsize + j * data.strides[0]
            centre, vectors = centres[j], (stop - start) // _RUNNING
            sums[k], sums[k + 1], sums[k + 2], sums[k + 3] = _running_sums(
                (at, at, at, at), (centre, centre, centre, centre), vectors
            )
            k += 4
        else:
            sums[k] = _block_sum(data, centres, (j, factors[k, 1], factors[k, 2], factors[k, 3]), start, stop)
            k += 1


@kernel("float64[::1](Array(float64, 2, 'C', readonly=True), float64[::1], int64[:, ::1])")
def of_products(data: Array, centres: Array, factors: Array) -> Array:
    """As ``moments.Compiled.product_sums``. Ranges that are being halved wait on a stack, with left sums."""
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
        _block_sums(sums, data, centres, factors, start, stop)
        while depth and is_in_right[depth - 1]:
            depth -= 1
            for k in range(len(sums)):
                sums[k] = lefts[depth, k] + sums[k]
        if not depth:
            return sums + 0.0
        for k in range(len(sums)):
            lefts[depth - 1, k] = sums[k]
        start, stop, is_in_right[depth - 1] = stop, ends[depth - 1], True


@kernel(f"float64[::1]({_ANY}, {_ANY}, {_ANY}, int64[:, ::1], int64[:, ::1])")
def about(centre: Array, mean: Array, sums: Array, factors: Array, parts: Array) -> Array:
    """As ``moments.Compiled.about``."""
    moved, terms = np.empty(len(sums)), np.empty(parts.shape[1])
    for k in range(len(sums)):
        for subset in range(len(terms)):
            weight = 1.0
            for place, j in enumerate(factors[k]):
                if not subset >> place & 1:
                    weight *= mean[j] - centre[j] if j < len(mean) else 0.0
            terms[subset] = sums[parts[k, subset]] * weight if weight != 0 else 0.0
        for i in range(_RUNNING):
            terms[i] += terms[i + _RUNNING]
        a, b, c, d = terms[0] + terms[1], terms[2] + terms[3], terms[4] + terms[5], terms[6] + terms[7]
        moved[k] = (a + b) + (c + d) + 0.0
    return moved


def _adds_as_numpy_does() -> bool:
    """A later NumPy may add in another order. The lengths have every kind of block, and pass its buffer's."""
    data, factors = (
        np.random.default_rng(0).standard_normal((2, 20_011)),
        np.array([[0, 2, 2, 2], [1, 2, 2, 2]]),
    )
    parts = (np.ascontiguousarray(data[:, :length]) for length in (7, 100, None))
    return all(np.array_equal(of_products(part, np.zeros(2), factors), part.sum(axis=1)) for part in parts)


if _adds_as_numpy_does():
    moments.use(moments.Compiled(of_products, about))
