"""Formulas given as text or as functions. Text is parsed as arithmetic and never reaches ``eval``."""

import ast
import copy
import inspect
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks, curves
from distsim.stats import Array

MOST_CHARACTERS = 2_000
MOST_DEPTH = 100

_QUOTING = "Put a name that is not a plain word in backticks, as in `mean wait`."

_Node = Callable[[Mapping[str, Any]], Any]
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.FloorDiv: operator.floordiv,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_UNARY = (
    *("abs", "sqrt", "exp", "expm1", "log", "log1p", "log2", "log10"),
    *("sin", "cos", "tan", "tanh", "arctan", "floor", "ceil"),
)
_FOLDS: dict[str, Callable[..., Any]] = {"min": np.minimum, "max": np.maximum}


class Formula:
    """A function of named numbers. ``names`` are its arguments, in order."""

    def __init__(self, source: Any, label: str) -> None:
        self.source, self.label = source, label
        if isinstance(source, str):
            self.names = _parse(source, label)[1]
        elif callable(source):
            self.names, self._by_position = _parameters(source, label)
        else:
            raise InputError(f"{label} must be an expression such as 'a / b' or a function, not {source!r}.")
        self._written = self.names

    def __call__(self, *values: Any) -> Any:
        if isinstance(self.source, str):
            with np.errstate(all="ignore"):
                return _parse(self.source, self.label)[0](dict(zip(self._written, values, strict=True)))
        k = self._by_position
        return self.source(*values[:k], **dict(zip(self._written[k:], values[k:], strict=True)))

    def of(self, names: Iterable[str]) -> "Formula":
        """The same function of other arguments."""
        made = copy.copy(self)
        made.names = tuple(names)
        return made

    def on_arrays(self, *arrays: Array) -> Array:
        """Apply it element by element. Where it is undefined, the result is NaN or infinite."""
        with np.errstate(all="ignore"):
            try:
                result = np.asarray(self(*arrays), dtype=float)
                if result.shape == (len(arrays[0]),):
                    return result
            except Exception:  # written for plain numbers; a real fault shows again below
                pass
            return np.array([self._or_nan(row) for row in zip(*arrays, strict=True)], dtype=float)

    def _or_nan(self, values: tuple[Any, ...]) -> float:
        try:
            return float(self(*values))
        except (ArithmeticError, ValueError):
            return float("nan")
        except Exception as error:
            raise InputError(f"{self.label} must give one number, but raised {error!r}.") from error


def by_entry(formulas: Mapping[str, Formula], names: tuple[str, ...]) -> dict[str, Formula]:
    """A formula of whole curves becomes a curve itself, with a formula for each entry."""
    known, whole, made = curves.places(names), curves.among(names), {}
    for name, formula in formulas.items():
        used = [one for one in formula.names if one in whole and one not in known]
        if not used:
            made[name] = formula
            continue
        if not isinstance(formula.source, str):  # it could not be told from one that sums the curve
            raise InputError(
                f"{formula.label} is a function, and {used[0]!r} is a whole curve. To apply it entry by "
                "entry, write it as an expression. For a total or a peak, return that from the model."
            )
        by_label = {one: dict(zip(curves.labels(whole[one]), whole[one], strict=True)) for one in used}
        if any(entries.keys() != by_label[used[0]].keys() for entries in by_label.values()):
            raise InputError(
                f"{formula.label} uses the curves {checks.listing(used)}, whose entries differ. Give them "
                f"the same ones, or name single entries, such as {whole[used[0]][0]}."
            )
        for at in by_label[used[0]]:
            made[f"{name}[{at}]"] = formula.of(by_label[x][at] if x in used else x for x in formula.names)
    return made


def _parameters(function: Callable[..., Any], label: str) -> tuple[tuple[str, ...], int]:
    if isinstance(function, np.ufunc) and function.nin == 1:
        return ("x",), 1
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(f"The parameters of {label} have no names. Wrap it in a lambda.") from None
    needed = [
        p for p in parameters if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]
    return tuple(p.name for p in needed), sum(p.kind is not p.KEYWORD_ONLY for p in needed)


