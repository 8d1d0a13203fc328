"""Compute two digests of a function's code: one of its bytecode, and one of its syntax tree.

The bytecode digest needs no source file, but differs between versions of Python. The syntax digest is the
same on every version, but needs the source. Checkpoints store both, so the text that is hashed here must not
change.
"""

import __future__

import ast
import inspect
import linecache
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from hashlib import sha256
from types import CodeType
from typing import Any

from distsim.snapshot.bytecode import walk_code

_FunctionNode = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
_FUTURE_ANNOTATIONS_FLAG = __future__.annotations.compiler_flag
_FILE_NAME = "<source for a digest>"


def digest(data: str | bytes | memoryview) -> str:
    """Return the first 24 hexadecimal digits of the data's SHA-256 hash."""
    if isinstance(data, str):
        data = data.encode(errors="backslashreplace")
    return sha256(data).hexdigest()[:24]


@lru_cache(maxsize=4096)
def bytecode_digest(code: CodeType) -> str:
    """Return a digest of the code's instructions, names and constants, without its lines or file name."""
    argument_counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    flags = code.co_flags & ~(inspect.CO_NESTED | _FUTURE_ANNOTATIONS_FLAG)
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    instructions = code.co_code, code.co_exceptiontable, _constant_text(code.co_consts)
    return digest(repr((sys.version_info[:2], argument_counts, flags, names, instructions)))


def _constant_text(constant: object) -> str:
    """Return a constant as text that depends neither on addresses nor on the order of a set."""
    if isinstance(constant, CodeType):
        return bytecode_digest(constant)
    if isinstance(constant, tuple):
        return f"({', '.join(map(_constant_text, constant))})"
    if isinstance(constant, frozenset):
        return repr(sorted(map(_constant_text, constant)))
    return repr(constant)


def syntax_digest(code: CodeType) -> str | None:
    """Return a digest of the code's syntax tree, in which comments, docstrings and layout do not count.

    Return None if no available source compiles to this code, as when its file has been edited since.
    """
    linecache.checkcache(code.co_filename)
    text = "".join(linecache.getlines(code.co_filename))
    if not text:
        return None
    # A file is compiled whole, and a notebook's cell one statement at a time. The bytecode can differ.
    for by_statement in (False, True):
        digests = _syntax_digests(text, code.co_flags & _FUTURE_ANNOTATIONS_FLAG, by_statement)
        if bytecode_digest(code) in digests:
            return digests[bytecode_digest(code)]
    return None


@contextmanager
def _compiler_warnings_ignored() -> Iterator[None]:
    """Ignore the warnings about a source file, which Python gave when it first compiled it.

    ``catch_warnings`` would put back stale filters if another thread's run began or ended meanwhile.
    """
    entry = ("ignore", None, Warning, re.compile(re.escape(_FILE_NAME)), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        present_filters: Any = warnings.filters
        for holder in (filters, present_filters):
            with suppress(ValueError):
                holder.remove(entry)


@lru_cache(maxsize=64)
def _syntax_digests(text: str, flags: int, by_statement: bool) -> dict[str, str]:
    """Compile a source file, and map the bytecode digest of each function in it to its syntax digest."""
    try:
        with _compiler_warnings_ignored():
            tree = ast.parse(text, _FILE_NAME)
            units = [ast.Module([statement], []) for statement in tree.body] if by_statement else [tree]
            compiled_units = [
                compile(unit, _FILE_NAME, "exec", flags | ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
                for unit in units
            ]
    except (SyntaxError, ValueError, RecursionError):
        return {}
    nodes_by_line: dict[int, list[_FunctionNode]] = defaultdict(list)
    for node in ast.walk(tree):
        if isinstance(node, _FunctionNode):
            first_line = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
            nodes_by_line[first_line].append(node)
    digests = {}
    for compiled_unit in compiled_units:
        for code in walk_code(compiled_unit):
            if function := _defining_node(code, nodes_by_line[code.co_firstlineno]):
                syntax = _syntax_text([_parameter_names(function.args), _body_without_docstring(function)])
                digests[bytecode_digest(code)] = digest(syntax)
    return digests


def _defining_node(code: CodeType, candidates: list[_FunctionNode]) -> _FunctionNode | None:
    """Return which of the functions that start on the code's first line it was compiled from.

    Of several lambdas, that is the innermost whose body holds all the code's instructions.
    """
    same_name = [node for node in candidates if getattr(node, "name", "<lambda>") == code.co_name]
    if len(same_name) == 1:
        return same_name[0]
    positions = [(line, column) for line, _, column, end_column in code.co_positions() if end_column]
    for node in reversed(same_name):
        body = node.body if isinstance(node, ast.Lambda) else node
        start = body.lineno, body.col_offset
        end = body.end_lineno, body.end_col_offset
        if all(start <= position <= end for position in positions):
            return node
    return None


def _parameter_names(arguments: ast.arguments) -> list[list[str]]:
    """Return the names of each kind of parameter. Defaults are left out, as the snapshot has their values."""
    kinds = arguments.posonlyargs, arguments.args, [arguments.vararg], arguments.kwonlyargs, [arguments.kwarg]
    return [[parameter.arg for parameter in kind if parameter] for kind in kinds]


def _body_without_docstring(node: ast.AST) -> object:
    """Return the node's ``body`` field, less any docstring, or None if it has no such field."""
    may_have_docstring = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
    if isinstance(node, may_have_docstring) and ast.get_docstring(node) is not None:
        return node.body[1:]
    return getattr(node, "body", None)


def _syntax_text(node: object) -> str:
    """Write a tree as ``ast.dump`` does, less the empty fields and strings, which vary with the version."""
    if isinstance(node, list):
        return f"[{', '.join(map(_syntax_text, node))}]"
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):
        parts = [part for part in node.values if getattr(part, "value", None) != ""]
        return f"f{_syntax_text(parts)}"
    if not isinstance(node, ast.AST):
        return ascii(node)
    fields = dict(ast.iter_fields(node))
    if "body" in fields:
        fields["body"] = _body_without_docstring(node)
    filled = [(name, value) for name, value in sorted(fields.items()) if value not in (None, [])]
    arguments = ", ".join(f"{name}={_syntax_text(value)}" for name, value in filled)
    return f"{type(node).__name__}({arguments})"
