"""This module compiles a model into a SIMD kernel: machine code that makes replications in groups of 16.

The kernel abandons a group, and says why, if any of its replications raises an exception or reaches code that
has no vector form. The package's docstring lists the stages of the compilation.
"""

import ctypes
from functools import cache

import llvmlite.binding as llvm
import numpy as np
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from distsim.compiled import ziggurat
from distsim.compiled.lanes import libm, linking, masking, parsing, replication
from distsim.compiled.lanes.arguments import KernelVariant
from distsim.compiled.lanes.control_flow import ControlFlow
from distsim.compiled.lanes.parsing import NotVectorizable
from distsim.compiled.lanes.routines import LANE_COUNT, VectorRoutines
from distsim.stats import Array

_MAX_LINES = 20_000  # of LLVM code, with every helper inlined; this many take seconds to compile
# These LLVM passes inline the helpers, move values from memory to registers, and simplify the result.
_PASSES = ("always_inliner", "sroa", "instruction_combine", "simplify_cfg", "new_gvn", "instruction_combine")
# The kernel's outer loop runs one group after another, from the position stored at %at up to %stop, and keeps
# that position up to date. It returns 0, or else the number of the reason for which a group was abandoned.
_GROUP_LOOP = f"""
define i64 @groups(ptr noalias readonly %words, ptr noalias %at, i64 %stop) {{
start:
  %begin = load i64, ptr %at
  br label %next
next:
  %first = phi i64 [%begin, %start], [%after, %made]
  %why = call i64 @{masking.FUNCTION_NAME}(ptr %words, i64 %first)
  %is_made = icmp eq i64 %why, 0
  br i1 %is_made, label %made, label %end
made:
  %after = add i64 %first, {LANE_COUNT}
  store i64 %after, ptr %at
  %has_more = icmp slt i64 %after, %stop
  br i1 %has_more, label %next, label %end
end:
  ret i64 %why
}}
"""
_GroupLoopFunction = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


@cache
def instruction_set() -> str | None:
    """Return the best SIMD instruction set that Numba targets here, if any has a fused multiply-add."""
    if llvm.get_process_triple().startswith(("aarch64", "arm64")):
        return "NEON"
    features = set(cpu_target.target_context.codegen()._tm_features.split(","))
    if features >= {"+avx2", "+fma"}:
        return "AVX-512" if "+avx512dq" in features else "AVX2"
    return None


def _new_target_machine() -> llvm.TargetMachine:
    """Return a target with Numba's settings. An execution engine owns its target, so none is shared."""
    options = {"opt": 3}
    cpu_target.target_context.codegen()._customize_tm_options(options)
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(**options)


class LaneKernel:
    """A model's machine code for SIMD lanes. Making one raises NotVectorizable if there is no vector form."""

    def __init__(self, model: CompileResult, variant: KernelVariant) -> None:
        if not instruction_set():
            raise NotVectorizable("this processor has neither AVX2 nor NEON")
        with global_compiler_lock:
            machine = _new_target_machine()
            scalar_module = replication.build_module(model, variant, machine)
            module, self._abandon_reasons = _vectorize(scalar_module, machine)
            self._engine = llvm.create_mcjit_compiler(module, machine)  # it owns the machine code
            self._engine.finalize_object()
            self._group_loop = _GroupLoopFunction(self._engine.get_function_address("groups"))

    def run(self, words: Array, start: int, stop: int) -> tuple[int, str | None]:
        """Make as many whole groups of these calls as possible, without the GIL.

        ``words`` comes from ``LaneRequest.words``. Return the first call that was not made, and the reason
        if its group was abandoned.
        """
        stop -= (stop - start) % LANE_COUNT
        if start >= stop:
            return start, None
        position = np.array([start], dtype=np.int64)
        reason_number = self._group_loop(words.ctypes.data, position.ctypes.data, stop)
        reason = self._abandon_reasons[reason_number - 1] if reason_number else None
        return int(position[0]), reason


def _vectorize(scalar: llvm.ModuleRef, machine: llvm.TargetMachine) -> tuple[llvm.ModuleRef, list[str]]:
    """Return the vector form of a replication's module, and the reasons for which it may abandon a group."""
    function = scalar.get_function(replication.FUNCTION_NAME)
    if str(function).count("\n") > _MAX_LINES:
        raise NotVectorizable("it is too large")
    routines = VectorRoutines(has_int64_to_double=instruction_set() != "AVX2")
    group = masking.GroupWriter(ControlFlow(parsing.parse_blocks(function)), routines)
    slow_paths = [cfunc for cfunc in ziggurat.SLOW_PATHS.values() if cfunc.native_name in routines.code()]
    declarations = (f'declare double @"{cfunc.native_name}"(ptr)' for cfunc in slow_paths)
    # The scalar module is included for its constants and declarations, which the vector code uses.
    vector_code = linking.join_code(str(scalar), group.code(), routines.code(), _GROUP_LOOP, *declarations)
    codes = [vector_code, *(linking.library_code(cfunc._library) for cfunc in slow_paths)]
    module = linking.link_and_inline("groups", codes, _PASSES, machine)
    return llvm.parse_assembly(libm.reveal(str(module))), group.abandon_reasons
