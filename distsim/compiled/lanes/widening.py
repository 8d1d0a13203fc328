"""The vector form of each instruction.

Every value has a slot in memory, since a block that no lane enters is skipped. LLVM turns the slots back into
registers. Lanes that are off compute rubbish, which must never reach an address, a divisor or a mask.
"""

import re
from collections.abc import Callable

from distsim.compiled.lanes import functions, routines
from distsim.compiled.lanes.program import Instruction, Unsuitable, Value
from distsim.compiled.lanes.routines import MASK, MASK_BITS, WIDTH, Routines

ALL, NONE = "splat (i1 true)", "zeroinitializer"  # as masks
NO_VECTOR_FORM = "it does something with a random value that has no vector form"

_NUMBER = r"(i\d+|double|float|ptr)"
_HAS_VECTORS = re.compile(rf"{_NUMBER}|\{{ {_NUMBER}(, {_NUMBER})* \}}")
_OWN_NAME = re.compile(r"%value\w+")
_POINTEE = re.compile(r"^getelementptr(?: inbounds| nusw| nuw)* (.*?), ptr (?:[%@]|null|\w+ )")
_ARITHMETIC = {"add", "sub", "mul", "and", "or", "xor", "fadd", "fsub", "fmul", "fdiv", "frem"}
_DIVISIONS, _SHIFTS = {"sdiv", "udiv", "srem", "urem"}, {"shl", "lshr", "ashr"}
_CASTS = {
    *("trunc", "zext", "sext", "fptrunc", "fpext", "fptosi", "sitofp", "uitofp"),
    *("bitcast", "ptrtoint", "inttoptr"),
}
_TO_DOUBLE = {("sitofp", "i64", "double"), ("uitofp", "i64", "double")}
_WITH_A_FLAG = (
    "llvm.abs.",
    "llvm.ctlz.",
    "llvm.cttz.",
    "llvm.is.fpclass.",
)  # whose last argument stays scalar


