"""Find how a model's code uses its parameters, from the bytecode of all the user's code that it reaches.

The text "no" is true in Python. Whether a model wants that text or False shows in what it does with the
value: ``if masks:`` tests its truth, and ``masks == "yes"`` compares it with a word. A value is followed by
its name alone, as a variable, an attribute or a key. So this is evidence and not proof, and a value that is
passed on under another name is lost from sight. The model is never called.
"""

import dis
import inspect
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

from distsim.snapshot import bytecode, modules, objects

# These bound the time of a search to a fraction of a second. Larger containers are data, and not settings.
_MAX_OBJECTS = 5000
_MAX_ITEMS = 500

_IGNORED = ("EXTENDED_ARG", "PRECALL", "PUSH_NULL", "NOP")
_COMPARISONS = ("COMPARE_OP", "CONTAINS_OP", "IS_OP")
_KEY_METHODS = ("get", "pop", "setdefault")
_TAKE_A_SWITCH = ("bool", "where")  # functions whose first argument is tested for truth
_TAKE_TEXT = ("get", "loads", "literal_eval", "eval")  # functions that look it up, or parse it


class Operation(Enum):
    """A thing that code does with a value."""

    TRUTH_TEST = auto()  # as in `if masks:`
    NONE_TEST = auto()
    WORD_COMPARISON = auto()  # as in `masks == "yes"`
    TEXT_READ = auto()  # it looks the value up, or calls a method of text, as in `masks.lower()`
    FORMAT = auto()  # it writes the value into a string
    OTHER = auto()  # such as giving it to a function


@dataclass
class ParameterUse:
    """The things that the code does with the values of one name."""

    operations: set[Operation] = field(default_factory=set)
    words: set[str] = field(default_factory=set)  # with which it is compared, or to which it defaults

    def is_only(self, operation: Operation) -> bool:
        """Return whether the code does this and nothing else, except perhaps to test for None."""
        return self.operations - {Operation.NONE_TEST} == {operation}


class ModelCode:
    """The strings, the declarations and the uses of names in the code that a model reaches."""

    def __init__(self, *roots: object) -> None:
        self.strings: set[str] = set()  # the literals, and the text in small containers and data frames
        self.names: set[str] = set()  # every global and attribute that is mentioned
        # The parameters, fields and keys. Each has its declarations, with the globals of their annotations.
        self.settings: dict[str, list[tuple[inspect.Parameter, dict[str, object]]]] = defaultdict(list)
        self.uses: dict[str, ParameterUse] = defaultdict(ParameterUse)
        seen: set[int] = set()
        queue = list(roots)
        for item in queue:  # the queue grows, and keeps each object alive so that its id stays its own
            if isinstance(item, str):
                self.strings.add(item)
            elif id(item) not in seen and len(seen) < _MAX_OBJECTS:
                seen.add(id(item))
                with suppress(Exception):  # an object that cannot be inspected gives no evidence
                    queue.extend(part for part in self._visit(item) if not isinstance(part, int | float))

    def _visit(self, item: object) -> Iterator[object]:
        """Record what one object shows, and yield the objects that it leads to."""
        if isinstance(item, dict | list | tuple | set | frozenset) and len(item) > _MAX_ITEMS:
            return
        if isinstance(item, dict):
            for key, value in item.items():
                self._declare(key, value if isinstance(value, bool) else inspect.Parameter.empty)
                yield from (key, value)
        elif isinstance(item, list | tuple | set | frozenset):
            yield from item
        elif isinstance(item, partial):
            yield from (item.func, item.args, item.keywords)
        elif isinstance(item, MethodType):
            yield from (item.__func__, item.__self__)
        elif isinstance(item, property):
            yield item.fget
        elif isinstance(item, FunctionType):
            yield from self._visit_function(item)
        elif isinstance(item, type):
            if objects.is_definition(item):
                for name, annotation in inspect.get_annotations(item).items():
                    self._declare(name, vars(item).get(name, inspect.Parameter.empty), annotation, item)
                yield {name: value for name, value in vars(item).items() if name != "__doc__"}
                yield from item.__bases__
        elif objects.is_definition(type(item)):
            yield from (type(item), objects.attributes(item))
        elif hasattr(item, "iloc"):
            yield from _text_in_frame(item)
        elif callable(item):  # a decorator's wrapper, such as Numba's
            yield getattr(item, "py_func", None) or getattr(item, "__wrapped__", None)

    def _visit_function(self, function: FunctionType) -> Iterator[object]:
        """Record a function's parameters and instructions, and yield the values that it refers to."""
        yield getattr(function, "__wrapped__", None)
        if modules.is_library_namespace(function.__globals__):
            return
        for parameter in inspect.signature(function).parameters.values():
            if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
                self._declare(parameter.name, parameter.default, parameter.annotation, function)
                yield parameter.default
        usage = bytecode.usage(function.__code__)
        self.strings |= usage.strings
        self.names |= usage.names
        for code in bytecode.walk_code(function.__code__):
            instructions = bytecode.single_instructions(code)
            self._read_instructions([item for item in instructions if item.opname not in _IGNORED])
        for first, *attributes in usage.reads:
            value = function.__globals__.get(first)
            while attributes and isinstance(value, ModuleType) and modules.is_user_module(value):
                value = vars(value).get(attributes.pop(0))
            yield value
        for statement in usage.imports:
            if modules.is_user_module(module := sys.modules.get(statement.module)):
                yield from (vars(module).get(name) for name in sorted(usage.names))
        for cell in function.__closure__ or ():
            yield cell.cell_contents

    def _declare(
        self,
        name: object,
        default: object,
        annotation: object = inspect.Parameter.empty,
        owner: object = None,
    ) -> None:
        """Record a parameter, a field or a key. ``owner`` is the function or class that annotates it."""
        if isinstance(name, str):
            kind = inspect.Parameter.KEYWORD_ONLY
            declaration = inspect.Parameter("setting", kind, default=default, annotation=annotation)
            self.settings[name].append((declaration, globals_of(owner)))
            if isinstance(default, str):
                self.uses[name].words.add(default)

    def _read_instructions(self, instructions: Sequence[dis.Instruction]) -> None:
        """Record the use of each value that is loaded as a variable, an attribute or an item."""
        for k, instruction in enumerate(instructions[:-1]):
            name, opname, before = instruction.argval, instruction.opname, instructions[k - 1]
            following = instructions[k + 1 : k + 6]
            if opname.startswith("LOAD_FAST") or opname in ("LOAD_DEREF", *bytecode.ATTRIBUTE_READS):
                _record_use(self.uses[name], name, before, following)
            elif opname == "STORE_ATTR":
                self._declare(name, inspect.Parameter.empty)
            elif _is_constant(instruction) and isinstance(name, str):
                calls = [j for j, later in enumerate(following[:2]) if later.opname == "CALL"]
                if _is_subscript(following[0]):  # settings["masks"]
                    self._declare(name, inspect.Parameter.empty)
                    _record_use(self.uses[name], name, instruction, following[1:])
                elif before.argval in _KEY_METHODS and calls:  # settings.get("masks", False)
                    has_default = _is_constant(following[0])
                    self._declare(name, following[0].argval if has_default else inspect.Parameter.empty)
                    _record_use(self.uses[name], name, instruction, following[calls[0] + 1 :])


