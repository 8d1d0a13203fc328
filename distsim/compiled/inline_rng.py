"""This module defines the Numba types of the ``rng`` that compiled models receive, and its standard draws.

Numba's own Generator calls through a function pointer for every draw. Here SFC64 and the fast path of the
ziggurat method are inlined into the model's code, and the numbers are still NumPy's. Under a sampling scheme,
each draw is first sought on a tape: tables of draws that were made beforehand (see ``tape``).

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

_StandardDraw = Callable[[Generator], float]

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
    """The Numba type of an ``rng`` that reads a tape first. Its number also covers the code in ``tape``."""

    def __init__(self) -> None:
        super().__init__()
        self.name = "distsim_taped_rng_4"


STREAM, TAPED = StreamType(), TapedType()
_MEMBERS = [("bit_generator", _BIT_GENERATOR), ("parent", types.pyobject)]


@register_model(StreamType)
class _StreamModel(models.StructModel):
    """The memory layout of ``rng``: a bit generator, and the Python object that owns it."""

    def __init__(self, manager: DataModelManager, rng_type: StreamType) -> None:
        super().__init__(manager, rng_type, _MEMBERS)


@register_model(TapedType)
class _TapedModel(models.StructModel):
    """The memory layout of ``rng`` under a sampling scheme, which adds the address of the tape's header."""

    def __init__(self, manager: DataModelManager, rng_type: TapedType) -> None:
        super().__init__(manager, rng_type, [*_MEMBERS, ("tape", types.int64)])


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
    """Return a generator on the same stream that first reads the tape with this header."""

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
def restart(rng: Generator, key: sfc64.StatePointer, index: int) -> None:
    """Move the generator to the start of the pseudo-random stream with this key and index."""
    sfc64.seed(_state_of(rng), key, index)


def _tape_first(kind: int) -> Callable[[_StandardDraw], _StandardDraw]:
    """Return a decorator for a draw from the stream, which makes a generator with a tape try that first."""

    def decorate(from_stream: _StandardDraw) -> _StandardDraw:
        fallback = inline(from_stream)

        def from_tape(rng: Generator) -> float:
            is_on_tape, value = tape.next_draw(tape.header_at(_header_address(rng)), kind)
            return value if is_on_tape else fallback(rng)

        return by_argument_types(lambda rng: from_tape if rng == TAPED else from_stream)

    return decorate


@_tape_first(UNIFORM)
def uniform(rng: Generator) -> float:
    """Return the next standard uniform draw."""
    return sfc64.next_double(_state_of(rng))


@_tape_first(NORMAL)
def normal(rng: Generator) -> float:
    """Return the next standard normal draw."""
    return ziggurat.normal(_state_of(rng))


@_tape_first(EXPONENTIAL)
def exponential(rng: Generator) -> float:
    """Return the next standard exponential draw."""
    return ziggurat.exponential(_state_of(rng))
