"""Turn a user's formula, given as text or as a Python function, into a function of named numbers.

Formulas define derived values, such as "cost / qaly", and transforms. Text never reaches ``eval``. It is
parsed into a syntax tree, in which only arithmetic, comparisons and a few NumPy functions are allowed, and
each node of that tree becomes a closure. In messages, ``label`` says which option held the formula.
"""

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

from distsim._types import UserFunction
from distsim.errors import InputError
from distsim.inputs import checks, curves
from distsim.stats import Array

# These are far beyond any formula that a person writes, and keep bad text from exhausting time or the stack.
_MAX_CHARACTERS = 2_000
_MAX_DEPTH = 100

_QUOTING_ADVICE = "Put a name that is not a plain word in backticks, as in `mean wait`."

# An evaluator computes one node of the tree from the arguments, by name. Those may be numbers, arrays, or any
# other objects that support the operators, such as the numbers that carry their derivatives.
_Evaluator = Callable[[Mapping[str, object]], object]
_Operation = Callable[..., Any]

_OPERATORS: dict[type[ast.AST], _Operation] = {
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
# These are named as in NumPy.
_UNARY_FUNCTIONS = "abs sqrt exp expm1 log log1p log2 log10 sin cos tan tanh arctan floor ceil".split()  # noqa: SIM905
_VARIADIC_FUNCTIONS: dict[str, _Operation] = {"min": np.minimum, "max": np.maximum}
_STEP_OR_KINK = re.compile(r"[<>=]|//|\b(abs|floor|ceil|min|max)\s*\(")


class Formula:
    """A function of named numbers, which is called with their values in the order of ``names``."""

    def __init__(self, source: object, label: str) -> None:
        if isinstance(source, str):
            _, self.names = _compile(source, label)
        elif callable(source):
            self.names, self._positional_count = _required_parameters(source, label)
        else:
            raise InputError(f"{label} must be an expression such as 'a / b' or a function, not {source!r}.")
        self.source: str | UserFunction = source  # as the user gave it
        self.label = label
        self._source_names = self.names  # what the source calls its arguments, even after `with_names`

    def __call__(self, *values: object) -> Any:
        if isinstance(self.source, str):
            # The closures are cached and not stored here, so that a formula can be pickled.
            evaluate, _ = _compile(self.source, self.label)
            with np.errstate(all="ignore"):
                return evaluate(dict(zip(self._source_names, values, strict=True)))
        k = self._positional_count
        return self.source(*values[:k], **dict(zip(self._source_names[k:], values[k:], strict=True)))

    @property
    def is_known_to_be_smooth(self) -> bool:
        """Return whether this is an expression with no comparison, rounding, absolute value, min or max."""
        return isinstance(self.source, str) and not _STEP_OR_KINK.search(self.source)

    def with_names(self, names: Iterable[str]) -> "Formula":
        """Return the same function, applied to the estimates with these names."""
        renamed = copy.copy(self)
        renamed.names = tuple(names)
        return renamed

    def on_arrays(self, *arrays: Array) -> Array:
        """Apply the formula element by element. Where it is undefined, the result is NaN or infinite."""
        with np.errstate(all="ignore"):
            try:
                result = np.asarray(self(*arrays), dtype=float)
                if result.shape == (len(arrays[0]),):
                    return result
            except Exception:  # it may be written for plain numbers, and a real fault shows again below
                pass
            return np.array([self._value_or_nan(row) for row in zip(*arrays, strict=True)], dtype=float)

    def _value_or_nan(self, values: tuple[float, ...]) -> float:
        """Return the formula's value at these numbers, or NaN if they lie outside its domain."""
        try:
            return float(self(*values))
        except (ArithmeticError, ValueError):
            return float("nan")
        except Exception as error:
            raise InputError(f"{self.label} must give one number, but raised {error!r}.") from error


def expand_curve_formulas(formulas: Mapping[str, Formula], names: tuple[str, ...]) -> dict[str, Formula]:
    """Replace each formula that uses whole curves by a curve of formulas, one for each entry.

    A curve is an output with several entries, such as ``a[0]`` and ``a[1]``, among the estimates' ``names``.
    So ``r = "a / b"`` becomes ``r[0] = "a[0] / b[0]"``, and so on.
    """
    single_names = curves.index_by_name(names)
    entries_by_curve = curves.entries_by_curve(names)
    expanded = {}
    for name, formula in formulas.items():
        used = [x for x in formula.names if x in entries_by_curve and x not in single_names]
        if not used:
            expanded[name] = formula
            continue
        if not isinstance(formula.source, str):  # a function might be meant for the whole curve, as a sum is
            raise InputError(
                f"{formula.label} is a function, and {used[0]!r} is a whole curve. To apply it entry by "
                "entry, write it as an expression. For a total or a peak, return that from the model."
            )
        entry_at = {}  # the name of each entry, by its curve and then by its label
        for curve in used:
            entries = entries_by_curve[curve]
            entry_at[curve] = dict(zip(curves.entry_labels(entries), entries, strict=True))
        labels = entry_at[used[0]].keys()
        if any(entry_at[curve].keys() != labels for curve in used):
            raise InputError(
                f"{formula.label} uses the curves {checks.quoted_list(used)}, whose entries differ. Give "
                f"them the same ones, or name single entries, such as {entries_by_curve[used[0]][0]}."
            )
        for label in labels:
            arguments = [entry_at[x][label] if x in used else x for x in formula.names]
            expanded[f"{name}[{label}]"] = formula.with_names(arguments)
    return expanded


def _required_parameters(function: UserFunction, label: str) -> tuple[tuple[str, ...], int]:
    """Return the names of the parameters that have no default, and how many of them go by position."""
    if isinstance(function, np.ufunc) and function.nin == 1:
        return ("x",), 1
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(f"The parameters of {label} have no names. Wrap it in a lambda.") from None
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    required = [p for p in named if p.default is p.empty]
    return tuple(p.name for p in required), sum(p.kind is not p.KEYWORD_ONLY for p in required)


@lru_cache(maxsize=256)
def _compile(text: str, label: str) -> tuple[_Evaluator, tuple[str, ...]]:
    """Return an expression's evaluator, and the names that it uses, in the order of their first use."""
    if len(text) > _MAX_CHARACTERS:
        raise InputError(f"{label} is longer than {_MAX_CHARACTERS:,} characters. Use a function instead.")
    python_text, quoted_names = _replace_quoted_names(text)
    try:
        tree = ast.parse(python_text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = error.msg if isinstance(error, SyntaxError) else "it is nested too deeply"
        raise InputError(
            f"{label} is not an arithmetic expression ({cause}): {text!r:.200}. {_QUOTING_ADVICE}"
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted_names.get(node.id, node.id)
    names: list[str] = []
    evaluate = _compile_node(tree, label, names, depth=0)
    return evaluate, tuple(dict.fromkeys(names))


def _replace_quoted_names(text: str) -> tuple[str, dict[str, str]]:
    """Replace each name in backticks by an identifier. Return the new text, and the names by identifier."""
    prefix = "quoted"
    while prefix in text:
        prefix += "_"
    quoted_names: dict[str, str] = {}

    def placeholder(match: re.Match[str]) -> str:
        identifier = f"{prefix}{len(quoted_names)}"
        quoted_names[identifier] = match[1]
        return f" {identifier} "

    return re.sub(r"`([^`]+)`", placeholder, text), quoted_names


def _entry_name(stem: ast.expr, index: ast.expr) -> str | None:
    """Return the name of the curve's entry that a subscript means, or None if it is not of that form.

    The forms are ``wait[adult]``, ``wait["adult"]`` and ``history.x[2, 0]``.
    """
    if not all(isinstance(part, ast.Name | ast.Attribute | ast.Load) for part in ast.walk(stem)):
        return None
    parts = index.elts if isinstance(index, ast.Tuple) else [index]
    labels = []
    for part in parts:
        match part:
            case ast.Name(id=word):
                labels.append(word)
            case ast.Constant(value=value):
                labels.append(curves.format_label(value))
            case ast.UnaryOp(ast.USub(), ast.Constant(value=value)):
                labels.append(f"-{curves.format_label(value)}")
            case _:
                return None
    return f"{ast.unparse(stem)}[{','.join(labels)}]"


def _compile_node(node: ast.expr, label: str, names: list[str], depth: int) -> _Evaluator:
    """Return the evaluator of one node of the syntax tree, and append the names that it uses to ``names``."""
    if depth > _MAX_DEPTH:
        raise InputError(f"{label} is nested more than {_MAX_DEPTH} deep. Use a function instead.")

    def apply(operation: _Operation, *operands: ast.expr) -> _Evaluator:
        evaluators = [_compile_node(operand, label, names, depth + 1) for operand in operands]
        return lambda values: operation(*[evaluate(values) for evaluate in evaluators])

    match node:
        case ast.Constant(value=int() | float() as value):
            # In floats, 9**9**9 overflows at once. In integers, it would fill the memory.
            constant = np.float64(value if abs(value) < 1e308 else np.inf)
            return lambda values: constant
        case ast.Name(id=name):
            names.append(name)
            return operator.itemgetter(name)
        case ast.Subscript(stem, index) if entry := _entry_name(stem, index):
            names.append(entry)
            return operator.itemgetter(entry)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], left, right)
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return apply(_OPERATORS[type(sign)], operand)
        case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
            comparisons = [_OPERATORS[type(op)] for op in ops]

            def indicator(*sides: object) -> object:
                """Return 1.0 where every comparison of a chain such as ``a < b <= c`` holds, and else 0.0."""
                holds = (compare(a, b) for compare, (a, b) in zip(comparisons, pairwise(sides), strict=True))
                return reduce(operator.and_, holds) * 1.0

            return apply(indicator, left, *others)
        case ast.Call(ast.Name(id=name), arguments, []):
            checks.require_known([name], (*_UNARY_FUNCTIONS, *_VARIADIC_FUNCTIONS), f"function in {label}:")
            if name in _VARIADIC_FUNCTIONS and len(arguments) >= 2:
                return apply(lambda *values: reduce(_VARIADIC_FUNCTIONS[name], values), *arguments)
            if name in _UNARY_FUNCTIONS and len(arguments) == 1:
                return apply(getattr(np, name), *arguments)
            expected = "two or more arguments" if name in _VARIADIC_FUNCTIONS else "one argument"
            raise InputError(f"In {label}, {name} takes {expected}.")
        case ast.BinOp(op=ast.BitXor()):
            raise InputError(f"{label} uses ^. Write ** for a power.")
    raise InputError(
        f"{label} may hold only arithmetic, comparisons and functions such as sqrt, "
        f"not {ast.unparse(node)!r:.80}. For anything else, pass a Python function. {_QUOTING_ADVICE}"
    )
