"""Which estimates a report draws, and which it leaves."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from distsim.inputs import checks, curves
from distsim.report import grids, text
from distsim.report.drawing import Panel

MOST_NUMBERS, _MOST_CURVES = 4, 6  # unless they are named
_MOST_NAMED = 40
_MOST_LISTED = 8


class Choice(NamedTuple):
    numbers: list[str]
    curves: list[str]
    is_named: bool  # by the user, so that nothing else is drawn


def _estimates(result: Any) -> tuple[str, ...]:
    own = (name for one in text.runs_of(result) for name in getattr(one, "estimates", ()))
    return tuple(dict.fromkeys((*own, *(row["name"] for row in result._rows("differences")))))


def choose(result: Any, names: Any) -> Choice:
    """By default the first targets, and the curves that vary. A curve's quantiles come with it."""
    every, first = _estimates(result), grids.leading(result)
    whole = curves.among(every)
    if names is not None:
        wanted = dict.fromkeys(curves.expand(checks.names("names", names), every, "name to draw:"))
        drawn = [curve for curve, entries in whole.items() if all(name in wanted for name in entries)]
        covered = {name for curve in drawn for name in whole[curve]}
        return Choice(
            [name for name in wanted if name not in covered][:_MOST_NAMED], drawn[:_MOST_NAMED], True
        )
    outputs = grids.ordered(every, first)
    numbers = [name for name in first if name in outputs and name not in whole]
    plain = [name for name in outputs if name in whole and not curves.is_quantile(whole[name][0])]
    varying = [name for name in plain if _varies(result, whole[name])]
    most = 2 * MOST_NUMBERS if "targets" in result._stored("options") else MOST_NUMBERS
    return Choice(numbers[:most], (varying or plain)[:_MOST_CURVES], False)


def _varies(result: Any, entries: Iterable[str]) -> bool:
    """A frame's column of times does not, in any scenario or between them."""
    runs = text.runs_of(result)
    return any(
        name not in one or one[name].stderr or one[name] != runs[0].estimates.get(name)
        for name in entries
        for one in runs
    )


def undrawn(result: Any, panels: Sequence[Panel]) -> str | None:
    if result.kind == "study":
        return None
    if result.kind == "selection":
        return undrawn(result.winner, panels) if result.winner else None
    drawn = {name for panel in panels for name in panel.names}
    left = [name for name in grids.ordered(_estimates(result), grids.leading(result)) if name not in drawn]
    return f"Not drawn: {checks.joined(left, _MOST_LISTED)}." if left and panels else None
