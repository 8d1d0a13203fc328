"""Compute a model's fingerprint as format 1 did, to check the model when such a checkpoint is resumed.

The fingerprint has a text for each part of the run's *identity*: the model, each parameter and each option.
A short value is written out, and a long one is hashed. A function is described by its source, and by the
globals and closure variables that it reads, less those that it changes itself.

This fingerprint is only compared, and is never stored. It must reproduce the stored texts exactly, so even
its weaknesses must stay. ``snapshot/digest.py`` has the present one.
"""

import ast
import dis
import inspect
import json
import logging
import os
import random
import re
import sys
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from hashlib import file_digest
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from distsim._types import JsonObject
from distsim.models.params import is_distribution
from distsim.snapshot.bytecode import walk_code
from distsim.snapshot.graph import closure_cells
from distsim.snapshot.modules import user_module_file
from distsim.snapshot.source import digest

# All these constants have the values that they had in format 1.
_MAX_DEPTH = 40  # deeper values are written as "..."
_MAX_LITERAL_LENGTH = 60  # longer texts are hashed
_MAX_SUBMODULE_DEPTH = 4  # the dots in the longest name that is followed through the user's modules
_MAX_PATH_LENGTH = 1000  # longer strings are not looked for on disk
_MAX_FOLDERS = 20  # the folders, named by the model, in which files are looked for
_MODEL_PART = "the model's code"  # the prefix of the identity's keys that hold a model
_MODEL_PART_HINT = " (or a helper, a setting or a table that it uses)"
_MUTATORS = {"append", "add", "extend", "update", "pop", "clear", "insert", "remove", "setdefault", "put"}
# The attributes that Python adds to a class, an enum or a named tuple.
_GENERATED_NAME = re.compile(r"__\w+__|_\w+_|_abc_impl|_field\w*|_asdict|_make|_replace")
# A global object from one of these libraries is described by its state.
_DATA_LIBRARIES = {"numpy", "scipy", "pandas", "ciw"}
_DATA_LIBRARIES |= {"types", "datetime", "decimal", "fractions", "collections"}
# The state of these objects only shows how far they have been used, so they are described by their class.
_STATE_IGNORED = (np.random.Generator, np.random.RandomState, random.Random, logging.Logger, Iterator)


def overall_digest(identity: Mapping[str, object]) -> str:
    """Return the one digest of the whole identity, as the runs table stored it."""
    return digest(json.dumps(_Format1Describer().describe_parts(identity)))


def changes(header: JsonObject, identity: Mapping[str, object]) -> list[str]:
    """Return a message for each part of the identity, and each data file, that differs from the header's."""
    describer = _Format1Describer()
    stored, present = header["identity"], describer.describe_parts(identity)
    messages = []
    for part in dict.fromkeys([*stored, *present]):
        before = stored.get(part, "not given")
        after = present.get(part, "not given")
        if before == after:
            continue
        if "#" in before + after:  # a hash would tell the user nothing
            hint = _MODEL_PART_HINT if part.startswith(_MODEL_PART) else ""
            messages.append(f"{part} changed{hint}")
        else:
            messages.append(f"{part} was {before}, and is now {after}")
    for name in describer.files.keys() & header["files"].keys():
        with suppress(OSError), describer.files[name].open("rb") as file:
            if file_digest(file, "sha256").hexdigest()[:24] != header["files"][name]:
                messages.append(f"the file {name} changed")
    return messages


