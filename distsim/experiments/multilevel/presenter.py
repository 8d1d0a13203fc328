"""The presenter of a multilevel run plots each level's mean, variance and cost, with their fitted rates.

It reads the table of levels in the result's ``details``. The plots have a log scale, on which a geometric
decay is a straight line.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from distsim.results.drawing import ACCENT, DATA_COLOUR, GREY, PANEL_HEIGHT, Panel, add_legend, set_log_scale
from distsim.results.presenter import PlotSelection
from distsim.results.run_presenter import RunPresenter
from distsim.stats import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEIGHT_WITH_LEGEND = PANEL_HEIGHT + 0.4  # in inches, with room for two rows of a legend

_LevelTable = Mapping[str, Array]  # the columns of details["levels"], each with an entry for every level


class MultilevelPresenter(RunPresenter):
    """The presenter of a multilevel run, which adds three plots of the levels."""

    unit = "calls"
    method_details = (
        ("coarsest_level", "Coarsest level used"),
        ("finest_level", "Finest level"),
        ("bias_rate", "Rate at which the bias falls"),
        ("variance_rate", "Rate at which the variance falls"),
        ("cost_rate", "Rate at which the cost grows"),
    )

    def method_panels(self, chosen: PlotSelection) -> Iterator[Panel]:
        """Yield the plots of the means, the variances and the costs, but none that would be all zeros."""
        details = self.result.details
        if "levels" not in details:
            return
        rows = details["levels"]
        table: dict[str, Array] = {key: np.array([row[key] for row in rows], dtype=float) for key in rows[0]}
        table["is_fitted"] = table["level"] > details["coarsest_level"]
        if (np.abs(table["mean"][1:]) > 0).any():
            yield Panel(
                "The mean at each level",
                "What each level adds to the estimate, without its sign, and two standard errors. The bias "
                "is what the levels after the last would add.",
                partial(_draw_means, table, details["bias_rate"]),
                _HEIGHT_WITH_LEGEND,
            )
        if (table["variance"][1:] > 0).any():
            yield Panel(
                "The variance at each level",
                "The further the differences lie below the output itself, the fewer calls their level needs.",
                partial(_draw_variances, table, details["variance_rate"]),
                _HEIGHT_WITH_LEGEND,
            )
        yield Panel(
            "The cost at each level",
            "Where the work went. The counts are in proportion to the root of the variance over the cost.",
            partial(_draw_costs, table, details["cost_rate"]),
            _HEIGHT_WITH_LEGEND,
        )


def _draw_means(table: _LevelTable, rate: float | None, axes: Axes) -> None:
    """Draw the absolute mean of fine - coarse from level 1 on, with bars of two standard errors."""
    sizes = np.abs(table["mean"][1:])
    _draw_decay(table, sizes, rate, axes)
    half_bars = 2 * table["stderr"][1:]
    bottom = sizes[sizes > 0].min() / 4  # A bar that reaches 0 would have no end on a log scale.
    lows, highs = np.maximum(sizes - half_bars, bottom), np.maximum(sizes + half_bars, bottom)
    axes.vlines(table["level"][1:], lows, highs, color=DATA_COLOUR, linewidth=1)
    _format_axes("size of the mean", axes)


def _draw_variances(table: _LevelTable, rate: float | None, axes: Axes) -> None:
    """Draw the variance of the output itself, and that of fine - coarse."""
    _draw_points(table["level"], table["fine_variance"], axes, "s-", color=GREY, label="fine")
    _draw_decay(table, table["variance"][1:], rate, axes)
    _format_axes("variance", axes)


def _draw_costs(table: _LevelTable, rate: float, axes: Axes) -> None:
    """Draw each level's total cost, its number of calls, and the cost of one call."""
    levels = table["level"]
    _draw_points(levels, table["n"] * table["cost"], axes, "o-", color=DATA_COLOUR, label="cost of the level")
    _draw_points(levels, table["n"], axes, "s-", color=GREY, label="calls")
    _draw_points(levels, table["cost"], axes, "^-", color=ACCENT, label=f"cost of a call, rate {rate:.2f}")
    _format_axes("calls, or cost", axes)


def _draw_points(levels: Array, values: Array, axes: Axes, style: str, color: str, label: str) -> None:
    """Draw the positive values, since a log scale has no place for the others."""
    positive = np.where(values > 0, values, np.nan)
    axes.plot(levels, positive, style, markersize=4, linewidth=1, color=color, label=label)


def _draw_decay(table: _LevelTable, sizes: Array, rate: float | None, axes: Axes) -> None:
    """Draw a size for each level from 1 on, and a line of the fitted slope through the levels in use."""
    levels, is_fitted = table["level"][1:], table["is_fitted"][1:]
    _draw_points(levels, sizes, axes, "o", color=DATA_COLOUR, label="fine − coarse")
    levels, sizes = levels[is_fitted], sizes[is_fitted]
    is_positive = sizes > 0
    if rate is not None and is_positive.any():
        intercept = np.mean(np.log2(sizes[is_positive]) + rate * levels[is_positive])
        line = 2 ** (intercept - rate * levels)
        axes.plot(levels, line, "--", color=ACCENT, label=f"fitted rate {rate:.2f}")


def _format_axes(y_label: str, axes: Axes) -> None:
    """Label the axes, put whole levels on x and a log scale on y, and add the legend."""
    from matplotlib.ticker import MaxNLocator

    axes.set(xlabel="level", ylabel=y_label)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    set_log_scale(axes, "y")
    add_legend(axes, 2, *axes.get_legend_handles_labels())
