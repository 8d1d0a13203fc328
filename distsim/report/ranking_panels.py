"""Sorted bars with intervals: of Sobol's indices, and of the value of information."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from distsim.inputs import curves
from distsim.report import rankings, text
from distsim.report.drawing import ACCENT, GREY, INK, Panel, intervals, label, legend, rows_high
from distsim.stats.intervals import Estimate

_MOST_BARS, _MOST_OUTPUTS = 20, 6
_PALE = "#a9c4e4"
_LEGEND_HEIGHT = 0.4  # inches


def of(result: Any) -> Iterator[Panel]:
    level = f"{text.percent(result)} intervals"
    varying = (one for one in rankings.indices(result) if result[one.total[0]].value is not None)
    for one in islice(varying, _MOST_OUTPUTS):
        groups, noise = one.groups[:_MOST_BARS], result[one.noise]
        series = {"total": _estimates(result, one.total), "first-order": _estimates(result, one.first)}
        of_noise = f" Noise is {text.plus_minus(noise)} of the output's own variance." if noise.value else ""
        yield Panel(
            f"What drives {label(one.output, 18)}",
            f"Shares of the variance of the mean, with {level}. The first-order share is an input's alone, "
            f"and the total has its interactions too.{of_noise}{_of_the_rest(one.groups)}",
            partial(_bars, groups, series, "share of the variance"),
            rows_high(len(groups)) + 0.12 * len(groups) + _LEGEND_HEIGHT,
            ("first", "total", "noise"),
        )
    if "evpi" in result.estimates:
        yield from _of_information(result, level)


def _of_information(result: Any, level: str) -> Iterator[Panel]:
    names = ["evpi", *rankings.among(result, "evppi")]
    groups = ["everything (EVPI)", *curves.labels(names[1:_MOST_BARS])]
    yield Panel(
        "What it is worth to learn",
        f"The expected gain from learning these inputs before deciding, with {level}.{_of_the_rest(names)}",
        partial(_bars, groups, {"": _estimates(result, names)}, "expected gain in net benefit"),
        rows_high(len(groups)),
        ("evpi", "evppi", *names[:2]),
    )
    options = rankings.among(result, "benefit")[:_MOST_BARS]
    benefits = [vars(result[name]) for name in options]
    yield Panel(
        "The options",
        f"Each one's expected net benefit with no more information, and {level}.",
        partial(intervals, curves.labels(options), benefits, "net benefit", "option", None),
        rows_high(len(options)),
        ("benefit",),
    )


def _estimates(result: Any, names: Sequence[str]) -> list[Estimate]:
    return [result[name] for name in names[:_MOST_BARS]]


def _of_the_rest(every: Sequence[str]) -> str:
    return f" The {len(every) - _MOST_BARS:,} smallest are left out." if len(every) > _MOST_BARS else ""


def _bars(labels: Sequence[str], series: Mapping[str, Sequence[Estimate]], across: str, axes: Any) -> None:
    places, height = np.arange(len(labels)), 0.8 / len(series)
    for k, (name, estimates) in enumerate(series.items()):
        value, low, high = np.array([(one.value, one.low, one.high) for one in estimates], dtype=float).T
        at = places + (k - (len(series) - 1) / 2) * height
        axes.barh(at, value, 0.9 * height, color=(INK, _PALE)[k], label=name)
        axes.errorbar((low + high) / 2, at, xerr=(high - low) / 2, fmt="none", ecolor=ACCENT, capsize=2)
    axes.axvline(0, color=GREY, linewidth=1)
    axes.set_yticks(places, [label(one, 24) for one in labels])
    axes.set(xlabel=across, ylabel="inputs", ylim=(len(labels) - 0.5, -0.5))
    if len(series) > 1:
        legend(axes, len(series), *axes.get_legend_handles_labels())
