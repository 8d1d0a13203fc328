"""This module widens scalar LLVM instructions: it writes the form of each that acts on a whole vector.

Only a varying value, which may differ between SIMD lanes, becomes a vector. Every value is kept in a stack
slot of its own, since a block that no lane enters is skipped, and LLVM later turns the slots back into
registers. Inactive lanes compute garbage, which must never reach an address, a divisor or a mask.

Types, values and masks are passed around as LLVM's text.
"""

import re
from collections.abc import Callable

from distsim.compiled.lanes import callees
from distsim.compiled.lanes.parsing import Instruction, LlvmValue, NotVectorizable
from distsim.compiled.lanes.routines import LANE_COUNT, MASK_INT, MASK_TYPE, VectorRoutines, vector_type

ALL_LANES, NO_LANES = "splat (i1 true)", "zeroinitializer"  # the two constant masks
_NO_VECTOR_FORM = "it does something with a random value that has no vector form"

_NUMBER = r"(i\d+|double|float|ptr)"
_WIDENABLE_TYPE = re.compile(rf"{_NUMBER}|\{{ {_NUMBER}(, {_NUMBER})* \}}")  # a number, or a flat structure
_RESULT_NAME = re.compile(r"%value\w+")  # as `parsing` names the results of instructions
_POINTEE_TYPE = re.compile(r"^getelementptr(?: inbounds| nusw| nuw)* (.*?), ptr (?:[%@]|null|\w+ )")
_ARITHMETIC = {"add", "sub", "mul", "and", "or", "xor", "fadd", "fsub", "fmul", "fdiv", "frem"}
_INTEGER_DIVISIONS = {"sdiv", "udiv", "srem", "urem"}
_SHIFTS = {"shl", "lshr", "ashr"}
_NUMERIC_CASTS = {"trunc", "zext", "sext", "fptrunc", "fpext", "fptosi", "sitofp", "uitofp"}
_BIT_CASTS = {"bitcast", "ptrtoint", "inttoptr"}
# The second argument of these functions is a flag, which stays a scalar.
_TAKES_FLAG = ("llvm.abs.", "llvm.ctlz.", "llvm.cttz.", "llvm.is.fpclass.")


def _checked_vector_type(scalar_type: str) -> str:
    """Return the vector form of a type, or raise NotVectorizable if it has none."""
    if not _WIDENABLE_TYPE.fullmatch(scalar_type):
        raise NotVectorizable(_NO_VECTOR_FORM)
    return vector_type(scalar_type)


def _is_structure(llvm_type: str) -> bool:
    """Return whether a type is a structure, such as a sum together with its overflow flag."""
    return llvm_type.startswith("{")


