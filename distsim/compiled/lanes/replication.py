"""One replication as one flat LLVM function, in which the generator's state is a few local values.

The function is ``replication(words, first)``. It makes call ``first + lane()``, and hands each number to
``output``. Its words are as ``arguments.Request.words`` lays them out.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target

from distsim.compiled import loops, tape
from distsim.compiled.inline_rng import STREAM, TAPED
from distsim.compiled.lanes import exponential, functions, library, linking, steps
from distsim.compiled.lanes.arguments import FIRST_ENTRY, NUMBERS, OWN_ENTRY, WORD, Plan, Reader
from distsim.compiled.lanes.program import Unsuitable

NAME = "replication"
_KEY_WORDS, _STATE_WORDS, _WORD_BYTES = 3, 5, 8
# Jump threading takes each exception straight to its trap. The first round of inlining makes the generator's
# function pointers into calls, for the second. The last three put the graph in the form that `flow` reads.
_TIDYING = ("sroa", "instruction_combine", "jump_threading", "simplify_cfg") * 2
_PASSES = (*("always_inliner", *_TIDYING) * 2, "lower_switch", "loop_simplify", "lcssa")


def flattened(model: Any, plan: Plan, machine: Any) -> Any:
    """A module that has the function. ``model`` is what Numba made of the user's."""
    writer, code = _Writer(model, plan), linking.code_of(model.library)
    library.refuse_fast_math(code)
    if exponential.has_bound() and library.EXP in code:
        own_exp = writer.as_in_c(loops.compiled(exponential.exp, (types.float64,)))
        code = code.replace(library.EXP, f"@{own_exp.name}(")
    own = linking.joined(str(writer.module), *(_whole_draw(*names) for names in functions.REDRAWS.items()))
    ours = (linking.code_of(one) for one in writer.called if one is not model.library)
    return linking.inlined(NAME, [own, code, *ours], _PASSES, machine)


def _whole_draw(redraw: str, symbol: str) -> str:
    """In place of the routine that takes the state's address, which would keep the state in memory."""
    words, returns = range(4), "{double, i64, i64, i64, i64}"
    return "\n".join(
        [
            f"declare {returns} @{redraw}(i64, i64, i64, i64) nounwind",
            f"define double @{symbol}(ptr %state) {{",
            *(f"%at{k} = getelementptr i64, ptr %state, i64 {k}" for k in words),
            *(f"%old{k} = load i64, ptr %at{k}" for k in words),
            f"%made = call {returns} @{redraw}({', '.join(f'i64 %old{k}' for k in words)})",
            *(f"%new{k} = extractvalue {returns} %made, {k + 1}" for k in words),
            *(f"store i64 %new{k}, ptr %at{k}" for k in words),
            f"%draw = extractvalue {returns} %made, 0",
            "ret double %draw",
            "}",
        ]
    )


