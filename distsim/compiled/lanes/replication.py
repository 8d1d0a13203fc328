"""This module builds one replication as a single scalar LLVM function, ready to be widened to SIMD lanes.

The function is ``replication(words, first)``, where ``words`` is packed by ``LaneRequest.words``. It seeds a
stream, makes call number ``first + lane()``, and hands each returned number to ``output``. The functions
``lane`` and ``output`` are placeholders from ``callees``. Everything else is inlined, so that the
generator's state becomes a few local values and the function writes to no memory.
"""

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import CodeLibrary
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from distsim.compiled import loops, tape
from distsim.compiled.inline_rng import STREAM, TAPED
from distsim.compiled.lanes import callees, exponential, libm, linking, steps
from distsim.compiled.lanes.arguments import CONSTANT_COLUMN, WORD, ArgumentReader, KernelVariant, TypedValue
from distsim.compiled.lanes.parsing import NotVectorizable
from distsim.compiled.return_values import REAL_TYPES

FUNCTION_NAME = "replication"
_KEY_WORDS = 3  # in the key of a family of streams
_STATE_WORDS = 5  # in the state of SFC64
_WORD_BYTES = 8
# Among these LLVM passes, jump threading takes each exception straight to its trap. The first round of
# inlining turns the generator's function pointers into direct calls, which the second round can inline. The
# last three passes put the graph in the form that `control_flow` expects.
_SIMPLIFY = ("sroa", "instruction_combine", "jump_threading", "simplify_cfg") * 2
_PASSES = (*("always_inliner", *_SIMPLIFY) * 2, "lower_switch", "loop_simplify", "lcssa")


def build_module(model: CompileResult, variant: KernelVariant, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    """Return a module that holds the function for this model, with all its calls inlined."""
    writer = _ReplicationWriter(model, variant)
    model_code = linking.library_code(model.library)
    libm.check_no_fast_math(model_code)
    if exponential.libm_is_accurate() and libm.HIDDEN_EXP_CALL in model_code:
        vectorizable_exp = writer.c_wrapper(loops.compile_body(exponential.exp, (types.float64,)))
        model_code = model_code.replace(libm.HIDDEN_EXP_CALL, f"@{vectorizable_exp.name}(")
    adapters = (_slow_draw_adapter(placeholder, symbol) for placeholder, symbol in callees.SLOW_DRAWS.items())
    main_code = linking.join_code(str(writer.module), *adapters)
    helpers = (linking.library_code(library) for library in writer.libraries if library is not model.library)
    return linking.link_and_inline(FUNCTION_NAME, [main_code, model_code, *helpers], _PASSES, machine)


def _slow_draw_adapter(placeholder: str, symbol: str) -> str:
    """Return code that redefines a slow path of the ziggurat to pass the state, by value, to a placeholder.

    The real slow path takes the state's address, which would keep the state in memory.
    """
    words = range(4)
    result_type = "{double, i64, i64, i64, i64}"
    return "\n".join(
        [
            f"declare {result_type} @{placeholder}(i64, i64, i64, i64) nounwind",
            f"define double @{symbol}(ptr %state) {{",
            *(f"%at{k} = getelementptr i64, ptr %state, i64 {k}" for k in words),
            *(f"%old{k} = load i64, ptr %at{k}" for k in words),
            f"%made = call {result_type} @{placeholder}({', '.join(f'i64 %old{k}' for k in words)})",
            *(f"%new{k} = extractvalue {result_type} %made, {k + 1}" for k in words),
            *(f"store i64 %new{k}, ptr %at{k}" for k in words),
            f"%draw = extractvalue {result_type} %made, 0",
            "ret double %draw",
            "}",
        ]
    )


def _call_external(builder: ir.IRBuilder, name: str, result_type: ir.Type, *args: ir.Value) -> ir.Value:
    """Emit a call of a function that is only declared: a placeholder, or one of LLVM's own."""
    function_type = ir.FunctionType(result_type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), args)


