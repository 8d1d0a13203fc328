"""What a multilevel run prints and draws: each level's mean, variance and cost, and their fitted rates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distsim.results.drawing import ACCENT, GREY, HEIGHT, INK, Panel, legend, logarithmic
from distsim.results.presenter import Chosen
from distsim.results.run_presenter import RunPresenter
from distsim.stats import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WITH_LEGEND = HEIGHT + 0.4

Table = Mapping[str, Array]


class MultilevelPresenter(RunPresenter):
    unit = "calls"
    method_details = (
        ("coarsest_level", "Coarsest level used"),
        ("finest_level", "Finest level"),
        ("bias_rate", "Rate at which the bias falls"),
        ("variance_rate", "Rate at which the variance falls"),
        ("cost_rate", "Rate at which the cost grows"),
    )

    def method_panels(self, chosen: Chosen) -> Iterator[Panel]:
        if "levels" in self.result.details:
            yield from _level_panels(self.result.details)


def _level_panels(details: Mapping[str, Any]) -> Iterator[Panel]:
    rows = details["levels"]
    table: dict[str, Array] = {key: np.array([row[key] for row in rows], dtype=float) for key in rows[0]}
    table["is_fitted"] = table["level"] > details["coarsest_level"]
    if (np.abs(table["mean"][1:]) > 0).any():
        yield Panel(
            "The mean at each level",
            "What each level adds to the estimate, without its sign, and two standard errors. The bias is "
            "what the levels after the last would add.",
            partial(_means, table, details["bias_rate"]),
            _WITH_LEGEND,
        )
    if (table["variance"][1:] > 0).any():
        yield Panel(
            "The variance at each level",
            "The further the differences lie below the output itself, the fewer calls their level needs.",
            partial(_variances, table, details["variance_rate"]),
            _WITH_LEGEND,
        )
    yield Panel(
        "The cost at each level",
        "Where the work went. The counts are in proportion to the root of the variance over the cost.",
        partial(_costs, table, details["cost_rate"]),
        _WITH_LEGEND,
    )


def _means(table: Table, rate: float | None, axes: Axes) -> None:
    level, size, reach = table["level"][1:], np.abs(table["mean"][1:]), 2 * table["stderr"][1:]
    _decay(table, size, rate, axes)
    bottom = size[size > 0].min() / 4  # a bar that reaches 0 has no end on this scale
    axes.vlines(
        level, np.maximum(size - reach, bottom), np.maximum(size + reach, bottom), color=INK, linewidth=1
    )
    _finish("size of the mean", axes)


def _variances(table: Table, rate: float | None, axes: Axes) -> None:
    _points(table["level"], table["fine_variance"], axes, "s-", color=GREY, label="fine")
    _decay(table, table["variance"][1:], rate, axes)
    _finish("variance", axes)


def _costs(table: Table, rate: float, axes: Axes) -> None:
    level = table["level"]
    _points(level, table["n"] * table["cost"], axes, "o-", color=INK, label="cost of the level")
    _points(level, table["n"], axes, "s-", color=GREY, label="calls")
    _points(level, table["cost"], axes, "^-", color=ACCENT, label=f"cost of a call, rate {rate:.2f}")
    _finish("calls, or cost", axes)


def _points(level: Array, values: Array, axes: Axes, style: str, color: str, label: str) -> None:
    axes.plot(
        level,
        np.where(values > 0, values, np.nan),
        style,
        markersize=4,
        linewidth=1,
        color=color,
        label=label,
    )


def _decay(table: Table, sizes: Array, rate: float | None, axes: Axes) -> None:
    """Draw the differences, and a line of the fitted slope through those that the estimate uses."""
    level, is_fitted = table["level"][1:], table["is_fitted"][1:]
    _points(level, sizes, axes, "o", color=INK, label="fine − coarse")
    level, sizes = level[is_fitted], sizes[is_fitted]
    if rate is not None and (seen := sizes > 0).any():
        height = np.mean(np.log2(sizes[seen]) + rate * level[seen])
        axes.plot(level, 2 ** (height - rate * level), "--", color=ACCENT, label=f"fitted rate {rate:.2f}")


def _finish(what: str, axes: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    axes.set(xlabel="level", ylabel=what)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    logarithmic(axes, "y")
    legend(axes, 2, *axes.get_legend_handles_labels())
