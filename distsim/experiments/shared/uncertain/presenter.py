"""This module presents results that rank a model's inputs, as sorted tables and as bars with intervals."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import inf
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from distsim.inputs import checks
from distsim.results import tables
from distsim.results.drawing import ACCENT, DATA_COLOUR, GREY, Panel, add_legend, label
from distsim.results.presenter import NamesToDraw
from distsim.results.run_presenter import RunPresenter
from distsim.results.text import TextTable
from distsim.stats.intervals import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_BARS = 20  # more would not be legible in one panel
_MAX_NAMES_IN_REMARK = 8  # so that a remark takes only a line or two
_MAX_LABEL_LENGTH = 24  # characters; longer labels would crowd out the bars
_SERIES_COLOURS = (DATA_COLOUR, "#a9c4e4")  # dark, then pale blue


class RankingPresenter(RunPresenter):
    """A presenter that shows the estimates with the largest first.

    Names such as ``total[rate]`` have the form of a curve's entries, but they are not shown as a curve.
    """

    unit = "calls"
    whole: ClassVar[str]  # the quantity that the ranked estimates are parts of, as a remark names it

    @abstractmethod
    def rankings(self) -> Iterator[tuple[str, list[str]]]:
        """Yield the title of each table, and the names of its estimates in order."""

    @abstractmethod
    def ranking_panels(self) -> Iterator[Panel]:
        """Yield the plots that are drawn unless the user names some estimates."""

    def tables(self, max_rows: int) -> list[TextTable]:
        """Return a table for each ranking, cut to its first ``max_rows`` rows."""
        header = ["name", *tables.interval_header("estimate", self.result.confidence)]
        ranked_tables = []
        for title, names in self.rankings():
            rows = [[name, *tables.interval_cells(self.result[name])] for name in names]
            ranked_tables.append(TextTable(title, header, rows).first(max_rows))
        return ranked_tables

    def curve_tables(self, max_rows: int) -> list[TextTable]:
        return []

    def panels(self, names: NamesToDraw = None) -> list[Panel]:
        return list(self.ranking_panels()) if names is None else super().panels(names)

    def remarks_on_negligible(self) -> list[str]:
        """Return a remark that names the estimates too small for a relative tolerance to wait for."""
        negligible = self.result.details.get("negligible")
        if not negligible:
            return []
        names = checks.join_truncated(negligible, _MAX_NAMES_IN_REMARK)
        return [f"Under rtol times {self.whole}, and so not waited for: {names}."]

    def largest_first(self, names: Iterable[str]) -> list[str]:
        """Sort these names by decreasing estimate, with those that have no value last."""

        def sort_key(name: str) -> float:
            value = self.result[name].value
            return inf if value is None else -value

        return sorted(names, key=sort_key)

    def bars(self, names: Sequence[str]) -> list[Estimate]:
        """Return the estimates of as many of these names as one chart can show."""
        return [self.result[name] for name in names[:MAX_BARS]]

    def describe_left_out(self, names: Sequence[str]) -> str:
        """Return a sentence for a chart's caption if some of these names get no bar, or else nothing."""
        return f" The {len(names) - MAX_BARS:,} smallest are left out." if len(names) > MAX_BARS else ""


def draw_bars(
    labels: Sequence[str], series: Mapping[str, Sequence[Estimate]], x_label: str, axes: Axes
) -> None:
    """Draw one or two series of horizontal bars with their intervals. Each has an estimate for each label."""
    positions = np.arange(len(labels))
    height = 0.8 / len(series)  # leaves a gap between one label's bars and the next's
    for k, (name, estimates) in enumerate(series.items()):
        value, low, high = np.array([(bar.value, bar.low, bar.high) for bar in estimates], dtype=float).T
        y = positions + (k - (len(series) - 1) / 2) * height
        axes.barh(y, value, 0.9 * height, color=_SERIES_COLOURS[k], label=name)
        axes.errorbar((low + high) / 2, y, xerr=(high - low) / 2, fmt="none", ecolor=ACCENT, capsize=2)
    axes.axvline(0, color=GREY, linewidth=1)
    axes.set_yticks(positions, [label(text, _MAX_LABEL_LENGTH) for text in labels])
    axes.set(xlabel=x_label, ylabel="inputs", ylim=(len(labels) - 0.5, -0.5))
    if len(series) > 1:
        add_legend(axes, len(series), *axes.get_legend_handles_labels())
