"""This module has what all the plots share: panels, colours, labels, scales, legends and interval plots.

Matplotlib is slow to import, and every result has a presenter. So it is imported only when a panel is drawn.
The sizes and limits here are chosen for legibility in a panel that is 4.6 inches wide.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distsim.results import text

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

DATA_COLOUR, ACCENT, GREY = "#1f5fa8", "#c2560c", "#5f6670"  # for data, highlights and reference lines
# Several lines in one panel take these colours in turn.
PALETTE = (DATA_COLOUR, ACCENT, "#1b8a5a", "#a23b8c", "#7a6400", "#0f8fa8", "#b3262e", GREY)
PANEL_HEIGHT = 3.2  # in inches, unless a panel needs more
MAX_LABELLED_ROWS = 40  # With more rows, a panel stops growing, and their labels would overlap.
_MAX_ANNOTATED_ROWS = 5  # More rows leave no room to write the value above each.
_ROW_HEIGHT, _MARGIN_HEIGHT, _MIN_HEIGHT = 0.22, 1.2, 2.4  # in inches, for a panel of labelled rows


class Panel(NamedTuple):
    """One plot of a report, which is drawn later on the axes that it is given."""

    title: str
    caption: str
    draw: Callable[[Axes], None]
    height: float = PANEL_HEIGHT  # in inches
    names: tuple[str, ...] = ()  # of the estimates and curves that it shows


def height_for_rows(count: int) -> float:
    """Return the height, in inches, of a panel with ``count`` labelled rows."""
    return max(_MARGIN_HEIGHT + _ROW_HEIGHT * min(count, MAX_LABELLED_ROWS), _MIN_HEIGHT)


def label(name: object, max_length: int = 28) -> str:
    """Shorten a user's text in the middle, and keep Matplotlib from reading it as a formula."""
    shown = text.escape(name)
    if len(shown) > max_length:
        shown = f"{shown[: max_length // 2 - 1]}…{shown[-max_length // 2 :]}"
    return shown.replace("$", r"\$")


def _format_log_tick(value: float, position: object = None) -> str:
    """Format a tick in full if it is short, and otherwise with a bare exponent, such as 1e6."""
    if 1e-3 <= value < 1e5:
        return f"{value:,.10g}"
    return f"{value:.3g}".replace("e+0", "e").replace("e-0", "e-").replace("e+", "e")


def set_log_scale(axes: Axes, which: str) -> None:
    """Put the axis "x" or "y" on a log scale, with few ticks and short labels."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    # The narrower the range, the more ticks it needs in each decade.
    if high > 100 * low:
        axis.set_major_locator(LogLocator(subs=(1,), numticks=7))
    elif high > 20 * low:
        axis.set_major_locator(LogLocator(subs=(1, 3), numticks=7))
    elif high > 5 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=7))
    else:
        axis.set_major_locator(MaxNLocator(4))
    axis.set_major_formatter(FuncFormatter(_format_log_tick))
    axis.set_minor_formatter(NullFormatter())


def add_legend(axes: Axes, columns: int, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    """Put a legend under the axes, where it hides nothing."""
    from matplotlib.transforms import ScaledTranslation

    below_x_label = axes.transAxes + ScaledTranslation(0, -0.45, axes.figure.dpi_scale_trans)
    legend = axes.legend(handles, labels, loc="upper center", ncols=columns, frameon=False, fontsize="small")
    legend.set_bbox_to_anchor((0.45, 0), below_x_label)


def draw_intervals(
    names: Sequence[str],
    rows: Sequence[Mapping[str, float | None]],
    x_label: str,
    y_label: str,
    reference: float | None,
    axes: Axes,
    max_name_length: int = 24,
) -> None:
    """Draw each row's ``value`` as a dot, on a bar from its ``low`` to its ``high``, as in a forest plot.

    A dashed line marks the ``reference`` value, if there is one. Long names are shortened.
    """
    value, low, high = np.array([[row["value"], row["low"], row["high"]] for row in rows], dtype=float).T
    y = np.arange(len(rows))
    is_labelled = len(rows) <= MAX_LABELLED_ROWS
    if reference is not None:
        axes.axvline(reference, color=GREY, linewidth=1, linestyle="--")
    axes.hlines(y, low, high, color=DATA_COLOUR, linewidth=2)
    axes.plot(value, y, "o", color=DATA_COLOUR, markersize=5 if is_labelled else 2)
    if is_labelled:
        axes.set_yticks(y, [label(name, max_name_length) for name in names])
    if len(rows) <= _MAX_ANNOTATED_ROWS:
        above_dot = partial(axes.annotate, xytext=(0, 5), textcoords="offset points", ha="center")
        for k in np.flatnonzero(np.isfinite(value)):
            half_width = np.nan_to_num(high[k] - low[k]) / 2
            above_dot(text.rounded(value[k], half_width), (value[k], k), fontsize="small", color=GREY)
    axes.margins(x=0.12)
    axes.set(xlabel=x_label, ylabel=y_label, ylim=(len(rows) - 0.5, -0.5))
