"""Find what a function reads, writes and imports, from its bytecode. No source file is needed."""

import dis
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

DottedName = tuple[str, ...]  # a variable and the attributes taken from it: a.b.c is ("a", "b", "c")
_Position = tuple[int | None, int | None]  # a line and a column of the source

_GLOBAL_READS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
ATTRIBUTE_READS = ("LOAD_ATTR", "LOAD_METHOD")
_ATTRIBUTE_WRITES = ("STORE_ATTR", "DELETE_ATTR")
_ITEM_WRITES = ("STORE_SUBSCR", "DELETE_SUBSCR", "STORE_SLICE")
# The methods by which a list, dict, set or deque changes itself.
_MUTATING_METHODS = frozenset(
    {"append", "appendleft", "extend", "insert", "add", "update", "setdefault"}
    | {"pop", "popleft", "popitem", "remove", "discard", "clear"}
)
_PANDAS_VARIABLE = re.compile(r"@([A-Za-z_]\w*)")  # frame.query("age > @LIMIT") reads a global


class ImportStatement(NamedTuple):
    """One ``import`` or ``from ... import`` inside a function."""

    module: str  # with leading dots if the import is relative
    members: tuple[str, ...]  # the names after `from module import`; empty for a plain import


class VariableWrite(NamedTuple):
    """One assignment, deletion or change in place."""

    target: DottedName
    is_global: bool  # otherwise the target starts from a local or closure variable
    in_place: bool = False  # whether the target's contents change, as in a[k] = v or a.append(v)


class CodeUsage(NamedTuple):
    """The names that a code object uses, with those of the functions and comprehensions nested in it.

    The tuples are sorted, so that they are the same on every version of Python.
    """

    reads: tuple[DottedName, ...]  # those that start from a global
    writes: tuple[VariableWrite, ...]
    imports: tuple[ImportStatement, ...]
    names: frozenset[str]  # every global and attribute that the code mentions
    strings: frozenset[str]  # its string literals


@lru_cache(maxsize=4096)
def usage(code: CodeType) -> CodeUsage:
    """Return what the code reads, writes and imports."""
    reads: set[DottedName] = set()
    writes: set[VariableWrite] = set()
    imports: set[ImportStatement] = set()
    names: set[str] = set()
    strings: set[str] = set()
    for block in walk_code(code):
        instructions = [item for item in dis.get_instructions(block) if item.opname != "EXTENDED_ARG"]
        for k, instruction in enumerate(instructions):
            if instruction.opname in _GLOBAL_READS:
                reads.add(_dotted_name(instructions, k))
            elif instruction.opname == "IMPORT_NAME":
                level = instructions[k - 2].argval  # the two arguments of an import are loaded just before it
                members = instructions[k - 1].argval
                imports.add(ImportStatement("." * level + instruction.argval, tuple(members or ())))
        writes.update(_find_writes(instructions))
        names.update(block.co_names)
        strings.update(_string_literals(block.co_consts))
    if names & {"query", "eval"}:
        reads.update((name,) for text in strings for name in _PANDAS_VARIABLE.findall(text))
    in_order = tuple(sorted(reads)), tuple(sorted(writes)), tuple(sorted(imports))
    return CodeUsage(*in_order, frozenset(names), frozenset(strings))


def walk_code(code: CodeType) -> Iterator[CodeType]:
    """Yield the code object and every code object nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from walk_code(constant)


def single_instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield a code object's instructions, each of which handles one variable at most.

    From Python 3.13, one instruction may handle two locals. It is split, and the second has no position.
    """
    for item in dis.get_instructions(code):
        if "FAST" in item.opname and isinstance(item.argval, tuple):
            first, second = re.findall("LOAD_FAST|STORE_FAST", item.opname)
            yield item._replace(opname=first, argval=item.argval[0])
            yield item._replace(opname=second, argval=item.argval[1], positions=None)
        else:
            yield item


def plain_instructions(code: CodeType) -> list[dis.Instruction]:
    """Return the single instructions, without those that only prepare a call or the next instruction."""
    preparations = ("EXTENDED_ARG", "PRECALL", "PUSH_NULL", "KW_NAMES", "TO_BOOL", "NOT_TAKEN")
    return [item for item in single_instructions(code) if item.opname not in preparations]


def _string_literals(constant: object) -> Iterator[str]:
    """Yield the strings in a constant, which may be a nested tuple or frozenset."""
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, tuple | frozenset):
        for item in constant:
            yield from _string_literals(item)


def _dotted_name(instructions: Sequence[dis.Instruction], start: int) -> DottedName:
    """Return the variable that instruction ``start`` loads, and the attributes loaded straight after it."""
    variable = instructions[start].argval
    if isinstance(variable, tuple):  # Python 3.13 loads two locals in one instruction
        variable = variable[-1]
    parts = [variable]
    while instructions[start + len(parts)].opname in ATTRIBUTE_READS:
        parts.append(instructions[start + len(parts)].argval)
    return tuple(parts)


def source_position(instruction: dis.Instruction) -> _Position:
    """Return where the instruction's expression starts in the source."""
    positions = instruction.positions
    return (positions.lineno, positions.col_offset) if positions else (None, None)


def _find_writes(instructions: Sequence[dis.Instruction]) -> Iterator[VariableWrite]:
    """Yield the writes to globals and closure variables, and to the attributes and items of any variable."""
    # In `a.b[k] += v`, the store comes long after `a.b` is loaded. Both start at the same place in the
    # source. So each load is recorded under its position, in the form of the write that may follow.
    loads: dict[_Position, VariableWrite] = {}
    last_load: VariableWrite | None = None
    after_last_load = -1  # the first instruction after that load and its attributes
    for k, instruction in enumerate(instructions):
        opname = instruction.opname
        position = source_position(instruction)
        if opname in ("STORE_GLOBAL", "DELETE_GLOBAL", "STORE_DEREF"):
            yield VariableWrite((instruction.argval,), is_global=opname != "STORE_DEREF")
        elif opname in _GLOBAL_READS or opname == "LOAD_DEREF" or "LOAD_FAST" in opname:
            target = _dotted_name(instructions, k)
            last_load = VariableWrite(target, is_global=opname in _GLOBAL_READS)
            after_last_load = k + len(target)
            loads[source_position(instructions[after_last_load - 1])] = last_load
            if len(target) > 1 and target[-1] in _MUTATING_METHODS:  # a.append(v)
                yield last_load._replace(target=target[:-1], in_place=True)
        elif k >= after_last_load and _mutates_operand(instruction) and position in loads:
            yield loads[position]._replace(in_place=True)  # a[k] = v, or a[k].append(v)
        elif opname in _ATTRIBUTE_WRITES:  # a.b = v
            owner = last_load if k == after_last_load else loads.get(position)
            if owner:
                yield owner._replace(target=(*owner.target, instruction.argval))


def _mutates_operand(instruction: dis.Instruction) -> bool:
    """Return whether the instruction writes an item, or loads a method such as ``append``."""
    if instruction.opname in ATTRIBUTE_READS:
        return instruction.argval in _MUTATING_METHODS
    return instruction.opname in _ITEM_WRITES
