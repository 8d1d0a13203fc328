"""These presenters show a steady-state run, or the analysis of a saved series.

They add the warm-up to the summary, and plot the start of the series so that the user can judge that cut.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from distsim import kinds
from distsim.results import text
from distsim.results.drawing import ACCENT, DATA_COLOUR, GREY, Panel, add_legend, label
from distsim.results.presenter import PlotSelection
from distsim.results.run_presenter import RunPresenter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SAVED_SERIES = "analysis"  # This is the kind of result that `analyze` returns.


class _WarmupPlotData(TypedDict):
    """The first batch means of one series, as a run stores them. Lengths are in observations or in time."""

    name: str  # of the estimate
    start: float  # of the first batch, which follows any warm-up that the user fixed
    width: float  # of a batch
    offsets: list[float]  # each batch's mean, less the estimate
    cut: float  # the end of the warm-up


class SteadyStatePresenter(RunPresenter):
    """The presenter of a steady-state run."""

    unit = "observations"
    method_details = (
        ("method", "Variance estimator"),
        ("warmup", "Warm-up cut"),
        ("sigma", "Sigma of the time average"),
        ("effective_sample_size", "Effective sample size"),
        ("cycles", "Whole cycles"),
    )

    def work_done(self) -> str:
        return super().work_done() + self._describe_warmup()

    def _describe_warmup(self) -> str:
        """Return the clause of the summary that gives the warm-up, or nothing if none was cut."""
        warmup = self.result.details.get("warmup")
        return f", with a warm-up of {text.format_number(warmup)} cut" if warmup else ""

    def _plot_data(self) -> _WarmupPlotData | None:
        return self.result._stored("figures").get("warmup")

    def method_panels_show_estimate(self) -> bool:
        return bool(self._plot_data())

    def method_panels(self, chosen: PlotSelection) -> Iterator[Panel]:
        """Yield the plot of the first target's warm-up, unless the user asked for other estimates only."""
        data = self._plot_data()
        if not data or len(data["offsets"]) < 2:
            return
        name, cut = data["name"], data["cut"]
        if chosen.is_named and name not in chosen.numbers:
            return
        about_cut = f"The first {cut:,.6g} were cut as warm-up." if cut else "No warm-up was cut."
        x_label = self.result._stored("experiment").get("time") or "observation"
        draw = partial(_draw_warmup, data, self.result[name].value or 0.0, x_label)
        caption = f"Means over short stretches. {about_cut}"
        yield Panel("The start of the series", caption, draw, names=(name,))


@kinds.presenter(SAVED_SERIES)
class SavedSeriesPresenter(SteadyStatePresenter):
    """The presenter of a saved series, which has no model and no reason for ending."""

    subject = "Data"

    def summary(self) -> str:
        return f"{self.result.n:,} observations of a saved series{self._describe_warmup()}."


def _draw_warmup(data: _WarmupPlotData, estimate: float, x_label: str, axes: Axes) -> None:
    """Draw the batch means against the final estimate, and shade the part that was cut."""
    means = np.array(data["offsets"], dtype=float) + estimate
    midpoints = data["start"] + data["width"] * (np.arange(len(means)) + 0.5)
    axes.plot(midpoints, means, color=DATA_COLOUR, linewidth=1)
    axes.axhline(estimate, color=GREY, linestyle="--", linewidth=1, label="estimate")
    if data["cut"]:
        axes.axvspan(0, data["cut"], color=ACCENT, alpha=0.18, linewidth=0, label="warm-up, cut")
    axes.set(xlabel=label(x_label), ylabel=label(data["name"]))
    add_legend(axes, 2, *axes.get_legend_handles_labels())
