"""The ``rng`` of compiled models: a NumPy Generator whose standard draws inline.

Numba's own Generator calls through a function pointer for every draw. Here SFC64 and the
accepting branch of the ziggurat are part of the model's code. A draw that the ziggurat would
reject leaves the state untouched and goes to Numba's routine, so the numbers are NumPy's.

With other sampling than independent, the same draws first look for a coordinate on a tape.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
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
from numba.np.random import _constants as ziggurat
from numba.np.random import distributions, generator_core

from distsim.models import streams
from distsim.models.compiled import tape
from distsim.models.sampling import EXPONENTIAL, NORMAL, UNIFORM

_U = np.uint64
INLINE = {"forceinline": True}
_WORD = ir.IntType(64)
_BITS = generator_core._bit_gen_type
_GENERATOR = types.NumPyRandomGeneratorType("generator")
# The sign bit follows the layer's eight bits, so a table of both signs saves a branch.
_NORMAL_WIDTH = np.concatenate([ziggurat.wi_double, -ziggurat.wi_double])
_NORMAL_EDGE = np.tile(ziggurat.ki_double, 2)
_EXPONENTIAL_WIDTH, _EXPONENTIAL_EDGE = ziggurat.we_double, ziggurat.ke_double

mix = register_jitable(**INLINE)(streams.mix)
_GOLDEN = streams.GOLDEN


class StreamType(types.NumPyRandomGeneratorType):
    def __init__(self) -> None:
        super().__init__("stream")
        # Users' cached models hold this code. Rename the type when the code changes.
        self.name = "distsim_rng_2"

    def can_convert_to(self, context: Any, other: Any) -> Any:
        from numba.core.typeconv import Conversion

        return Conversion.safe if other == _GENERATOR else None


class TapedType(StreamType):
    def __init__(self) -> None:
        super().__init__()
        self.name = "distsim_taped_rng_1"  # likewise, and when the tape's code does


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

    return types.CPointer(types.uint64)(rng), build


@intrinsic
def _usually(typing: Any, condition: Any) -> Any:
    def build(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        bit = ir.IntType(1)
        expect = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(bit, [bit, bit]), "llvm.expect.i1"
        )
        return builder.call(expect, [args[0], bit(1)])

    return types.boolean(types.boolean), build


@register_jitable(**INLINE)
def restart(rng: Any, key: Any, index: Any) -> None:
    """The compiled twin of ``Streams.states``."""
    state, step = _state(rng), _U(index) * _GOLDEN
    state[0], state[1], state[2] = mix(key[0] + step), mix(key[1] + step), mix(key[2] + step)
    state[3], state[4] = _U(1), _U(0)


@register_jitable(**INLINE)
def _peek(state: Any) -> Any:
    return state[0] + state[1] + state[3]


@register_jitable(**INLINE)
def _advance(state: Any, word: Any) -> None:
    b, c = state[1], state[2]
    state[0] = b ^ (b >> _U(11))
    state[1] = c + (c << _U(3))
    state[2] = ((c << _U(24)) | (c >> _U(40))) + word
    state[3] += _U(1)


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
    state = _state(rng)
    word = _peek(state)
    _advance(state, word)
    return np.int64(word >> _U(11)) * (1.0 / 9007199254740992.0)


@_standard_draw(NORMAL)
def normal(rng: Any) -> Any:
    state = _state(rng)
    word = _peek(state)
    layer, size = word & _U(0x1FF), (word >> _U(9)) & _U(0xFFFFFFFFFFFFF)
    if _usually(size < _NORMAL_EDGE[layer]):
        _advance(state, word)
        return np.int64(size) * _NORMAL_WIDTH[layer]
    return distributions.random_standard_normal(rng.bit_generator)


@_standard_draw(EXPONENTIAL)
def exponential(rng: Any) -> Any:
    state = _state(rng)
    word = _peek(state)
    layer, size = (word >> _U(3)) & _U(0xFF), word >> _U(11)
    if _usually(size < _EXPONENTIAL_EDGE[layer]):
        _advance(state, word)
        return np.int64(size) * _EXPONENTIAL_WIDTH[layer]
    return distributions.random_standard_exponential(rng.bit_generator)
