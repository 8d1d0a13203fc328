"""Gradients and Hessians of a user's function of a few numbers.

Arithmetic and NumPy functions are differentiated exactly, in forward mode. Anything else,
such as ``math.log``, falls back on differences with steps in units of each argument's own noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from distsim.stats import Array

# name: (x, f(x)) -> (first derivative, second derivative)
_RULES: dict[str, Callable[[Any, Any], tuple[Any, Any]]] = {
    "exp": lambda x, y: (y, y),
    "expm1": lambda x, y: (np.exp(x), np.exp(x)),
    "log": lambda x, y: (1 / x, -1 / x**2),
    "log1p": lambda x, y: (1 / (1 + x), -1 / (1 + x) ** 2),
    "log2": lambda x, y: (1 / x / np.log(2), -1 / x**2 / np.log(2)),
    "log10": lambda x, y: (1 / x / np.log(10), -1 / x**2 / np.log(10)),
    "sqrt": lambda x, y: (0.5 / y, -0.25 / (x * y)),
    "sin": lambda x, y: (np.cos(x), -y),
    "cos": lambda x, y: (-np.sin(x), -y),
    "tan": lambda x, y: (1 + y**2, 2 * y * (1 + y**2)),
    "tanh": lambda x, y: (1 - y**2, -2 * y * (1 - y**2)),
    "arctan": lambda x, y: (1 / (1 + x**2), -2 * x / (1 + x**2) ** 2),
    "absolute": lambda x, y: (np.sign(x), 0.0),
    "negative": lambda x, y: (-1.0, 0.0),
    "positive": lambda x, y: (1.0, 0.0),
}


class Expansion(NamedTuple):
    value: float
    gradient: Array
    hessian: Array
    # What it divides by, or takes the log or a root of, as far as forward mode can tell.
    divisors: tuple[tuple[float, Array], ...] = ()  # a value, and its gradient


class _Jet(np.lib.mixins.NDArrayOperatorsMixin):
    """A value with its first and second derivatives. Operators reach it as NumPy's functions."""

    def __init__(self, value: Any, gradient: Array, hessian: Array) -> None:
        self.value, self.gradient, self.hessian = np.float64(value), gradient, hessian
        self.divisors: tuple[tuple[float, Array], ...] = ()

    def _chain(self, value: Any, first: Any, second: Any) -> "_Jet":
        curve = second * self.gradient[:, None] * self.gradient
        return _Jet(value, first * self.gradient, first * self.hessian + curve)

    def _lift(self, x: Any) -> "_Jet":
        return x if isinstance(x, _Jet) else _Jet(float(x), 0 * self.gradient, 0 * self.hessian)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__" or kwargs:
            return NotImplemented
        made = self._apply(ufunc, inputs)
        if isinstance(made, _Jet) and not any(made is one for one in inputs):
            made.divisors += tuple(d for one in inputs if isinstance(one, _Jet) for d in one.divisors)
            if isinstance(divisor := _divisor(ufunc.__name__, inputs), _Jet):
                made.divisors += ((float(divisor.value), divisor.gradient),)
        return made

    def _apply(self, ufunc: np.ufunc, inputs: tuple[Any, ...]) -> Any:
        name = ufunc.__name__
        if name in _RULES:
            value = ufunc(self.value)
            return self._chain(value, *_RULES[name](self.value, value))
        if len(inputs) != 2:
            return NotImplemented
        a, b = self._lift(inputs[0]), self._lift(inputs[1])
        match name:
            case "add" | "subtract":
                return _Jet(*map(ufunc, (a.value, a.gradient, a.hessian), (b.value, b.gradient, b.hessian)))
            case "multiply":
                cross = a.gradient[:, None] * b.gradient
                hessian = a.value * b.hessian + b.value * a.hessian + cross + cross.T
                return _Jet(a.value * b.value, a.value * b.gradient + b.value * a.gradient, hessian)
            case "divide":
                ratio = a.value / b.value
                gradient = (a.gradient - ratio * b.gradient) / b.value
                cross = gradient[:, None] * b.gradient
                return _Jet(ratio, gradient, (a.hessian - ratio * b.hessian - cross - cross.T) / b.value)
            case "power" if isinstance(inputs[1], _Jet):
                return np.exp(b * np.log(a))
            case "power":
                x, p = a.value, b.value
                second = 0.0 if p in (0, 1) else p * (p - 1) * x ** (p - 2)
                return a._chain(x**p, p * x ** (p - 1) if p else 0.0, second)
            case "maximum" | "minimum":
                return a if ufunc(a.value, b.value) == a.value else b
            case "less" | "less_equal" | "greater" | "greater_equal" | "equal" | "not_equal":
                return ufunc(a.value, b.value)
        return NotImplemented

    def __bool__(self) -> bool:
        return bool(self.value)


def _divisor(operation: str, inputs: tuple[Any, ...]) -> Any:
    if operation == "divide":
        return inputs[1]
    is_singular_power = operation == "power" and not isinstance(inputs[1], _Jet) and inputs[1] < 1
    return inputs[0] if is_singular_power or operation in ("log", "log2", "log10", "sqrt") else None


def expand(function: Callable[..., Any], at: Array, noise: Array) -> Expansion:
    """Differentiate ``function(*at)``. ``noise`` is how far each argument is expected to move."""
    d = len(at)
    flat = np.zeros((d, d))
    with np.errstate(all="ignore"):
        try:
            jet = function(*(_Jet(x, unit, flat) for x, unit in zip(at, np.eye(d), strict=True)))
        except (TypeError, AttributeError):
            jet = None
        if isinstance(jet, _Jet):
            return Expansion(float(jet.value), jet.gradient, jet.hessian, jet.divisors)
        return _by_differences(function, at, noise)


def _by_differences(function: Callable[..., Any], at: Array, noise: Array) -> Expansion:
    def f(x: Array) -> float:
        try:
            return float(function(*x))
        except (ArithmeticError, ValueError):
            return float("nan")

    d = len(at)
    value, gradient, hessian = f(at), np.zeros(d), np.zeros((d, d))
    size = np.maximum(0.05 * noise, 1e-10 * np.abs(at))
    size = 2.0 ** np.floor(np.log2(np.where(size > 0, size, 1e-10)))  # at + size is then exact
    steps = np.diag(size)
    for i, a in enumerate(steps):
        gradient[i] = (8 * (f(at + a) - f(at - a)) - (f(at + 2 * a) - f(at - 2 * a))) / (12 * size[i])
        for j, b in enumerate(steps[: i + 1]):
            corners = f(at + a + b) - f(at + a - b) - f(at - a + b) + f(at - a - b)
            hessian[i, j] = hessian[j, i] = corners / (4 * size[i] * size[j])
    return Expansion(value, gradient, hessian)
