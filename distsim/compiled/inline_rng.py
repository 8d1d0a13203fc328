"""The ``rng`` of compiled models: a NumPy Generator whose standard draws inline.

Numba's own Generator calls through a function pointer for every draw. Here SFC64 and the
accepting branch of the ziggurat are part of the model's code. The numbers are NumPy's.

With other sampling than independent, the same draws first look for a coordinate on a tape.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    intrinsic,
    lower_cast,
    models,
    overload,
    register_jitable,
    register_model,
    unbox,
)
from numba.np.random import generator_core

from distsim.compiled import sfc64, tape, ziggurat
from distsim.sampling import EXPONENTIAL, NORMAL, UNIFORM

INLINE = {"forceinline": True}
_WORD = ir.IntType(64)
_BITS = generator_core._bit_gen_type
_GENERATOR = types.NumPyRandomGeneratorType("generator")


class StreamType(types.NumPyRandomGeneratorType):
    def __init__(self) -> None:
        super().__init__("stream")
        # Users' cached models hold this code, and name the modules that it came from. Rename the type
        # when the code changes or moves.
        self.name = "distsim_rng_4"

    def can_convert_to(self, context: Any, other: Any) -> Any:
        from numba.core.typeconv import Conversion

        return Conversion.safe if other == _GENERATOR else None


class TapedType(StreamType):
    def __init__(self) -> None:
        super().__init__()
        self.name = "distsim_taped_rng_3"  # likewise, and when the tape's code does


STREAM, TAPED = StreamType(), TapedType()
_MEMBERS = [("bit_generator", _BITS), ("parent", types.pyobject)]


@register_model(StreamType)
class _StreamModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _MEMBERS)


@register_model(TapedType)
class _TapedModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [*_MEMBERS, ("tape", types.int64)])


@unbox(StreamType)
def _never_from_python(kind: Any, value: Any, c: Any) -> Any:
    c.pyapi.err_set_string("PyExc_TypeError", "only distsim's compiled loops supply this generator")
    return NativeValue(c.context.get_constant_null(kind), is_error=cgutils.true_bit)


@lower_cast(StreamType, types.NumPyRandomGeneratorType)
def _as_generator(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    stream = cgutils.create_struct_proxy(source)(context, builder, value=value)
    generator = cgutils.create_struct_proxy(target)(context, builder)
    generator.bit_generator, generator.parent = stream.bit_generator, stream.parent
    return generator._getvalue()


@intrinsic
def plain(typing: Any, rng: Any) -> Any:
    return _GENERATOR(rng), lambda context, builder, sig, args: context.cast(
        builder, args[0], rng, _GENERATOR
    )


@intrinsic
def from_handle(typing: Any, handle: Any) -> Any:
    """The generator that ``streams.Source.handle`` describes."""

    def build(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data = context.make_array(handle)(context, builder, args[0]).data
        words = [builder.load(builder.gep(data, [_WORD(k)])) for k in range(7)]
        objects = [builder.inttoptr(word, context.get_value_type(types.pyobject)) for word in words[5:]]
        bits = cgutils.create_struct_proxy(_BITS)(context, builder)
        bits.state_address = bits.state = words[0]
        bits.fnptr_next_uint64, bits.fnptr_next_uint32, bits.fnptr_next_double, bits.bit_generator = words[
            1:5
        ]
        bits.parent = objects[0]
        rng = cgutils.create_struct_proxy(STREAM)(context, builder)
        rng.bit_generator, rng.parent = bits._getvalue(), objects[1]
        return rng._getvalue()

    return STREAM(handle), build


@intrinsic
def taped(typing: Any, rng: Any, address: Any) -> Any:
    """The same generator, with the address of a tape's words."""

    def build(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        stream = cgutils.create_struct_proxy(STREAM)(context, builder, value=args[0])
        made = cgutils.create_struct_proxy(TAPED)(context, builder)
        made.bit_generator, made.parent, made.tape = stream.bit_generator, stream.parent, args[1]
        return made._getvalue()

    return TAPED(STREAM, types.int64), build


@intrinsic
def _tape_address(typing: Any, rng: Any) -> Any:
    def build(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return cgutils.create_struct_proxy(TAPED)(context, builder, value=args[0]).tape

    return types.int64(TAPED), build


@intrinsic
def _state(typing: Any, rng: Any) -> Any:
    def build(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        stream = cgutils.create_struct_proxy(rng)(context, builder, value=args[0])
        bits = cgutils.create_struct_proxy(_BITS)(context, builder, value=stream.bit_generator)
        return builder.inttoptr(bits.state, _WORD.as_pointer())

    return sfc64.STATE(rng), build


@register_jitable(**INLINE)
def restart(rng: Any, key: Any, index: Any) -> None:
    sfc64.seed(_state(rng), key, index)


def _standard_draw(kind: int) -> Callable[[Callable[[Any], Any]], Callable[[Any], Any]]:
    """Marks how the ordinary stream makes this kind. A generator with a tape tries that first."""

    def marked(ordinary: Callable[[Any], Any]) -> Callable[[Any], Any]:
        from_stream = register_jitable(**INLINE)(ordinary)

        def from_tape(rng: Any) -> Any:
            is_found, value = tape.take(tape.words_at(_tape_address(rng)), kind)
            return value if is_found else from_stream(rng)

        def stub(rng: Any) -> Any:
            raise NotImplementedError("only compiled code calls this")

        overload(stub, jit_options=INLINE, strict=False)(lambda rng: from_tape if rng == TAPED else ordinary)
        return stub

    return marked


@_standard_draw(UNIFORM)
def uniform(rng: Any) -> Any:
    return sfc64.next_double(_state(rng))


@_standard_draw(NORMAL)
def normal(rng: Any) -> Any:
    return ziggurat.normal(_state(rng))


@_standard_draw(EXPONENTIAL)
def exponential(rng: Any) -> Any:
    return ziggurat.exponential(_state(rng))
