"""This module converts an analysis to the rows of the stored tables, whose columns schemas.py describes.

Here a row is a record of a table, as a mapping from column names to values. It needs no PyArrow, so a run
without a store builds its result from the same rows.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from math import isfinite
from typing import Any

from distsim.engine.analysis import Analysis
from distsim.inputs import curves
from distsim.stats.intervals import Estimate

Row = Mapping[str, Any]

_JSON_SCALARS = frozenset({str, int, bool, type(None)})  # floats are too, but only finite ones


class LazyRows(Sequence[Row]):
    """A list of rows that is computed when it is first used. A copy or a pickle of it is a plain list."""

    def __init__(self, compute: Callable[[], list[Row]]) -> None:
        self._rows = cache(compute)

    def __getitem__(self, index: int | slice) -> Any:
        return self._rows()[index]

    def __len__(self) -> int:
        return len(self._rows())

    def __reduce__(self) -> tuple[type, tuple[list[Row]]]:
        return list, (self._rows(),)


def trace_rows(
    run_id: str, analyses: Iterable[Analysis | Callable[[], Analysis]], confidence: float
) -> list[Row]:
    """Return the rows of the trace table for some interim analyses, computing any that were postponed."""
    computed = (entry() if callable(entry) else entry for entry in analyses)
    return [row for analysis in computed for row in estimate_rows(run_id, analysis, confidence)]


def estimate_rows(run_id: str, analysis: Analysis, confidence: float) -> list[Row]:
    """Return a row for each estimate. One that was not defined in every replication has its own ``n``."""
    n, cost, counts = int(analysis.n), float(analysis.cost), analysis.counts
    return [
        {"run_id": run_id, "name": name, "confidence": confidence, "n": counts.get(name, n), "cost": cost}
        | {column: _finite_or_none(value) for column, value in vars(estimate).items()}
        for name, estimate in analysis.estimates.items()
    ]


def curve_rows(run_id: str, analysis: Analysis) -> list[Row]:
    """Return a row for each entry of each curve, with its interval and its part of the simultaneous band."""
    rows: list[Row] = []
    for curve, entries in curves.entries_by_curve(tuple(analysis.estimates)).items():
        labels = curves.entry_labels(entries)
        labelled_entries = zip(entries, labels, curves.parse_labels(labels), strict=True)
        for position, (name, label, coordinate) in enumerate(labelled_entries):
            estimate = analysis.estimates[name]
            band = analysis.bands.get(name, Estimate())
            rows.append(
                {"run_id": run_id, "curve": curve, "position": position, "label": label, "name": name}
                | {"at": float(coordinate) if isinstance(coordinate, int | float) else None}
                | {key: _finite_or_none(getattr(estimate, key)) for key in ("value", "stderr", "low", "high")}
                | {"band_low": _finite_or_none(band.low), "band_high": _finite_or_none(band.high)}
                | {"n": analysis.counts.get(name, int(analysis.n))}
            )
    return rows


def _finite_or_none(value: float | None) -> float | None:
    """Return a number as a float, or None in place of NaN or infinity."""
    return float(value) if value is not None and isfinite(value) else None


def to_json_types(value: object) -> Any:
    """Convert nested containers and NumPy values to strict JSON's types. NaN and infinity become None."""
    if type(value) in _JSON_SCALARS or (type(value) is float and isfinite(value)):  # the commonest case
        return value
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if isfinite(value) else None
    if isinstance(value, dict | Mapping):
        return {str(key): to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_types(item) for item in value]
    return value
