"""Results as plain text, with each figure rounded to the digits that its interval supports."""

from collections.abc import Mapping, Sequence
from math import floor, log10
from typing import Any, NamedTuple

from distsim.stats.intervals import Estimate

MISSING = "-"
_HARMLESS = "\u00a0\u200c\u200d\u202f\u3000"  # spaces and joiners, which many scripts need
_UNITS = {
    "nested": "outer points",
    "steady_state": "observations",
    "analysis": "observations",
    "replications": "replications",
    "derivative": "differences",
    "limit": "terms",
    "multilevel": "calls",
}
_REASONS = {
    "n": "reached its count",
    "budget": "spent its budget",
    "seconds": "reached its time limit",
    "precision": "reached the precision asked for",
    "stalled": "stalled short of the precision asked for",
    "interrupted": "was interrupted",
    "failed": "failed",
}


class Grid(NamedTuple):
    """A table of text. The first ``labels`` columns are words, and the rest figures."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1


def safe(text: object, keep: str = "") -> str:
    """Users' text, with nothing in it that a terminal would act on."""
    return "".join(
        c if c.isprintable() or c in keep or c in _HARMLESS else c.encode("unicode_escape").decode()
        for c in str(text)
    )


def rounded(value: float | None, half_width: float | None) -> str:
    """To the second significant digit of the half-width."""
    if value is None:
        return MISSING
    if not half_width:
        return f"{value:.6g}"
    place = floor(log10(float(f"{half_width:.1e}"))) - 1
    size = floor(log10(max(abs(value), half_width)))
    if -7 <= place <= 6 or (-10 <= place < 0 and size > -4):
        return f"{round(value, -place) + 0.0:,.{max(-place, 0)}f}"
    return f"{value:.{min(max(size - place, 0), 15)}e}"


def plus_minus(estimate: Estimate) -> str:
    width = estimate.half_width
    return rounded(estimate.value, width) + ("" if width is None else f" ± {rounded(width, width)}")


def figure(value: float | None, digits: int = 3) -> str:
    if value is None:
        return MISSING
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{figure(seconds / size, 2)} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else f"{seconds:.1f} s"


def unit(kind: str) -> str:
    return _UNITS.get(kind, "iterations")


def _interval(estimate: Estimate) -> list[str]:
    width = estimate.half_width
    ends = f"{rounded(estimate.low, width)} to {rounded(estimate.high, width)}"
    return [
        rounded(estimate.value, width),
        MISSING if estimate.low is None and estimate.high is None else ends,
        rounded(estimate.stderr, width),
    ]


def summary(result: Any) -> str:
    """One sentence on what was done."""
    ended = _REASONS[result.reason]
    if result.kind == "sweep":
        counts = [f"{pick(one.n for one in result.results):,}" for pick in (min, max)]
        each = f"{' to '.join(dict.fromkeys(counts))} {unit(result.results[0].kind)}"
        return f"{len(result.results)} scenarios on common random numbers, of {each} each. The sweep {ended}."
    if result.kind == "study":
        count, repeats = len(result.details["experiments"]), result._stored("experiment")["repeats"]
        done = f"A study of {count} experiment{'s' * (count > 1)}, with {repeats:,} runs at each level."
        return done if result.reason == "n" else f"{done} It {ended}."
    cut = f", with a warm-up of {figure(warmup)} cut" if (warmup := result.details.get("warmup")) else ""
    if result.kind == "analysis":
        return f"{result.n:,} observations of a saved series{cut}."
    failed = result.details.get("failed", 0)
    cost = "" if result.cost == result.n + failed else f" at a cost of {figure(result.cost, 4)}"
    skipped = f" ({failed:,} more failed)" if failed else ""
    return f"{result.n:,} {unit(result.kind)}{skipped}{cost}{cut}. The run {ended}."


def grids(result: Any) -> list[Grid]:
    level = f"{100 * result.confidence:g}%"
    columns = ["estimate", f"{level} interval", "std. error"]
    if result.kind == "study":
        return _study(result._rows("studies"), result._rows("rates"))
    if result.kind != "sweep":
        rows = [[name, *_interval(estimate)] for name, estimate in result.estimates.items()]
        return [Grid("Estimates", ["name", *columns], rows)]
    each = [
        [name, scenario._row["scenario"], *_interval(scenario.estimates[name])]
        for name in dict.fromkeys(name for scenario in result.results for name in scenario.estimates)
        for scenario in result.results
        if name in scenario.estimates
    ]
    found = result._rows("differences")
    gaps = [
        [r["name"], r["scenario"], *_interval(Estimate(r["value"], r["stderr"], r["low"], r["high"]))]
        for r in found
    ]
    title = f"Differences from {result.details['baseline']} (the intervals hold together)"
    return [
        Grid(title, ["name", "scenario", "difference", *columns[1:]], gaps, 2),
        Grid("Estimates", ["name", "scenario", *columns], each, 2),
    ]


def _study(cells: Sequence[Mapping[str, Any]], rates: Sequence[Mapping[str, Any]]) -> list[Grid]:
    def level(row: Mapping[str, Any]) -> str:
        return ", ".join(
            f"{key} {figure(row[key])}" for key in ("budget", "atol", "rtol") if row[key] is not None
        )

    def within(value: float | None, stderr: float | None) -> str:
        return rounded(value, stderr) + (
            f" ± {rounded(stderr, stderr)}" if stderr and value is not None else ""
        )

    ranked = [
        [
            r["experiment"],
            figure(r["rank"]),
            within(r["rate"], r["rate_stderr"]),
            figure(r["value"]),
            figure(r["relative_efficiency"]),
        ]
        for r in rates
    ]
    measured = [
        [
            r["experiment"],
            level(r),
            figure(r["risk"]),
            figure(r["bias"], 2),
            MISSING if r["coverage"] is None else f"{r['coverage']:.1%}",
            figure(r["mean_cost"]),
        ]
        for r in cells
    ]
    return [
        Grid("Ranking", ["experiment", "rank", "rate ± s.e.", "value", "rel. efficiency"], ranked),
        Grid("Risk", ["experiment", "run to", "risk", "bias", "coverage", "mean cost"], measured, 2),
    ]


def aligned(grid: Grid) -> str:
    lines = [[safe(cell) for cell in row] for row in (grid.header, *grid.rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            c.ljust(w) if j < grid.labels else c.rjust(w)
            for j, (c, w) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )


def render(result: Any, warnings: bool = True) -> str:
    seed = "" if result.seed is None else f" Seed {result.seed}."
    tables = [grid for grid in grids(result) if grid.rows]
    blocks = [f"{safe(result.name)}: {summary(result)}{seed}"]
    blocks += [
        f"{safe(grid.title)}\n{aligned(grid)}" if len(tables) > 1 else aligned(grid) for grid in tables
    ]
    if warnings and result.warnings:
        blocks.append("\n".join(f"Warning: {safe(warning)}" for warning in result.warnings))
    return "\n\n".join(blocks)
