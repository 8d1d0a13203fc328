"""This module draws a presenter's panels: all in one Matplotlib figure, or each as a picture for a report.

It imports Matplotlib, which is slow, so other modules import it only when they draw.
"""

import io
import sys
import warnings
from typing import Literal

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from distsim.errors import InputError
from distsim.results.drawing import GREY, Panel, label
from distsim.results.presenter import AnyPresenter, NamesToDraw

_PANEL_WIDTH = 4.6  # in inches; a wider panel would be illegible when a phone shrinks it
_NOTE_LENGTH_PER_PANEL = 64  # This many small characters fit under one panel.
_MAX_CENTRED_TITLE = 30  # A longer title is aligned right, so that it can run over the labels on the left.


class _NotebookFigure(Figure):
    """A figure that shows in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png")
        return file.getvalue()


def _draw_panel(panel: Panel, axes: Axes) -> None:
    """Give the axes the common style and the panel's title, and let the panel draw itself."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(scilimits=(-3, 5))
    alignment: Literal["right", "center"] = "right" if len(panel.title) > _MAX_CENTRED_TITLE else "center"
    axes.set_title(panel.title, fontsize="medium", fontweight="bold", loc=alignment, pad=14)
    panel.draw(axes)


def draw_figure(presenter: AnyPresenter, names: NamesToDraw = None) -> Figure:
    """Return one figure with the result's panels in two columns. Raise InputError if there are none."""
    panels = presenter.panels(names)
    if not panels:
        raise InputError("This result has no estimate, so there is nothing to plot. See its warnings.")
    columns = min(len(panels), 2)
    rows = [panels[k : k + columns] for k in range(0, len(panels), columns)]
    heights = [max(panel.height for panel in row) for row in rows]
    figure = _new_figure((_PANEL_WIDTH * columns, sum(heights)))
    grid = figure.add_gridspec(len(rows), columns, height_ratios=heights)
    for k, panel in enumerate(panels):
        _draw_panel(panel, figure.add_subplot(grid[divmod(k, columns)]))
    if names is None and (not_drawn := presenter.describe_undrawn(panels)):
        note = label(f"{not_drawn} Name them in plot(names).", _NOTE_LENGTH_PER_PANEL * columns)
        figure.supxlabel(note, fontsize="small", color=GREY)
    return figure


def _new_figure(size: tuple[float, float]) -> Figure:
    """Return an empty figure of this width and height, in inches.

    If the user has imported pyplot, it makes the figure, so that ``plt.show()`` opens it. A notebook would
    then show it twice, so there pyplot is left out.
    """
    if sys.modules.get("matplotlib.pyplot") and "ipykernel" not in sys.modules:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    return _NotebookFigure(figsize=size, layout="constrained")


def draw_svg(panel: Panel) -> bytes:
    """Return a panel as an SVG picture, whose bytes depend neither on the user's style nor on the clock."""
    file = io.BytesIO()
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "distsim"})
        warnings.filterwarnings("ignore", "Glyph")  # The browser's fonts draw the text, so none is missing.
        figure = Figure(figsize=(_PANEL_WIDTH, panel.height), layout="constrained")
        _draw_panel(panel, figure.add_subplot())
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return file.getvalue()
