"""This package holds and shows the results of ``run``, ``sweep``, ``select``, ``study`` and ``load``.

A result is built from the rows of the stored tables, so a loaded one equals the one first returned. To show
itself, it asks the registry for its kind's presenter. That supplies sentences, tables and panels (plots that
are not yet drawn), which are then rendered for a terminal, a notebook, a figure or a report.

The result classes are defined here, since users' pickles name them by this module. The other files are:

- ``loading``: building a result from its rows, and the public function ``load``.
- ``presenter``: the interface of a presenter, and the choice of the estimates to draw.
- ``run_presenter``: the presenter of a single run, which each experiment extends.
- ``text`` and ``tables``: the formatting of numbers, and the tables of estimates.
- ``drawing`` and ``curve_panels``: the parts that plots share, and the plots of curves.
- ``screen``, ``plots`` and ``page``: the rendering as text, as a figure, and as HTML from ``templates/``.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Self

from distsim import kinds
from distsim._types import JsonObject, Params
from distsim.engine.analysis import Analysis
from distsim.errors import Failure, InputError
from distsim.inputs import checks, curves
from distsim.results import screen
from distsim.stats.intervals import Estimate
from distsim.store import observed, rows
from distsim.store.rows import Row

if TYPE_CHECKING:
    import pyarrow as pa
    from matplotlib.figure import Figure

    from distsim.results.presenter import AnyPresenter

Tables = Mapping[str, Sequence[Row]]  # the rows of each stored table, by its name
_CURVE_COLUMNS = ("value", "stderr", "low", "high", "band_low", "band_high")


@dataclass(frozen=True, repr=False, kw_only=True)
class BaseResult:
    """The base of all results: their common fields, which ``Result`` describes, and the ways to show them."""

    reason: str
    seed: int | None
    run_id: str
    name: str
    kind: str
    confidence: float
    warnings: list[str]
    details: JsonObject
    _row: Row = field(compare=False)  # its row of the table `runs`
    _tables: Tables = field(compare=False)  # its rows of every table
    _kept: observed.Source = field(default=observed.Source(), compare=False)  # where its observations are

    @classmethod
    def _assemble(cls, common_fields: Row, children: list[Result]) -> Self:
        """Build a result from the fields above, and the results of the runs that are stored under it."""
        return cls(**common_fields)

    def _presenter(self) -> AnyPresenter:
        return kinds.presenter_of(self.kind)(self)

    def _rows(self, table: str) -> list[Row]:
        """Return this result's rows of a stored table."""
        return [row for row in self._tables.get(table, ()) if row["run_id"] == self.run_id]

    def _stored(self, column: str) -> JsonObject:
        """Return a JSON column of this result's row in ``runs``, such as "options" or "figures"."""
        return dict(json.loads(self._row[column]))

    def plot(self, names: str | Iterable[str] | None = None) -> Figure:
        """Draw the report's plots as the panels of one figure.

        Parameters
        ----------
        names : str or list of str, optional
            The estimates to draw. By default, the first targets and the curves that vary.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which shows itself in a notebook.
        """
        from distsim.results import plots

        return plots.draw_figure(self._presenter(), names)

    def report(
        self, path: str | os.PathLike[str] = "report.html", names: str | Iterable[str] | None = None
    ) -> None:
        """Write one HTML page that needs no network.

        Parameters
        ----------
        path : path, default "report.html"
            The file to write.
        names : str or list of str, optional
            The estimates to draw. By default, the first targets and the curves that vary.
        """
        from distsim.results import page

        markup = page.render_report(self._presenter(), names)
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            Path(path).write_text(markup, encoding="utf-8")
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}. Name another file.") from None

    def __repr__(self) -> str:
        return screen.render(self._presenter())

    def _repr_html_(self) -> str:
        from distsim.results import page

        return page.render_for_notebook(self._presenter())


