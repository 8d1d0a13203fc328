"""What all the plots share: a panel, the colours, labels, axes, legends, and rows of intervals.

Matplotlib is slow to import, and every result has a presenter. So it is imported only when a panel is drawn.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distsim.results import text

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

INK, ACCENT, GREY = "#1f5fa8", "#c2560c", "#5f6670"
SERIES = (INK, ACCENT, "#1b8a5a", "#a23b8c", "#7a6400", "#0f8fa8", "#b3262e", GREY)
HEIGHT = 3.2
MOST_LABELLED = 40  # rows
_MOST_ANNOTATED = 5  # rows, which then leave room for a figure above each


class Panel(NamedTuple):
    """One plot of a report, which is drawn later on the axes that it is given."""

    title: str
    caption: str
    draw: Callable[[Axes], None]
    height: float = HEIGHT  # inches
    names: tuple[str, ...] = ()  # of the estimates and curves that it shows


def rows_high(count: int) -> float:
    """Return the height, in inches, of a panel with so many labelled rows."""
    return max(1.2 + 0.22 * min(count, MOST_LABELLED), 2.4)


def label(name: object, most: int = 28) -> str:
    """Shorten a user's text, and keep Matplotlib from reading it as a formula."""
    shown = text.safe(name)
    shown = shown if len(shown) <= most else f"{shown[: most // 2 - 1]}…{shown[-most // 2 :]}"
    return shown.replace("$", r"\$")


def _brief(value: float, position: object = None) -> str:
    return (
        f"{value:,.10g}"
        if 1e-3 <= value < 1e5
        else f"{value:.3g}".replace("e+0", "e").replace("e-0", "e-").replace("e+", "e")
    )


def logarithmic(axes: Axes, which: str) -> None:
    """Put the axis "x" or "y" on a log scale, with few ticks and short labels."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    ticks = LogLocator(
        subs=(1,) if high > 100 * low else (1, 3) if high > 20 * low else (1, 2, 5), numticks=7
    )
    axis.set_major_locator(ticks if high > 5 * low else MaxNLocator(4))
    axis.set_major_formatter(FuncFormatter(_brief))
    axis.set_minor_formatter(NullFormatter())


def legend(axes: Axes, columns: int, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    """Put a legend under the axes, where it hides nothing."""
    from matplotlib.transforms import ScaledTranslation

    under = axes.transAxes + ScaledTranslation(0, -0.45, axes.figure.dpi_scale_trans)
    axes.legend(
        handles,
        labels,
        loc="upper center",
        bbox_to_anchor=(0.45, 0),
        bbox_transform=under,
        ncols=columns,
        frameon=False,
        fontsize="small",
    )


def intervals(
    names: Sequence[str],
    rows: Sequence[Mapping[str, float | None]],
    across: str,
    down: str,
    mark: float | None,
    axes: Axes,
    longest: int = 24,
) -> None:
    """Draw a row for each name, with its value and interval, and a dashed line at ``mark``."""
    value, low, high = np.array([[r[key] for key in ("value", "low", "high")] for r in rows], dtype=float).T
    place = np.arange(len(rows))
    if mark is not None:
        axes.axvline(mark, color=GREY, linewidth=1, linestyle="--")
    axes.hlines(place, low, high, color=INK, linewidth=2)
    axes.plot(value, place, "o", color=INK, markersize=5 if len(rows) <= MOST_LABELLED else 2)
    if len(rows) <= MOST_LABELLED:
        axes.set_yticks(place, [label(name, longest) for name in names])
    for k in np.flatnonzero(np.isfinite(value)) if len(rows) <= _MOST_ANNOTATED else ():
        shown = text.rounded(value[k], np.nan_to_num(high[k] - low[k]) / 2)
        axes.annotate(
            shown,
            (value[k], k),
            (0, 5),
            textcoords="offset points",
            ha="center",
            fontsize="small",
            color=GREY,
        )
    axes.margins(x=0.12)
    axes.set(xlabel=across, ylabel=down, ylim=(len(rows) - 0.5, -0.5))
