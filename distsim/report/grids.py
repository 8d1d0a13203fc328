"""A result's tables, with the targets first and one line for each curve."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.report import rankings, selection
from distsim.report.text import (
    MISSING,
    RANKED,
    Grid,
    figure,
    percent,
    plus_minus,
    rounded,
    runs_of,
    without_rounding,
)
from distsim.stats.intervals import Estimate

_LONGEST_LINE = 76  # characters of a table's entries
_MOST_LEADERS = 10  # of a selection

Estimates = Mapping[str, Estimate]


def leading(result: Any) -> list[str]:
    """The names that the user cares most about."""
    if result.kind != "sweep":
        return list(result.targets)
    functions = result._stored("experiment").get("of_differences", {})
    rows, targets = result._rows("differences"), result._row["targets"]
    compared = dict.fromkeys(row["name"] for row in rows) if functions else ()
    if "targets" not in result._stored("options"):  # what no scenario changes goes last
        changed = {curves.output_of(row["name"]) for row in rows if row["value"]}
        targets = sorted(targets, key=lambda name: curves.output_of(name) not in changed)
    return [*(name for name in compared if functions.keys() & curves.owners(name)), *targets]


def ordered(names: Iterable[str], first: Sequence[str]) -> dict[str, Names]:
    """The entries of each output, with those that hold any of ``first`` first."""
    rank = curves.places(tuple(first))
    outputs = curves.outputs(tuple(names)).items()
    return dict(sorted(outputs, key=lambda item: min(rank.get(name, len(first)) for name in item[1])))


def differences_by_scenario(result: Any) -> dict[str, dict[str, Estimate]]:
    found: dict[str, dict[str, Estimate]] = {}
    for r in result._rows("differences"):
        found.setdefault(r["scenario"], {})[r["name"]] = Estimate(
            r["value"], r["stderr"], r["low"], r["high"]
        )
    return found


def of(result: Any, most: int) -> list[Grid]:
    """Those that have rows. Each holds its first ``most``, and counts the rest."""
    if result.kind == "study":
        return [grid for grid in _study(result._rows("studies"), result._rows("rates")) if grid.rows]
    if result.kind == "selection":
        return _selection(result, most)
    level, first = f"{percent(result)} interval", leading(result)
    if result.kind in RANKED:
        return _ranked(result, level, most)
    axes = runs_of(result)[0]._stored("figures").get("axes", {})
    if result.kind != "sweep":
        numbers, lines = _tables({"": result.estimates}, {"": _counts(result)}, first, most, _curve, axes)
        made = [
            _without_scenario(numbers._replace(title="Estimates"), "estimate", level),
            _without_scenario(lines._replace(title="Curves and tables")),
        ]
        leads_with_curve = bool(first) and first[0] not in curves.outputs(tuple(result.estimates))
        return [grid for grid in made[:: -1 if leads_with_curve else 1] if grid.rows]
    each = {one._row["scenario"]: one for one in result.results}
    numbers, lines = _tables(
        {label: one.estimates for label, one in each.items()},
        {label: _counts(one) for label, one in each.items()},
        first,
        most,
        _curve,
        axes,
    )
    gaps, gap_lines = _tables(differences_by_scenario(result), {}, first, most, _gap, axes)
    against = f"from {result.details['baseline']}"
    made = [
        _headed(gaps, f"Differences {against} (the intervals hold together)", "difference", level),
        gap_lines._replace(title=f"Differences in curves and tables {against}"),
        _headed(numbers, "Estimates", "estimate", level),
        lines._replace(title="Curves and tables"),
    ]
    return [grid for grid in made if grid.rows]


def _ranked(result: Any, level: str, most: int) -> list[Grid]:
    header = ["name", "estimate", level, "std. error"]
    return [
        Grid(title, header, [[name, *_interval(result[name])] for name in names[:most]], 1, len(names[most:]))
        for title, names in rankings.tables(result)
    ]


def _selection(result: Any, most: int) -> list[Grid]:
    fresh = of(result.winner, most) if result.winner else []
    fresh = [grid._replace(title=f"{grid.title} of the winner, from fresh replications") for grid in fresh]
    made = (selection.against_the_winner(result, _MOST_LEADERS), *fresh, selection.work(result))
    return [grid for grid in made if grid.rows]


def entries(result: Any, most: int) -> list[Grid]:
    """Each curve in full, as far as ``most`` rows in all allow."""
    if result.kind in ("study", *RANKED):
        return []
    if result.kind == "selection":
        return entries(result.winner, most) if result.winner else []
    runs, made = runs_of(result), []
    level = f"{percent(result)} interval"
    curves_of = [(one, curves.among(tuple(one.estimates))) for one in runs]
    for curve in ordered(runs[0].estimates, leading(result)):
        own = [(one, whole[curve]) for one, whole in curves_of if curve in whole]
        if own and (most := most - sum(len(names) for _, names in own)) >= 0:
            rows = [
                [name, one._row["scenario"], *_interval(one[name])] for one, names in own for name in names
            ]
            grid = _headed(Grid(curve, [], rows, 2), curve, "estimate", level)
            made.append(grid if result.kind == "sweep" else _without_scenario(grid))
    return made


def _counts(result: Any) -> dict[str, int]:
    return dict(result.details.get("defined", {}))


def _tables(
    runs: Mapping[str, Estimates],
    counts: Mapping[str, Mapping[str, int]],
    first: Sequence[str],
    most: int,
    line: Callable[[Estimates, Mapping[str, int], str], str],
    axes: Mapping[str, str],
) -> tuple[Grid, Grid]:
    """Of the single numbers, and of the curves. Both are by name, and then by scenario."""
    outputs = ordered(dict.fromkeys(name for estimates in runs.values() for name in estimates), first)
    singles = [
        (name, at) for name, own in outputs.items() if len(own) == 1 for at in runs if name in runs[at]
    ]
    briefed = _briefed(outputs, first)
    whole = [(name, at) for name, own in briefed.items() for at in runs if any(x in runs[at] for x in own)]
    rows = [[name, at, *_interval(runs[at][name])] for name, at in singles[:most]]
    if any(name in counts.get(at, ()) for name, at in singles[:most]):
        for row, (name, at) in zip(rows, singles, strict=False):
            row.append(f"{counts[at][name]:,}" if name in counts[at] else "all")
    lines = [
        [
            name,
            at,
            line(
                {x: runs[at][x] for x in outputs[name] if x in runs[at]},
                counts.get(at, {}),
                f"{axes.get(name, '')} ".lstrip(),
            ),
        ]
        for name, at in whole[:most]
    ]
    return (
        Grid("", [], rows, 2, len(singles) - len(rows)),
        Grid("", ["name", "scenario", "in brief"], lines, 3, len(whole) - len(lines)),
    )


def _briefed(outputs: Mapping[str, Names], first: Sequence[str]) -> dict[str, Names]:
    """The curves that get a line. Those of quantiles are for drawing, unless they are targets."""
    targets = curves.places(tuple(first))
    return {
        name: own
        for name, own in outputs.items()
        if len(own) > 1 and (not curves.is_quantile(own[0]) or any(entry in targets for entry in own))
    }


def _headed(grid: Grid, title: str, what: str, level: str) -> Grid:
    header = ["name", "scenario", what, level, "std. error", "defined in"]
    return grid._replace(title=title, header=header[: len(grid.rows[0]) if grid.rows else 0])


def _without_scenario(grid: Grid, *heading: str) -> Grid:
    grid = _headed(grid, grid.title, *heading) if heading else grid
    header, *rows = ([*row[:1], *row[2:]] for row in (grid.header, *grid.rows))
    return grid._replace(header=header, rows=rows, labels=grid.labels - 1)


def _interval(estimate: Estimate) -> list[str]:
    estimate = without_rounding(estimate)
    width = estimate.half_width
    ends = f"{rounded(estimate.low, width)} to {rounded(estimate.high, width)}"
    return [
        rounded(estimate.value, width),
        MISSING if estimate.low is None and estimate.high is None else ends,
        rounded(estimate.stderr, width),
    ]


def _brief(estimate: Estimate) -> str:
    return plus_minus(estimate) if without_rounding(estimate).half_width else rounded(estimate.value, None)


def _by_label(entries: Estimates) -> tuple[dict[str, Estimate], bool]:
    """And whether the labels lie along one axis."""
    labels = curves.labels(entries)
    return dict(zip(labels, entries.values(), strict=True)), curves.is_axis(labels)


def _listed(by_label: Estimates) -> str | None:
    """Every entry, if they fit in a line."""
    line = ", ".join(f"{at}: {_brief(one)}" for at, one in islice(by_label.items(), _LONGEST_LINE))
    return line if len(line) <= _LONGEST_LINE else None


def _curve(entries: Estimates, counts: Mapping[str, int], axis: str) -> str:
    by_label, is_along_axis = _by_label(entries)
    own = [counts[name] for name in entries if name in counts]
    defined = f"; some defined only {min(filter(None, own)):,} times" if any(own) else ""
    defined += f"; {own.count(0):,} never defined" if 0 in own else ""
    known = {at: one for at, one in by_label.items() if one.value is not None}
    if (line := _listed(by_label)) or not known:
        return (line or f"{len(entries):,} entries, with no estimate") + defined
    lowest, highest = (pick(known, key=lambda at: known[at].value or 0.0) for pick in (min, max))
    if not is_along_axis:
        ends = f"from {_brief(known[lowest])} at [{lowest}] to {_brief(known[highest])} at [{highest}]"
        return f"{len(entries):,} entries, {ends}{defined}"
    first, last = next(iter(known)), next(reversed(known))
    turning = [
        at for at in (highest, lowest) if known[at].value not in (known[first].value, known[last].value)
    ]
    shown = [first, *turning[:1], last]
    return (
        f"{len(entries):,} points: {', '.join(f'{_brief(known[at])} at {axis}{at}' for at in shown)}{defined}"
    )


def _gap(entries: Estimates, counts: Mapping[str, int], axis: str) -> str:
    by_label, _ = _by_label(entries)
    if line := _listed(by_label):
        return line
    largest = max(by_label, key=lambda at: abs(by_label[at].value or 0.0))
    clear = sum((one.low or 0.0) > 0 or (one.high or 0.0) < 0 for one in by_label.values())
    where = f"largest {_brief(by_label[largest])} at {axis}{largest}"
    return f"{where}; {clear:,} of {len(entries):,} are clear of 0"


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