@dataclass(frozen=True, repr=False, kw_only=True)
class Result(BaseResult):
    """The estimates of one run. ``result[name]`` is one of them.

    Attributes
    ----------
    estimates : dict of Estimate
        Every estimate, by name.
    estimate : Estimate
        That of the first target.
    targets : list of str
        The estimates that a tolerance applies to.
    n : int
        The replications, outer points, calls or steps that were counted.
    cost : float
        What they cost, in the experiment's units.
    failures : list
        The first 1,000 failed calls, each with its ``index``, ``error`` and ``traceback``.
    reason : str
        Why the work ended: ``"n"``, ``"budget"``, ``"seconds"``, ``"precision"``, ``"stalled"``,
        ``"interrupted"`` or ``"failed"``.
    warnings : list of str
        What may make the figures wrong, and what to do about it.
    details : dict
        What the method chose and found. docs/details.md lists the keys for each kind.
    seed, run_id, name, kind, confidence
        What identifies the work, as the table ``runs`` stores it.

    Examples
    --------
    >>> import distsim
    >>> result = distsim.run(lambda rng: {"heads": rng.random() < 0.5}, n=10_000, seed=1)
    >>> result.n, round(result["heads"].value, 1)
    (10000, 0.5)
    """

    estimates: dict[str, Estimate]
    targets: list[str]
    n: int
    cost: float
    failures: list[Failure]

    @classmethod
    def _assemble(cls, common_fields: Row, children: list[Result]) -> Self:
        """Add the estimates. If the run has not ended, the last rows of its trace stand in for them."""
        run_row, tables = common_fields["_row"], common_fields["_tables"]
        has_ended = bool(run_row["reason"])
        estimate_rows = tables.get("estimates" if has_ended else "trace", ())
        totals = run_row if has_ended or not estimate_rows else estimate_rows[-1]
        estimates = {
            row["name"]: Estimate(row["value"], row["stderr"], row["low"], row["high"], row["bias"])
            for row in estimate_rows
        }
        return cls(
            **common_fields,
            estimates=estimates,
            targets=list(run_row["targets"] or estimates),
            n=totals["n"] or 0,
            cost=totals["cost"] or 0.0,
            failures=_failures(tables),
        )

    @property
    def estimate(self) -> Estimate:
        """Return the estimate of the first target."""
        return self.estimates[self.targets[0]] if self.targets else Estimate()

    def __getitem__(self, name: str) -> Estimate:
        """Return the estimate of this name, or raise a KeyError that suggests another."""
        if name in self.estimates:
            return self.estimates[name]
        if entries := curves.selected_by(name, tuple(self.estimates)):
            raise KeyError(
                f"{name!r} is not one number. Use result.curve, or name an entry, such as {entries[0]!r}."
            )
        outputs = curves.entries_by_output(tuple(self.estimates))
        raise KeyError(f"There is no estimate {name!r}. {checks.choices_hint(name, outputs)}")

    def __contains__(self, name: object) -> bool:
        return name in self.estimates

    def table(self) -> pa.Table:
        """Return the estimates as they are stored.

        Returns
        -------
        pyarrow.Table
            A row for each estimate.
        """
        return _arrow_table("estimates", self._estimate_rows())

    def _estimate_rows(self) -> list[Row]:
        """Return the estimates as rows of the table ``estimates``, even if the run has not ended."""
        analysis = Analysis(self.estimates, n=self.n, cost=self.cost, counts=self.details.get("defined", {}))
        return rows.estimate_rows(self.run_id, analysis, self.confidence)

    def curve(self, name: str) -> pa.Table:
        """Return the entries of a curve.

        Parameters
        ----------
        name : str
            The output, such as ``"infected"``.

        Returns
        -------
        pyarrow.Table
            A row for each entry, with its label in ``at``. ``low`` and ``high`` hold for that entry, and
            ``band_low`` and ``band_high`` for the whole curve at once.
        """
        return _curve_table(self._curve_rows(name))

    def _curve_rows(self, name: str) -> list[Row]:
        """Return one curve's rows. If none were stored, they are made from the estimates, with no band."""
        all_rows = self._rows("curves") or rows.curve_rows(self.run_id, Analysis(self.estimates, n=self.n))
        curve_rows = [row for row in all_rows if row["curve"] == name]
        if not curve_rows:
            names = dict.fromkeys(row["curve"] for row in all_rows)
            raise InputError(f"There is no curve {name!r}. {checks.choices_hint(name, names)}")
        return curve_rows

    def observations(self) -> pa.Table:
        """Return the observations of a run that was made with ``keep=True``.

        Returns
        -------
        pyarrow.Table
            A row for each replication, outer point or step. Those of a seeded model have their ``seed``.
        """
        if not self._stored("options").get("keep"):
            raise InputError(
                "This run did not keep its observations. Run it again with keep=True and the same seed."
            )
        table = self._kept.table(self.run_id)
        seeds = self._stored("figures").get("seeds")
        return observed.with_seeds(table, seeds, self.seed or 0) if seeds else table


