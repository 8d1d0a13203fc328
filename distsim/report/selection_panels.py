"""A selection's plots: the leaders against the winner, and how the field shrank."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from distsim.report import selection
from distsim.report.drawing import INK, Panel, intervals, label, logarithmic, rows_high

_MOST_DRAWN = 12


def of(result: Any) -> Iterator[Panel]:
    name, rivals = selection.objective(result), selection.leaders(result, _MOST_DRAWN + 1)[1:]
    if rivals:
        better = "right" if "maximize" in result.details else "left"
        caption = (
            f"Each minus {result.scenario}. Better is to the {better}. One that left the race early has a "
            "wider interval."
        )
        across = f"difference in {label(name, 18)}"
        labels, rows = (
            [row["scenario"] for row in rivals],
            [{**row, "value": row["difference"]} for row in rivals],
        )
        draw = partial(intervals, labels, rows, across, "scenario", 0.0, longest=36)
        yield Panel("Against the winner", caption, draw, rows_high(len(rivals)))
    if len(rounds := result.details.get("rounds", ())) > 1:
        caption = "How many scenarios were given at least so many replications."
        yield Panel("Where the work went", caption, partial(_field, rounds))


def _field(rounds: list[dict[str, int]], axes: Any) -> None:
    sizes, edges = [one["scenarios"] for one in rounds], [1, *(one["n"] for one in rounds)]
    axes.stairs(sizes, edges, baseline=1, fill=True, color=INK, alpha=0.75)
    axes.set(xlabel="replications of each", ylabel="scenarios in the race", xlim=(1, edges[-1] * 1.1))
    axes.set_ylim(1, 1.3 * sizes[0])
    logarithmic(axes, "x")
    logarithmic(axes, "y")
