"""What ``run``, ``sweep``, ``select``, ``study`` and ``load`` return.

Each is assembled from the rows of the stored tables, so a loaded result equals the one first returned.
"""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distsim.engine.reading import Reading
from distsim.errors import Failure, InputError
from distsim.inputs import checks, curves
from distsim.report import screen, selection
from distsim.stats.intervals import Estimate
from distsim.store import observed, rows
from distsim.store.rows import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Tables = Mapping[str, Sequence[Row]]
_CURVE_FIGURES = ("value", "stderr", "low", "high", "band_low", "band_high")
_UNFINISHED = "This run has not finished: it is still going, or it was killed. `resume` continues it."


@dataclass(frozen=True, repr=False, kw_only=True)
class _Outcome:
    reason: str
    seed: int | None
    run_id: str
    name: str
    kind: str
    confidence: float
    warnings: list[str]
    details: dict[str, Any]
    _row: Row = field(compare=False)
    _tables: Tables = field(compare=False)  # its own rows of each
    _kept: observed.Source = field(default=observed.Source(), compare=False)

    def _rows(self, table: str) -> list[Row]:
        return [row for row in self._tables.get(table, ()) if row["run_id"] == self.run_id]

    def _stored(self, column: str) -> dict[str, Any]:
        return dict(json.loads(self._row[column]))

    def plot(self, names: str | Iterable[str] | None = None) -> "Figure":
        """The report's plots, as the panels of one Matplotlib figure. It draws the ``names`` given."""
        from distsim.report import plots

        return plots.figure(self, names)

    def report(
        self, path: str | os.PathLike[str] = "report.html", names: str | Iterable[str] | None = None
    ) -> None:
        """Write one HTML page that needs no network. It draws ``names``, by default the first targets."""
        from distsim.report import page

        markup = page.document(self, names)
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            Path(path).write_text(markup, encoding="utf-8")
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}. Name another file.") from None

    def __repr__(self) -> str:
        return screen.render(self)

    def _repr_html_(self) -> str:
        from distsim.report import page

        return page.fragment(self)


@dataclass(frozen=True, repr=False, kw_only=True)
class Result(_Outcome):
    """The estimates of one run. ``result[name]`` is one ``Estimate``, and ``estimate`` the first target."""

    estimates: dict[str, Estimate]
    targets: list[str]
    n: int
    cost: float
    failures: list[Failure]

    @property
    def estimate(self) -> Estimate:
        return self.estimates[self.targets[0]] if self.targets else Estimate()

    def __getitem__(self, name: str) -> Estimate:
        if name in self.estimates:
            return self.estimates[name]
        if entries := curves.meaning(name, tuple(self.estimates)):
            raise KeyError(
                f"{name!r} is not one number. Use result.curve, or name an entry, such as {entries[0]!r}."
            )
        raise KeyError(
            f"There is no estimate {name!r}. {checks.hint(name, curves.outputs(tuple(self.estimates)))}"
        )

    def __contains__(self, name: object) -> bool:
        return name in self.estimates

    def table(self) -> Any:
        """The estimates as an Arrow table, as they are stored."""
        return _arrow("estimates", self._estimate_rows())

    def _estimate_rows(self) -> list[Row]:
        reading = Reading(self.estimates, n=self.n, cost=self.cost, counts=self.details.get("defined", {}))
        return rows.estimates(self.run_id, reading, self.confidence)

    def curve(self, name: str) -> Any:
        """A curve's entries as an Arrow table. ``at`` has their labels. The band holds all at once."""
        return _curve(self._curve_rows(name))

    def _curve_rows(self, name: str) -> list[Row]:
        every = self._rows("curves") or rows.of_curves(self.run_id, Reading(self.estimates, n=self.n))
        if not (own := [row for row in every if row["curve"] == name]):
            raise InputError(
                f"There is no curve {name!r}. {checks.hint(name, dict.fromkeys(r['curve'] for r in every))}"
            )
        return own

    def observations(self) -> Any:
        """The rows that ``keep`` kept, as an Arrow table. Those of a seeded model have their ``seed``."""
        if not self._stored("options").get("keep"):
            raise InputError(
                "This run did not keep its observations. Run it again with keep=True and the same seed."
            )
        table, seeds = self._kept.table(self.run_id), self._stored("figures").get("seeds")
        return observed.with_seeds(table, seeds, self.seed or 0) if seeds else table