@dataclass(frozen=True, repr=False, kw_only=True)
class SweepResult(BaseResult):
    """The results of several scenarios. ``result[label]`` is one of them.

    Attributes
    ----------
    results : list of Result
        One for each scenario, in order.
    reason, warnings, details, seed, run_id, name, kind, confidence
        As in ``Result``.

    Examples
    --------
    >>> import distsim
    >>> swept = distsim.sweep(lambda rng, mean: rng.normal(mean), {"mean": [0, 3]}, n=1000, seed=1)
    >>> round(swept["mean=3"].estimate.value)
    3
    """

    results: list[Result]

    @classmethod
    def _assemble(cls, common_fields: Row, children: list[Result]) -> Self:
        return cls(**common_fields, results=children)

    def _labels(self) -> list[str]:
        return [scenario["label"] for scenario in self.details["scenarios"]]

    def __getitem__(self, label: str) -> Result:
        labels = self._labels()
        if label not in labels:
            raise KeyError(f"There is no scenario {label!r}. {checks.choices_hint(label, labels)}")
        return self.results[labels.index(label)]

    __iter__ = None  # Python would otherwise try the labels 0, 1 and so on.

    def table(self) -> pa.Table:
        """Return every scenario's estimates.

        Returns
        -------
        pyarrow.Table
            A row for each scenario and estimate, with a column for each parameter that is swept.
        """
        import pyarrow as pa

        table = _arrow_table("estimates", [row for result in self.results for row in result._estimate_rows()])
        row_scenarios = []
        for scenario, result in zip(self.details["scenarios"], self.results, strict=True):
            row_scenarios += [scenario] * len(result.estimates)
        table = _with_parameters(table, [scenario["params"] for scenario in row_scenarios])
        labels = pa.array([scenario["label"] for scenario in row_scenarios], pa.string())
        return table.add_column(1, "scenario", labels)

    def curve(self, name: str) -> pa.Table:
        """Return the entries of a curve in every scenario.

        Parameters
        ----------
        name : str
            The output.

        Returns
        -------
        pyarrow.Table
            The rows of ``Result.curve`` for one scenario after another, with a column ``scenario``.
        """
        all_rows, labels = [], []
        for label, result in zip(self._labels(), self.results, strict=True):
            if name in curves.entries_by_curve(tuple(result.estimates)):
                curve_rows = result._curve_rows(name)
                all_rows += curve_rows
                labels += [label] * len(curve_rows)
        if not all_rows:
            self.results[-1]._curve_rows(name)  # This raises the error that lists the choices.
        return _curve_table(all_rows).add_column(0, "scenario", [labels])

    def observations(self) -> pa.Table:
        """Return the observations of a sweep that was made with ``keep=True``.

        Returns
        -------
        pyarrow.Table
            The rows of ``Result.observations`` for one scenario after another, with a column ``scenario``.
        """
        import pyarrow as pa

        tables = []
        for label, result in zip(self._labels(), self.results, strict=True):
            table = result.observations()
            tables.append(observed.with_column(table, 0, "scenario", pa.repeat(label, len(table))))
        return pa.concat_tables(tables, promote_options="permissive")

    def differences(self) -> pa.Table:
        """Return each scenario minus the baseline, and then the functions in ``of_differences``.

        Returns
        -------
        pyarrow.Table
            A row for each scenario and name. The intervals hold all together.
        """
        columns = ["scenario", "baseline", "name", "value", "stderr", "low", "high"]
        return _arrow_table("differences", self._rows("differences")).select(columns)


