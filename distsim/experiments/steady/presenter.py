"""What a steady-state run, or the analysis of a saved series, prints and draws: above all, its warm-up."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from distsim import kinds
from distsim.results import text
from distsim.results.drawing import ACCENT, GREY, INK, Panel, label, legend
from distsim.results.presenter import Chosen
from distsim.results.run_presenter import RunPresenter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SAVED_SERIES = "analysis"  # the kind of what `analyze` returns


class _StartOfSeries(TypedDict):
    """The first batch means of one series, as a run stores them for its plot."""

    name: str
    start: float
    width: float  # of a batch
    offsets: list[float]  # from the estimate
    cut: float  # the end of the warm-up


class SteadyStatePresenter(RunPresenter):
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
        warmup = self.result.details.get("warmup")
        return f", with a warm-up of {text.figure(warmup)} cut" if warmup else ""

    def _start(self) -> _StartOfSeries | None:
        return self.result._stored("figures").get("warmup")

    def method_panels_show_estimate(self) -> bool:
        return bool(self._start())

    def method_panels(self, chosen: Chosen) -> Iterator[Panel]:
        start = self._start()
        if (
            not start
            or len(start["offsets"]) < 2
            or (chosen.is_named and start["name"] not in chosen.numbers)
        ):
            return
        cut = f"The first {start['cut']:,.6g} were cut as warm-up." if start["cut"] else "No warm-up was cut."
        across = self.result._stored("experiment").get("time") or "observation"
        draw = partial(_draw_start, start, self.result[start["name"]].value or 0.0, across)
        yield Panel(
            "The start of the series", f"Means over short stretches. {cut}", draw, names=(start["name"],)
        )


@kinds.presenter(SAVED_SERIES)
class SavedSeriesPresenter(SteadyStatePresenter):
    subject = "Data"

    def summary(self) -> str:
        return f"{self.result.n:,} observations of a saved series{self._describe_warmup()}."


def _draw_start(start: _StartOfSeries, estimate: float, across: str, axes: Axes) -> None:
    means = np.array(start["offsets"], dtype=float) + estimate
    axes.plot(start["start"] + start["width"] * (np.arange(len(means)) + 0.5), means, color=INK, linewidth=1)
    axes.axhline(estimate, color=GREY, linestyle="--", linewidth=1, label="estimate")
    if start["cut"]:
        axes.axvspan(0, start["cut"], color=ACCENT, alpha=0.18, linewidth=0, label="warm-up, cut")
    axes.set(xlabel=label(across), ylabel=label(start["name"]))
    legend(axes, 2, *axes.get_legend_handles_labels())