class _Format1Describer:
    """A builder of format 1's texts, which also collects the data files that it meets in ``files``."""

    def __init__(self) -> None:
        self.files: dict[str, Path] = {}  # by the last component of the path
        self._folders: dict[Path, None] = {}  # those that a parameter or the code names
        self._seen_ids: set[int] = set()
        self._seen_objects: list[object] = []  # kept alive, so that their ids are not used again
        self._written_places: set[tuple[int, str]] = set()  # the id of a holder, and a name in it
        self._is_inside_function = False  # whether the present value was reached through a function's code
        self._is_first_pass = False

    def describe_parts(self, identity: Mapping[str, object]) -> dict[str, str]:
        """Return the text of each part of the identity."""
        for part, value in identity.items():
            if part.startswith(_MODEL_PART):
                self._record_writes_to_self(getattr(value, "__self__", value))
        # The first pass only finds what the code writes to, which the second then leaves out.
        for is_first_pass in (True, False):
            self._is_first_pass = is_first_pass
            self._seen_ids.clear()
            texts = {part: self._short_text(value) for part, value in identity.items()}
        return texts

    def _short_text(self, value: object, depth: int = 0) -> str:
        """Return a value's text, or "#" and its digest if the text is long."""
        text = self._full_text(value, depth + 1) if depth < _MAX_DEPTH else "..."
        return text if len(text) <= _MAX_LITERAL_LENGTH else f"#{digest(text)}"

    def _full_text(self, value: Any, depth: int) -> str:
        """Return a value's text, from the short texts of its parts."""
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, str | os.PathLike):
            self._record_file(value, Path.cwd())
            if isinstance(value, str) or not (self._is_inside_function and os.path.isabs(value)):
                return repr(os.fspath(value))
            return Path(value).name if os.path.isfile(value) else "a path"  # the project may have moved
        if value is None or isinstance(value, int | float | complex | bytes | range):
            return repr(value)
        describe = partial(self._short_text, depth=depth)
        if isinstance(value, list | tuple):
            return "[" + ", ".join(map(describe, value)) + "]"
        if isinstance(value, set | frozenset):
            return "{" + ", ".join(sorted(map(describe, value))) + "}"
        if isinstance(value, Mapping):
            return "{" + ", ".join(f"{describe(key)}: {describe(item)}" for key, item in value.items()) + "}"
        if isinstance(value, np.ndarray):
            if self._is_first_pass:
                return ""
            has_objects = value.dtype.hasobject
            data = self._full_text(value.tolist(), depth) if has_objects else digest(value.tobytes())
            return "#" + digest(f"{value.dtype}{value.shape}{data}")
        if is_distribution(value) and hasattr(value, "kwds"):
            table = [getattr(value.dist, name, None) for name in ("xk", "pk", "_histogram")]
            table_text = self._full_text(table, depth) if any(item is not None for item in table) else ""
            arguments_text = self._full_text([value.args, sorted(value.kwds.items())], depth)
            return f"{value.dist.name}{arguments_text}{table_text}"
        if hasattr(value, "__arrow_c_stream__") and not isinstance(value, type):  # a frame or a column
            names = getattr(value, "column_names", getattr(value, "columns", None))
            cells = np.asarray(value) if names is None else {name: np.asarray(value[name]) for name in names}
            index = np.asarray(value.index) if hasattr(value, "iloc") else None
            return self._full_text([cells, index], depth)
        return self._object_text(value, depth)

    def _object_text(self, value: object, depth: int) -> str:
        """Return the text of a callable, a module, a class or an instance."""
        if isinstance(value, partial):
            return self._full_text([value.func, value.args, value.keywords], depth)
        if isinstance(value, MethodType):
            return self._full_text([value.__func__, value.__self__], depth)
        if isinstance(value, ModuleType):
            return "a module"
        if not isinstance(value, type | FunctionType):  # unwrap Numba's and other wrappers
            value = getattr(value, "py_func", None) or getattr(value, "__wrapped__", value)
        name = str(getattr(value, "__name__", type(value).__name__))
        if id(value) in self._seen_ids:
            return name
        if isinstance(value, FunctionType) and _is_user_defined(value):
            self._seen_ids.add(id(value))
            return f"#{digest(self._function_text(value, depth))}"
        if isinstance(value, type) and _is_user_defined(value):
            self._seen_ids.add(id(value))
            return self._class_text(value, depth)
        if isinstance(value, type) or inspect.isroutine(value):
            return name
        return self._instance_text(value, depth)

    def _class_text(self, cls: type, depth: int) -> str:
        """Return the text of a user's class: its bases, and the members that the user wrote."""
        members = {}
        for name, member in self._stable_attributes(cls).items():
            # Take the function out of a static or class method, a property or a cached property.
            member = getattr(member, "__func__", getattr(member, "fget", getattr(member, "func", member)))
            if _is_handwritten_function(member) or not _GENERATED_NAME.fullmatch(name):
                members[name] = member
        return self._full_text([members, cls.__bases__], depth)

    def _instance_text(self, value: object, depth: int) -> str:
        """Return the text of an object's class and, if the object is data, of its state."""
        cls = type(value)
        class_text = self._short_text(cls, depth)
        library = cls.__module__.partition(".")[0]
        # A global from any other library, such as a connection, is not data, and counts by its class alone.
        is_data = _is_user_defined(cls) or library in _DATA_LIBRARIES or not self._is_inside_function
        if not is_data or isinstance(value, _STATE_IGNORED):
            return class_text
        self._seen_ids.add(id(value))
        self._seen_objects.append(value)
        state: object = self._stable_attributes(value)
        if not state and not _is_user_defined(cls):
            with suppress(Exception):  # the class is written in C, so use what a pickle would hold
                pickled_parts = value.__reduce_ex__(2)[1:]
                state = [list(part) if isinstance(part, Iterator) else part for part in pickled_parts]
        return f"{class_text}{self._full_text(state, depth)}"

    def _stable_attributes(self, holder: object) -> dict[str, object]:
        """Return an object's or a class's attributes, less cached ones and those that the code writes to."""
        classes = () if isinstance(holder, type) else type(holder).__mro__
        slot_names = [name for cls in classes for name in vars(cls).get("__slots__", ())]
        attributes = {name: getattr(holder, name, None) for name in slot_names}
        attributes.update(getattr(holder, "__dict__", {}))
        return {
            name: value
            for name, value in attributes.items()
            if (id(holder), name) not in self._written_places
            and name not in ("__dict__", "__weakref__")
            and not any(isinstance(vars(cls).get(name), cached_property) for cls in classes)
        }

    def _function_text(self, function: FunctionType, depth: int) -> str:
        """Return a function's source or bytecode, then the text of the values that it reads."""
        code = function.__code__
        tree = _parse_source(code)
        code_text = ast.unparse(tree) if tree else _bytecode_text(code)
        nodes = list(ast.walk(tree)) if tree else []
        folder = Path(code.co_filename).parent
        for node in nodes:
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                self._record_file(node.value, folder)
        for node in nodes:
            if isinstance(node, ast.Import | ast.ImportFrom):  # the whole imported file counts, as data does
                for alias in node.names:
                    self._record_file(f"{getattr(node, 'module', None) or alias.name}.py", folder)

        values = _globals_and_closure(function)
        if tree:
            self._record_writes(_written_names(tree), values, function.__globals__)
        globals_id = id(function.__globals__)
        values = {name: values[name] for name in values if (globals_id, name) not in self._written_places}
        attribute_names = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        self._add_module_members(values, sorted(attribute_names or code.co_names))
        inputs = {name: item for name, item in values.items() if not name.rpartition(".")[2].startswith("__")}

        was_inside_function = self._is_inside_function
        self._is_inside_function = True
        inputs_text = self._full_text([inputs, function.__defaults__, function.__kwdefaults__], depth)
        self._is_inside_function = was_inside_function
        return code_text + inputs_text

    def _add_module_members(self, values: dict[str, object], attribute_names: list[str]) -> None:
        """Add "module.attribute" to ``values`` for each user module in it that has such an attribute."""
        queue = [(name, value) for name, value in values.items() if user_module_file(value)]
        for name, module in queue:  # the queue grows as submodules turn up
            if name.count(".") >= _MAX_SUBMODULE_DEPTH:
                continue
            namespace = vars(module)
            for attribute in attribute_names:
                if attribute in namespace and (id(namespace), attribute) not in self._written_places:
                    values[f"{name}.{attribute}"] = namespace[attribute]
                    if user_module_file(namespace[attribute]):
                        queue.append((f"{name}.{attribute}", namespace[attribute]))

    def _record_writes_to_self(self, model: object) -> None:
        """Record the attributes that a model which is an object changes outside its constructors."""
        tree = _parse_source(type(model)) if _is_user_defined(type(model)) else None
        if tree is None:
            return
        for method in ast.walk(tree):
            if isinstance(method, ast.FunctionDef) and not method.name.endswith("init__"):
                self._record_writes(_written_names(method), {"self": model}, None)

    def _record_writes(self, dotted_names: set[str], roots: Mapping[str, object], namespace: object) -> None:
        """Record the place that each name such as "a.b.c" leads to, if "a" is one of the ``roots``.

        That place is the id of a.b with the name "c". For a name with no dot, it is the id of ``namespace``.
        """
        for dotted_name in dotted_names:
            root, *attributes = dotted_name.split(".")
            if root not in roots:
                continue
            holder, name = namespace, root
            for attribute in attributes:
                holder = roots[root] if holder is namespace else getattr(holder, name, None)
                name = attribute
            if isinstance(holder, ModuleType):
                holder = vars(holder)
            self._written_places.add((id(holder), name))

    def _record_file(self, path: str | os.PathLike[str], first_folder: Path) -> None:
        """Record the file or folder that a string names, if there is one.

        It is looked for in ``first_folder``, in the working folder, and in each folder recorded so far, which
        finds ``DATA / "mix.csv"``.
        """
        if not 0 < len(os.fspath(path)) < _MAX_PATH_LENGTH:
            return
        for folder in (first_folder, Path.cwd(), *self._folders):
            if os.path.isfile(folder / path):
                self.files[Path(path).name] = folder / path
                return
            if os.path.isdir(folder / path) and len(self._folders) < _MAX_FOLDERS:
                self._folders[(folder / path).resolve()] = None
                return


