"""This module has the presenter of a single run, which the presenter of every experiment subclasses.

It prints the estimates, and draws the curves, the trace of each estimate and the histograms of the outputs.
The trace is the stored series of interim estimates and intervals, which shows how an estimate settled.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, ClassVar, TypedDict

import numpy as np

from distsim.inputs import curves
from distsim.results import Result, curve_panels, drawing, tables, text
from distsim.results.drawing import DATA_COLOUR, Panel, label
from distsim.results.presenter import MAX_NUMBERS_DRAWN, EstimatesPresenter, NamesToDraw, PlotSelection
from distsim.results.text import TextTable
from distsim.store.rows import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The start of a trace is not drawn where it would flatten the rest: before this share of the final cost, or
# while the estimate is this many final intervals away, as it is in a warm-up.
_TRACE_MIN_COST_SHARE, _TRACE_MAX_DISTANCE = 1 / 300, 40
_TRACE_KEPT_POINTS = 4  # The last few points are drawn however far off they are, so that a line remains.
_MAX_MARKED_POINTS = 11  # With more points, a trace is clear without markers.


class _StoredHistogram(TypedDict):
    """The histogram of one output, as a run stores it for its plot."""

    edges: list[float]
    counts: list[int]  # one fewer than the edges
    n: int  # the replications that it covers, including any that lie outside the edges


class RunPresenter(EstimatesPresenter[Result]):
    """The presenter of one run. A subclass usually sets ``unit``, and may add ``method_panels``."""

    result_type = Result
    unit: ClassVar[str] = "replications"  # what `n` counts

    @property
    def runs(self) -> Sequence[Result]:
        return [self.result]

    def leading_names(self) -> list[str]:
        return list(self.result.targets)

    def summary(self) -> str:
        return f"{self.work_done()}. The run {text.describe_ending(self.result.reason)}."

    def work_done(self) -> str:
        """Return the count, with the failures and the cost where those add anything."""
        result = self.result
        failed = result.details.get("failed", 0)
        words = f"{result.n:,} {self.unit}"
        if failed:
            words += f" ({failed:,} more failed)"
        if result.cost != result.n + failed:
            words += f" at a cost of {text.format_number(result.cost, 4)}"
        return words

    def remarks(self) -> list[str]:
        return self.remarks_on(self.runs)

    @classmethod
    def remarks_on(cls, runs: Sequence[Result]) -> list[str]:
        """Return this kind's remarks on one run, or on all the scenarios of a sweep together."""
        return []

    def tables(self, max_rows: int) -> list[TextTable]:
        """Return the table of numbers and that of curves. The one that has the first target comes first."""
        of_numbers, of_curves = map(tables.without_scenario, self.estimate_tables(max_rows))
        targets, outputs = self.result.targets, curves.entries_by_output(tuple(self.result.estimates))
        leads_with_curve = bool(targets) and targets[0] not in outputs
        ordered = [of_curves, of_numbers] if leads_with_curve else [of_numbers, of_curves]
        return [table for table in ordered if table.rows]

    def curve_tables(self, max_rows: int) -> list[TextTable]:
        return list(map(tables.without_scenario, super().curve_tables(max_rows)))

    def settings(self) -> dict[str, object]:
        """Return the options. If the clock ended the run, add its count, which is needed to repeat it."""
        settings = super().settings()
        if self.result.reason in ("seconds", "interrupted"):
            settings["Count"] = f"The clock ended this run. Its count was {self.result.n}."
        return settings

    def as_json(self) -> dict[str, object]:
        """Return the result's fields as plain data, and the rows of its curves if it has any."""
        fields = super().as_json()
        if rows := self.result._rows("curves"):
            fields["curves"] = rows
        fields["estimates"] = {name: vars(estimate) for name, estimate in self.result.estimates.items()}
        return fields | {"failures": [vars(failure) for failure in self.result.failures]}

    def panels(self, names: NamesToDraw = None) -> list[Panel]:
        """Return the curves, the method's own plots, the traces or else the intervals, and the histograms."""
        chosen = self.choose_plotted(names)
        panels = [panel for curve in chosen.curves for panel in curve_panels.run_panels(self.result, curve)]
        panels += self.method_panels(chosen)
        traces = dict(self._trace_panels(chosen.numbers))
        panels += traces.values()
        if chosen.is_named or not (traces or self.method_panels_show_estimate()):
            panels += self._interval_panels([name for name in chosen.numbers if name not in traces])
        return [*panels, *self._histogram_panels(chosen)]

    def method_panels(self, chosen: PlotSelection) -> Iterator[Panel]:
        """Yield the plots that are particular to the method. They come after the curves."""
        yield from ()

    def method_panels_show_estimate(self) -> bool:
        """Return whether ``method_panels`` show the estimate, so that a plot of its interval is needless."""
        return False

    def _trace_panels(self, names: list[str]) -> Iterator[tuple[str, Panel]]:
        """Yield each name whose trace has intervals at two or more costs, with the plot of that trace."""
        caption = f"The estimate and its {text.percent(self.result.confidence)} interval as the run went on."
        trace = self.result._rows("trace")
        drawable = [row for row in trace if None not in (row["low"], row["high"]) and row["cost"] > 0]
        for name in names:
            rows = [row for row in drawable if row["name"] == name]
            if len({row["cost"] for row in rows}) > 1:
                unit = self.unit if all(row["cost"] == row["n"] for row in rows) else "cost"
                draw = partial(_draw_trace, name, rows, unit)
                yield name, Panel(f"How {label(name)} settled", caption, draw, names=(name,))

    def _interval_panels(self, names: list[str]) -> Iterator[Panel]:
        """Yield a small plot of each estimate's final interval."""
        caption = f"The estimate and its {text.percent(self.result.confidence)} interval."
        for name in names:
            if self.result[name].value is not None:
                row = vars(self.result[name])
                draw = partial(drawing.draw_intervals, [""], [row], label(name), "estimate", None)
                yield Panel(label(name), caption, draw, height=1.6, names=(name,))

    def _histogram_panels(self, chosen: PlotSelection) -> Iterator[Panel]:
        """Yield the stored histograms of the outputs that the user named, or else of the first few."""
        histograms: dict[str, _StoredHistogram] = self.result._stored("figures").get("histograms") or {}
        names = sorted(histograms, key=lambda name: name not in self.result.targets)  # Targets come first.
        named = [name for name in names if name in chosen.numbers]
        for name in named if chosen.is_named else names[:MAX_NUMBERS_DRAWN]:
            bins = histograms[name]
            caption = f"The first {bins['n']:,} replications"
            if outside := bins["n"] - sum(bins["counts"]):
                caption += f", less the {outside:,} most extreme"
            draw = partial(_draw_histogram, name, bins)
            yield Panel(f"The spread of {label(name)}", f"{caption}.", draw, names=(name,))