@lru_cache(maxsize=256)
def _parse(text: str, label: str) -> tuple[_Node, tuple[str, ...]]:
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"{label} is longer than {MOST_CHARACTERS:,} characters. Use a function instead.")
    plain, quoted = _without_quoted(text)
    try:
        tree = ast.parse(plain.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = error.msg if isinstance(error, SyntaxError) else "it is nested too deeply"
        raise InputError(
            f"{label} is not an arithmetic expression ({cause}): {text!r:.200}. {_QUOTING}"
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    names: dict[str, None] = {}
    return _build(tree, label, names, 0), tuple(names)


def _without_quoted(text: str) -> tuple[str, dict[str, str]]:
    """With a plain name in the place of each that is in backticks; and what those stand for."""
    prefix, quoted = "quoted", dict[str, str]()
    while prefix in text:
        prefix += "_"

    def stand_in(match: re.Match[str]) -> str:
        quoted[name := f"{prefix}{len(quoted)}"] = match[1]
        return f" {name} "

    return re.sub(r"`([^`]+)`", stand_in, text), quoted


def _entry_name(stem: ast.expr, index: ast.expr) -> str | None:
    """``wait[adult]``, ``wait["adult"]`` and ``history.x[2, 0]`` name entries."""
    if not all(isinstance(part, ast.Name | ast.Attribute | ast.Load) for part in ast.walk(stem)):
        return None
    labels = []
    for part in index.elts if isinstance(index, ast.Tuple) else [index]:
        match part:
            case ast.Name(id=word):
                labels.append(word)
            case ast.Constant(value=value):
                labels.append(curves.label(value))
            case ast.UnaryOp(ast.USub(), ast.Constant(value=value)):
                labels.append(f"-{curves.label(value)}")
            case _:
                return None
    return f"{ast.unparse(stem)}[{','.join(labels)}]"


def _build(node: ast.expr, label: str, names: dict[str, None], depth: int) -> _Node:
    if depth > MOST_DEPTH:
        raise InputError(f"{label} is nested more than {MOST_DEPTH} deep. Use a function instead.")

    def apply(function: Callable[..., Any], *operands: ast.expr) -> _Node:
        parts = [_build(operand, label, names, depth + 1) for operand in operands]
        return lambda values: function(*[part(values) for part in parts])

    match node:
        case ast.Constant(value=int() | float() as value):
            # As floats, 9**9**9 overflows at once instead of filling the memory.
            constant = np.float64(value if abs(value) < 1e308 else np.inf)
            return lambda values: constant
        case ast.Name(id=name):
            names[name] = None
            return operator.itemgetter(name)
        case ast.Subscript(stem, index) if entry := _entry_name(stem, index):
            names[entry] = None
            return operator.itemgetter(entry)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], left, right)
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return apply(_OPERATORS[type(sign)], operand)
        case ast.Compare(left, ops, rest) if all(type(op) in _OPERATORS for op in ops):
            tests = [_OPERATORS[type(op)] for op in ops]

            def compare(*sides: Any) -> Any:
                holds = (test(a, b) for test, (a, b) in zip(tests, pairwise(sides), strict=True))
                return reduce(operator.and_, holds) * 1.0

            return apply(compare, left, *rest)
        case ast.Call(ast.Name(id=name), arguments, []):
            checks.known([name], (*_UNARY, *_FOLDS), f"function in {label}:")
            if name in _FOLDS and len(arguments) >= 2:
                return apply(lambda *values: reduce(_FOLDS[name], values), *arguments)
            if name in _UNARY and len(arguments) == 1:
                return apply(getattr(np, name), *arguments)
            raise InputError(
                f"In {label}, {name} takes {'two or more arguments' if name in _FOLDS else 'one argument'}."
            )
        case ast.BinOp(op=ast.BitXor()):
            raise InputError(f"{label} uses ^. Write ** for a power.")
    raise InputError(
        f"{label} may hold only arithmetic, comparisons and functions such as sqrt, "
        f"not {ast.unparse(node)!r:.80}. For anything else, pass a Python function. {_QUOTING}"
    )
