"""Draw panels as one Matplotlib figure, or each as a picture for a page."""

import io
import sys
import warnings

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from distsim.errors import InputError
from distsim.results.drawing import GREY, Panel, label
from distsim.results.presenter import AnyPresenter, NamesToDraw

WIDTH = 4.6  # inches: still legible when a phone shrinks it


class _Shown(Figure):
    """A figure that shows in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png")
        return file.getvalue()


def _draw(panel: Panel, axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(scilimits=(-3, 5))
    axes.set_title(
        panel.title,
        fontsize="medium",
        fontweight="bold",
        loc="right" if len(panel.title) > 30 else "center",
        pad=14,
    )
    panel.draw(axes)


def figure(presenter: AnyPresenter, names: NamesToDraw = None) -> Figure:
    chosen = presenter.panels(names)
    if not chosen:
        raise InputError("This result has no estimate, so there is nothing to plot. See its warnings.")
    columns = min(len(chosen), 2)
    heights = [max(panel.height for panel in chosen[k : k + columns]) for k in range(0, len(chosen), columns)]
    # Known to pyplot, plt.show() opens it. A notebook would then show it twice.
    pyplot = None if "ipykernel" in sys.modules else sys.modules.get("matplotlib.pyplot")
    made: Figure = (pyplot.figure if pyplot else _Shown)(
        figsize=(WIDTH * columns, sum(heights)), layout="constrained"
    )
    grid = made.add_gridspec(len(heights), columns, height_ratios=heights)
    for k, panel in enumerate(chosen):
        _draw(panel, made.add_subplot(grid[divmod(k, columns)]))
    if names is None and (left := presenter.undrawn(chosen)):
        made.supxlabel(
            label(f"{left} Name them in plot(names).", 16 * int(WIDTH) * columns),
            fontsize="small",
            color=GREY,
        )
    return made


def svg(panel: Panel) -> bytes:
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "distsim"})
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        made = Figure(figsize=(WIDTH, panel.height), layout="constrained")
        _draw(panel, made.add_subplot())
        made.savefig(file := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    return file.getvalue()
