"""Compute the gradient and Hessian of a user's function of a few numbers, for the delta method.

Arithmetic and NumPy's functions are differentiated exactly, by second-order forward-mode automatic
differentiation. The function is called with *jets*, which are numbers that carry their gradient g and Hessian
H. By the chain rule, f(x) then has the gradient f'(x) g and the Hessian f'(x) H + f''(x) outer(g, g).

A function that does not accept jets, such as one that calls ``math.log``, is differentiated by central finite
differences, with steps in proportion to each argument's own standard error.
"""

from collections.abc import Callable
from typing import NamedTuple, SupportsFloat

import numpy as np

from distsim.stats import Array

ScalarFunction = Callable[..., SupportsFloat]
_Divisors = tuple[tuple[float, Array], ...]

# A finite difference's step, in standard errors of its argument. It is a judgement: small enough to measure
# the local slope, and large enough that rounding does not swamp a second difference.
_STEP_IN_STDERRS = 0.05
_MIN_STEP = 1e-10  # relative to the argument, or absolute if that is 0; for an argument with almost no error

# By the name of a NumPy function f: from x and y = f(x), to the first and second derivatives of f at x.
_UNARY_DERIVATIVES: dict[str, Callable[[np.float64, np.float64], tuple[float, float]]] = {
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


class TaylorExpansion(NamedTuple):
    """The second-order Taylor expansion of a function of d arguments, at one point."""

    value: float
    gradient: Array  # (d,)
    hessian: Array  # (d, d)
    # The value and gradient of each quantity that the function divides by, or takes the log or a root of.
    # The function is singular where one of them is 0. This is empty if finite differences were used.
    divisors: _Divisors = ()


def taylor_expansion(function: ScalarFunction, point: Array, stderrs: Array) -> TaylorExpansion:
    """Return the expansion of ``function(*point)``. ``stderrs`` sets the steps of any finite differences."""
    d = len(point)
    zero_hessian = np.zeros((d, d))
    jets = [_Jet(x, gradient, zero_hessian) for x, gradient in zip(point, np.eye(d), strict=True)]
    with np.errstate(all="ignore"):
        try:
            result: object = function(*jets)
        except (TypeError, AttributeError):
            result = None
        if isinstance(result, _Jet):
            return TaylorExpansion(float(result.value), result.gradient, result.hessian, result.divisors)
        return _by_finite_differences(function, point, stderrs)


class _Jet(np.lib.mixins.NDArrayOperatorsMixin):
    """A number with its gradient and Hessian. The base class turns Python's operators into NumPy's ufuncs."""

    def __init__(self, value: float, gradient: Array, hessian: Array) -> None:
        self.value = np.float64(value)
        self.gradient = gradient
        self.hessian = hessian
        self.divisors: _Divisors = ()

    def __bool__(self) -> bool:
        return bool(self.value)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: "_Operand", **kwargs: object) -> object:
        """Apply a NumPy function to jets, and pass their divisors on to the result."""
        if method != "__call__" or kwargs:
            return NotImplemented
        result = self._apply(ufunc, inputs)
        if isinstance(result, _Jet) and not any(result is operand for operand in inputs):
            result.divisors += tuple(d for x in inputs if isinstance(x, _Jet) for d in x.divisors)
            divisor = _singular_operand(ufunc.__name__, inputs)
            if isinstance(divisor, _Jet):
                result.divisors += ((float(divisor.value), divisor.gradient),)
        return result

    def _apply(self, ufunc: np.ufunc, inputs: tuple["_Operand", ...]) -> object:
        """Return the result as a jet, or a boolean for a comparison, or else ``NotImplemented``."""
        name = ufunc.__name__
        if name in _UNARY_DERIVATIVES:
            value = ufunc(self.value)
            return self._chain_rule(value, *_UNARY_DERIVATIVES[name](self.value, value))
        if len(inputs) != 2:
            return NotImplemented
        a, b = map(self._as_jet, inputs)
        match name:
            case "add" | "subtract":
                value = ufunc(a.value, b.value)
                return _Jet(value, ufunc(a.gradient, b.gradient), ufunc(a.hessian, b.hessian))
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
                # A derivative that vanishes is set to 0, since its formula would give NaN at x = 0.
                first = 0.0 if p == 0 else p * x ** (p - 1)
                second = 0.0 if p in (0, 1) else p * (p - 1) * x ** (p - 2)
                return a._chain_rule(x**p, first, second)
            case "maximum" | "minimum":
                return a if ufunc(a.value, b.value) == a.value else b
            case "less" | "less_equal" | "greater" | "greater_equal" | "equal" | "not_equal":
                return ufunc(a.value, b.value)
        return NotImplemented

    def _chain_rule(self, value: float, first: float, second: float) -> "_Jet":
        """Return f of this jet, from f's value and its first and second derivatives here."""
        curvature = second * self.gradient[:, None] * self.gradient
        return _Jet(value, first * self.gradient, first * self.hessian + curvature)

    def _as_jet(self, operand: "_Operand") -> "_Jet":
        """Return the operand as a jet of this one's dimension. A plain number is a constant."""
        if isinstance(operand, _Jet):
            return operand
        return _Jet(float(operand), 0 * self.gradient, 0 * self.hessian)


_Operand = _Jet | float


def _singular_operand(operation: str, inputs: tuple[_Operand, ...]) -> _Operand | None:
    """Return the operand at whose 0 this operation or its derivative is infinite, if there is one."""
    if operation == "divide":
        return inputs[1]
    is_singular_power = operation == "power" and not isinstance(inputs[1], _Jet) and inputs[1] < 1
    if is_singular_power or operation in ("log", "log2", "log10", "sqrt"):
        return inputs[0]
    return None


def _by_finite_differences(function: ScalarFunction, point: Array, stderrs: Array) -> TaylorExpansion:
    """Return the expansion by central differences. The gradient errs by O(h**4), the Hessian by O(h**2)."""

    def f(x: Array) -> float:
        try:
            return float(function(*x))
        except (ArithmeticError, ValueError):
            return float("nan")

    value = f(point)
    gradient = np.zeros(len(point))
    hessian = np.zeros((len(point), len(point)))
    h = np.maximum(_STEP_IN_STDERRS * stderrs, _MIN_STEP * np.abs(point))
    h = 2.0 ** np.floor(np.log2(np.where(h > 0, h, _MIN_STEP)))  # powers of two, so that point + h is exact
    steps = np.diag(h)
    for i, a in enumerate(steps):
        near = f(point + a) - f(point - a)
        far = f(point + 2 * a) - f(point - 2 * a)
        gradient[i] = (8 * near - far) / (12 * h[i])
        for j, b in enumerate(steps[: i + 1]):
            corners = f(point + a + b) - f(point + a - b) - f(point - a + b) + f(point - a - b)
            hessian[i, j] = hessian[j, i] = corners / (4 * h[i] * h[j])
    return TaylorExpansion(value, gradient, hessian)
