"""This module defines the Numba types of the ``rng`` that compiled models receive, and its standard draws.

Numba's own Generator calls through a function pointer for every draw. Here SFC64 and the fast path of the
ziggurat method are inlined into the model's code, and the numbers are still NumPy's. Under a sampling scheme,
a draw comes from a tape if it can: a set of tables of draws that were made beforehand (see ``tape``).

Users' Numba caches hold the inlined code, and are pickles that name the two type classes and this module. So
those names must stay. When the inlined code changes or moves, raise the number in each type's ``name``, which
makes Numba compile the models again.
"""

from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.pythonapi import _UnboxContext
from numba.core.typeconv import Conversion
from numba.core.typing import Signature
from numba.extending import NativeValue, intrinsic, lower_cast, models, register_model, unbox
from numba.np.random import generator_core
from numpy.random import Generator

from distsim.compiled import sfc64, tape, ziggurat
from distsim.sampling import EXPONENTIAL, NORMAL, UNIFORM
from distsim.sampling.kernels.compiling import Intrinsic, Values, by_argument_types, inline
from distsim.stats import Array

_WORD = ir.IntType(64)
_BIT_GENERATOR = generator_core._bit_gen_type
_NUMBA_GENERATOR = types.NumPyRandomGeneratorType("generator")


class StreamType(types.NumPyRandomGeneratorType):
    """The Numba type of an ``rng`` that draws from the replication's pseudo-random stream."""

    def __init__(self) -> None:
        super().__init__("stream")
        self.name = "distsim_rng_5"

    def can_convert_to(self, context: object, other: types.Type) -> Conversion | None:
        """Allow ``rng`` to be passed to a function whose declared signature has Numba's own Generator."""
        return Conversion.safe if other == _NUMBA_GENERATOR else None


class TapedType(StreamType):
    """The Numba type of an ``rng`` that reads a tape first. Raise its number too if ``tape`` changes."""

    def __init__(self) -> None:
        super().__init__()
        self.name = "distsim_taped_rng_4"


STREAM, TAPED = StreamType(), TapedType()


@register_model(StreamType)
@register_model(TapedType)
class _RngDataModel(models.StructModel):
    """The memory layout of ``rng``: its bit generator, its Python object, and any tape header's address."""

    def __init__(self, manager: DataModelManager, rng_type: StreamType) -> None:
        members = [("bit_generator", _BIT_GENERATOR), ("parent", types.pyobject)]
        if isinstance(rng_type, TapedType):
            members.append(("tape", types.int64))
        super().__init__(manager, rng_type, members)


@unbox(StreamType)
def _reject_from_python(rng_type: StreamType, value: ir.Value, unboxer: _UnboxContext) -> NativeValue:
    """Raise TypeError if Python passes a value of this type. Only the compiled loops can make one."""
    unboxer.pyapi.err_set_string("PyExc_TypeError", "only distsim's compiled loops supply this generator")
    return NativeValue(unboxer.context.get_constant_null(rng_type), is_error=cgutils.true_bit)


@lower_cast(StreamType, types.NumPyRandomGeneratorType)
def _cast_to_numba_generator(
    context: BaseContext, builder: ir.IRBuilder, from_type: StreamType, to_type: types.Type, value: ir.Value
) -> ir.Value:
    """Emit the conversion of ``rng`` to a Numba Generator that shares its state."""
    rng = cgutils.create_struct_proxy(from_type)(context, builder, value=value)
    generator = cgutils.create_struct_proxy(to_type)(context, builder)
    generator.bit_generator, generator.parent = rng.bit_generator, rng.parent
    return generator._getvalue()


@intrinsic
def to_numba_generator(typing_context: object, rng: StreamType) -> Intrinsic:
    """Return Numba's own Generator on the same pseudo-random stream, for the draws that are not inlined."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        return context.cast(builder, args[0], rng, _NUMBA_GENERATOR)

    return _NUMBA_GENERATOR(rng), codegen


@intrinsic
def from_handle(typing_context: object, handle: types.Array) -> Intrinsic:
    """Build ``rng`` from the seven addresses in the ``handle`` of a ``streams.ReusableGenerator``."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        data = context.make_array(handle)(context, builder, args[0]).data
        addresses = [builder.load(builder.gep(data, [_WORD(k)])) for k in range(7)]
        object_pointer = context.get_value_type(types.pyobject)
        bits = cgutils.create_struct_proxy(_BIT_GENERATOR)(context, builder)
        bits.state_address = bits.state = addresses[0]
        bits.fnptr_next_uint64, bits.fnptr_next_uint32, bits.fnptr_next_double = addresses[1:4]
        bits.bit_generator = addresses[4]
        bits.parent = builder.inttoptr(addresses[5], object_pointer)
        rng = cgutils.create_struct_proxy(STREAM)(context, builder)
        rng.bit_generator = bits._getvalue()
        rng.parent = builder.inttoptr(addresses[6], object_pointer)
        return rng._getvalue()

    return STREAM(handle), codegen


@intrinsic
def with_tape(typing_context: object, rng: StreamType, header_address: types.Integer) -> Intrinsic:
    """Return a generator that reads the tape with this header, and falls back on the stream of ``rng``."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        stream = cgutils.create_struct_proxy(STREAM)(context, builder, value=args[0])
        taped = cgutils.create_struct_proxy(TAPED)(context, builder)
        taped.bit_generator, taped.parent, taped.tape = stream.bit_generator, stream.parent, args[1]
        return taped._getvalue()

    return TAPED(STREAM, types.int64), codegen


@intrinsic
def _header_address(typing_context: object, rng: TapedType) -> Intrinsic:
    """Return the address of the header of the generator's tape."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        return cgutils.create_struct_proxy(TAPED)(context, builder, value=args[0]).tape

    return types.int64(TAPED), codegen


@intrinsic
def _state_of(typing_context: object, rng: StreamType) -> Intrinsic:
    """Return a pointer to the generator's SFC64 state."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        stream = cgutils.create_struct_proxy(rng)(context, builder, value=args[0])
        bits = cgutils.create_struct_proxy(_BIT_GENERATOR)(context, builder, value=stream.bit_generator)
        return builder.inttoptr(bits.state, _WORD.as_pointer())

    return sfc64.STATE_TYPE(rng), codegen


@inline
def start_stream(handle: Array, key: Array, index: int) -> object:
    """Return the generator with this handle, moved to the start of the stream with this key and index."""
    rng = from_handle(handle)
    sfc64.seed(_state_of(rng), key, index)
    return rng


def _standard_draw(kind: int, from_state: Callable[[sfc64.StatePointer], float]) -> Callable[..., float]:
    """Return a function that takes a draw of this kind from the tape of ``rng``, or else its stream."""

    def from_stream(rng: Generator) -> float:
        return from_state(_state_of(rng))

    def from_tape(rng: Generator) -> float:
        is_on_tape, value = tape.next_draw(tape.header_at(_header_address(rng)), kind)
        return value if is_on_tape else from_state(_state_of(rng))

    return by_argument_types(lambda rng: from_tape if rng == TAPED else from_stream)


uniform = _standard_draw(UNIFORM, sfc64.next_double)
normal = _standard_draw(NORMAL, ziggurat.normal)
exponential = _standard_draw(EXPONENTIAL, ziggurat.exponential)
