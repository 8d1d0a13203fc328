"""Finding out whether a transform is a step, and how far an inner estimate is from its edge.

The transform is called with stand-ins for its arguments. They note each comparison, and answer it as they
are told, so that every branch is seen. It is a step if no branch computes its result from an argument.
"""

from collections.abc import Container, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from distsim.inputs.expressions import Formula
from distsim.stats import Array

Path = tuple[bool, ...]  # the answers to the comparisons, in order

_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal)
_MOST_PATHS, _LONGEST_PATH = 256, 16
_STAIRCASES = (np.floor, np.ceil, np.rint, np.trunc, np.sign, np.floor_divide)  # whose edges are not seen
_INVERSES: dict[Any, np.ufunc] = {np.log: np.exp, np.log1p: np.expm1, np.log2: np.exp2, np.sqrt: np.square}
_PROBES = 5  # points at which two margins must agree to be taken for one


class Margin(NamedTuple):
    """What changes sign where a comparison does."""

    path: Path
    place: int  # among the margins on that path
    noisy: tuple[bool, ...]  # by argument


class Step(NamedTuple):
    margins: tuple[Margin, ...]
    least: float  # of its values
    greatest: float

    @property
    def height(self) -> float:
        return self.greatest - self.least


class _Trace:
    def __init__(self, path: Path) -> None:
        self.path, self.answered, self.margins = (
            path,
            0,
            list[Array | None](),
        )  # None if it has no inner noise

    def answer(self, left: "_StandIn", right: "_StandIn") -> np.bool_:
        self.margins += [one.values if one.is_noisy else None for one in _margins(left, right)]
        self.answered += 1
        if self.answered > _LONGEST_PATH:
            raise RecursionError
        return np.bool_(self.answered <= len(self.path) and self.path[self.answered - 1])


class _StandIn(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, values: Array, trace: _Trace, is_noisy: bool) -> None:
        self.values, self.is_noisy, self._trace = values, is_noisy, trace
        self.made_by: np.ufunc | None = None
        self.operands: Sequence[_StandIn] = ()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        operands = [one if isinstance(one, _StandIn) else _StandIn(one, self._trace, False) for one in inputs]
        is_noisy = any(one.is_noisy for one in operands)
        if method != "__call__" or kwargs or (is_noisy and ufunc in _STAIRCASES):
            return NotImplemented
        if ufunc in _COMPARISONS:
            return self._trace.answer(*operands)
        if ufunc is np.heaviside:
            return np.float64(operands[0] > 0)
        made = _StandIn(ufunc(*(one.values for one in operands)), self._trace, is_noisy)
        made.made_by, made.operands = ufunc, operands
        return made

    def __bool__(self) -> bool:
        raise TypeError("It is not a comparison.")


def _margins(left: _StandIn, right: _StandIn) -> list[_StandIn]:
    """What changes sign where a comparison does, as straight in the outputs as can be told.

    The noise of a log or a ratio varies wildly, and a maximum is flat on one side.
    """
    if right.is_noisy:
        return [left - right] if left.is_noisy else _margins(right, left)
    noisy = [one for one in left.operands if one.is_noisy]
    if left.made_by in _INVERSES and noisy:
        return _margins(noisy[0], _INVERSES[left.made_by](right))
    if left.made_by in (np.maximum, np.minimum) and len(noisy) == 1:
        return _margins(noisy[0], right)
    if left.made_by is np.divide and left.operands[1].is_noisy:
        return [left.operands[0] - right * left.operands[1], left.operands[1]]
    return [left - right]


def _traced(
    formula: Formula, arguments: Sequence[Array], noisy: Sequence[bool], path: Path
) -> tuple[Any, _Trace]:
    trace = _Trace(path)
    with np.errstate(all="ignore"):
        return formula(*map(_StandIn, arguments, [trace] * len(noisy), noisy)), trace


def find(formula: Formula, known: Container[str]) -> Step | None:
    """``known`` has the inputs and the parameters, which have no inner noise. None if it is no step."""
    probes = np.random.default_rng(0).random((len(formula.names), _PROBES))
    noisy = [name not in known for name in formula.names]
    values, margins, waiting = list[float](), dict[bytes, Margin](), list[Path]([()])
    while waiting and len(values) < _MOST_PATHS:
        path = waiting.pop()
        try:
            value, trace = _traced(formula, list(probes), noisy, path)
            values.append(float(value))
        except Exception:  # it computes with an argument, or does what a stand-in cannot
            return None
        for place, margin in enumerate(trace.margins):
            if margin is not None:
                margins.setdefault(np.abs(margin).tobytes(), Margin(path, place, tuple(noisy)))
        waiting += _other_paths(path, trace.answered)
    if waiting or not margins or not 0 < np.ptp(values) < np.inf:
        return None
    return Step(tuple(margins.values()), min(values), max(values))


def _other_paths(path: Path, comparisons: int) -> Iterator[Path]:
    """Past its end, a path answers no."""
    return ((*path, *[False] * more, True) for more in range(comparisons - len(path)))


def margin(formula: Formula, which: Margin, arguments: Sequence[Array]) -> Array:
    found = _traced(formula, arguments, which.noisy, which.path)[1].margins[which.place]
    assert found is not None
    return found