class Widener:
    """Writes the lines of one function."""

    def __init__(self, helpers: Routines, varies: Callable[[Value], bool]) -> None:
        self._helpers, self.varies = helpers, varies
        self.slots: dict[str, str] = {}  # their types, by name
        self.lines: list[str] = []

    def add(self, text: str) -> str:
        """The name of its result."""
        self.lines.append(f"%t{len(self.lines)} = {text}")
        return f"%t{len(self.lines) - 1}"

    def load(self, slot: str, kind: str) -> str:
        self.slots[slot] = kind
        return self.add(f"load {kind}, ptr {slot}")

    def store(self, slot: str, kind: str, text: str) -> None:
        self.slots[slot] = kind
        self.lines.append(f"store {kind} {text}, ptr {slot}")

    def wide(self, kind: str) -> str:
        if not _HAS_VECTORS.fullmatch(kind):
            raise Unsuitable(NO_VECTOR_FORM)
        return routines.wide(kind)

    def type_of(self, value: Value) -> str:
        return self.wide(value.type) if self.varies(value) else value.type

    def as_it_is(self, value: Value) -> str:
        return self.load(value.text, self.type_of(value)) if _OWN_NAME.fullmatch(value.text) else value.text

    def vector(self, value: Value) -> str:
        if self.varies(value):
            return self.as_it_is(value)
        if value.type.startswith("{"):
            raise Unsuitable(NO_VECTOR_FORM)
        wide = self.wide(value.type)
        one = self.add(f"insertelement {wide} poison, {value.type} {self.as_it_is(value)}, i64 0")
        return self.add(f"shufflevector {wide} {one}, {wide} poison, {self.wide('i32')} zeroinitializer")

    def blend(self, mask: str, kind: str, chosen: str, otherwise: str) -> str:
        if kind.startswith("{"):
            raise Unsuitable(NO_VECTOR_FORM)
        return self.add(f"select {MASK} {mask}, {kind} {chosen}, {kind} {otherwise}")

    def has_any(self, mask: str) -> str:
        bits = self.add(f"bitcast {MASK} {mask} to {MASK_BITS}")
        return self.add(f"icmp ne {MASK_BITS} {bits}, 0")

    def write(self, one: Instruction, mask: str) -> None:
        if functions.is_idle(one.callee):
            return
        if one.callee == functions.OUTPUT:
            address = self._pointer(one.operands[0])
            self.lines.append(
                f"store {self.wide('double')} {self.vector(one.operands[1])}, ptr {address}, align 8"
            )
            return
        text = self._widened(one, mask) if self.varies(one.result) else self._copied(one)
        self.store(one.result.text, self.type_of(one.result), self.add(text))

    def _pointer(self, address: Value) -> str:
        return self.add(f"inttoptr i64 {self.as_it_is(address)} to ptr")

    def _copied(self, one: Instruction) -> str:
        names = {operand.text: self.as_it_is(operand) for operand in one.operands}
        return _OWN_NAME.sub(lambda name: names[name[0]], one.text)

    def _typed(self, value: Value) -> str:
        return f"{self.wide(value.type)} {self.vector(value)}"

    def _mixed(self, value: Value) -> str:
        """Where an instruction takes scalars beside vectors."""
        return f"{self.type_of(value)} {self.as_it_is(value)}"

    def _widened(self, one: Instruction, mask: str) -> str:
        opcode, operands, wide = one.opcode, one.operands, self.wide(one.result.type)
        if opcode == "call":
            return self._call(one, mask)
        if opcode in _ARITHMETIC | _DIVISIONS | _SHIFTS:
            return f"{opcode} {self._typed(operands[0])}, {self._second_operand(one, mask)}"
        if opcode in ("icmp", "fcmp"):
            predicate = one.text.partition(f" {operands[0].type} ")[0].split()[-1]
            return f"{opcode} {predicate} {self._typed(operands[0])}, {self.vector(operands[1])}"
        if (opcode, operands[0].type, one.result.type) in _TO_DOUBLE and not self._helpers.converts_integers:
            return f"call {wide} {self._helpers.to_double(opcode == 'sitofp')}({self._typed(operands[0])})"
        if opcode == "fptoui" or (opcode == "fptosi" and one.result.type != "i64"):
            # Out of range, a scalar wraps around where a vector may not.
            raise Unsuitable("it turns a random float into an integer of another kind than int64")
        if opcode in _CASTS:
            return f"{opcode} {self._typed(operands[0])} to {wide}"
        if opcode in ("fneg", "freeze", "select") and not wide.startswith("{"):
            return f"{opcode} {', '.join(map(self._typed, operands))}"
        if opcode == "extractvalue":
            return f"extractvalue {self._typed(operands[0])}, {one.text.split()[-1]}"
        if opcode == "getelementptr":
            pointee = _POINTEE.findall(one.text)[0]
            return f"getelementptr {pointee}, {', '.join(map(self._mixed, operands))}"
        if opcode == "load" and not wide.startswith("{"):
            gather = self._helpers.gather(one.result.type)
            return f"call {wide} {gather}({self._typed(operands[0])}, {MASK} {mask})"
        raise Unsuitable(NO_VECTOR_FORM)

    def _second_operand(self, one: Instruction, mask: str) -> str:
        operand = one.operands[1]
        wide, vector = self.wide(operand.type), self.vector(operand)
        if one.opcode in _DIVISIONS and operand.text.startswith("%"):
            return self.blend(mask, wide, vector, f"splat ({operand.type} 1)")
        if one.opcode in _SHIFTS and operand.type in ("i32", "i64"):
            # Too long a shift wraps around in a scalar register, and would give 0 in a vector.
            return self.add(f"and {wide} {vector}, splat ({operand.type} {int(operand.type[1:]) - 1})")
        return vector

    def _call(self, one: Instruction, mask: str) -> str:
        wide, callee = self.wide(one.result.type), one.callee
        if callee == functions.LANE:
            return f"freeze {wide} <{', '.join(f'i64 {k}' for k in range(WIDTH))}>"
        if callee == functions.INDEX:
            return f"load {wide}, ptr {self._pointer(one.operands[0])}, align 8"
        if callee.startswith(_WITH_A_FLAG):
            arguments = [self._typed(one.operands[0]), self._mixed(one.operands[1])]
        else:
            arguments = list(map(self._typed, one.operands))
        if functions.is_exact(callee):
            name = self._helpers.intrinsic(
                callee, wide, [argument.rpartition(" ")[0] for argument in arguments]
            )
            return f"call {wide} {name}({', '.join(arguments)})"
        if not functions.is_by_lane(callee) or (wide.startswith("{") and callee not in functions.REDRAWS):
            raise Unsuitable(NO_VECTOR_FORM)
        name = self._helpers.lane_by_lane(callee, one.result.type, [operand.type for operand in one.operands])
        return f"call {wide} {name}({', '.join(arguments)}, {MASK} {mask})"