class _ReplicationWriter:
    """The writer of the function into ``module``. The code that it calls is collected in ``libraries``."""

    def __init__(self, model: CompileResult, variant: KernelVariant) -> None:
        self._model, self._variant = model, variant
        self._context = cpu_target.target_context
        self.module = self._context.create_module("lanes")
        self.libraries: list[CodeLibrary] = []
        function_type = ir.FunctionType(ir.VoidType(), [WORD.as_pointer(), WORD])
        function = ir.Function(self.module, function_type, FUNCTION_NAME)
        words, first = function.args
        words.name, first.name = "words", "first"
        self._builder = ir.IRBuilder(function.append_basic_block())
        self._write_body(ArgumentReader(self._builder, words, variant.strings), first)

    def _write_body(self, reader: ArgumentReader, first: ir.Value) -> None:
        """Emit the code that reads the request, calls the model and hands over its outputs."""
        context, builder, variant = self._context, self._builder, self._variant
        key_address = builder.ptrtoint(reader.take_pointer(_KEY_WORDS), WORD)
        indices, tape_address, out_address, row_bytes = (reader.read_word() for _ in range(4))
        group_offset = builder.mul(first, WORD(_WORD_BYTES))  # in bytes, in the indices and in a row of `out`
        position = builder.add(first, _call_external(builder, callees.LANE, WORD))
        if variant.is_consecutive:  # `indices` is the first index, and otherwise the address of them all
            index = builder.add(indices, position)
        else:
            index = _call_external(builder, callees.INDEX, WORD, builder.add(indices, group_offset))

        element_by_mode = {loops.PER_CALL: position, CONSTANT_COLUMN: WORD(0)}
        arguments = [self._build_rng(key_address, index, tape_address)]
        for argument_type, mode in zip(variant.argument_types, variant.modes, strict=True):
            arguments.append(reader.read_argument(argument_type, element_by_mode.get(mode)))
        converted = [
            context.cast(builder, value, value_type, parameter_type)
            for (value_type, value), parameter_type in zip(arguments, self._model.signature.args, strict=True)
        ]
        returned = self._call_compiled(builder, self._model, *converted)
        for number in self._as_doubles(returned):
            address = builder.add(out_address, group_offset)
            _call_external(builder, callees.OUTPUT, ir.VoidType(), address, number)
            out_address = builder.add(out_address, row_bytes)
        builder.ret_void()

    def _call_compiled(self, builder: ir.IRBuilder, compiled: CompileResult, *args: ir.Value) -> ir.Value:
        """Emit a call of a function that Numba compiled. An exception leads to a trap."""
        context, signature = self._context, compiled.signature
        self.libraries.append(compiled.library)
        callee = context.declare_function(self.module, compiled.fndesc)
        status, value = context.call_conv.call_function(
            builder, callee, signature.return_type, signature.args, args
        )
        with builder.if_then(status.is_error):
            _call_external(builder, "llvm.trap", ir.VoidType())
            builder.unreachable()
        return value

    def _as_doubles(self, returned: ir.Value) -> list[ir.Value]:
        """Emit the conversion of the model's returned value to a float for each output."""
        builder, return_type = self._builder, self._model.signature.return_type
        items = [(return_type, returned)]
        if isinstance(return_type, types.BaseTuple):
            items = list(zip(return_type, cgutils.unpack_tuple(builder, returned), strict=True))
        if not all(isinstance(item_type, REAL_TYPES) for item_type, _ in items):
            raise NotVectorizable(
                "it returns something other than a number, or a tuple or named tuple of numbers"
            )
        return [self._context.cast(builder, item, item_type, types.float64) for item_type, item in items]

    def _build_rng(self, key_address: ir.Value, index: ir.Value, tape_address: ir.Value) -> TypedValue:
        """Emit an ``rng`` whose state is local to the function, and seed it.

        Its function pointers lead to code that can be inlined, so Numba's own distributions run in lanes too.
        """
        context, builder = self._context, self._builder
        rng_type = TAPED if self._variant.has_tape else STREAM
        state = builder.ptrtoint(cgutils.alloca_once(builder, ir.ArrayType(WORD, _STATE_WORDS)), WORD)
        self._call_compiled(builder, steps.compile_step(steps.seed), state, key_address, index)
        rng = cgutils.create_struct_proxy(rng_type)(context, builder)
        bits = cgutils.create_struct_proxy(rng._datamodel.get_type("bit_generator"))(context, builder)
        bits.state_address = bits.state = state
        for step in (steps.next_uint64, steps.next_uint32, steps.next_double):
            address = builder.ptrtoint(self.c_wrapper(steps.compile_step(step)), WORD)
            setattr(bits, f"fnptr_{step.__name__}", address)
        rng.bit_generator = bits._getvalue()
        if self._variant.has_tape:
            rng.tape = self._copy_tape_header(tape_address, index)
        return rng_type, rng._getvalue()

    def _copy_tape_header(self, address: ir.Value, index: ir.Value) -> ir.Value:
        """Emit a local copy of the tape's header, which gives each lane a position. Return its address."""
        builder = self._builder
        header_type = ir.ArrayType(WORD, tape.HEADER_LENGTH)
        header = builder.load(builder.inttoptr(address, header_type.as_pointer()))
        copy_address = builder.ptrtoint(cgutils.alloca_once_value(builder, header), WORD)
        self._call_compiled(builder, steps.compile_step(steps.begin_tape), copy_address, index)
        return copy_address

    def c_wrapper(self, compiled: CompileResult) -> ir.Function:
        """Define a function that calls Numba's code, and takes and returns plain values as in C."""
        signature = compiled.signature
        result_type = self._context.get_value_type(signature.return_type)
        function_type = ir.FunctionType(result_type, list(map(self._context.get_value_type, signature.args)))
        function = ir.Function(self.module, function_type, f"plain.{len(self.libraries)}")
        builder = ir.IRBuilder(function.append_basic_block())
        builder.ret(self._call_compiled(builder, compiled, *function.args))
        return function
