"""This module computes the sums behind the outputs' moments in one pass, with the same bits as NumPy.

``stats.moments`` needs sums of products of up to four centred outputs, for which NumPy makes many passes over
the data. Importing this module makes it use the kernels here. A result must not depend on whether a process
has done that, so the kernels copy NumPy's pairwise summation exactly: halve the range until at most 128
values are left, and add those in eight running sums. The eight sums are one SIMD vector here.

``data`` has shape (outputs, replications). Each row of ``factors`` lists the four outputs in one product,
and a product of fewer is padded with the number of outputs. With two outputs x and y, the row (0, 0, 1, 2)
stands for x * x * y.
"""

from itertools import accumulate

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from distsim.sampling.kernels.compiling import Intrinsic, Values, inline_without_refcounts, kernel
from distsim.stats import Array, moments

_VECTOR_LENGTH, _BLOCK_LENGTH = 8, 128  # both are NumPy's
_MAX_DEPTH = 64  # no array is long enough to be halved more often
_VECTOR = ir.VectorType(ir.DoubleType(), _VECTOR_LENGTH)
_READ_ONLY_1D = "Array(float64, 1, 'A', readonly=True)"


@intrinsic
def _cumulative_product_sums(
    typing_context: object, addresses: types.Type, centres: types.Type, count: types.Type
) -> Intrinsic:
    """Return the sums of a, a * b, a * b * c and so on, over ``count`` whole vectors of values.

    Here a is the values at ``addresses[0]`` less ``centres[0]``, and likewise for b, c and d. LLVM drops the
    sums that the caller does not use.
    """

    def codegen(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        starts = cgutils.unpack_tuple(builder, args[0])
        pointers = [builder.inttoptr(address, _VECTOR.as_pointer()) for address in starts]
        centre_vectors = [_broadcast(builder, centre) for centre in cgutils.unpack_tuple(builder, args[1])]
        zeros = _VECTOR([-0.0] * _VECTOR_LENGTH)  # unlike 0.0, adding -0.0 changes no value's sign
        totals = [cgutils.alloca_once_value(builder, zeros) for _ in pointers]
        with cgutils.for_range(builder, args[2]) as loop:
            values = (builder.load(builder.gep(pointer, [loop.index]), align=8) for pointer in pointers)
            products = accumulate(map(builder.fsub, values, centre_vectors), builder.fmul)
            for total, product in zip(totals, products, strict=True):
                builder.store(builder.fadd(builder.load(total), product), total)
        sums = [_add_elements(builder, builder.load(total)) for total in totals]
        return context.make_tuple(builder, centres, sums)

    return centres(addresses, centres, types.int64), codegen


def _add_elements(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    """Emit the sum of a vector's elements, adding neighbours in pairs as NumPy does."""
    sums = [builder.extract_element(vector, ir.IntType(32)(k)) for k in range(_VECTOR_LENGTH)]
    while len(sums) > 1:
        sums = list(map(builder.fadd, sums[::2], sums[1::2]))
    return sums[0]


def _broadcast(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Emit a vector with this value in every element."""
    vector = _VECTOR(ir.Undefined)
    for k in range(_VECTOR_LENGTH):
        vector = builder.insert_element(vector, value, ir.IntType(32)(k))
    return vector


@inline_without_refcounts
def _block_sum(data: Array, centres: Array, factors: tuple[int, ...], start: int, stop: int) -> float:
    """Return the sum of one product over a block of at most 128 replications."""
    padding = len(data)
    vectors = (stop - start) // _VECTOR_LENGTH
    a, b, c, d = factors
    first = np.int64(data.ctypes.data) + start * data.itemsize
    stride = data.strides[0]
    addresses = first + a * stride, first + b * stride, first + c * stride, first + d * stride
    if b == padding:
        total = _cumulative_product_sums(addresses[:1], (centres[a],), vectors)[-1]
    elif c == padding:
        total = _cumulative_product_sums(addresses[:2], (centres[a], centres[b]), vectors)[-1]
    elif d == padding:
        total = _cumulative_product_sums(addresses[:3], (centres[a], centres[b], centres[c]), vectors)[-1]
    else:
        all_centres = centres[a], centres[b], centres[c], centres[d]
        total = _cumulative_product_sums(addresses, all_centres, vectors)[-1]
    for i in range(start + vectors * _VECTOR_LENGTH, stop):  # the values after the last whole vector
        product = 1.0
        for j in factors:
            product *= (data[j, i] - centres[j]) if j < padding else 1.0
        total += product
    return float(total)


@inline_without_refcounts
def _block_sums(sums: Array, data: Array, centres: Array, factors: Array, start: int, stop: int) -> None:
    """Write the sum of each product over one block into ``sums``."""
    vectors, leftover = divmod(stop - start, _VECTOR_LENGTH)
    k = 0
    while k < len(factors):
        j = factors[k, 0]
        # An output's first four powers are consecutive products, and one loop gives them all.
        starts_powers = k + 3 < len(factors) and factors[k + 3, 0] == factors[k + 3, 3] == j
        if starts_powers and not leftover:
            address = np.int64(data.ctypes.data) + start * data.itemsize + j * data.strides[0]
            centre = centres[j]
            sums[k], sums[k + 1], sums[k + 2], sums[k + 3] = _cumulative_product_sums(
                (address, address, address, address), (centre, centre, centre, centre), vectors
            )
            k += 4
        else:
            sums[k] = _block_sum(data, centres, (j, factors[k, 1], factors[k, 2], factors[k, 3]), start, stop)
            k += 1


@kernel("float64[::1](Array(float64, 2, 'C', readonly=True), float64[::1], int64[:, ::1])")
def product_sums(data: Array, centres: Array, factors: Array) -> Array:
    """Return the sum of each product of centred outputs over all the replications.

    A stack replaces NumPy's recursion. For each range that is being halved, it holds the range's end,
    whether the work has reached its right half, and if so the sums of its left half.
    """
    stack_size = _MAX_DEPTH if data.shape[1] > _BLOCK_LENGTH else 0
    left_sums = np.empty((stack_size, len(factors)))
    ends = np.empty(_MAX_DEPTH, np.int64)
    is_in_right_half = np.empty(_MAX_DEPTH, np.bool_)
    sums = np.empty(len(factors))
    start, stop = 0, data.shape[1]
    depth = 0
    while True:
        while stop - start > _BLOCK_LENGTH:  # descend into left halves, which end at a whole vector
            ends[depth] = stop
            is_in_right_half[depth] = False
            depth += 1
            stop = start + (stop - start) // 2 // _VECTOR_LENGTH * _VECTOR_LENGTH
        _block_sums(sums, data, centres, factors, start, stop)
        while depth and is_in_right_half[depth - 1]:  # join each range whose two halves are done
            depth -= 1
            for k in range(len(sums)):
                sums[k] = left_sums[depth, k] + sums[k]
        if not depth:
            return sums + 0.0  # NumPy starts from 0.0, which turns a sum of -0.0 into 0.0
        for k in range(len(sums)):
            left_sums[depth - 1, k] = sums[k]
        is_in_right_half[depth - 1] = True
        start, stop = stop, ends[depth - 1]


@kernel(f"float64[::1]({_READ_ONLY_1D}, {_READ_ONLY_1D}, {_READ_ONLY_1D}, int64[:, ::1], int64[:, ::1])")
def shift_sums(centre: Array, mean: Array, sums: Array, factors: Array, subproducts: Array) -> Array:
    """Turn sums of products about ``mean`` into sums about ``centre``, by the binomial theorem.

    Product k has a term for each of the 16 subsets of its four factors, numbered by their bit masks. The term
    is ``sums[subproducts[k, subset]]``, times ``mean[j] - centre[j]`` for each factor j outside the subset.
    """
    shifted_sums = np.empty(len(sums))
    terms = np.empty(subproducts.shape[1])
    for k in range(len(sums)):
        for subset in range(len(terms)):
            weight = 1.0
            for bit, j in enumerate(factors[k]):
                if not (subset >> bit) & 1:
                    weight *= (mean[j] - centre[j]) if j < len(mean) else 0.0
            terms[subset] = sums[subproducts[k, subset]] * weight if weight != 0 else 0.0
        # The 16 terms are added in NumPy's order.
        for i in range(_VECTOR_LENGTH):
            terms[i] += terms[i + _VECTOR_LENGTH]
        a, b, c, d = terms[0] + terms[1], terms[2] + terms[3], terms[4] + terms[5], terms[6] + terms[7]
        shifted_sums[k] = (a + b) + (c + d) + 0.0
    return shifted_sums


def _matches_numpy() -> bool:
    """Return whether the installed NumPy adds in the same order, which a later version might not.

    The lengths tried are under one vector, under one block, and over the size of NumPy's buffer.
    """
    data = np.random.default_rng(0).standard_normal((2, 20_011))
    factors = np.array([[0, 2, 2, 2], [1, 2, 2, 2]])  # each of the two outputs alone
    parts = (np.ascontiguousarray(data[:, :length]) for length in (7, 100, None))
    return all(np.array_equal(product_sums(part, np.zeros(2), factors), part.sum(axis=1)) for part in parts)


if _matches_numpy():
    moments.use_compiled(moments.CompiledMomentRoutines(product_sums, shift_sums))
