"""This module finds out whether a transform is a step function, and how far an estimate is from its jumps.

It does so by tracing. The transform is called with tracers in place of its arguments, which record each
comparison and give it a prescribed outcome. Trying every sequence of outcomes, or *path*, visits every
branch. The transform is a step function if each branch returns a constant.

Each comparison gives a signed *distance* to a threshold, which changes sign where the comparison changes its
outcome. For "loss > 2", it is loss - 2. A value is *noisy* if it depends on an inner output.
"""

from collections.abc import Container, Sequence
from typing import Any, NamedTuple, SupportsFloat

import numpy as np

from distsim.inputs.expressions import Formula
from distsim.stats import Array

BranchPath = tuple[bool, ...]  # the outcomes of the comparisons, in order; any further ones are False

_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal)
# These jump without making a comparison, so a trace could not find their thresholds.
_ROUNDING_FUNCTIONS = (np.floor, np.ceil, np.rint, np.trunc, np.sign, np.floor_divide)
_INVERSES: dict[object, np.ufunc] = {np.log: np.exp, np.log1p: np.expm1, np.log2: np.exp2, np.sqrt: np.square}
# These bound the search, which a loop could make endless. A transform beyond them is not treated as a step.
_MAX_PATHS = 256
_MAX_PATH_LENGTH = 16
_PROBE_POINTS = 5  # two distances that agree at this many random points are taken to be the same


class StepComparison(NamedTuple):
    """The location of one distance in a transform, by which ``distance`` can compute it again."""

    path: BranchPath  # a path on which the comparison is made
    position: int  # its position among the distances on that path
    noisy_arguments: tuple[bool, ...]  # whether each argument of the transform is an inner output


class StepFunction(NamedTuple):
    """A transform that depends on the inner outputs only through comparisons."""

    comparisons: tuple[StepComparison, ...]  # one for each distinct threshold
    least: float  # the least and the greatest value that it can take
    greatest: float

    @property
    def height(self) -> float:
        return self.greatest - self.least


class _BranchTrace:
    """The record of the comparisons in one call of a transform, which steers that call along ``path``."""

    def __init__(self, path: BranchPath) -> None:
        self.path = path
        self.comparison_count = 0
        self.distances: list[Array | None] = []  # None for one that has no inner noise

    def compare(self, left: "_Tracer", right: "_Tracer") -> np.bool_:
        """Record a comparison's distances, and return the outcome that the path prescribes."""
        self.distances += [tracer.values if tracer.is_noisy else None for tracer in _distances(left, right)]
        position = self.comparison_count
        self.comparison_count += 1
        if self.comparison_count > _MAX_PATH_LENGTH:
            raise RecursionError
        return np.bool_(position < len(self.path) and self.path[position])


class _Tracer(np.lib.mixins.NDArrayOperatorsMixin):
    """An array that does arithmetic as usual, but hands its comparisons over to a trace."""

    def __init__(self, values: Array, trace: _BranchTrace, is_noisy: bool) -> None:
        self.values = values
        self.is_noisy = is_noisy
        self._trace = trace
        self.operation: np.ufunc | None = None  # the operation that gave this value, and its operands
        self.operands: Sequence[_Tracer] = ()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: object) -> object:
        operands = [x if isinstance(x, _Tracer) else _Tracer(x, self._trace, False) for x in inputs]
        is_noisy = any(operand.is_noisy for operand in operands)
        if method != "__call__" or kwargs or (is_noisy and ufunc in _ROUNDING_FUNCTIONS):
            return NotImplemented
        if ufunc in _COMPARISONS:
            return self._trace.compare(*operands)
        if ufunc is np.heaviside:
            return np.float64(operands[0] > 0)
        result = _Tracer(ufunc(*(operand.values for operand in operands)), self._trace, is_noisy)
        result.operation, result.operands = ufunc, operands
        return result

    def __bool__(self) -> bool:
        """Reject a branch on anything but a comparison, such as ``if x``."""
        raise TypeError("It is not a comparison.")


def _distances(left: _Tracer, right: _Tracer) -> list[_Tracer]:
    """Return the quantities that change sign with this comparison, as linear in the outputs as possible.

    The noise of a logarithm or a ratio varies wildly, and a maximum is flat on one side. So log(x) > c
    gives x - exp(c), max(x, a) > c gives x - c, and x / y > c gives both x - c * y and y.
    """
    if right.is_noisy:
        return [left - right] if left.is_noisy else _distances(right, left)
    noisy = [operand for operand in left.operands if operand.is_noisy]
    if left.operation in _INVERSES and noisy:
        return _distances(noisy[0], _INVERSES[left.operation](right))
    if left.operation in (np.maximum, np.minimum) and len(noisy) == 1:
        return _distances(noisy[0], right)
    if left.operation is np.divide and left.operands[1].is_noisy:
        numerator, denominator = left.operands
        return [numerator - right * denominator, denominator]
    return [left - right]


def _call_along_path(
    formula: Formula, arguments: Sequence[Array], noisy_arguments: Sequence[bool], path: BranchPath
) -> tuple[SupportsFloat, _BranchTrace]:
    """Call the transform with tracers, and return its result and the trace."""
    trace = _BranchTrace(path)
    tracers = [_Tracer(x, trace, is_noisy) for x, is_noisy in zip(arguments, noisy_arguments, strict=True)]
    with np.errstate(all="ignore"):
        return formula(*tracers), trace


def find_step(formula: Formula, noiseless: Container[str]) -> StepFunction | None:
    """Describe the transform as a step function, or return None if it is not one.

    ``noiseless`` has the names of the inputs and the parameters.
    """
    probes = np.random.default_rng(0).random((len(formula.names), _PROBE_POINTS))
    noisy_arguments = tuple(name not in noiseless for name in formula.names)
    values: list[float] = []
    comparisons: dict[bytes, StepComparison] = {}  # by the absolute distances at the probes
    unexplored: list[BranchPath] = [()]
    while unexplored and len(values) < _MAX_PATHS:
        path = unexplored.pop()
        try:
            value, trace = _call_along_path(formula, list(probes), noisy_arguments, path)
            values.append(float(value))
        except Exception:  # its result depends on an argument, or it does what a tracer cannot
            return None
        for position, at_probes in enumerate(trace.distances):
            if at_probes is not None:
                comparison = StepComparison(path, position, noisy_arguments)
                comparisons.setdefault(np.abs(at_probes).tobytes(), comparison)
        # Each comparison past the end of the path came out False, so try it as True too.
        unexplored += [(*path, *[False] * k, True) for k in range(trace.comparison_count - len(path))]
    if unexplored or not comparisons or not 0 < np.ptp(values) < np.inf:
        return None
    return StepFunction(tuple(comparisons.values()), min(values), max(values))


def distance(formula: Formula, comparison: StepComparison, arguments: Sequence[Array]) -> Array:
    """Return each point's signed distance to the threshold of this comparison."""
    _, trace = _call_along_path(formula, arguments, comparison.noisy_arguments, comparison.path)
    distances = trace.distances[comparison.position]
    assert distances is not None
    return distances