def _draw_trace(name: str, rows: Sequence[Row], unit: str, axes: Axes) -> None:
    """Draw an estimate and its interval against the cost, on a log scale, without a start that is far off."""
    points = np.array([[row[key] for key in ("cost", "value", "low", "high")] for row in rows])
    cost, value, low, high = points.T
    is_drawn = cost >= min(_TRACE_MIN_COST_SHARE * cost[-1], cost[-2])
    is_far_off = np.abs(value - value[-1]) > _TRACE_MAX_DISTANCE * (high[-1] - low[-1])
    last_far_off = np.flatnonzero(is_far_off[:-_TRACE_KEPT_POINTS]).max(initial=-1)
    is_drawn[: last_far_off + 1] = False
    cost, value, low, high = points[is_drawn].T
    axes.fill_between(cost, low, high, color=DATA_COLOUR, alpha=0.18, linewidth=0)
    marker = "o" if len(cost) <= _MAX_MARKED_POINTS else None
    axes.plot(cost, value, color=DATA_COLOUR, marker=marker, markersize=3)
    axes.set(xlabel=unit, ylabel=label(name))
    drawing.set_log_scale(axes, "x")


def _draw_histogram(name: str, bins: _StoredHistogram, axes: Axes) -> None:
    """Draw a histogram, on a log scale if one bin holds most of the values and would hide the others."""
    counts = bins["counts"]
    is_logarithmic = len(counts) > 4 and max(counts) > sum(counts) / 2
    baseline = 0.5 if is_logarithmic else 0.0  # On a log scale, a count of 1 must still show as a bar.
    heights = np.maximum(counts, baseline)
    axes.stairs(heights, bins["edges"], baseline=baseline, fill=True, color=DATA_COLOUR, alpha=0.75)
    axes.set(xlabel=label(name), ylabel="replications")
    if is_logarithmic:
        axes.set_ylabel("replications (log scale)")
        drawing.set_log_scale(axes, "y")