@dataclass(frozen=True, repr=False, kw_only=True)
class SweepResult(_Outcome):
    """``results`` has a ``Result`` for each scenario, in order. ``result[label]`` is one of them."""

    results: list[Result]

    def _labels(self) -> list[str]:
        return [scenario["label"] for scenario in self.details["scenarios"]]

    def __getitem__(self, label: str) -> Result:
        if label not in (labels := self._labels()):
            raise KeyError(f"There is no scenario {label!r}. {checks.hint(label, labels)}")
        return self.results[labels.index(label)]

    __iter__ = None  # Python would otherwise try the labels 0, 1 and so on

    def table(self) -> Any:
        """Every scenario's estimates, with a column for each parameter that is swept."""
        import pyarrow as pa

        table = _arrow("estimates", [row for result in self.results for row in result._estimate_rows()])
        scenarios = self.details["scenarios"]
        each = [s for s, result in zip(scenarios, self.results, strict=True) for _ in result.estimates]
        table = _with_parameters(table, [scenario["params"] for scenario in each])
        return table.add_column(
            1, "scenario", pa.array([scenario["label"] for scenario in each], pa.string())
        )

    def curve(self, name: str) -> Any:
        """As ``Result.curve``, for one scenario after another."""
        each = [
            one._curve_rows(name) if name in curves.among(tuple(one.estimates)) else []
            for one in self.results
        ]
        if not any(each):
            self.results[-1]._curve_rows(name)  # raises, with the choices
        labels = [label for label, own in zip(self._labels(), each, strict=True) for _ in own]
        return _curve([row for own in each for row in own]).add_column(0, "scenario", [labels])

    def observations(self) -> Any:
        """As ``Result.observations``, for one scenario after another."""
        import pyarrow as pa

        each = []
        for label, result in zip(self._labels(), self.results, strict=True):
            table = result.observations()
            each.append(observed.with_column(table, 0, "scenario", pa.repeat(label, len(table))))
        return pa.concat_tables(each, promote_options="permissive")

    def differences(self) -> Any:
        """Each scenario minus the baseline, and then ``of_differences``. The intervals hold all together."""
        columns = ["scenario", "baseline", "name", "value", "stderr", "low", "high"]
        return _arrow("differences", self._rows("differences")).select(columns)


@dataclass(frozen=True, repr=False, kw_only=True)
class SelectionResult(_Outcome):
    """The scenario that ``select`` chose. With the stated confidence, none is better by more than ``within``.

    best, scenario: its parameters and its label; None if the run ended before there was a leader.
    winner: the ``Result`` of its fresh replications, with all the model's outputs.
    contenders: the labels of the scenarios that are not ruled out, with the winner first.
    n, cost: of all the replications, failed ones too.
    failures: those before the choice.
    """

    best: dict[str, Any] | None = field(compare=False)  # once stored, each value is as JSON has it
    scenario: str | None
    within: float
    winner: Result | None
    contenders: list[str]
    n: int
    cost: float
    failures: list[Failure]

    @property
    def estimate(self) -> Estimate:
        """The winner's, from the fresh replications, so that the choice has not biased it."""
        return self.winner.estimates.get(selection.objective(self), Estimate()) if self.winner else Estimate()

    def table(self) -> Any:
        """Each scenario against the winner, the best first, with a column for each parameter."""
        rows = self._rows("selections")
        table = _arrow("selections", rows).drop_columns(["run_id", "params"])
        return _with_parameters(table, [json.loads(row["params"]) for row in rows])


@dataclass(frozen=True, repr=False, kw_only=True)
class StudyResult(_Outcome):
    """How well each experiment did, at each budget or tolerance."""

    def table(self) -> Any:
        """Risk, efficiency, bias and coverage, as an Arrow table."""
        return _arrow("studies", self._rows("studies")).drop_columns("run_id")

    def rates(self) -> Any:
        """The fitted r and v of c^r R(c) -> 1/v (Glynn and Whitt 1992), best first."""
        return _arrow("rates", self._rows("rates")).drop_columns("run_id")


