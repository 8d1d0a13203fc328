"""The presenter of a single run, which every kind of experiment starts from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, ClassVar, TypedDict

import numpy as np

from distsim.inputs import curves
from distsim.results import Result, curve_panels, drawing, tables, text
from distsim.results.drawing import INK, Panel, label
from distsim.results.presenter import MAX_NUMBERS_DRAWN, Chosen, EstimatesPresenter, NamesToDraw
from distsim.results.text import TextTable
from distsim.store.rows import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The start of a trace is not drawn where it would flatten the rest: before this share of the final cost, or
# while the estimate is this many final intervals away, as it is in a warm-up.
_TRACE_FROM_SHARE, _TRACE_FAR_OFF = 1 / 300, 40
_MAX_MARKED = 11  # points of a trace; with more, the line is clear without markers


class _Histogram(TypedDict):
    edges: list[float]
    counts: list[int]
    n: int


class RunPresenter(EstimatesPresenter[Result]):
    """It shows the estimates, the curves, how each estimate settled, and the histograms of the outputs."""

    result_type = Result
    unit: ClassVar[str] = "replications"  # what `n` counts

    @property
    def runs(self) -> Sequence[Result]:
        return [self.result]

    def leading_names(self) -> list[str]:
        return list(self.result.targets)

    def summary(self) -> str:
        return f"{self.work_done()}. The run {text.ending(self.result.reason)}."

    def work_done(self) -> str:
        """Return the count, with the failures and the cost where those add anything."""
        result, failed = self.result, self.result.details.get("failed", 0)
        words = f"{result.n:,} {self.unit}"
        if failed:
            words += f" ({failed:,} more failed)"
        if result.cost != result.n + failed:
            words += f" at a cost of {text.figure(result.cost, 4)}"
        return words

    def remarks(self) -> list[str]:
        return self.remarks_on(self.runs)

    @classmethod
    def remarks_on(cls, runs: Sequence[Result]) -> list[str]:
        """Return the remarks that a sweep makes too, once for all its scenarios of this kind."""
        return []

    def tables(self, max_rows: int) -> list[TextTable]:
        numbers, of_curves = map(tables.without_scenario, self.estimate_tables(max_rows))
        targets, outputs = self.result.targets, curves.outputs(tuple(self.result.estimates))
        leads_with_curve = bool(targets) and targets[0] not in outputs
        both = [of_curves, numbers] if leads_with_curve else [numbers, of_curves]
        return [table for table in both if table.rows]

    def curve_tables(self, max_rows: int) -> list[TextTable]:
        return list(map(tables.without_scenario, super().curve_tables(max_rows)))

    def settings(self) -> dict[str, object]:
        settings = super().settings()
        if self.result.reason in ("seconds", "interrupted"):
            settings["Count"] = f"The clock ended this run. Its count was {self.result.n}."
        return settings

    def as_json(self) -> dict[str, object]:
        result, fields = self.result, super().as_json()
        if rows := result._rows("curves"):
            fields["curves"] = rows
        fields["estimates"] = {name: vars(estimate) for name, estimate in result.estimates.items()}
        return fields | {"failures": [vars(failure) for failure in result.failures]}

    def panels(self, names: NamesToDraw = None) -> list[Panel]:
        chosen = self.choose(names)
        panels = [panel for curve in chosen.curves for panel in curve_panels.of_run(self.result, curve)]
        panels += self.method_panels(chosen)
        traces = dict(self._trace_panels(chosen.numbers))
        panels += traces.values()
        if chosen.is_named or not (traces or self.method_panels_show_estimate()):
            panels += self._interval_panels([name for name in chosen.numbers if name not in traces])
        return [*panels, *self._histogram_panels(chosen)]

    def method_panels(self, chosen: Chosen) -> Iterator[Panel]:
        """Yield the plots that are particular to the method. They come after the curves."""
        yield from ()

    def method_panels_show_estimate(self) -> bool:
        """Return True if a run with no trace needs no plot of its intervals either."""
        return False

    def _trace_panels(self, names: list[str]) -> Iterator[tuple[str, Panel]]:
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
        caption = f"The estimate and its {text.percent(self.result.confidence)} interval."
        for name in names:
            if self.result[name].value is not None:
                draw = partial(
                    drawing.intervals, [""], [vars(self.result[name])], label(name), "estimate", None
                )
                yield Panel(label(name), caption, draw, height=1.6, names=(name,))

    def _histogram_panels(self, chosen: Chosen) -> Iterator[Panel]:
        histograms: dict[str, _Histogram] = self.result._stored("figures").get("histograms") or {}
        names = sorted(histograms, key=lambda name: name not in self.result.targets)
        if chosen.is_named:
            names = [name for name in names if name in chosen.numbers]
        else:
            names = names[:MAX_NUMBERS_DRAWN]
        for name in names:
            bins = histograms[name]
            caption = f"The first {bins['n']:,} replications"
            if outside := bins["n"] - sum(bins["counts"]):
                caption += f", less the {outside:,} most extreme"
            draw = partial(_draw_histogram, name, bins)
            yield Panel(f"The spread of {label(name)}", f"{caption}.", draw, names=(name,))


def _draw_trace(name: str, rows: Sequence[Row], unit: str, axes: Axes) -> None:
    figures = np.array([[row[key] for key in ("cost", "value", "low", "high")] for row in rows])
    cost, value, low, high = figures.T
    is_drawn = cost >= min(_TRACE_FROM_SHARE * cost[-1], cost[-2])
    is_far_off = np.abs(value - value[-1]) > _TRACE_FAR_OFF * (high[-1] - low[-1])
    is_drawn[: np.flatnonzero(is_far_off[:-4]).max(initial=-1) + 1] = False  # four points always stay
    cost, value, low, high = figures[is_drawn].T
    axes.fill_between(cost, low, high, color=INK, alpha=0.18, linewidth=0)
    axes.plot(cost, value, color=INK, marker="o" if len(cost) <= _MAX_MARKED else None, markersize=3)
    axes.set(xlabel=unit, ylabel=label(name))
    drawing.logarithmic(axes, "x")


def _draw_histogram(name: str, bins: _Histogram, axes: Axes) -> None:
    """Use a log scale if one bin holds most of the values, since the others would then be invisible."""
    counts = bins["counts"]
    is_logarithmic = len(counts) > 4 and max(counts) > sum(counts) / 2
    baseline = 0.5 if is_logarithmic else 0.0
    axes.stairs(
        np.maximum(counts, baseline), bins["edges"], baseline=baseline, fill=True, color=INK, alpha=0.75
    )
    axes.set(xlabel=label(name), ylabel="replications (log scale)" if is_logarithmic else "replications")
    if is_logarithmic:
        drawing.logarithmic(axes, "y")
