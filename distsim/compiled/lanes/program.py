"""An LLVM function as plain blocks of instructions, with the text of each."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from llvmlite.binding import ValueKind

_ANNOTATIONS = re.compile(r"(, ![\w.]+ !\d+| #\d+)+$")  # metadata and attribute groups


class Unsuitable(Exception):
    """The model cannot run on lanes. The text says why, as in "it makes an array"."""


class Value(NamedTuple):
    type: str
    text: str  # a constant, or a name with its % or @


@dataclass(frozen=True, eq=False)
class Instruction:
    opcode: str
    result: Value  # with no text if it has none
    operands: tuple[Value, ...]
    text: str  # after the equals sign
    callee: str = ""  # of a call, unless that goes through a pointer
    sources: tuple[str, ...] = ()  # of a phi: the block that each operand comes from


@dataclass(frozen=True, eq=False)
class Block:
    name: str
    phis: tuple[Instruction, ...]
    body: tuple[Instruction, ...]
    condition: Value | None
    targets: tuple[str, ...]  # if the condition holds, and if not
    returns: bool


def blocks_of(function: Any) -> list[Block]:
    """The entry comes first. The function must have no switch, which takes several lines."""
    for number, block in enumerate(function.blocks):
        block.name = f"block{number}"
        for place, instruction in enumerate(block.instructions):
            if str(instruction.type) != "void":
                instruction.name = f"value{number}_{place}"
    lines = (line.strip() for line in str(function).splitlines() if re.match("  [^ ]", line))
    return [
        _block(block.name, [_instruction(one, next(lines)) for one in block.instructions])
        for block in function.blocks
    ]


def _block(name: str, instructions: list[Instruction]) -> Block:
    *rest, last = instructions
    return Block(
        name,
        phis=tuple(one for one in rest if one.opcode == "phi"),
        body=tuple(one for one in rest if one.opcode != "phi"),
        condition=next((operand for operand in last.operands if operand.type == "i1"), None),
        targets=tuple(re.findall(r"label %([\w.]+)", last.text)),
        returns=last.opcode == "ret",
    )


def _instruction(instruction: Any, line: str) -> Instruction:
    opcode, name = instruction.opcode, instruction.name and f"%{instruction.name}"
    operands, callee = list(instruction.operands), ""
    if opcode == "call":
        called = operands.pop()
        callee = called.name if called.value_kind == ValueKind.function else ""
    return Instruction(
        opcode,
        Value(str(instruction.type), name),
        tuple(map(_value, operands)),
        _ANNOTATIONS.sub("", line.removeprefix(f"{name} = ")),
        callee,
        tuple(block.name for block in instruction.incoming_blocks) if opcode == "phi" else (),
    )


def _value(operand: Any) -> Value:
    kind = str(operand.type)
    if operand.value_kind in (ValueKind.instruction, ValueKind.argument, ValueKind.basic_block):
        return Value(kind, f"%{operand.name}")
    if operand.value_kind in (ValueKind.global_variable, ValueKind.function):
        return Value(kind, f'@"{operand.name}"')
    return Value(kind, str(operand).removeprefix(f"{kind} "))