@dataclass(frozen=True, repr=False, kw_only=True)
class SelectionResult(BaseResult):
    """The scenario that ``select`` chose.

    Attributes
    ----------
    best : dict or None
        Its parameters, or None if the run ended before there was a leader.
    scenario : str or None
        Its label.
    within : float
        With the stated confidence, no scenario is better by more than this.
    winner : Result or None
        The result of its fresh replications, with all the model's outputs.
    estimate : Estimate
        The winner's estimate of the output that decided.
    contenders : list of str
        The labels of the scenarios that are not ruled out, with the winner first.
    n, cost
        The count and the cost of all the replications, including those that failed.
    failures : list
        The calls that failed before the choice was made.
    reason, warnings, details, seed, run_id, name, kind, confidence
        As in ``Result``.

    Examples
    --------
    >>> import distsim
    >>> def loss(rng, x):
    ...     return (x - 2) ** 2 + rng.normal()
    >>> chosen = distsim.select(loss, {"x": range(5)}, minimize="value", within=0.1, seed=1)
    >>> chosen.scenario, chosen.within
    ('x=2', 0.1)
    """

    best: JsonObject | None = field(compare=False)  # Once stored, each value is as JSON has it.
    scenario: str | None
    within: float
    winner: Result | None
    contenders: list[str]
    n: int
    cost: float
    failures: list[Failure]

    @classmethod
    def _assemble(cls, common_fields: Row, children: list[Result]) -> Self:
        """Add the choice from the details, the winner's own run, and the scenarios that still contend."""
        row, tables, details = common_fields["_row"], common_fields["_tables"], common_fields["details"]
        label, within = details.get("scenario"), details.get("within")
        # If nothing has been chosen, any stored ranking dates from before the run was resumed.
        ranked = tables.get("selections", ()) if label else ()
        return cls(
            **common_fields,
            best=details.get("best"),
            scenario=label,
            within=inf if within is None else within,
            winner=next((run for run in children if label and run._row["scenario"] == label), None),
            contenders=[rival["scenario"] for rival in ranked if rival["status"] in ("best", "contender")],
            n=row["n"] or 0,
            cost=row["cost"] or 0.0,
            failures=_failures(tables),
        )

    @property
    def _objective(self) -> str:
        """Return the name of the output that was maximised or minimised."""
        return str(self.details.get("maximize") or self.details["minimize"])

    @property
    def estimate(self) -> Estimate:
        """Return the winner's estimate. It comes from fresh replications, so the choice has not biased it."""
        return self.winner.estimates.get(self._objective, Estimate()) if self.winner else Estimate()

    def table(self) -> pa.Table:
        """Return each scenario against the winner.

        Returns
        -------
        pyarrow.Table
            A row for each scenario, the best first, with a column for each parameter.
        """
        rows = self._rows("selections")
        table = _arrow_table("selections", rows).drop_columns(["run_id", "params"])
        return _with_parameters(table, [json.loads(row["params"]) for row in rows])


@dataclass(frozen=True, repr=False, kw_only=True)
class StudyResult(BaseResult):
    """The performance of each experiment of a study, at each budget or tolerance.

    Attributes
    ----------
    reason, warnings, details, seed, run_id, name, kind, confidence
        As in ``Result``.

    Examples
    --------
    >>> import distsim
    >>> studied = distsim.study(lambda rng: rng.normal(), budgets=[50], repeats=400, truth=0.0, seed=1)
    >>> 0.9 < studied.table()["coverage"][0].as_py() < 0.99
    True
    """

    def table(self) -> pa.Table:
        """Return the risk, efficiency, bias and coverage.

        Returns
        -------
        pyarrow.Table
            A row for each experiment at each budget or tolerance.
        """
        return _arrow_table("studies", self._rows("studies")).drop_columns("run_id")

    def rates(self) -> pa.Table:
        """Return the fitted r and v, where the risk at the cost c is about ``c ** -r / v``.

        Returns
        -------
        pyarrow.Table
            A row for each experiment, the best first.
        """
        return _arrow_table("rates", self._rows("rates")).drop_columns("run_id")


def _failures(tables: Tables) -> list[Failure]:
    """Return the failed calls that are stored in these tables."""
    return [Failure(row["index"], row["error"], row["traceback"]) for row in tables.get("failures", ())]


def _arrow_table(name: str, rows: Sequence[Row]) -> pa.Table:
    """Return rows as an Arrow table, with the schema of the stored table of this name."""
    from distsim.store import schemas

    return schemas.table(name, rows)


def _with_parameters(table: pa.Table, params_by_row: Sequence[Params]) -> pa.Table:
    """Add a column for each parameter after the first column. Values that Arrow cannot hold become JSON."""
    import pyarrow as pa

    for name in reversed(dict.fromkeys(name for params in params_by_row for name in params)):
        values = [params.get(name) for params in params_by_row]
        try:
            column = pa.array(values)
        except (pa.ArrowException, OverflowError):
            column = pa.array(map(json.dumps, values), pa.string())
        is_taken = name in (*table.column_names, "scenario")
        table = table.add_column(1, f"param_{name}" if is_taken else name, column)
    return table


def _curve_table(entries: Sequence[Row]) -> pa.Table:
    """Return a curve's rows as an Arrow table, with their labels as numbers, dates or text in ``at``."""
    positions = curves.parse_labels([row["label"] for row in entries])
    return _arrow_table("curves", entries).select(_CURVE_COLUMNS).add_column(0, "at", [positions])


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "load":  # A pickle of an earlier release may name the function by this module.
            return import_module("distsim.results.loading").load
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
