"""Which plots suit a result, and how each is drawn on a Matplotlib axes."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from distsim.inputs import curves
from distsim.report import choosing, curve_panels, level_panels, ranking_panels, selection_panels, text
from distsim.report.choosing import Choice
from distsim.report.drawing import (
    ACCENT,
    GREY,
    HEIGHT,
    INK,
    SERIES,
    Panel,
    intervals,
    label,
    legend,
    logarithmic,
    rows_high,
)

_MARKERS = "osD^vP<X>"


def of(result: Any, names: Any = None) -> list[Panel]:
    if result.kind == "study":
        return list(_study(result))
    if result.kind == "selection":
        fresh = of(result.winner, names) if result.winner else []
        own = [panel._replace(caption=f"The winner's fresh replications. {panel.caption}") for panel in fresh]
        return [*selection_panels.of(result), *own] if names is None else own
    if result.kind in text.RANKED and names is None:
        return list(ranking_panels.of(result))
    return list((_sweep if result.kind == "sweep" else _single)(result, choosing.choose(result, names)))


def _single(result: Any, chosen: Choice) -> Iterator[Panel]:
    figures = result._stored("figures")
    for curve in chosen.curves:
        yield from curve_panels.of_run(result, curve)
    for name in [name for name in chosen.numbers if name in result.details.get("errors", ())][:1]:
        yield from _errors(name, result.details["errors"][name])
    if "levels" in result.details:
        yield from level_panels.of(result.details)
    if (response := figures.get("response")) and (
        response["name"] in chosen.numbers or not (chosen.is_named or chosen.curves)
    ):
        yield from _response_panels(response)
    start = figures.get("warmup")
    if start and len(start["offsets"]) > 1 and (start["name"] in chosen.numbers or not chosen.is_named):
        yield _warmup_panel(result, start)
    traces = {panel.names[0]: panel for panel in _trace_panels(result, chosen.numbers)}
    yield from traces.values()
    if chosen.is_named or not (traces or start):
        yield from _interval_panels(result, [name for name in chosen.numbers if name not in traces])
    yield from _histogram_panels(result, figures.get("histograms") or {}, chosen)


def _response_panels(response: Any) -> Iterator[Panel]:
    for name, z in response["inputs"].items():
        yield Panel(
            f"{label(response['name'], 18)} against {label(name, 18)}",
            f"Inner estimates at {len(z):,} of the outer points. Their scatter includes the inner noise.",
            partial(_response, name, z, response),
        )


def _warmup_panel(result: Any, start: Any) -> Panel:
    timed = result._stored("experiment").get("time")
    cut = f"The first {start['cut']:,.6g} were cut as warm-up." if start["cut"] else "No warm-up was cut."
    draw = partial(_warmup, start, result[start["name"]].value, timed)
    return Panel(
        "The start of the series", f"Means over short stretches. {cut}", draw, names=(start["name"],)
    )


def _trace_panels(result: Any, names: list[str]) -> Iterator[Panel]:
    caption = f"The estimate and its {text.percent(result)} interval as the run went on."
    drawable = [r for r in result._rows("trace") if None not in (r["low"], r["high"]) and r["cost"] > 0]
    for name in names:
        rows = [r for r in drawable if r["name"] == name]
        if len({r["cost"] for r in rows}) > 1:
            unit = text.unit(result.kind) if all(r["cost"] == r["n"] for r in rows) else "cost"
            yield Panel(
                f"How {label(name)} settled", caption, partial(_trace, name, rows, unit), names=(name,)
            )


def _interval_panels(result: Any, names: list[str]) -> Iterator[Panel]:
    """For a run that has no other picture of its estimates."""
    for name in (name for name in names if result[name].value is not None):
        draw = partial(intervals, [""], [vars(result[name])], label(name), "estimate", None)
        yield Panel(label(name), f"The estimate and its {text.percent(result)} interval.", draw, 1.6, (name,))


def _histogram_panels(result: Any, histograms: dict[str, Any], chosen: Choice) -> Iterator[Panel]:
    targets_first = sorted(histograms.items(), key=lambda item: item[0] not in result.targets)
    named = [(name, bins) for name, bins in targets_first if name in chosen.numbers]
    for name, bins in named if chosen.is_named else targets_first[: choosing.MOST_NUMBERS]:
        outside = bins["n"] - sum(bins["counts"])
        less = f", less the {outside:,} most extreme" if outside else ""
        caption = f"The first {bins['n']:,} replications{less}."
        yield Panel(f"The spread of {label(name)}", caption, partial(_histogram, name, bins), names=(name,))


def _trace(name: str, rows: Sequence[Any], unit: str, axes: Any) -> None:
    figures = np.array([[r[key] for key in ("cost", "value", "low", "high")] for r in rows])
    later = figures[:, 0] >= min(figures[-1, 0] / 300, figures[-2, 0])  # the first would flatten the rest
    astray = np.abs(figures[:, 1] - figures[-1, 1]) > 40 * (figures[-1, 3] - figures[-1, 2])
    later[: np.flatnonzero(astray[:-4]).max(initial=-1) + 1] = False  # as would a warm-up
    cost, value, low, high = figures[later].T
    axes.fill_between(cost, low, high, color=INK, alpha=0.18, linewidth=0)
    axes.plot(cost, value, color=INK, marker="o" if len(cost) < 12 else None, markersize=3)
    axes.set(xlabel=unit, ylabel=label(name))
    logarithmic(axes, "x")


def _histogram(name: str, bins: Any, axes: Any) -> None:
    counts = bins["counts"]
    spiked = len(counts) > 4 and max(counts) > sum(counts) / 2
    axes.stairs(
        np.maximum(counts, 0.5 * spiked),
        bins["edges"],
        baseline=0.5 * spiked,
        fill=True,
        color=INK,
        alpha=0.75,
    )
    axes.set(xlabel=label(name), ylabel="replications" + " (log scale)" * spiked)
    if spiked:
        logarithmic(axes, "y")


def _errors(name: str, errors: dict[str, float | None]) -> Iterator[Panel]:
    parts = {key.replace("_", " "): errors[key] for key in ("inner_noise", "inner_bias", "outer_error")}
    if errors["inner_noise"] is None:
        parts = {"inner noise and\nouter error": errors["sampling_error"], "inner bias": errors["inner_bias"]}
    if not any(parts.values()):
        return

    def draw(axes: Any) -> None:
        bars = axes.barh(list(parts), [abs(size or 0.0) for size in parts.values()], 0.55, color=INK)
        axes.bar_label(
            bars,
            [
                "not measured" if v is None else f"{abs(v):.2g}" if v else "too small to tell"
                for v in parts.values()
            ],
            padding=4,
        )
        axes.set(
            xlabel=f"size, in units of {label(name)}", ylabel="source", xlim=(0, 1.3 * axes.get_xlim()[1])
        )
        axes.invert_yaxis()

    caption = (
        "Inner noise falls with the total work, inner bias with longer inner runs, and outer error with "
        "more outer points."
    )
    yield Panel("Where the error comes from", caption, draw, names=(name,))


def _response(name: str, z: list[float], response: Any, axes: Any) -> None:
    axes.plot(z, response["values"], "o", color=INK, markersize=3, alpha=0.5, markeredgewidth=0)
    axes.set(xlabel=label(name), ylabel=f"inner estimate of {label(response['name'], 16)}")


def _warmup(start: Any, level: float | None, timed: str | None, axes: Any) -> None:
    path = np.array(start["offsets"], dtype=float) + (level or 0.0)
    axes.plot(start["start"] + start["width"] * (np.arange(len(path)) + 0.5), path, color=INK, linewidth=1)
    axes.axhline(level or 0.0, color=GREY, linestyle="--", linewidth=1, label="estimate")
    if start["cut"]:
        axes.axvspan(0, start["cut"], color=ACCENT, alpha=0.18, linewidth=0, label="warm-up, cut")
    axes.set(xlabel=label(timed or "observation"), ylabel=label(start["name"]))
    legend(axes, 2, *axes.get_legend_handles_labels())


def _sweep(result: Any, chosen: Choice) -> Iterator[Panel]:
    for curve in chosen.curves:
        yield from curve_panels.of_sweep(result, curve)
    found = [row for row in result._rows("differences") if row["value"] is not None]
    others = [] if chosen.is_named else [row["name"] for row in found if not curves.entry(row["name"])]
    for name in list(dict.fromkeys([*chosen.numbers, *others]))[
        : max(choosing.MOST_NUMBERS, len(chosen.numbers))
    ]:
        if rows := [row for row in found if row["name"] == name]:
            yield _difference_panel(result, name, rows)
    for name in chosen.numbers:
        if each := [r for r in result.results if name in r and r[name].value is not None]:
            caption = (
                "These errors move together, so compare scenarios by their differences, not by whether "
                "these overlap."
            )
            labels, rows = [r._row["scenario"] for r in each], [vars(r[name]) for r in each]
            draw = partial(intervals, labels, rows, label(name), "scenario", None)
            yield Panel(f"{label(name, 22)} in each scenario", caption, draw, rows_high(len(each)), (name,))


def _difference_panel(result: Any, name: str, rows: Sequence[Any]) -> Panel:
    baseline, draw = result.details["baseline"], partial(intervals, [row["scenario"] for row in rows], rows)
    if formula := result._stored("experiment").get("of_differences", {}).get(name):
        title, caption = (
            label(name),
            f"From each scenario's differences from {baseline}: {formula.replace('`', '')}.",
        )
        return Panel(title, caption, partial(draw, title, "scenario", None), rows_high(len(rows)), (name,))
    caption = f"Each scenario minus {baseline}. An interval clear of the dashed line shows a real difference."
    draw = partial(draw, f"difference in {label(name, 18)}", "scenario", 0.0)
    return Panel(f"Differences in {label(name, 22)}", caption, draw, rows_high(len(rows)), (name,))


def _study(result: Any) -> Iterator[Panel]:
    cells = [
        row | cell
        for row, cell in zip(result._rows("studies"), result.details["cells"], strict=True)
        if row["risk"] and cell["cost"]
    ]
    if not cells:
        return
    rates = {row["experiment"]: row for row in result._rows("rates")}
    across = (
        "seconds of CPU"
        if result.details["cost"]
        else "budget"
        if all(c["cost"] == c["budget"] for c in cells)
        else "mean cost"
    )
    if any(row["rate"] is not None for row in rates.values()):
        caption = "Lower is better. Each line is a fit of risk to cost^-r; the bars are two standard errors."
        yield Panel(
            "Risk against cost",
            caption,
            partial(_risks, cells, rates, across),
            HEIGHT + 0.3 + 0.19 * len(rates),
        )
    else:
        rows = [_band(c["risk"], 2 * (c["risk_stderr"] or 0.0)) for c in cells]
        draw = partial(
            intervals, [c["experiment"] for c in cells], rows, "risk (mean loss)", "experiment", None
        )
        yield Panel("Risk", "Lower is better. The bars are two standard errors.", draw, rows_high(len(rows)))
    last = list({c["experiment"]: c for c in sorted(cells, key=lambda c: c["cost"])}.values())
    rows = [
        _band(100 * c["coverage"], 200 * (c["coverage"] * (1 - c["coverage"]) / c["repeats"]) ** 0.5)
        for c in last
    ]
    draw = partial(
        intervals,
        [c["experiment"] for c in last],
        rows,
        "intervals that covered, %",
        "experiment",
        100 * result.confidence,
    )
    yield Panel(
        "Coverage",
        "In each experiment's longest runs. The dashed line is the level promised.",
        draw,
        rows_high(len(rows)),
    )


def _band(value: float, reach: float) -> dict[str, float]:
    return {"value": value, "low": value - reach, "high": value + reach}


def _risks(cells: Sequence[Any], rates: dict[str, Any], across: str, axes: Any) -> None:
    handles, labels = [], []
    for k, (name, fit) in enumerate(rates.items()):
        own = [[c["cost"], c["risk"], c["risk_stderr"] or 0.0] for c in cells if c["experiment"] == name]
        if not own:
            continue
        (cost, risk, stderr), colour = np.array(sorted(own)).T, SERIES[k % len(SERIES)]
        axes.vlines(
            cost,
            risk * np.exp(-2 * stderr / risk),
            risk * np.exp(2 * stderr / risk),
            color=colour,
            linewidth=1,
        )
        handles += axes.plot(cost, risk, _MARKERS[k % len(_MARKERS)], color=colour, markersize=4)
        labels.append(
            label(name)
            + ("" if fit["rate"] is None else f", r = {fit['rate']:.2f} ± {fit['rate_stderr']:.2f}")
        )
        if fit["rate"] is not None:
            line = -fit["rate"] * np.log(cost)
            axes.plot(cost, np.exp(line + np.mean(np.log(risk) - line)), color=colour, linewidth=1)
    axes.set(xlabel=across, ylabel="risk (mean loss)")
    logarithmic(axes, "x")
    logarithmic(axes, "y")
    legend(axes, 1, handles, labels)
