"""Draw curves and tables: the mean with its band, a fan of quantiles, and a line for each scenario."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distsim.inputs import curves
from distsim.results import text
from distsim.results.drawing import GREY, HEIGHT, MOST_LABELLED, SERIES, Panel, label, legend, rows_high
from distsim.stats import Array
from distsim.store.rows import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType

    from distsim.results import Result

MAX_FANS = 4
_MOST_MARKED = 24  # points; more would hide the line
_LEGEND_ROW = 0.2  # inches
_LEGEND_WIDTH, _LEGEND_KEY, _LONGEST_TITLE = 57, 7, 44  # characters
_BAND, _POINTWISE = ("band_low", "band_high"), ("low", "high")


class Line(NamedTuple):
    title: str
    labels: list[str]
    value: Array
    low: Array
    high: Array
    colour: int = 0  # its place among the scenarios


def line_of(title: str, rows: Sequence[Row], colour: int = 0) -> Line:
    """Read a curve's rows. Along an axis it gets the band, and otherwise each entry's own interval."""
    labels = curves.labels(row["name"] for row in rows)
    has_band = any(row.get("band_low") is not None for row in rows)
    ends = _BAND if has_band and curves.is_axis(curves.first_indices(labels)) else _POINTWISE
    figures = np.array([[row[key] for key in ("value", *ends)] for row in rows], float)
    return Line(title, labels, figures[:, 0], figures[:, 1], figures[:, 2], colour)


def axis_label(result: Result, curve: str) -> str:
    """Return what the curve's index is called. A curve of quantiles has the index of its output."""
    axes = result._stored("figures").get("axes", {})
    return label(axes.get(curve) or axes.get(curve.rpartition("_q")[0], "index"))


def of_run(result: Result, curve: str) -> Iterator[Panel]:
    line, level = line_of(curve, result._curve_rows(curve)), text.percent(result.confidence)
    across, title = axis_label(result, curve), label(curve)
    band = f"The estimate, with a {level} band that holds the whole curve at once."
    if curves.is_axis(line.labels):
        yield Panel(title, band, partial(_lines, [line], across, title), names=(curve,))
    elif (parts := _parts(line)) and len(parts) <= len(SERIES):
        yield Panel(title, band, partial(_lines, parts, across, title), _high(parts), (curve,))
    elif parts and len({len(part.labels) for part in parts}) == 1:
        yield Panel(
            title,
            "The estimates, without their intervals.",
            partial(_map, parts, across, title),
            names=(curve,),
        )
    else:
        caption = f"Each entry's estimate and its {level} interval."
        yield Panel(title, caption, partial(_dots, [line], title), rows_high(len(line.labels)), (curve,))
    yield from fans([result], curve)


def compared(
    lines: list[Line],
    title: str,
    caption: str,
    across: str,
    curve: str,
    is_few: bool,
    mark: float | None = None,
) -> Iterator[Panel]:
    """Yield the panels that draw one curve of several scenarios together."""
    down = label(curve) if mark is None else f"difference in {label(curve, 18)}"
    parts = [{part.title: part for part in _parts(line)} for line in lines]
    if curves.is_axis(lines[0].labels):
        draw = partial(_lines, lines, across, down, mark=mark, is_few=is_few)
        yield Panel(title, caption, draw, _high(lines if is_few else lines[-3:]), (curve,))
    elif 0 < len(parts[0]) <= MAX_FANS:
        for key in parts[0]:
            each = [
                own[key]._replace(title=x.title, colour=x.colour)
                for x, own in zip(lines, parts, strict=True)
                if key in own
            ]
            yield from compared(each, f"{title} [{label(key, 10)}]", caption, across, curve, is_few, mark)
    else:
        height = (
            rows_high(len(lines[0].labels) * min(len(lines), 2))
            + _high(lines if is_few else lines[-3:])
            - HEIGHT
        )
        yield Panel(title, caption, partial(_dots, lines, down, mark=mark, is_few=is_few), height, (curve,))