class Widener:
    """The lines of one vector function, with methods that add to them and return the names of the results."""

    def __init__(self, routines: VectorRoutines, varies: Callable[[LlvmValue], bool]) -> None:
        self._routines, self.varies = routines, varies
        self.slots: dict[str, str] = {}  # the type of each stack slot, by name
        self.lines: list[str] = []

    def emit(self, text: str) -> str:
        """Add an instruction, and return the name of its result."""
        name = f"%t{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def load(self, slot: str, slot_type: str) -> str:
        self.slots[slot] = slot_type
        return self.emit(f"load {slot_type}, ptr {slot}")

    def store(self, slot: str, slot_type: str, value: str) -> None:
        self.slots[slot] = slot_type
        self.lines.append(f"store {slot_type} {value}, ptr {slot}")

    def type_of(self, value: LlvmValue) -> str:
        """Return a value's type in the vector function: a vector if it varies, and otherwise a scalar."""
        return _checked_vector_type(value.type) if self.varies(value) else value.type

    def read(self, value: LlvmValue) -> str:
        """Return a value with the type that ``type_of`` gives, loading it if it has a slot."""
        if _RESULT_NAME.fullmatch(value.text):
            return self.load(value.text, self.type_of(value))
        return value.text

    def as_vector(self, value: LlvmValue) -> str:
        """Return a value as a vector, broadcasting it to every lane if it does not vary."""
        if self.varies(value):
            return self.read(value)
        if _is_structure(value.type):
            raise NotVectorizable(_NO_VECTOR_FORM)
        wide = _checked_vector_type(value.type)
        first = self.emit(f"insertelement {wide} poison, {value.type} {self.read(value)}, i64 0")
        return self.emit(f"shufflevector {wide} {first}, {wide} poison, {vector_type('i32')} zeroinitializer")

    def blend(self, mask: str, wide_type: str, chosen: str, otherwise: str) -> str:
        """Return a vector that has ``chosen`` in the lanes of the mask, and ``otherwise`` in the rest."""
        if _is_structure(wide_type):
            raise NotVectorizable(_NO_VECTOR_FORM)
        return self.emit(f"select {MASK_TYPE} {mask}, {wide_type} {chosen}, {wide_type} {otherwise}")

    def any_lane(self, mask: str) -> str:
        """Return a scalar condition that holds if the mask has any lane."""
        bits = self.emit(f"bitcast {MASK_TYPE} {mask} to {MASK_INT}")
        return self.emit(f"icmp ne {MASK_INT} {bits}, 0")

    def write(self, instruction: Instruction, mask: str) -> None:
        """Add the counterpart of a scalar instruction, for the lanes in the mask."""
        if callees.is_ignorable(instruction.callee):
            return
        if instruction.callee == callees.OUTPUT:
            address, number = instruction.operands
            pointer = self._as_pointer(address)
            self.lines.append(f"store {self._vector_operand(number)}, ptr {pointer}, align 8")
            return
        result = instruction.result
        text = self._vector_text(instruction, mask) if self.varies(result) else self._scalar_text(instruction)
        self.store(result.text, self.type_of(result), self.emit(text))

    def _as_pointer(self, address: LlvmValue) -> str:
        return self.emit(f"inttoptr i64 {self.read(address)} to ptr")

    def _scalar_text(self, instruction: Instruction) -> str:
        """Return an instruction's own text, with its operands loaded from their slots."""
        loaded = {operand.text: self.read(operand) for operand in instruction.operands}
        return _RESULT_NAME.sub(lambda match: loaded[match[0]], instruction.text)

    def _vector_operand(self, value: LlvmValue) -> str:
        """Return "type value" for an operand that must be a vector."""
        return f"{_checked_vector_type(value.type)} {self.as_vector(value)}"

    def _plain_operand(self, value: LlvmValue) -> str:
        """Return "type value" for an operand that may stay a scalar beside vectors."""
        return f"{self.type_of(value)} {self.read(value)}"

    def _vector_text(self, instruction: Instruction, mask: str) -> str:
        """Return the text of an instruction's vector form, or raise NotVectorizable if it has none."""
        opcode, operands, result_type = instruction.opcode, instruction.operands, instruction.result.type
        wide = _checked_vector_type(result_type)
        if opcode == "call":
            return self._call_text(instruction, mask)
        first = operands[0]
        if opcode in _ARITHMETIC | _INTEGER_DIVISIONS | _SHIFTS:
            return f"{opcode} {self._vector_operand(first)}, {self._safe_second_operand(instruction, mask)}"
        if opcode in ("icmp", "fcmp"):
            predicate = instruction.text.partition(f" {first.type} ")[0].split()[-1]
            return f"{opcode} {predicate} {self._vector_operand(first)}, {self.as_vector(operands[1])}"
        is_int64_to_double = opcode in ("sitofp", "uitofp") and (first.type, result_type) == ("i64", "double")
        if is_int64_to_double and not self._routines.has_int64_to_double:
            convert = self._routines.int64_to_double(is_signed=opcode == "sitofp")
            return f"call {wide} {convert}({self._vector_operand(first)})"
        if opcode == "fptoui" or (opcode == "fptosi" and result_type != "i64"):
            # Out of range, a scalar conversion wraps around where a vector one may saturate.
            raise NotVectorizable("it turns a random float into an integer of another kind than int64")
        if opcode in _NUMERIC_CASTS | _BIT_CASTS:
            return f"{opcode} {self._vector_operand(first)} to {wide}"
        if opcode in ("fneg", "freeze", "select") and not _is_structure(wide):
            return f"{opcode} {', '.join(map(self._vector_operand, operands))}"
        if opcode == "extractvalue":
            return f"extractvalue {self._vector_operand(first)}, {instruction.text.split()[-1]}"
        if opcode == "getelementptr":
            pointee_type = _POINTEE_TYPE.findall(instruction.text)[0]
            return f"getelementptr {pointee_type}, {', '.join(map(self._plain_operand, operands))}"
        if opcode == "load" and not _is_structure(wide):
            gather = self._routines.gather(result_type)
            return f"call {wide} {gather}({self._vector_operand(first)}, {MASK_TYPE} {mask})"
        raise NotVectorizable(_NO_VECTOR_FORM)

    def _safe_second_operand(self, instruction: Instruction, mask: str) -> str:
        """Return a binary operation's second operand, adjusted so that the lanes act as scalars would."""
        operand = instruction.operands[1]
        wide = _checked_vector_type(operand.type)
        vector = self.as_vector(operand)
        if instruction.opcode in _INTEGER_DIVISIONS and operand.text.startswith("%"):
            return self.blend(mask, wide, vector, f"splat ({operand.type} 1)")  # an inactive lane may hold 0
        if instruction.opcode in _SHIFTS and operand.type in ("i32", "i64"):
            # Too long a shift wraps around in a scalar register, and would give 0 in a vector.
            bit_count = int(operand.type[1:])
            return self.emit(f"and {wide} {vector}, splat ({operand.type} {bit_count - 1})")
        return vector

    def _call_text(self, instruction: Instruction, mask: str) -> str:
        """Return the text of a call's vector form: a placeholder's value, or a call of a vector function."""
        callee, operands, result_type = instruction.callee, instruction.operands, instruction.result.type
        wide = _checked_vector_type(result_type)
        if callee == callees.LANE:
            return f"freeze {wide} <{', '.join(f'i64 {k}' for k in range(LANE_COUNT))}>"
        if callee == callees.INDEX:
            return f"load {wide}, ptr {self._as_pointer(operands[0])}, align 8"
        if callee.startswith(_TAKES_FLAG):
            arguments = [self._vector_operand(operands[0]), self._plain_operand(operands[1])]
        else:
            arguments = list(map(self._vector_operand, operands))
        if callees.has_exact_vector_form(callee):
            argument_types = [argument.rpartition(" ")[0] for argument in arguments]
            name = self._routines.intrinsic(callee, wide, argument_types)
            return f"call {wide} {name}({', '.join(arguments)})"
        has_usable_result = callee in callees.SLOW_DRAWS or not _is_structure(wide)
        if not (callees.is_called_per_lane(callee) and has_usable_result):
            raise NotVectorizable(_NO_VECTOR_FORM)
        name = self._routines.call_per_lane(callee, result_type, [operand.type for operand in operands])
        return f"call {wide} {name}({', '.join(arguments)}, {MASK_TYPE} {mask})"
