"""This module says what the result of a nested run prints and draws.

The report lists the outer points and inner efforts. It plots the sources of error (inner noise, inner bias
and outer error), and the inner estimates against each uncertain input.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

from distsim.experiments.shared import table_error
from distsim.results import Result
from distsim.results.drawing import DATA_COLOUR, Panel, label
from distsim.results.presenter import PlotSelection
from distsim.results.run_presenter import RunPresenter

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class NestedPresenter(RunPresenter):
    """The presenter of a nested run's result."""

    unit = "outer points"
    method_details = (
        ("rule", "Outer rule"),
        ("m", "Outer points in the largest stage"),
        ("efforts", "Inner efforts at each"),
        ("randomizations", "Randomisations"),
        ("debias", "Inner bias extrapolated away"),
    )

    @classmethod
    def remarks_on(cls, runs: Sequence[Result]) -> list[str]:
        return table_error.remarks(runs[0])

    def method_panels(self, chosen: PlotSelection) -> Iterator[Panel]:
        """Yield the plot of the first chosen estimate's errors, and a scatter plot for each input."""
        errors = self.result.details.get("errors", {})
        name = next((name for name in chosen.numbers if name in errors), None)
        if name:
            yield from _error_panels(name, errors[name])
        response = self.result._stored("figures").get("response")
        is_default_choice = not (chosen.is_named or chosen.curves)
        if response and (response["name"] in chosen.numbers or is_default_choice):
            output = response["name"]
            for name, points in response["inputs"].items():
                yield Panel(
                    f"{label(output, 18)} against {label(name, 18)}",
                    f"Inner estimates at {len(points):,} of the outer points. Their scatter includes the "
                    "inner noise.",
                    partial(_draw_response, name, points, output, response["values"]),
                )


def _error_panels(name: str, errors: Mapping[str, float | None]) -> Iterator[Panel]:
    """Yield a bar chart of one estimate's sources of error, unless all are zero or unknown."""
    parts = {key.replace("_", " "): errors[key] for key in ("inner_noise", "inner_bias", "outer_error")}
    if errors["inner_noise"] is None:
        parts = {"inner noise and\nouter error": errors["sampling_error"], "inner bias": errors["inner_bias"]}
    if any(parts.values()):
        caption = (
            "Inner noise falls with the total work, inner bias with longer inner runs, and outer error with "
            "more outer points."
        )
        yield Panel("Where the error comes from", caption, partial(_draw_errors, name, parts), names=(name,))


def _draw_errors(name: str, parts: Mapping[str, float | None], axes: Axes) -> None:
    """Draw a labelled horizontal bar for each source of error."""
    bars = axes.barh(list(parts), [abs(size or 0.0) for size in parts.values()], 0.55, color=DATA_COLOUR)
    axes.bar_label(bars, list(map(_describe_size, parts.values())), padding=4)
    axes.set(xlabel=f"size, in units of {label(name)}", ylabel="source", xlim=(0, 1.3 * axes.get_xlim()[1]))
    axes.invert_yaxis()


def _describe_size(size: float | None) -> str:
    """Return the label of one bar."""
    if size is None:
        return "not measured"
    return f"{abs(size):.2g}" if size else "too small to tell"


def _draw_response(name: str, points: list[float], output: str, values: list[float], axes: Axes) -> None:
    """Draw the inner estimates of ``output`` against the input ``name``."""
    axes.plot(points, values, "o", color=DATA_COLOUR, markersize=3, alpha=0.5, markeredgewidth=0)
    axes.set(xlabel=label(name), ylabel=f"inner estimate of {label(output, 16)}")
