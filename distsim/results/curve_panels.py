"""This module plots the outputs that are curves, for one run or for several scenarios together.

A curve is an output with many entries, such as ``infected[3]`` or ``load[3,north]``. The text in brackets is
an entry's label, and the labels decide the kind of plot:

- Numbers, dates or durations lie along an axis, and are drawn as a line with its confidence band.
- Several indices, of which the first lies along an axis, are sliced into a line for each value of the others.
  Too many slices are drawn as a heat map.
- Other labels are drawn as rows of dots with their intervals.

The quantiles of a curve are drawn as a fan chart. Where a function takes ``is_few``, that says whether each
line can have a colour, a band and a legend entry of its own. Otherwise they are thin, and shade from dark to
light. A ``reference`` is a value to mark with a dashed line, such as 0 for differences.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distsim.inputs import curves
from distsim.results import drawing, text
from distsim.results.drawing import GREY, PALETTE, PANEL_HEIGHT, Panel, add_legend, height_for_rows, label
from distsim.stats import Array
from distsim.store.rows import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType

    from distsim.results import Result

# A sweep draws a panel for each scenario's fan chart, and for each slice of a curve, up to these numbers.
# More would crowd the other plots out of a report.
MAX_FANS, _MAX_SLICE_PANELS = 4, 4
_MAX_MARKED_POINTS = 24  # More markers would hide the line.
_LEGEND_ROW_HEIGHT = 0.2  # in inches, for one row of small text
# These are the widths, in characters, of a whole legend and of the sample of a line beside each title.
_LEGEND_WIDTH, _LEGEND_KEY_WIDTH = 57, 7
_MAX_LEGEND_COLUMNS, _MAX_TITLE_LENGTH = 3, 44  # The longest title fits a legend of one column.


class CurveLine(NamedTuple):
    """The estimates of one curve, or of one slice of it, ready to draw. Each array has an item per label."""

    title: str  # for the legend
    labels: list[str]
    value: Array
    low: Array
    high: Array
    colour_index: int = 0  # its place among the scenarios or the slices


_Lines = Sequence[CurveLine]


def read_curve_line(title: str, rows: Sequence[Row], colour_index: int = 0) -> CurveLine:
    """Return the line of a curve's stored rows.

    Along an axis, its ``low`` and ``high`` are the band that holds the whole curve at once. Otherwise they
    are each entry's own interval.
    """
    labels = curves.entry_labels(row["name"] for row in rows)
    has_band = any(row.get("band_low") is not None for row in rows)
    columns = ("value", "low", "high")
    if has_band and curves.is_axis(curves.first_indices(labels)):
        columns = ("value", "band_low", "band_high")
    value, low, high = np.array([[row[column] for column in columns] for row in rows], float).T
    return CurveLine(title, labels, value, low, high, colour_index)


def axis_label(result: Result, curve: str) -> str:
    """Return what the curve's index is called. A curve of quantiles has the index of its output."""
    axis_names = result._stored("figures").get("axes", {})
    output = curve.rpartition("_q")[0]
    return label(axis_names.get(curve) or axis_names.get(output, "index"))


def run_panels(result: Result, curve: str) -> Iterator[Panel]:
    """Yield the panel of one run's curve, and the fan chart of its quantiles if it has any."""
    line = read_curve_line(curve, result._curve_rows(curve))
    slices = _slices(line)
    confidence = text.percent(result.confidence)
    x_label, title = axis_label(result, curve), label(curve)
    caption = f"The estimate, with a {confidence} band that holds the whole curve at once."
    height = PANEL_HEIGHT
    if curves.is_axis(line.labels):
        draw = partial(_draw_lines, [line], x_label, title)
    elif slices and len(slices) <= len(PALETTE):
        draw = partial(_draw_lines, slices, x_label, title)
        height = _height_with_legend(slices)
    elif len({len(part.labels) for part in slices}) == 1:
        draw = partial(_draw_heat_map, slices, x_label, title)
        caption = "The estimates, without their intervals."
    else:
        draw = partial(_draw_dots, [line], title)
        caption = f"Each entry's estimate and its {confidence} interval."
        height = height_for_rows(len(line.labels))
    yield Panel(title, caption, draw, height, (curve,))
    yield from fan_panels([result], curve)


def comparison_panels(
    lines: list[CurveLine],
    title: str,
    caption: str,
    x_label: str,
    curve: str,
    is_few: bool,
    reference: float | None = None,
) -> Iterator[Panel]:
    """Yield the panels that draw one curve of several scenarios together, from a line for each scenario.

    If there is a ``reference``, the lines are differences between scenarios.
    """
    value_label = label(curve) if reference is None else f"difference in {label(curve, 18)}"
    height = _height_with_legend(lines if is_few else lines[-3:])  # The legend of many lists only three.
    slices_by_line = [{part.title: part for part in _slices(line)} for line in lines]
    if curves.is_axis(lines[0].labels):
        draw = partial(_draw_lines, lines, x_label, value_label, reference=reference, is_few=is_few)
        yield Panel(title, caption, draw, height, (curve,))
    elif 0 < len(slices_by_line[0]) <= _MAX_SLICE_PANELS:
        for key in slices_by_line[0]:
            same_slice = [
                slices[key]._replace(title=line.title, colour_index=line.colour_index)
                for line, slices in zip(lines, slices_by_line, strict=True)
                if key in slices
            ]
            slice_title = f"{title} [{label(key, 10)}]"
            yield from comparison_panels(same_slice, slice_title, caption, x_label, curve, is_few, reference)
    else:
        rows = len(lines[0].labels) * min(len(lines), 2)  # Several scenarios need rows of twice the height.
        draw = partial(_draw_dots, lines, value_label, reference=reference, is_few=is_few)
        yield Panel(title, caption, draw, height_for_rows(rows) + height - PANEL_HEIGHT, (curve,))


