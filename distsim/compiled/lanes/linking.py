"""Joining pieces of LLVM code into one function, without changing what any of them computes."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import llvmlite.binding as llvm

from distsim.compiled.lanes import library

_DECLARATION = re.compile(r'^declare .*?@"?([\w.]+)"?\(.*', re.MULTILINE)
_FUNCTION = re.compile(r'^(?:declare|define) .*?@"?([\w.]+)"?\(', re.MULTILINE)


def code_of(compiled: Any) -> str:
    """What Numba compiled, as the scalar path runs it, with the C library's functions hidden."""
    return library.hide(str(compiled._get_module_for_linking()))


def joined(*codes: str) -> str:
    """As one module, in which a later piece may define or declare what an earlier one only declares."""
    pieces, named = list[str](), set[str]()
    for code in reversed(codes):
        pieces.append(_DECLARATION.sub(lambda found: "" if found[1] in named else found[0], code))
        named.update(_FUNCTION.findall(code))
    return "\n".join(reversed(pieces))


def inlined(name: str, codes: Iterable[str], passes: Sequence[str], machine: Any) -> Any:
    """A module in which this function has all that it calls inlined, by these of llvmlite's passes."""
    module, *others = (llvm.parse_assembly(_inlinable(code)) for code in codes)
    for other in others:
        module.link_in(other)
    module.verify()
    for function in module.functions:
        if not function.is_declaration and function.name != name:
            function.linkage = "internal"
            function.add_function_attribute("alwaysinline")
    manager = llvm.create_new_module_pass_manager()
    for step in ("global_dead_code_eliminate", *passes, "global_dead_code_eliminate"):
        getattr(manager, f"add_{step}_pass")()
    manager.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return module


def _inlinable(code: str) -> str:
    def without_bar(attributes: re.Match[str]) -> str:
        return attributes[0].replace("noinline", "nounwind").replace("optnone", "")

    return re.sub(r"^attributes #.*", without_bar, code, flags=re.MULTILINE)
