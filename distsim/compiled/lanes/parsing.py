"""This module reads an LLVM function into plain Python records of its basic blocks and instructions.

llvmlite can inspect compiled code but not rewrite it, so the vector function is written as LLVM's text. Each
record therefore keeps the text of its types, operands and instruction.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from llvmlite.binding import ValueKind, ValueRef

_ANNOTATIONS = re.compile(r"(, ![\w.]+ !\d+| #\d+)+$")  # metadata and attribute groups


class NotVectorizable(Exception):
    """The error for a model that cannot run in SIMD lanes. It says why, as in "it is too large"."""


class LlvmValue(NamedTuple):
    """An operand or a result of an instruction."""

    type: str  # such as "double"
    text: str  # a constant, or a name with its % or @


class Instruction(NamedTuple):
    """One LLVM instruction."""

    opcode: str
    result: LlvmValue  # its text is empty if the instruction has no result
    operands: tuple[LlvmValue, ...]
    text: str  # all that follows the equals sign
    callee: str = ""  # the function that a call names; empty for a call through a pointer
    sources: tuple[str, ...] = ()  # for a phi, the block that each operand comes from


class BasicBlock(NamedTuple):
    """A straight run of instructions that ends in a branch or a return."""

    name: str
    phis: tuple[Instruction, ...]  # each picks a value according to the block that control came from
    body: tuple[Instruction, ...]  # the other instructions, except the last
    condition: LlvmValue | None  # of the final branch, if that is conditional
    targets: tuple[str, ...]  # the next block if the condition holds, and then if it does not
    returns: bool


def parse_blocks(function: ValueRef) -> list[BasicBlock]:
    """Rename a function's blocks and values systematically, and return the blocks, starting with the entry.

    Each instruction must take one line of text, so the function must have no switch.
    """
    for number, block in enumerate(function.blocks):
        block.name = f"block{number}"
        for position, instruction in enumerate(block.instructions):
            if str(instruction.type) != "void":
                instruction.name = f"value{number}_{position}"
    lines = (line.strip() for line in str(function).splitlines() if re.match("  [^ ]", line))
    return [_parse_block(block, lines) for block in function.blocks]


def _parse_block(block: ValueRef, lines: Iterator[str]) -> BasicBlock:
    """Return the record of a block, whose instructions are the next lines of text."""
    *rest, last = [_parse_instruction(instruction, next(lines)) for instruction in block.instructions]
    return BasicBlock(
        block.name,
        phis=tuple(instruction for instruction in rest if instruction.opcode == "phi"),
        body=tuple(instruction for instruction in rest if instruction.opcode != "phi"),
        condition=next((operand for operand in last.operands if operand.type == "i1"), None),
        targets=tuple(re.findall(r"label %([\w.]+)", last.text)),
        returns=last.opcode == "ret",
    )


def _parse_instruction(instruction: ValueRef, line: str) -> Instruction:
    """Return the record of an instruction, given its line of text."""
    name = f"%{instruction.name}" if instruction.name else ""
    opcode, operands = instruction.opcode, list(instruction.operands)
    callee = ""
    if opcode == "call":
        target = operands.pop()
        callee = target.name if target.value_kind == ValueKind.function else ""
    sources = tuple(block.name for block in instruction.incoming_blocks) if opcode == "phi" else ()
    result = LlvmValue(str(instruction.type), name)
    text = _ANNOTATIONS.sub("", line.removeprefix(f"{name} = "))
    return Instruction(opcode, result, tuple(map(_parse_operand, operands)), text, callee, sources)


def _parse_operand(operand: ValueRef) -> LlvmValue:
    """Return the record of an operand, which is a local name, a global name or a constant."""
    llvm_type = str(operand.type)
    if operand.value_kind in (ValueKind.instruction, ValueKind.argument, ValueKind.basic_block):
        return LlvmValue(llvm_type, f"%{operand.name}")
    if operand.value_kind in (ValueKind.global_variable, ValueKind.function):
        return LlvmValue(llvm_type, f'@"{operand.name}"')
    return LlvmValue(llvm_type, str(operand).removeprefix(f"{llvm_type} "))
