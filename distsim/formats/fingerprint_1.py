"""The first fingerprint, by which a format 1 checkpoint is checked at its resume.

It reads source files and follows names through them, so it is computed here only to be compared.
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

from distsim.models.params import is_distribution
from distsim.snapshot.bytecode import blocks
from distsim.snapshot.modules import users_file
from distsim.snapshot.source import digest

_MUTATORS = {"append", "add", "extend", "update", "pop", "clear", "insert", "remove", "setdefault", "put"}
_MOST_DEPTH = 40
MODEL = "the model's code"
_HELD = " (or a helper, a setting or a table that it uses)"
_GENERATED = re.compile(r"__\w+__|_\w+_|_abc_impl|_field\w*|_asdict|_make|_replace")
_DATA_LIBRARIES = (
    "numpy",
    "scipy",
    "pandas",
    "ciw",
    "types",
    "datetime",
    "decimal",
    "fractions",
    "collections",
)
_MACHINERY = (np.random.Generator, np.random.RandomState, random.Random, logging.Logger, Iterator)


def whole(identity: Mapping[str, Any]) -> str:
    """As in the runs table."""
    return digest(json.dumps(_Walk().parts(identity)))


def changes(header: Mapping[str, Any], identity: Mapping[str, Any]) -> list[str]:
    walk = _Walk()
    found = _differences(header["identity"], walk.parts(identity))
    for name in walk.files.keys() & header["files"].keys():
        with suppress(OSError), walk.files[name].open("rb") as file:
            if file_digest(file, "sha256").hexdigest()[:24] != header["files"][name]:
                found.append(f"the file {name} changed")
    return found


def _outside_values(function: FunctionType) -> dict[str, Any]:
    """By name, the globals that a function reads and the contents of its closure."""
    code, module = function.__code__, function.__globals__
    steps = (step for block in blocks(code) for step in dis.get_instructions(block))
    read = sorted({step.argval for step in steps if step.opname == "LOAD_GLOBAL"})
    named = {name: module[name] for name in read if name in module}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            named[name] = cell.cell_contents
    return named


def _is_users(thing: Any) -> bool:
    module = sys.modules.get(getattr(thing, "__module__", None) or "")
    return module is None or module.__name__ == "__main__" or users_file(module) is not None


def _source(thing: Any) -> ast.AST | None:
    try:
        text = textwrap.dedent(inspect.getsource(thing))
        tree = ast.parse(text)
    except (OSError, TypeError, SyntaxError, IndexError):
        return None
    if getattr(thing, "co_name", "") == "<lambda>":  # its line also holds the call that it is part of
        fits = [n for n in ast.walk(tree) if isinstance(n, ast.Lambda) and _same_names(n, thing)]
        return ast.Expression(ast.Tuple(list(fits))) if fits else None
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    return tree


def _same_names(node: ast.Lambda, code: CodeType) -> bool:
    return tuple(argument.arg for argument in node.args.args) == code.co_varnames[: code.co_argcount]


def _bytecode(code: CodeType) -> str:
    constants = [
        _bytecode(c)
        if isinstance(c, CodeType)
        else repr(sorted(map(repr, c)) if isinstance(c, frozenset) else c)
        for c in code.co_consts
    ]
    return f"{code.co_code.hex()}{code.co_names}{constants}"


def _mutated(tree: ast.AST) -> set[str]:
    """What the code itself changes, as ``name`` or ``name.attribute``: counters or caches, not inputs."""
    changed: list[ast.expr] = []
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Global | ast.Nonlocal):
            names.update(node.names)
        elif isinstance(node, ast.Subscript | ast.Attribute) and isinstance(node.ctx, ast.Store):
            changed.append(node)
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", None) in _MUTATORS:
            changed.append(node.func.value)  # type: ignore[attr-defined]
    return names | {ast.unparse(target).partition("[")[0] for target in changed}


class _Walk:
    def __init__(self) -> None:
        self.files: dict[str, Path] = {}  # data files that a parameter or the code names
        self._seen: set[int] = set()
        self._changing: set[tuple[int, str]] = set()  # (the id of a holder, a name in it)
        self._in_code = self._rehearsing = False
        self._folders: dict[Path, None] = {}
        self._held: list[Any] = []  # so that no id in _seen is used again

    def parts(self, values: Mapping[str, Any]) -> dict[str, str]:
        for model in (value for name, value in values.items() if name.startswith(MODEL)):
            self._note_own_changes(getattr(model, "__self__", model))
        for self._rehearsing in (True, False):  # the first pass finds out what the code changes
            self._seen.clear()
            found = {name: self.text(value) for name, value in values.items()}
        return found

    def text(self, value: Any, depth: int = 0) -> str:
        """Short values read as themselves, for messages. Long ones are hashed."""
        full = self._text(value, depth + 1) if depth < _MOST_DEPTH else "..."
        return full if len(full) <= 60 else f"#{digest(full)}"

    def _text(self, value: Any, depth: int) -> str:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, str | os.PathLike):
            self._note_file(value, Path.cwd())
            if isinstance(value, str) or not (self._in_code and os.path.isabs(value)):
                return repr(os.fspath(value))
            return Path(value).name if os.path.isfile(value) else "a path"  # the project may have moved
        if value is None or isinstance(value, int | float | complex | bytes | range):
            return repr(value)
        if isinstance(value, list | tuple):
            return f"[{', '.join(self.text(item, depth) for item in value)}]"
        if isinstance(value, set | frozenset):
            return f"{{{', '.join(sorted(self.text(item, depth) for item in value))}}}"
        if isinstance(value, Mapping):
            return (
                f"{{{', '.join(f'{self.text(k, depth)}: {self.text(v, depth)}' for k, v in value.items())}}}"
            )
        if isinstance(value, np.ndarray) and self._rehearsing:
            return ""
        if isinstance(value, np.ndarray):
            data = self._text(value.tolist(), depth) if value.dtype.hasobject else digest(value.tobytes())
            return f"#{digest(f'{value.dtype}{value.shape}{data}')}"
        if is_distribution(value) and hasattr(value, "kwds"):
            table = [getattr(value.dist, name, None) for name in ("xk", "pk", "_histogram")]
            listed = self._text(table, depth) if any(t is not None for t in table) else ""
            return f"{value.dist.name}{self._text([value.args, sorted(value.kwds.items())], depth)}{listed}"
        if hasattr(value, "__arrow_c_stream__") and not isinstance(value, type):
            columns = getattr(value, "column_names", getattr(value, "columns", None))
            cells = np.asarray(value) if columns is None else {k: np.asarray(value[k]) for k in columns}
            return self._text([cells, np.asarray(value.index) if hasattr(value, "iloc") else None], depth)
        return self._object(value, depth)

    def _object(self, value: Any, depth: int) -> str:
        if isinstance(value, partial):
            return self._text([value.func, value.args, value.keywords], depth)
        if isinstance(value, MethodType):
            return self._text([value.__func__, value.__self__], depth)
        if isinstance(value, ModuleType):
            return "a module"
        if not isinstance(value, type | FunctionType):
            value = getattr(value, "py_func", None) or getattr(value, "__wrapped__", value)
        name = getattr(value, "__name__", type(value).__name__)
        if id(value) in self._seen:
            return str(name)
        if isinstance(value, FunctionType) and _is_users(value):
            self._seen.add(id(value))
            return f"#{digest(self._function(value, depth))}"
        if isinstance(value, type) and _is_users(value):
            self._seen.add(id(value))
            members = {
                k: getattr(v, "__func__", getattr(v, "fget", getattr(v, "func", v)))
                for k, v in self._own(value).items()
            }
            written = {k: v for k, v in members.items() if _has_source(v) or not _GENERATED.fullmatch(k)}
            return self._text([written, value.__bases__], depth)
        if isinstance(value, type) or inspect.isroutine(value):
            return str(name)
        kind, library = self.text(type(value), depth), type(value).__module__.partition(".")[0]
        # What else a module holds, such as a logger or a connection, is machinery and not data.
        data = _is_users(type(value)) or library in _DATA_LIBRARIES or not self._in_code
        if not data or isinstance(value, _MACHINERY):
            return kind
        self._seen.add(id(value))
        self._held.append(value)
        state: Any = self._own(value)
        if not state and not _is_users(type(value)):
            with suppress(Exception):  # written in C: what a pickle would hold
                state = [
                    list(part) if isinstance(part, Iterator) else part for part in value.__reduce_ex__(2)[1:]
                ]
        return f"{kind}{self._text(state, depth)}"

    def _own(self, holder: Any) -> dict[str, Any]:
        kinds = () if isinstance(holder, type) else type(holder).__mro__
        slots = {k: getattr(holder, k, None) for kind in kinds for k in vars(kind).get("__slots__", ())}
        return {
            name: value
            for name, value in (slots | dict(getattr(holder, "__dict__", {}))).items()
            if (id(holder), name) not in self._changing
            and name not in ("__dict__", "__weakref__")
            and not any(isinstance(vars(kind).get(name), cached_property) for kind in kinds)
        }

    def _note_own_changes(self, model: Any) -> None:
        """A model that is an object may keep its working state on itself."""
        tree = _source(type(model)) if _is_users(type(model)) else None
        for method in ast.walk(tree) if tree else ():
            if isinstance(method, ast.FunctionDef) and not method.name.endswith("init__"):
                self._note_changes(_mutated(method), {"self": model}, None)

    def _note_changes(self, paths: set[str], roots: Mapping[str, Any], holder: Any) -> None:
        for root, *rest in (path.split(".") for path in paths):
            if root in roots:
                place, name = holder, root
                for attribute in rest:
                    place, name = roots[root] if place is holder else getattr(place, name, None), attribute
                self._changing.add((id(vars(place) if isinstance(place, ModuleType) else place), name))

    def _function(self, function: FunctionType, depth: int) -> str:
        code, tree = function.__code__, _source(function.__code__)
        text = ast.unparse(tree) if tree else _bytecode(code)
        nodes = list(ast.walk(tree)) if tree else []
        for node in nodes:
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                self._note_file(node.value, Path(code.co_filename).parent)
        used = _outside_values(function)
        self._note_changes(_mutated(tree) if tree else set(), used, function.__globals__)
        used = {k: v for k, v in used.items() if (id(function.__globals__), k) not in self._changing}
        attributes = sorted({node.attr for node in nodes if isinstance(node, ast.Attribute)} or code.co_names)
        modules = [(name, value) for name, value in used.items() if users_file(value)]
        for name, module in modules:  # grows as submodules turn up
            for attribute in (a for a in attributes if a in vars(module) and name.count(".") < 4):
                if (id(vars(module)), attribute) in self._changing:
                    continue
                used[f"{name}.{attribute}"] = member = vars(module)[attribute]
                modules += [(f"{name}.{attribute}", member)] if users_file(member) else []
        for node in nodes:  # a sibling imported inside the function counts whole
            if isinstance(node, ast.Import | ast.ImportFrom):
                for module_name in [getattr(node, "module", None) or alias.name for alias in node.names]:
                    self._note_file(f"{module_name}.py", Path(code.co_filename).parent)
        inputs = {k: v for k, v in used.items() if not k.rpartition(".")[2].startswith("__")}
        before, self._in_code = self._in_code, True
        text += self._text([inputs, function.__defaults__, function.__kwdefaults__], depth)
        self._in_code = before
        return text

    def _note_file(self, name: Any, near: Path) -> None:
        """A folder that is named anywhere is also looked in, as for ``DATA / "mix.csv"``."""
        for place in (near, Path.cwd(), *self._folders) if 0 < len(os.fspath(name)) < 1000 else ():
            if os.path.isfile(place / name):
                self.files[Path(name).name] = place / name
                return
            if os.path.isdir(place / name) and len(self._folders) < 20:
                self._folders[(place / name).resolve()] = None
                return


def _has_source(member: Any) -> bool:
    """False for what Python or a decorator generated, which differs between versions."""
    return (
        isinstance(member, FunctionType)
        and _is_users(member)
        and _source(member.__code__) is not None
        and not hasattr(member, "__wrapped__")
        and "dataclasses" not in member.__code__.co_filename
    )


def _differences(stored: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    found = []
    for part in dict.fromkeys([*stored, *now]):
        before, after = stored.get(part, "not given"), now.get(part, "not given")
        if before != after:
            found.append(
                f"{part} changed{_HELD * part.startswith(MODEL)}"
                if "#" in before + after
                else f"{part} was {before}, and is now {after}"
            )
    return found
