"""From a compiled model to machine code that makes its replications a group at a time."""

import ctypes
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from distsim.compiled import ziggurat
from distsim.compiled.lanes import library, linking, masking, program, replication
from distsim.compiled.lanes.arguments import Plan
from distsim.compiled.lanes.flow import Flow
from distsim.compiled.lanes.program import Unsuitable
from distsim.compiled.lanes.routines import WIDTH, Routines
from distsim.stats import Array

_MOST_LINES = 20_000  # of LLVM code, with every helper inlined; they take seconds to compile
_TIDYING = ("instruction_combine", "simplify_cfg", "new_gvn", "instruction_combine")
_PASSES = ("always_inliner", "sroa", *_TIDYING)
_GROUPS = f"""
define i64 @groups(ptr noalias readonly %words, ptr noalias %at, i64 %stop) {{
start:
  %begin = load i64, ptr %at
  br label %next
next:
  %first = phi i64 [%begin, %start], [%after, %made]
  %why = call i64 @{masking.NAME}(ptr %words, i64 %first)
  %is_made = icmp eq i64 %why, 0
  br i1 %is_made, label %made, label %end
made:
  %after = add i64 %first, {WIDTH}
  store i64 %after, ptr %at
  %has_more = icmp slt i64 %after, %stop
  br i1 %has_more, label %next, label %end
end:
  ret i64 %why
}}
"""
_Groups = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


@cache
def registers() -> str | None:
    """The best kind that Numba compiles for here. Each comes with a fused multiply-add."""
    if llvm.get_process_triple().startswith(("aarch64", "arm64")):
        return "NEON"
    features = set(cpu_target.target_context.codegen()._tm_features.split(","))
    if features >= {"+avx2", "+fma"}:
        return "AVX-512" if "+avx512dq" in features else "AVX2"
    return None


def _machine() -> Any:
    """Numba's own target. An engine keeps the one that it is given."""
    options: dict[str, Any] = {"opt": 3}
    cpu_target.target_context.codegen()._customize_tm_options(options)
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(**options)


class Kernel:
    def __init__(self, model: Any, plan: Plan) -> None:
        """Raises Unsuitable if the model has no vector form."""
        if not registers():
            raise Unsuitable("this processor has neither AVX2 nor NEON")
        with global_compiler_lock:
            machine = _machine()
            module, self._reasons = _vector_module(replication.flattened(model, plan, machine), machine)
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            self._groups = _Groups(self._engine.get_function_address("groups"))

    def run(self, words: Array, start: int, stop: int) -> tuple[int, str | None]:
        """Make whole groups of the calls, without the GIL. Returns how far it got, and why if it gave up."""
        stop -= (stop - start) % WIDTH
        at = np.array([start], dtype=np.int64)
        why = self._groups(words.ctypes.data, at.ctypes.data, stop) if start < stop else 0
        return int(at[0]), self._reasons[why - 1] if why else None


def _vector_module(scalar: Any, machine: Any) -> tuple[Any, list[str]]:
    """With the reasons for which it may give a group up."""
    function, routines = scalar.get_function(replication.NAME), Routines(registers() != "AVX2")
    if str(function).count("\n") > _MOST_LINES:
        raise Unsuitable("it is too large")
    group = masking.Group(Flow(program.blocks_of(function)), routines)
    redraws = [whole for whole in ziggurat.WHOLE_DRAWS.values() if whole.native_name in routines.code()]
    declared = (f'declare double @"{whole.native_name}"(ptr)' for whole in redraws)
    # The vector code uses the scalar module's constants and declarations.
    own = linking.joined(str(scalar), group.code(), routines.code(), _GROUPS, *declared)
    codes = [own, *(linking.code_of(whole._library) for whole in redraws)]
    module = linking.inlined("groups", codes, _PASSES, machine)
    return llvm.parse_assembly(library.reveal(str(module))), group.reasons