class _Writer:
    """Writes the function, with calls in it that are yet to be inlined."""

    def __init__(self, model: Any, plan: Plan) -> None:
        self._model, self._plan, self._context = model, plan, cpu_target.target_context
        self.module, self.called = self._context.create_module("lanes"), list[Any]()
        function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), [WORD.as_pointer(), WORD]), NAME)
        words, first = function.args
        words.name, first.name = "words", "first"
        self._builder = ir.IRBuilder(function.append_basic_block())
        self._write(Reader(self._context, self._builder, words, plan.texts), first)

    def _write(self, reader: Reader, first: Any) -> None:
        context, builder, plan = self._context, self._builder, self._plan
        key = builder.ptrtoint(reader.address(_KEY_WORDS), WORD)
        indices, tape_address, out, row_bytes = (reader.word() for _ in range(4))
        offset = builder.mul(first, WORD(_WORD_BYTES))
        own = builder.add(first, self._declared(builder, functions.LANE, WORD))
        if plan.is_consecutive:
            index = builder.add(indices, own)
        else:
            index = self._declared(builder, functions.INDEX, WORD, builder.add(indices, offset))
        entries = {OWN_ENTRY: own, FIRST_ENTRY: WORD(0)}
        given = [self._generator(key, index, tape_address)]
        given += [reader.argument(k, entries.get(m)) for k, m in zip(plan.kinds, plan.modes, strict=True)]
        formals = self._model.signature.args
        cast = [context.cast(builder, v, k, formal) for (k, v), formal in zip(given, formals, strict=True)]
        for number in self._numbers(self._call(builder, self._model, *cast)):
            self._declared(builder, functions.OUTPUT, ir.VoidType(), builder.add(out, offset), number)
            out = builder.add(out, row_bytes)
        builder.ret_void()

    def _declared(self, builder: Any, name: str, returns: Any, *args: Any) -> Any:
        kind = ir.FunctionType(returns, [arg.type for arg in args])
        return builder.call(cgutils.get_or_insert_function(self.module, kind, name), args)

    def _call(self, builder: Any, compiled: Any, *args: Any) -> Any:
        context, signature = self._context, compiled.signature
        self.called.append(compiled.library)
        callee = context.declare_function(self.module, compiled.fndesc)
        status, value = context.call_conv.call_function(
            builder, callee, signature.return_type, signature.args, args
        )
        with builder.if_then(status.is_error):
            self._declared(builder, "llvm.trap", ir.VoidType())
            builder.unreachable()
        return value

    def _numbers(self, value: Any) -> list[Any]:
        builder, returns = self._builder, self._model.signature.return_type
        items = [(returns, value)]
        if isinstance(returns, types.BaseTuple):
            items = list(zip(returns, cgutils.unpack_tuple(builder, value), strict=True))
        if not all(isinstance(kind, NUMBERS) for kind, _ in items):
            raise Unsuitable("it returns something other than a number, or a tuple or named tuple of numbers")
        return [self._context.cast(builder, item, kind, types.float64) for kind, item in items]

    def _generator(self, key: Any, index: Any, tape_address: Any) -> tuple[Any, Any]:
        """Even Numba's own distributions then draw from the local state, through functions that inline."""
        context, builder, kind = self._context, self._builder, TAPED if self._plan.is_taped else STREAM
        state = builder.ptrtoint(cgutils.alloca_once(builder, ir.ArrayType(WORD, _STATE_WORDS)), WORD)
        self._call(builder, steps.compiled(steps.seed), state, key, index)
        rng = cgutils.create_struct_proxy(kind)(context, builder)
        bits = cgutils.create_struct_proxy(rng._datamodel.get_type("bit_generator"))(context, builder)
        bits.state_address = bits.state = state
        for step in (steps.next_uint64, steps.next_uint32, steps.next_double):
            address = builder.ptrtoint(self.as_in_c(steps.compiled(step)), WORD)
            setattr(bits, f"fnptr_{step.__name__}", address)
        rng.bit_generator = bits._getvalue()
        if self._plan.is_taped:
            rng.tape = self._own_tape(tape_address, index)
        return kind, rng._getvalue()

    def _own_tape(self, address: Any, index: Any) -> Any:
        builder, words = self._builder, ir.ArrayType(WORD, tape.WORDS)
        copy = cgutils.alloca_once_value(builder, builder.load(builder.inttoptr(address, words.as_pointer())))
        self._call(builder, steps.compiled(steps.begin_tape), own := builder.ptrtoint(copy, WORD), index)
        return own

    def as_in_c(self, compiled: Any) -> Any:
        """A function that calls it, and takes and returns plain values."""
        signature = compiled.signature
        returns, *params = map(self._context.get_value_type, (signature.return_type, *signature.args))
        function = ir.Function(self.module, ir.FunctionType(returns, params), f"plain.{len(self.called)}")
        builder = ir.IRBuilder(function.append_basic_block())
        builder.ret(self._call(builder, compiled, *function.args))
        return function