def globals_of(definition: object) -> dict[str, object]:
    """Return the globals of a function or a class, in which its annotations are to be evaluated."""
    module = sys.modules.get(getattr(definition, "__module__", None) or "")
    return getattr(definition, "__globals__", None) or getattr(module, "__dict__", {})


def _text_in_frame(frame: Any) -> set[str]:
    """Return the text among the labels and the first rows of a pandas data frame or series."""
    table = frame.iloc[:_MAX_ITEMS].reset_index()
    cells = table.select_dtypes(exclude="number").to_numpy().flat
    return {cell for cell in (*table.columns, *cells) if isinstance(cell, str)}


def _record_use(
    use: ParameterUse, name: str, before: dis.Instruction, following: Sequence[dis.Instruction]
) -> None:
    """Record what is done with a value, from the instruction before its load and those after it."""
    if not following:
        return
    is_copied = following[0].opname == "COPY"  # as for `match`, and for `a or b`, which passes the value on
    first, second, *_ = (*following[is_copied:], following[-1], following[-1])
    store = second if second.opname == "STORE_ATTR" else first
    if store.opname.startswith("STORE_") and store.argval == name:
        return  # the value keeps its name, as in `self.masks = masks`
    if _is_constant(first) and second.opname in _COMPARISONS:
        _record_comparison(use, first.argval)
    elif _is_constant(before) and first.opname in _COMPARISONS:
        _record_comparison(use, before.argval)
    else:
        called = None if _is_constant(before) else before.argval
        use.operations.add(_operation(called, first, second, is_copied))


def _operation(called: object, first: dis.Instruction, second: dis.Instruction, is_copied: bool) -> Operation:
    """Return what the two instructions after a value's load do. ``called`` may name a function before it."""
    is_jump = first.opname.startswith("POP_JUMP")
    if is_jump and first.opname.endswith("NONE"):
        return Operation.NONE_TEST
    is_tested = is_jump or first.opname in ("TO_BOOL", "UNARY_NOT")
    if (is_tested and not is_copied) or called in _TAKE_A_SWITCH:
        return Operation.TRUTH_TEST
    is_text_method = first.opname in bytecode.ATTRIBUTE_READS and hasattr(str, first.argval)
    # It is compared with a variable, or sought in one, as in `frame.answer == masks`.
    is_matched = second.opname == "CONTAINS_OP" or (first.opname == "COMPARE_OP" and first.argval == "==")
    if is_text_method or is_matched or _is_subscript(first) or called in _TAKE_TEXT:
        return Operation.TEXT_READ
    return Operation.FORMAT if first.opname.startswith(("FORMAT_", "CONVERT_VALUE")) else Operation.OTHER


def _record_comparison(use: ParameterUse, constant: object) -> None:
    """Record a comparison with a constant, or with each item of a constant collection."""
    for item in constant if isinstance(constant, tuple | frozenset) else [constant]:
        if isinstance(item, str):
            use.words.add(item)
            use.operations.add(Operation.WORD_COMPARISON)
        elif item is None:
            use.operations.add(Operation.NONE_TEST)
        else:
            use.operations.add(Operation.TRUTH_TEST if isinstance(item, bool) else Operation.OTHER)


def _is_constant(instruction: dis.Instruction) -> bool:
    """Return whether the instruction loads a constant."""
    return instruction.opname in ("LOAD_CONST", "LOAD_SMALL_INT")


def _is_subscript(instruction: dis.Instruction) -> bool:
    """Return whether the instruction reads an item. From Python 3.14, that is a binary operation."""
    return instruction.opname == "BINARY_SUBSCR" or instruction.argrepr == "[]"