def fan_panels(runs: Sequence[Result], curve: str) -> Iterator[Panel]:
    """Yield a fan chart of the curve's quantiles for each run, all on one scale."""
    names = _quantile_curves(runs[0], curve) if runs else {}
    if not names:
        return
    quantiles_by_run = [
        [read_curve_line(text.percent(level), run._curve_rows(name)) for level, name in names.items()]
        for run in runs
    ]
    if not curves.is_axis(quantiles_by_run[0][0].labels):
        return
    values = np.concatenate([line.value for quantiles in quantiles_by_run for line in quantiles])
    y_range = np.array([np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)])
    caption = "Quantiles over the replications, point by point: how far a single run may fall from the mean."
    height = PANEL_HEIGHT + _LEGEND_ROW_HEIGHT * (1 + len(names) // _MAX_LEGEND_COLUMNS)
    for k, (run, quantiles) in enumerate(zip(runs, quantiles_by_run, strict=True)):
        title = f"The spread of {label(curve)}"
        if scenario := run._row["scenario"]:
            title = f"{label(scenario, 20)}: spread of {label(curve, 16)}"
        mean = read_curve_line("mean", run._curve_rows(curve))
        draw = partial(_draw_fan, quantiles, mean, axis_label(run, curve), label(curve), PALETTE[k], y_range)
        yield Panel(title, caption, draw, height, tuple(names.values()))


def _quantile_curves(result: Result, curve: str) -> Mapping[float, str]:
    """Return the names of the curves that are this curve's quantiles, by increasing level."""
    names = {}
    for name, entries in curves.entries_by_curve(tuple(result.estimates)).items():
        entry = curves.parse_entry(entries[0])
        if entry and entry.quantile and entry.stem == curve:
            names[float(entry.quantile.removeprefix("_q"))] = name
    return dict(sorted(names.items()))


def _slices(line: CurveLine) -> list[CurveLine]:
    """Cut a curve with several indices into lines along the first. Return none for other curves."""
    first_indices = []
    places_by_slice: dict[str, list[int]] = {}
    for place, entry_label in enumerate(line.labels):
        first_index, _, other_indices = entry_label.partition(",")
        if not other_indices:
            return []
        first_indices.append(first_index)
        places_by_slice.setdefault(other_indices, []).append(place)
    if not curves.is_axis(first_indices):
        return []
    slices = []
    for k, (title, places) in enumerate(places_by_slice.items()):
        labels = [first_indices[place] for place in places]
        slices.append(CurveLine(title, labels, line.value[places], line.low[places], line.high[places], k))
    return slices


def _legend_columns(lines: _Lines) -> int:
    """Return the number of columns that fit in the legend of these lines."""
    entry_width = max(len(line.title) for line in lines) + _LEGEND_KEY_WIDTH
    return min(max(_LEGEND_WIDTH // entry_width, 1), _MAX_LEGEND_COLUMNS)


def _height_with_legend(lines: _Lines) -> float:
    """Return the height, in inches, of a panel whose legend lists these lines."""
    legend_rows = 1 + (len(lines) - 1) // _legend_columns(lines)
    return PANEL_HEIGHT + _LEGEND_ROW_HEIGHT * legend_rows


def _place_on_x_axis(labels: Sequence[str], axes: Axes) -> tuple[Array, Array]:
    """Return the labels' sorted positions, and the order that sorts them. Set the ticks if they are times."""
    from matplotlib import dates

    positions = curves.parse_labels(labels)
    if isinstance(positions[0], timedelta):
        axes.xaxis.set_major_formatter(_format_days)
        positions = [duration / timedelta(days=1) for duration in positions]
    elif isinstance(positions[0], date):
        locator = dates.AutoDateLocator(minticks=2, maxticks=5)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        positions = dates.date2num(positions)
    x = np.asarray(positions, dtype=float)
    return np.sort(x), x.argsort()


def _format_days(days: float, position: object) -> str:
    """Format a tick of a duration in days, or in hours if it is under a day."""
    return f"{days:.3g} d" if abs(days) >= 1 else f"{24 * days:.3g} h"


def _colour(line: CurveLine, lines: _Lines, is_few: bool) -> ColorType:
    """Return a line's own colour, or among many its place on a colour map, short of the palest end."""
    from matplotlib import colormaps

    if is_few:
        return PALETTE[line.colour_index]
    return colormaps["viridis"](0.9 * line.colour_index / max(lines[-1].colour_index, 1))


def _draw_lines(
    lines: _Lines, x_label: str, y_label: str, axes: Axes, reference: float | None = None, is_few: bool = True
) -> None:
    """Draw curves along an axis, with their bands if they are few."""
    if reference is not None:
        axes.axhline(reference, color=GREY, linewidth=1, linestyle="--")
    width = 1.6 if is_few else 0.7
    handles = []
    for line in lines:
        x, order = _place_on_x_axis(line.labels, axes)
        colour = _colour(line, lines, is_few)
        marker = "o" if is_few and len(x) <= _MAX_MARKED_POINTS else None
        handles += axes.plot(x, line.value[order], color=colour, linewidth=width, marker=marker, markersize=3)
        if is_few:
            axes.fill_between(x, line.low[order], line.high[order], color=colour, alpha=0.22, linewidth=0)
    axes.set(xlabel=x_label, ylabel=y_label)
    if len(lines) > 1 or reference is not None:
        _add_line_legend(axes, lines, handles, is_few)


def _draw_dots(
    lines: _Lines, x_label: str, axes: Axes, reference: float | None = None, is_few: bool = True
) -> None:
    """Draw a row for each label, in which each line has a dot with its interval."""
    labels = dict.fromkeys(entry_label for line in lines for entry_label in line.labels)
    row_of = {entry_label: row for row, entry_label in enumerate(labels)}
    is_labelled = len(labels) <= drawing.MAX_LABELLED_ROWS
    if reference is not None:
        axes.axvline(reference, color=GREY, linewidth=1, linestyle="--")
    handles = []
    for k, line in enumerate(lines):
        colour = _colour(line, lines, is_few)
        shift = 0.6 * ((k + 0.5) / len(lines) - 0.5)  # The lines share the middle 60% of each row.
        y = np.array([row_of[entry_label] for entry_label in line.labels]) + shift
        axes.hlines(y, line.low, line.high, color=colour, linewidth=2 if is_few else 0.5)
        handles += axes.plot(line.value, y, "o", color=colour, markersize=4 if is_labelled else 2)
    if is_labelled:
        axes.set_yticks(range(len(labels)), [label(entry_label, 24) for entry_label in labels])
    axes.set(xlabel=x_label, ylabel="entry", ylim=(len(labels) - 0.5, -0.5))
    if len(lines) > 1 or reference is not None:
        _add_line_legend(axes, lines, handles, is_few)


def _add_line_legend(axes: Axes, lines: _Lines, handles: list[Line2D], is_few: bool) -> None:
    """List every line of a few. Of many, the first, the middle and the last show how the colours run."""
    shown = range(len(lines)) if is_few else sorted({0, len(lines) // 2, len(lines) - 1})
    titles = [label(lines[k].title, _MAX_TITLE_LENGTH) for k in shown]
    add_legend(axes, _legend_columns(lines), [handles[k] for k in shown], titles)


def _draw_heat_map(slices: _Lines, x_label: str, value_label: str, axes: Axes) -> None:
    """Draw slices of equal length as the rows of a heat map, and label five of those rows."""
    x, order = _place_on_x_axis(slices[0].labels, axes)
    values = np.array([part.value[order] for part in slices])
    mesh = axes.pcolormesh(x, np.arange(len(slices)), values, shading="nearest", rasterized=True)
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=value_label)
    ticks = np.unique(np.linspace(0, len(slices) - 1, 5).astype(int))
    axes.set_yticks(ticks, [label(slices[k].title, 12) for k in ticks])
    axes.set(xlabel=x_label, ylabel="second index")


def _draw_fan(
    quantiles: _Lines, mean: CurveLine, x_label: str, y_label: str, colour: str, y_range: Array, axes: Axes
) -> None:
    """Shade between pairs of quantiles, darker towards the middle, and draw any middle one and the mean."""
    x, order = _place_on_x_axis(mean.labels, axes)
    pairs = len(quantiles) // 2
    for k in range(pairs):
        lower, upper = quantiles[k], quantiles[-1 - k]
        low, high = lower.value[order], upper.value[order]
        title, opacity = f"{lower.title} to {upper.title}", min(0.18 + 0.14 * k, 0.7)
        axes.fill_between(x, low, high, color=colour, alpha=opacity, linewidth=0, label=title)
    if len(quantiles) % 2:
        middle = quantiles[pairs]
        title = "median" if middle.title == "50%" else middle.title
        axes.plot(x, middle.value[order], color=colour, linewidth=1.6, label=title)
    axes.plot(x, mean.value[order], color="#1c2128", linewidth=1, linestyle="--", label="mean")
    if np.isfinite(y_range).all():
        axes.update_datalim([(x[0], y_range[0]), (x[0], y_range[1])])
        axes.autoscale_view()
    axes.set(xlabel=x_label, ylabel=y_label)
    add_legend(axes, _MAX_LEGEND_COLUMNS, *axes.get_legend_handles_labels())
