"""Two digests of a function's code: of its instructions, and of its syntax on any version of Python."""

import __future__

import ast
import inspect
import linecache
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from hashlib import sha256
from types import CodeType
from typing import Any

from distsim.snapshot.bytecode import blocks

_Function = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
_FUTURE = __future__.annotations.compiler_flag


def digest(data: str | bytes | memoryview) -> str:
    return sha256(data.encode(errors="backslashreplace") if isinstance(data, str) else data).hexdigest()[:24]


@lru_cache(maxsize=4096)
def of_instructions(code: CodeType) -> str:
    """Lines and the file's name do not count."""
    shape = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    flags = code.co_flags & ~(inspect.CO_NESTED | _FUTURE)
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    steps = code.co_code, code.co_exceptiontable, _constant(code.co_consts)
    return digest(repr((sys.version_info[:2], shape, flags, names, steps)))


def _constant(value: Any) -> str:
    if isinstance(value, CodeType):
        return of_instructions(value)
    if isinstance(value, tuple):
        return f"({', '.join(map(_constant, value))})"
    return repr(sorted(map(_constant, value)) if isinstance(value, frozenset) else value)


def of_syntax(code: CodeType) -> str | None:
    """Comments, docstrings and layout do not count. None if no source at hand compiles to this code."""
    linecache.checkcache(code.co_filename)
    text = "".join(linecache.getlines(code.co_filename))
    # A file is compiled whole, and a notebook's cell one statement at a time. The instructions can differ.
    for by_statement in (False, True) if text else ():
        if found := _index(text, code.co_flags & _FUTURE, by_statement).get(of_instructions(code)):
            return found
    return None


@lru_cache(maxsize=64)
def _index(text: str, flags: int, by_statement: bool) -> dict[str, str]:
    """For each function in a source file, from the digest of its instructions to that of its syntax."""
    try:
        with warnings.catch_warnings(action="ignore"):  # Python gave these when it first compiled the file
            tree = ast.parse(text)
            units = [ast.Module([statement], []) for statement in tree.body] if by_statement else [tree]
            compiled = [
                compile(unit, "", "exec", flags | ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
                for unit in units
            ]
    except (SyntaxError, ValueError, RecursionError):
        return {}
    by_line: dict[int, list[_Function]] = defaultdict(list)
    for node in ast.walk(tree):
        if isinstance(node, _Function):
            by_line[min(n.lineno for n in (node, *getattr(node, "decorator_list", ())))].append(node)
    return {
        of_instructions(code): digest(_syntax([_parameters(node.args), _body(node)]))
        for unit in compiled
        for code in blocks(unit)
        for node in _written_as(code, by_line[code.co_firstlineno])
    }


def _written_as(code: CodeType, candidates: list[_Function]) -> Iterator[_Function]:
    """Of several lambdas on a line, the innermost whose body holds all the code's instructions."""
    named = [node for node in candidates if getattr(node, "name", "<lambda>") == code.co_name]
    starts = [(line, column) for line, _, column, end in code.co_positions() if end]
    for node in reversed(named):
        if len(named) == 1 or all(_holds(node, start) for start in starts):
            yield node
            return


def _holds(node: _Function, position: tuple[Any, Any]) -> bool:
    body: Any = node.body if isinstance(node, ast.Lambda) else node
    return bool((body.lineno, body.col_offset) <= position <= (body.end_lineno, body.end_col_offset))


def _parameters(given: ast.arguments) -> list[list[str]]:
    """Names only. The defaults are compared as values, since these may have changed in memory."""
    kinds = given.posonlyargs, given.args, [given.vararg], given.kwonlyargs, [given.kwarg]
    return [[parameter.arg for parameter in kind if parameter] for kind in kinds]


def _body(node: Any) -> Any:
    documented = isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef)
    return node.body[1:] if documented and ast.get_docstring(node) is not None else node.body


def _syntax(node: Any) -> str:
    """Like ``ast.dump``, less the empty fields and pieces of text in which versions of Python differ."""
    if isinstance(node, list):
        return f"[{', '.join(map(_syntax, node))}]"
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):
        return f"f{_syntax([part for part in node.values if getattr(part, 'value', None) != ''])}"
    if not isinstance(node, ast.AST):
        return ascii(node)
    fields = {name: _body(node) if name == "body" else value for name, value in ast.iter_fields(node)}
    given = (f"{name}={_syntax(value)}" for name, value in sorted(fields.items()) if value not in (None, []))
    return f"{type(node).__name__}({', '.join(given)})"
