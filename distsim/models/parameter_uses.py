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
from functools import partial
from types import FunctionType, MethodType, ModuleType

from distsim.snapshot import bytecode, modules, objects

# These bound the time of a search to a fraction of a second. Larger containers are data, and not settings.
_MAX_OBJECTS = 5000
_MAX_ITEMS = 500

_IGNORED = ("EXTENDED_ARG", "PRECALL", "PUSH_NULL", "NOP")
_ATTRIBUTE_READS = ("LOAD_ATTR", "LOAD_METHOD")
_COMPARISONS = ("COMPARE_OP", "CONTAINS_OP", "IS_OP")
_KEY_METHODS = ("get", "pop", "setdefault")
_TAKE_A_SWITCH = ("bool", "where")  # functions whose first argument is tested for truth
_TAKE_TEXT = ("get", "loads", "literal_eval", "eval")  # functions that look it up, or parse it


@dataclass
class ParameterUse:
    """The things that the code does with the values of one name."""

    tests_truth: bool = False  # as in `if masks:`
    tests_none: bool = False
    reads_text: bool = False  # it looks the value up, or calls a method of text, as in `masks.lower()`
    formats: bool = False  # it writes the value into a string
    passes_on: bool = False  # it does something else, such as giving it to a function
    words: set[str] = field(default_factory=set)  # with which it is compared, or to which it defaults
    aliases: set[str] = field(default_factory=set)  # the variables to which it is assigned


class ModelCode:
    """The strings, the declarations and the uses of names in the code that a model reaches."""

    def __init__(self, *roots: object) -> None:
        self.strings: set[str] = set()  # the literals, and the text in small containers
        self.names: set[str] = set()  # every global and attribute that is mentioned
        # The parameters, fields and keys. Each has its declarations, with the globals of their annotations.
        self.settings: dict[str, list[tuple[inspect.Parameter, dict[str, object]]]] = defaultdict(list)
        self._uses: dict[str, ParameterUse] = defaultdict(ParameterUse)
        seen: set[int] = set()
        queue = list(roots)
        for item in queue:  # the queue grows, and keeps each object alive so that its id stays its own
            if isinstance(item, str):
                self.strings.add(item)
            elif id(item) not in seen and len(seen) < _MAX_OBJECTS:
                seen.add(id(item))
                with suppress(Exception):  # an object that cannot be inspected gives no evidence
                    queue.extend(part for part in self._visit(item) if not isinstance(part, int | float))

    def use_of(self, name: str) -> ParameterUse:
        """Return the uses of a name, together with those of the variables to which it is assigned."""
        uses = [self._uses[alias] for alias in (name, *self._uses[name].aliases)]
        return ParameterUse(
            any(use.tests_truth for use in uses),
            any(use.tests_none for use in uses),
            any(use.reads_text for use in uses),
            any(use.formats for use in uses),
            any(use.passes_on for use in uses),
            {word for use in uses for word in use.words},
        )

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
            self._read_instructions([i for i in dis.get_instructions(code) if i.opname not in _IGNORED])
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
                self._uses[name].words.add(default)

    def _read_instructions(self, instructions: Sequence[dis.Instruction]) -> None:
        """Record the use of each value that is loaded as a variable, an attribute or an item."""
        for k, instruction in enumerate(instructions[:-1]):
            name, opname, before = instruction.argval, instruction.opname, instructions[k - 1]
            following = instructions[k + 1 : k + 6]
            if "LOAD_FAST" in opname or opname in ("LOAD_DEREF", *_ATTRIBUTE_READS):
                if isinstance(name, tuple):  # Python 3.13 loads two locals in one instruction
                    self._uses[name[0]].passes_on = True
                    name = name[1]
                _record_use(self._uses[name], before, following)
            elif opname == "STORE_ATTR":
                self._declare(name, before.argval if _is_bool(before) else inspect.Parameter.empty)
            elif _is_constant(instruction) and isinstance(name, str):
                calls = [j for j, later in enumerate(following[:2]) if later.opname == "CALL"]
                if _is_subscript(following[0]):  # settings["masks"]
                    self._declare(name, inspect.Parameter.empty)
                    _record_use(self._uses[name], instruction, following[1:])
                elif before.argval in _KEY_METHODS and calls:  # settings.get("masks", False)
                    has_default = _is_constant(following[0])
                    self._declare(name, following[0].argval if has_default else inspect.Parameter.empty)
                    _record_use(self._uses[name], instruction, following[calls[0] + 1 :])


def globals_of(definition: object) -> dict[str, object]:
    """Return the globals of a function or a class, in which its annotations are to be evaluated."""
    module = sys.modules.get(getattr(definition, "__module__", None) or "")
    return getattr(definition, "__globals__", None) or getattr(module, "__dict__", {})


def _record_use(use: ParameterUse, before: dis.Instruction, following: Sequence[dis.Instruction]) -> None:
    """Record what is done with a value, from the instruction before its load and those after it."""
    if not following:
        return
    is_copied = following[0].opname == "COPY"  # as for `match`, and for `a or b`, which passes the value on
    first, second, *_ = (*following[is_copied:], following[-1], following[-1])
    called = None if _is_constant(before) else before.argval
    is_jump = first.opname.startswith("POP_JUMP")
    is_text_method = first.opname in _ATTRIBUTE_READS and hasattr(str, first.argval)
    # It is compared with a variable, or sought in one, as in `frame.answer == masks`.
    is_matched = second.opname == "CONTAINS_OP" or (first.opname == "COMPARE_OP" and first.argval == "==")
    if is_jump and first.opname.endswith("NONE"):
        use.tests_none = True
    elif (
        (is_jump or first.opname in ("TO_BOOL", "UNARY_NOT")) and not is_copied
    ) or called in _TAKE_A_SWITCH:
        use.tests_truth = True
    elif _is_constant(first) and second.opname in _COMPARISONS:
        _record_comparison(use, first.argval)
    elif _is_constant(before) and first.opname in _COMPARISONS:
        _record_comparison(use, before.argval)
    elif is_text_method or _is_subscript(first) or called in _TAKE_TEXT or is_matched:
        use.reads_text = True
    elif first.opname.startswith(("FORMAT_", "CONVERT_VALUE")):
        use.formats = True
    elif first.opname in ("STORE_FAST", "STORE_DEREF"):
        use.aliases.add(first.argval)
    else:
        use.passes_on = True


def _record_comparison(use: ParameterUse, constant: object) -> None:
    """Record a comparison with a constant, or with each item of a constant collection."""
    for item in constant if isinstance(constant, tuple | frozenset) else [constant]:
        if isinstance(item, str):
            use.words.add(item)
        elif item is None:
            use.tests_none = True
        elif isinstance(item, bool):
            use.tests_truth = True
        else:
            use.passes_on = True


def _is_constant(instruction: dis.Instruction) -> bool:
    """Return whether the instruction loads a constant."""
    return instruction.opname in ("LOAD_CONST", "LOAD_SMALL_INT")


def _is_bool(instruction: dis.Instruction) -> bool:
    """Return whether the instruction loads True or False."""
    return _is_constant(instruction) and isinstance(instruction.argval, bool)


def _is_subscript(instruction: dis.Instruction) -> bool:
    """Return whether the instruction reads an item. From Python 3.14, that is a binary operation."""
    return instruction.opname == "BINARY_SUBSCR" or instruction.argrepr == "[]"