def _arrow(name: str, rows: Sequence[Row]) -> Any:
    from distsim.store import schemas

    return schemas.table(name, rows)


def _with_parameters(table: Any, each: Sequence[Mapping[str, Any]]) -> Any:
    """With a column for each parameter, after its first. ``each`` has those of each row."""
    import pyarrow as pa

    for name in reversed(dict.fromkeys(name for params in each for name in params)):
        values = [params.get(name) for params in each]
        try:
            column = pa.array(values)
        except (pa.ArrowException, OverflowError):
            column = pa.array(map(json.dumps, values), pa.string())
        is_taken = name in (*table.column_names, "scenario")
        table = table.add_column(1, f"param_{name}" if is_taken else name, column)
    return table


def _curve(entries: Sequence[Row]) -> Any:
    at = curves.positions([row["label"] for row in entries])
    return _arrow("curves", entries).select(_CURVE_FIGURES).add_column(0, "at", [at])


def load(out: str | os.PathLike[str], run_id: str | None = None) -> Any:
    """Read the stored result of a run, a sweep, a selection or a study; by default the latest."""
    from distsim.store import reading
    from distsim.store.files import Folder

    stored = reading.tables(folder := Folder(out), run_id)
    result = assemble(stored.tables, stored.run_id, observed.Source(folder.address))
    result.warnings.extend(stored.damage)
    return result


def assemble(tables: Tables, run_id: str, kept: observed.Source, traces: Tables | None = None) -> Any:
    """``traces`` are by run, and are not read here."""
    by_run: dict[str, dict[str, Any]] = {row["run_id"]: {} for row in tables["runs"]}
    for own_id, trace in (traces or {}).items():
        by_run[own_id]["trace"] = trace
    for name, table in tables.items():
        for row in table:
            by_run[row["run_id"]].setdefault(name, []).append(row)
    scenarios = [
        _outcome(by_run[row["run_id"]], kept, []) for row in tables["runs"] if row["parent_id"] == run_id
    ]
    return _outcome(by_run[run_id], kept, scenarios)


def _outcome(tables: Tables, kept: observed.Source, scenarios: list[Result]) -> Any:
    (row,) = tables["runs"]
    shared: dict[str, Any] = {name: row[name] for name in ("run_id", "name", "kind", "confidence")} | {
        "reason": row["reason"] or "interrupted",
        "seed": None if row["seed"] is None else int(row["seed"]),
        "warnings": [*row["warnings"], *([] if row["reason"] else [_UNFINISHED])],
        "details": json.loads(row["details"]),
        "_row": row,
        "_tables": tables,
        "_kept": kept,
    }
    if row["kind"] == "study":
        return StudyResult(**shared)
    if row["kind"] == "sweep":
        return SweepResult(**shared, results=scenarios)
    if row["kind"] == "selection":
        return _selection(shared, scenarios)
    own = tables.get("estimates" if row["reason"] else "trace", ())
    estimates = {r["name"]: Estimate(r["value"], r["stderr"], r["low"], r["high"], r["bias"]) for r in own}
    counted = own[-1] if own and not row["reason"] else row
    return Result(
        **shared,
        estimates=estimates,
        targets=list(row["targets"] or estimates),
        n=counted["n"] or 0,
        cost=counted["cost"] or 0.0,
        failures=_failures(tables),
    )


def _failures(tables: Tables) -> list[Failure]:
    return [Failure(r["index"], r["error"], r["traceback"]) for r in tables.get("failures", ())]


def _selection(shared: dict[str, Any], winners: list[Result]) -> SelectionResult:
    row, details = shared["_row"], shared["details"]
    label, within = details.get("scenario"), details.get("within")
    ranked = shared["_tables"].get("selections", ()) if label else ()  # an earlier ending may have left some
    return SelectionResult(
        **shared,
        best=details.get("best"),
        scenario=label,
        within=inf if within is None else within,
        winner=next((one for one in winners if label and one._row["scenario"] == label), None),
        contenders=[one["scenario"] for one in ranked if one["status"] in ("best", "contender")],
        n=row["n"] or 0,
        cost=row["cost"] or 0.0,
        failures=_failures(shared["_tables"]),
    )
