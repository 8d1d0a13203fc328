"""What ``run``, ``sweep``, ``study`` and ``load`` return.

Each is assembled from the rows of the stored tables, so a loaded result equals the one first returned.
"""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distsim.errors import Failure, InputError
from distsim.inputs import checks
from distsim.report import text
from distsim.stats.intervals import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = Mapping[str, Any]
Tables = Mapping[str, Sequence[Row]]
_FIGURES = ("value", "stderr", "low", "high", "bias")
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
    _tables: Tables = field(compare=False)

    def _rows(self, table: str) -> list[Row]:
        return [row for row in self._tables.get(table, ()) if row["run_id"] == self.run_id]

    def _stored(self, column: str) -> dict[str, Any]:
        return dict(json.loads(self._row[column]))

    def plot(self) -> "Figure":
        """The report's plots, as the panels of one Matplotlib figure."""
        from distsim.report import plots

        return plots.figure(self)

    def report(self, path: str | os.PathLike[str] = "report.html") -> None:
        """Write one HTML page that needs no network."""
        from distsim.report import page

        markup = page.document(self)
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            Path(path).write_text(markup, encoding="utf-8")
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}. Name another file.") from None

    def __repr__(self) -> str:
        return text.render(self)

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
        if name not in self.estimates:
            raise KeyError(f"There is no estimate {name!r}. {checks.hint(name, self.estimates)}")
        return self.estimates[name]

    def __contains__(self, name: object) -> bool:
        return name in self.estimates

    def table(self) -> Any:
        """The estimates as an Arrow table, as they are stored."""
        return _arrow(
            "estimates", estimate_rows(self.run_id, self.estimates, self.confidence, self.n, self.cost)
        )


@dataclass(frozen=True, repr=False, kw_only=True)
class SweepResult(_Outcome):
    """``results`` has a ``Result`` for each scenario, in the grid's order."""

    results: list[Result]

    def table(self) -> Any:
        """Every scenario's estimates, with a column for each parameter of the grid."""
        import pyarrow as pa

        table = pa.concat_tables(result.table() for result in self.results)
        each = [
            s
            for s, result in zip(self.details["scenarios"], self.results, strict=True)
            for _ in result.estimates
        ]
        for name in reversed(self.details["scenarios"][0]["params"]):
            values = [scenario["params"][name] for scenario in each]
            try:
                column = pa.array(values)
            except (pa.ArrowException, OverflowError):
                column = pa.array(map(json.dumps, values), pa.string())
            table = table.add_column(
                1, f"param_{name}" if name in (*table.column_names, "scenario") else name, column
            )
        return table.add_column(
            1, "scenario", pa.array([scenario["label"] for scenario in each], pa.string())
        )

    def differences(self) -> Any:
        """Each scenario minus the baseline. The intervals hold all together."""
        columns = ["scenario", "baseline", "name", "value", "stderr", "low", "high"]
        return _arrow("differences", self._rows("differences")).select(columns)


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


def estimate_rows(
    run_id: str, estimates: Mapping[str, Estimate], confidence: float, n: int, cost: float
) -> list[Row]:
    shared = {"run_id": run_id, "confidence": confidence, "n": int(n), "cost": float(cost)}
    return [
        shared | {"name": name} | {key: _finite(figure) for key, figure in vars(estimate).items()}
        for name, estimate in estimates.items()
    ]


def _finite(figure: float | None) -> float | None:
    return float(figure) if figure is not None and isfinite(figure) else None


def plain(value: Any) -> Any:
    """Strict JSON's types only. A figure that is not finite is missing."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, float):
        return value if abs(value) < float("inf") else None
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def load(out: str | os.PathLike[str], run_id: str | None = None) -> Any:
    """Read a stored ``Result``, ``SweepResult`` or ``StudyResult``; by default the latest."""
    from distsim.store import reading

    return assemble(*reading.tables(out, run_id))


def assemble(tables: Tables, run_id: str) -> Any:
    row = next(row for row in tables["runs"] if row["run_id"] == run_id)
    shared: dict[str, Any] = {name: row[name] for name in ("run_id", "name", "kind", "confidence")} | {
        "reason": row["reason"] or "interrupted",
        "seed": None if row["seed"] is None else int(row["seed"]),
        "warnings": [*row["warnings"], *([] if row["reason"] else [_UNFINISHED])],
        "details": json.loads(row["details"]),
        "_row": row,
        "_tables": tables,
    }
    if row["kind"] == "study":
        return StudyResult(**shared)
    if row["kind"] == "sweep":
        scenarios = [
            assemble(tables, other["run_id"]) for other in tables["runs"] if other["parent_id"] == run_id
        ]
        return SweepResult(**shared, results=scenarios)
    own = [r for r in tables.get("estimates" if row["reason"] else "trace", ()) if r["run_id"] == run_id]
    estimates = {r["name"]: Estimate(*(r[figure] for figure in _FIGURES)) for r in own}
    counted = own[-1] if own else row
    return Result(
        **shared,
        estimates=estimates,
        targets=list(row["targets"] or estimates),
        n=counted["n"] or 0,
        cost=counted["cost"] or 0.0,
        failures=[
            Failure(r["index"], r["error"], r["traceback"])
            for r in tables.get("failures", ())
            if r["run_id"] == run_id
        ],
    )