def _parts(line: Line) -> list[Line]:
    """Cut an output with several axes into lines along the first. Any other output gives none."""
    pairs = [one.partition(",")[::2] for one in line.labels]
    if not all(rest for _, rest in pairs) or not curves.is_axis([at for at, _ in pairs]):
        return []
    places: dict[str, list[int]] = {}
    for j, (_, rest) in enumerate(pairs):
        places.setdefault(rest, []).append(j)
    return [
        Line(rest, [pairs[j][0] for j in own], line.value[own], line.low[own], line.high[own], k)
        for k, (rest, own) in enumerate(places.items())
    ]


def _columns(lines: Sequence[Line]) -> int:
    """Return the number of columns that fit in the legend."""
    return min(max(_LEGEND_WIDTH // (max(len(line.title) for line in lines) + _LEGEND_KEY), 1), 3)


def _high(lines: Sequence[Line]) -> float:
    return HEIGHT + _LEGEND_ROW * (1 + (len(lines) - 1) // _columns(lines))


def _along(labels: Sequence[str], axes: Axes) -> tuple[Array, Array]:
    """Return the places on the axis in increasing order, and that order. Dates get their own ticks."""
    from matplotlib import dates

    at = curves.positions(labels)
    if isinstance(at[0], timedelta):
        axes.xaxis.set_major_formatter(
            lambda days, _: f"{days:.3g} d" if abs(days) >= 1 else f"{24 * days:.3g} h"
        )
        at = [one / timedelta(days=1) for one in at]
    if isinstance(at[0], date):
        axes.xaxis.set_major_locator(ticks := dates.AutoDateLocator(minticks=2, maxticks=5))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
    places = np.asarray(dates.date2num(at) if isinstance(at[0], date) else at, dtype=float)
    return np.sort(places), places.argsort()


def _colour(line: Line, lines: Sequence[Line], is_few: bool) -> ColorType:
    from matplotlib import colormaps

    if is_few:
        return SERIES[line.colour]
    return colormaps["viridis"](0.9 * line.colour / max(lines[-1].colour, 1))


def _lines(
    lines: Sequence[Line], across: str, down: str, axes: Axes, mark: float | None = None, is_few: bool = True
) -> None:
    if mark is not None:
        axes.axhline(mark, color=GREY, linewidth=1, linestyle="--")
    handles = []
    for line in lines:
        (at, order), colour = _along(line.labels, axes), _colour(line, lines, is_few)
        marker = "o" if is_few and len(at) <= _MOST_MARKED else None
        handles += axes.plot(
            at, line.value[order], color=colour, linewidth=1.6 if is_few else 0.7, marker=marker, markersize=3
        )
        if is_few:
            axes.fill_between(at, line.low[order], line.high[order], color=colour, alpha=0.22, linewidth=0)
    axes.set(xlabel=across, ylabel=down)
    _add_legend(axes, lines, handles, is_few, is_needed=mark is not None)


def _dots(
    lines: Sequence[Line], across: str, axes: Axes, mark: float | None = None, is_few: bool = True
) -> None:
    rows = {name: k for k, name in enumerate(dict.fromkeys(name for line in lines for name in line.labels))}
    if mark is not None:
        axes.axvline(mark, color=GREY, linewidth=1, linestyle="--")
    handles = []
    for k, line in enumerate(lines):
        colour, shift = _colour(line, lines, is_few), 0.6 * ((k + 0.5) / len(lines) - 0.5)
        place = np.array([rows[name] for name in line.labels]) + shift
        axes.hlines(place, line.low, line.high, color=colour, linewidth=2 if is_few else 0.5)
        handles += axes.plot(
            line.value, place, "o", color=colour, markersize=4 if len(rows) <= MOST_LABELLED else 2
        )
    if len(rows) <= MOST_LABELLED:
        axes.set_yticks(list(rows.values()), [label(name, 24) for name in rows])
    axes.set(xlabel=across, ylabel="entry", ylim=(len(rows) - 0.5, -0.5))
    _add_legend(axes, lines, handles, is_few, is_needed=mark is not None)


def _add_legend(
    axes: Axes, lines: Sequence[Line], handles: list[Line2D], is_few: bool, is_needed: bool
) -> None:
    """List every line of a few. Of many, the first, the middle and the last show how the colours run."""
    shown = range(len(lines)) if is_few else sorted({0, len(lines) // 2, len(lines) - 1})
    if is_needed or len(lines) > 1:
        titles = [label(lines[k].title, _LONGEST_TITLE) for k in shown]
        legend(axes, _columns(lines), [handles[k] for k in shown], titles)


def _map(parts: Sequence[Line], across: str, title: str, axes: Axes) -> None:
    at, order = _along(parts[0].labels, axes)
    values = np.array([part.value[order] for part in parts])
    mesh = axes.pcolormesh(at, np.arange(len(parts)), values, shading="nearest", rasterized=True)
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=title)
    ticks = np.unique(np.linspace(0, len(parts) - 1, 5).astype(int))
    axes.set_yticks(ticks, [label(parts[k].title, 12) for k in ticks])
    axes.set(xlabel=across, ylabel="second index")


def _quantiles_of(result: Result, curve: str) -> dict[float, str]:
    """Return the names of the curves of its quantiles, by level."""
    every = curves.among(tuple(result.estimates)).items()
    found = {
        float(one.quantile[2:]): name
        for name, own in every
        if (one := curves.entry(own[0])) and one.quantile and one.stem == curve
    }
    return dict(sorted(found.items()))


def fans(runs: Sequence[Result], curve: str) -> Iterator[Panel]:
    """Yield a fan chart of the curve's quantiles for each run, all on one scale."""
    if not runs or not (levels := _quantiles_of(runs[0], curve)):
        return
    each = [
        {p: line_of(f"{100 * p:g}%", one._curve_rows(name)) for p, name in levels.items()} for one in runs
    ]
    if not curves.is_axis(next(iter(each[0].values())).labels):
        return
    values = np.concatenate([line.value for lines in each for line in lines.values()])
    scale = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    for k, (one, lines) in enumerate(zip(runs, each, strict=True)):
        scenario = one._row["scenario"]
        yield Panel(
            f"{label(scenario, 20)}: spread of {label(curve, 16)}"
            if scenario
            else f"The spread of {label(curve)}",
            "Quantiles over the replications, point by point: how far a single run may fall from the mean.",
            partial(
                _fan,
                lines,
                line_of("mean", one._curve_rows(curve)),
                axis_label(one, curve),
                label(curve),
                SERIES[k],
                scale,
            ),
            HEIGHT + _LEGEND_ROW * (1 + len(levels) // 3),
            tuple(levels.values()),
        )


def _fan(
    lines: Mapping[float, Line],
    mean: Line,
    across: str,
    down: str,
    colour: str,
    scale: tuple[float, float],
    axes: Axes,
) -> None:
    at, order = _along(mean.labels, axes)
    left = list(lines.values())
    while len(left) > 1:
        lower, upper = left.pop(0), left.pop()
        shade = 0.18 + 0.14 * len(axes.collections)
        between = f"{lower.title} to {upper.title}"
        axes.fill_between(
            at,
            lower.value[order],
            upper.value[order],
            color=colour,
            alpha=min(shade, 0.7),
            linewidth=0,
            label=between,
        )
    for line in left:
        axes.plot(
            at,
            line.value[order],
            color=colour,
            linewidth=1.6,
            label="median" if line.title == "50%" else line.title,
        )
    axes.plot(at, mean.value[order], color="#1c2128", linewidth=1, linestyle="--", label="mean")
    if np.isfinite(scale).all():
        axes.update_datalim([(at[0], scale[0]), (at[0], scale[1])])
        axes.autoscale_view()
    axes.set(xlabel=across, ylabel=down)
    legend(axes, 3, *axes.get_legend_handles_labels())