def _globals_and_closure(function: FunctionType) -> dict[str, object]:
    """Return, by name, the globals that a function reads and the contents of its closure."""
    instructions = (item for code in walk_code(function.__code__) for item in dis.get_instructions(code))
    global_names = sorted({item.argval for item in instructions if item.opname == "LOAD_GLOBAL"})
    values = {name: function.__globals__[name] for name in global_names if name in function.__globals__}
    for name, cell in closure_cells(function).items():
        with suppress(ValueError):  # it is not assigned yet
            values[name] = cell.cell_contents
    return values


def _is_user_defined(definition: type | FunctionType) -> bool:
    """Return whether a class or function comes from the user's code and not from a library."""
    module = sys.modules.get(getattr(definition, "__module__", None) or "")
    return module is None or module.__name__ == "__main__" or user_module_file(module) is not None


def _is_handwritten_function(member: object) -> bool:
    """Return whether the user wrote this function. Generated ones differ between versions of Python."""
    return (
        isinstance(member, FunctionType)
        and _is_user_defined(member)
        and _parse_source(member.__code__) is not None
        and not hasattr(member, "__wrapped__")
        and "dataclasses" not in member.__code__.co_filename
    )


def _parse_source(definition: type | CodeType) -> ast.AST | None:
    """Return the syntax tree of a class or a function's code, without docstrings, or None if it has none."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(definition)))
    except (OSError, TypeError, SyntaxError, IndexError):
        return None
    if isinstance(definition, CodeType) and definition.co_name == "<lambda>":
        # Its source is the whole statement around it, so keep only the lambdas that have its parameters.
        parameters = definition.co_varnames[: definition.co_argcount]
        lambdas: list[ast.expr] = [
            node
            for node in ast.walk(tree)
            if isinstance(node, ast.Lambda) and tuple(item.arg for item in node.args.args) == parameters
        ]
        return ast.Expression(ast.Tuple(lambdas)) if lambdas else None
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    return tree


def _bytecode_text(code: CodeType) -> str:
    """Return the text of code that has no source: its instructions, names and constants."""
    constants = []
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            constants.append(_bytecode_text(constant))
        elif isinstance(constant, frozenset):
            constants.append(repr(sorted(map(repr, constant))))
        else:
            constants.append(repr(constant))
    return f"{code.co_code.hex()}{code.co_names}{constants}"


def _written_names(tree: ast.AST) -> set[str]:
    """Return what the code changes, as "name" or "name.attribute". These are counters or caches."""
    names = set()
    targets: list[ast.expr] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Global | ast.Nonlocal):
            names.update(node.names)
        elif isinstance(node, ast.Subscript | ast.Attribute) and isinstance(node.ctx, ast.Store):
            targets.append(node)
        elif isinstance(node, ast.Call):
            method = node.func
            if isinstance(method, ast.Attribute) and method.attr in _MUTATORS:
                targets.append(method.value)
    return names | {ast.unparse(target).partition("[")[0] for target in targets}
