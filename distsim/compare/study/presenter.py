"""This module prints and draws the result of a study.

It shows the ranking of the experiments, each one's risk against its cost, and how often its intervals
covered the truth. A cell is the repeated runs of one experiment at one budget or tolerance.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from distsim import kinds
from distsim.results import StudyResult, drawing, text
from distsim.results.drawing import PALETTE, Panel, draw_intervals, height_for_rows, label
from distsim.results.presenter import NamesToDraw, Presenter
from distsim.results.text import MISSING, TextTable, format_number, rounded
from distsim.store.rows import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STUDY = "study"
_MARKERS = "osD^vP<X>"
_LEGEND_MARGIN, _LEGEND_ROW = 0.3, 0.19  # the heights, in inches, that the legend adds to its panel


@kinds.presenter(STUDY)
class StudyPresenter(Presenter[StudyResult]):
    """The presenter of a study."""

    result_type = StudyResult
    full_tables = "table(), rates() and report()"

    def summary(self) -> str:
        """State the size of the study, and why it ended if it did not finish."""
        result = self.result
        count = len(result.details["experiments"])
        repeats = result._stored("experiment")["repeats"]
        noun = "experiments" if count > 1 else "experiment"
        done = f"A study of {count} {noun}, with {repeats:,} runs at each level."
        return done if result.reason == "n" else f"{done} It {text.describe_ending(result.reason)}."

    def tables(self, max_rows: int) -> list[TextTable]:
        """Tabulate the ranking of the experiments, and the risk in each cell."""
        header = ["experiment", "rank", "rate ± s.e.", "value", "rel. efficiency"]
        ranking = TextTable("Ranking", header, list(map(_ranking_row, self.result._rows("rates"))))
        header = ["experiment", "run to", "risk", "bias", "coverage", "mean cost"]
        risks = TextTable("Risk", header, list(map(_risk_row, self.result._rows("studies"))), labels=2)
        return [table for table in (ranking, risks) if table.rows]

    def settings(self) -> dict[str, object]:
        return {}  # its budgets and tolerances are listed with the experiment

    def as_json(self) -> dict[str, object]:
        tables = {"table": self.result._rows("studies"), "rates": self.result._rows("rates")}
        return super().as_json() | tables

    def panels(self, names: NamesToDraw = None) -> list[Panel]:
        pairs = zip(self.result._rows("studies"), self.result.details["cells"], strict=True)
        cells = [row | cell for row, cell in pairs if row["risk"] and cell["cost"]]
        return [self._risk_panel(cells), self._coverage_panel(cells)] if cells else []

    def _risk_panel(self, cells: Sequence[Row]) -> Panel:
        """Draw the risk against the cost, or only the risks if no experiment has a fitted rate."""
        rates = {row["experiment"]: row for row in self.result._rows("rates")}
        if all(row["rate"] is None for row in rates.values()):
            rows = [_two_standard_errors(cell["risk"], cell["risk_stderr"] or 0.0) for cell in cells]
            names = [cell["experiment"] for cell in cells]
            draw = partial(draw_intervals, names, rows, "risk (mean loss)", "experiment", None)
            caption = "Lower is better. The bars are two standard errors."
            return Panel("Risk", caption, draw, height_for_rows(len(rows)))
        if self.result.details["cost"]:
            x_label = "seconds of CPU"
        elif all(cell["cost"] == cell["budget"] for cell in cells):
            x_label = "budget"
        else:
            x_label = "mean cost"
        caption = "Lower is better. Each line is a fit of risk to cost^-r; the bars are two standard errors."
        height = drawing.PANEL_HEIGHT + _LEGEND_MARGIN + _LEGEND_ROW * len(rates)
        return Panel("Risk against cost", caption, partial(_draw_risks, cells, rates, x_label), height)

    def _coverage_panel(self, cells: Sequence[Row]) -> Panel:
        """Draw each experiment's coverage in its most expensive cell, with binomial standard errors."""
        longest = {cell["experiment"]: cell for cell in sorted(cells, key=lambda cell: cell["cost"])}
        rows = []
        for cell in longest.values():
            stderr = (cell["coverage"] * (1 - cell["coverage"]) / cell["repeats"]) ** 0.5
            rows.append(_two_standard_errors(100 * cell["coverage"], 100 * stderr))
        x_label = "intervals that covered, %"
        nominal = 100 * self.result.confidence
        draw = partial(draw_intervals, list(longest), rows, x_label, "experiment", nominal)
        caption = "In each experiment's longest runs. The dashed line is the level promised."
        return Panel("Coverage", caption, draw, height_for_rows(len(rows)))


def _ranking_row(row: Row) -> list[str]:
    """Format one experiment's row of the table of rates."""
    stderr = row["rate_stderr"]
    rate = rounded(row["rate"], stderr)
    if stderr and row["rate"] is not None:
        rate += f" ± {rounded(stderr, stderr)}"
    rank, value, efficiency = (format_number(row[key]) for key in ("rank", "value", "relative_efficiency"))
    return [row["experiment"], rank, rate, value, efficiency]


def _risk_row(row: Row) -> list[str]:
    """Format one cell's row of the table of risks."""
    level = [f"{key} {format_number(row[key])}" for key in ("budget", "atol", "rtol") if row[key] is not None]
    risk, bias = format_number(row["risk"]), format_number(row["bias"], 2)
    coverage = MISSING if row["coverage"] is None else f"{row['coverage']:.1%}"
    return [row["experiment"], ", ".join(level), risk, bias, coverage, format_number(row["mean_cost"])]


def _two_standard_errors(value: float, stderr: float) -> dict[str, float]:
    """Return a value with an error bar of two standard errors, as a row to draw."""
    return {"value": value, "low": value - 2 * stderr, "high": value + 2 * stderr}


def _draw_risks(cells: Sequence[Row], rates: Mapping[str, Row], x_label: str, axes: Axes) -> None:
    """Draw each experiment's risks on logarithmic axes, with a line of its fitted slope through them."""
    handles, labels = [], []
    for k, (name, fit) in enumerate(rates.items()):
        points = [[c["cost"], c["risk"], c["risk_stderr"] or 0.0] for c in cells if c["experiment"] == name]
        if not points:
            continue
        cost, risk, stderr = np.array(sorted(points)).T
        colour = PALETTE[k % len(PALETTE)]
        half_width = 2 * stderr / risk  # of the log of the risk
        axes.vlines(cost, risk * np.exp(-half_width), risk * np.exp(half_width), color=colour, linewidth=1)
        handles += axes.plot(cost, risk, _MARKERS[k % len(_MARKERS)], color=colour, markersize=4)
        labels.append(label(name))
        if fit["rate"] is not None:
            labels[-1] += f", r = {fit['rate']:.2f} ± {fit['rate_stderr']:.2f}"
            line = -fit["rate"] * np.log(cost)
            axes.plot(cost, np.exp(line + np.mean(np.log(risk) - line)), color=colour, linewidth=1)
    axes.set(xlabel=x_label, ylabel="risk (mean loss)")
    drawing.set_log_scale(axes, "x")
    drawing.set_log_scale(axes, "y")
    drawing.add_legend(axes, 1, handles, labels)
