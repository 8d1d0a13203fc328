"""The presenter of experiments that rank the inputs: sorted tables, and sorted bars with intervals."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import inf
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from distsim.inputs import checks
from distsim.results import tables
from distsim.results.drawing import ACCENT, GREY, INK, Panel, label, legend
from distsim.results.presenter import NamesToDraw
from distsim.results.run_presenter import RunPresenter
from distsim.results.text import TextTable
from distsim.stats.intervals import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_BARS = 20  # more would not be legible in one panel
_MAX_LISTED = 8
_PALE = "#a9c4e4"


class RankingPresenter(RunPresenter):
    """Its estimates are named like the entries of curves, but are shown with the largest first."""

    unit = "calls"
    whole: ClassVar[str]  # what the ranked estimates are parts of

    @abstractmethod
    def rankings(self) -> Iterator[tuple[str, list[str]]]:
        """Yield the title of each table, and the names of its estimates in order."""

    @abstractmethod
    def ranking_panels(self) -> Iterator[Panel]:
        """Yield the plots that are drawn unless the user names some estimates."""

    def tables(self, max_rows: int) -> list[TextTable]:
        header = ["name", *tables.interval_header("estimate", self.result.confidence)]
        return [
            TextTable(
                title, header, [[name, *tables.interval_cells(self.result[name])] for name in names]
            ).first(max_rows)
            for title, names in self.rankings()
        ]

    def curve_tables(self, max_rows: int) -> list[TextTable]:
        return []

    def panels(self, names: NamesToDraw = None) -> list[Panel]:
        return list(self.ranking_panels()) if names is None else super().panels(names)

    def remarks_on_negligible(self) -> list[str]:
        if not (small := self.result.details.get("negligible")):
            return []
        return [f"Under rtol times {self.whole}, and so not waited for: {checks.joined(small, _MAX_LISTED)}."]

    def largest_first(self, names: Iterable[str]) -> list[str]:
        def rank(name: str) -> float:
            value = self.result[name].value
            return inf if value is None else -value

        return sorted(names, key=rank)

    def bars(self, names: Sequence[str]) -> list[Estimate]:
        return [self.result[name] for name in names[:MAX_BARS]]


def describe_left_out(names: Sequence[str]) -> str:
    return f" The {len(names) - MAX_BARS:,} smallest are left out." if len(names) > MAX_BARS else ""


def draw_bars(
    labels: Sequence[str], series: Mapping[str, Sequence[Estimate]], across: str, axes: Axes
) -> None:
    """Draw one or two series of horizontal bars, with their intervals."""
    places, height = np.arange(len(labels)), 0.8 / len(series)
    for k, (name, estimates) in enumerate(series.items()):
        value, low, high = np.array([(one.value, one.low, one.high) for one in estimates], dtype=float).T
        at = places + (k - (len(series) - 1) / 2) * height
        axes.barh(at, value, 0.9 * height, color=(INK, _PALE)[k], label=name)
        axes.errorbar((low + high) / 2, at, xerr=(high - low) / 2, fmt="none", ecolor=ACCENT, capsize=2)
    axes.axvline(0, color=GREY, linewidth=1)
    axes.set_yticks(places, [label(one, 24) for one in labels])
    axes.set(xlabel=across, ylabel="inputs", ylim=(len(labels) - 0.5, -0.5))
    if len(series) > 1:
        legend(axes, len(series), *axes.get_legend_handles_labels())
