"""This module links pieces of LLVM code and inlines them into one function, with the same results.

A model can run in the processor's SIMD lanes, one replication in each, only if all of its work is in one
function that can be rewritten in vector form. But Numba compiles the model and each of its helpers
separately. So their code is taken as text, and joined here.
"""

import re
from collections.abc import Iterable, Sequence

import llvmlite.binding as llvm
from numba.core.codegen import CodeLibrary

from distsim.compiled.lanes import libm

_DECLARATION = re.compile(r'^declare .*?@"?([\w.]+)"?\(.*', re.MULTILINE)
_DECLARED_OR_DEFINED = re.compile(r'^(?:declare|define) .*?@"?([\w.]+)"?\(', re.MULTILINE)


def library_code(library: CodeLibrary) -> str:
    """Return the text of the code that Numba compiled and runs, with the C library's functions hidden."""
    return libm.hide(str(library._get_module_for_linking()))


def join_code(*codes: str) -> str:
    """Join texts into one module, dropping a declaration if a later text declares or defines its name."""
    pieces = []
    later_names: set[str] = set()
    for code in reversed(codes):
        pieces.append(_DECLARATION.sub(lambda match: "" if match[1] in later_names else match[0], code))
        later_names.update(_DECLARED_OR_DEFINED.findall(code))
    return "\n".join(reversed(pieces))


def link_and_inline(
    name: str, codes: Iterable[str], passes: Sequence[str], machine: llvm.TargetMachine
) -> llvm.ModuleRef:
    """Link the texts of several modules, and inline all their functions into the one with this name.

    ``passes`` names the llvmlite passes to run, among which must be the inliner.
    """
    module, *others = (llvm.parse_assembly(_allow_inlining(code)) for code in codes)
    for other in others:
        module.link_in(other)
    module.verify()
    for function in module.functions:
        if not function.is_declaration and function.name != name:
            function.linkage = "internal"
            function.add_function_attribute("alwaysinline")
    manager = llvm.create_new_module_pass_manager()
    for pass_name in ("global_dead_code_eliminate", *passes, "global_dead_code_eliminate"):
        getattr(manager, f"add_{pass_name}_pass")()
    manager.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return module


def _allow_inlining(code: str) -> str:
    """Remove the attributes that forbid inlining. A harmless one keeps their group from becoming empty."""

    def rewrite(attributes: re.Match[str]) -> str:
        return attributes[0].replace("noinline", "nounwind").replace("optnone", "")

    return re.sub(r"^attributes #.*", rewrite, code, flags=re.MULTILINE)
