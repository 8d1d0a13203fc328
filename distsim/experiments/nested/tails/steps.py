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
_PROBES = 5  # points at which two margins must agree to be taken for one


class Margin(NamedTuple):
    """The left side of a comparison less its right side."""

    path: Path
    place: int  # among the comparisons on that path


class Step(NamedTuple):
    margins: tuple[Margin, ...]
    least: float  # of its values
    greatest: float

    @property
    def height(self) -> float:
        return self.greatest - self.least


class _Trace:
    def __init__(self, path: Path) -> None:
        self.path, self.margins = path, list[Array | None]()  # None if it has no inner noise

    def answer(self, margin: Array | None) -> np.bool_:
        self.margins.append(margin)
        if len(self.margins) > _LONGEST_PATH:
            raise RecursionError
        return np.bool_(len(self.margins) <= len(self.path) and self.path[len(self.margins) - 1])


class _StandIn(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, values: Array, trace: _Trace, is_noisy: bool) -> None:
        self._values, self._trace, self._is_noisy = values, trace, is_noisy

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__" or kwargs:
            return NotImplemented
        is_noisy = any(one._is_noisy for one in inputs if isinstance(one, _StandIn))
        values = [one._values if isinstance(one, _StandIn) else one for one in inputs]
        if ufunc in _COMPARISONS:
            return self._trace.answer(values[0] - values[1] if is_noisy else None)
        if ufunc is np.heaviside:
            return np.float64(self._trace.answer(values[0] if is_noisy else None))
        return _StandIn(ufunc(*values), self._trace, is_noisy)

    def __bool__(self) -> bool:
        raise TypeError("It is not a comparison.")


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
                margins.setdefault(np.abs(margin).tobytes(), Margin(path, place))
        waiting += _other_paths(path, len(trace.margins))
    if waiting or not margins or not 0 < np.ptp(values) < np.inf:
        return None
    return Step(tuple(margins.values()), min(values), max(values))


def _other_paths(path: Path, comparisons: int) -> Iterator[Path]:
    """Past its end, a path answers no."""
    return ((*path, *[False] * more, True) for more in range(comparisons - len(path)))


def margin(formula: Formula, which: Margin, arguments: Sequence[Array]) -> Array:
    found = _traced(formula, arguments, [True] * len(arguments), which.path)[1].margins[which.place]
    assert found is not None
    return found
