"""``analyze``: the steady-state estimators, on a series that already exists."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from distsim.engine.reading import Reading
from distsim.engine.runner import Conclusion
from distsim.errors import InputError
from distsim.experiments import means
from distsim.experiments.steady import cycles, inference
from distsim.experiments.steady import method as methods
from distsim.inputs import checks, tables
from distsim.results import Result
from distsim.running import options
from distsim.running.about import About
from distsim.running.plan import Ending, Member, Plan
from distsim.running.record import Record
from distsim.snapshot.graph import Snapshot
from distsim.stats import Array, batches
from distsim.stats.batches import Batches


def analyze(
    data: Any,
    *,
    columns: str | Sequence[str] | None = None,
    time: str | Sequence[float] | None = None,
    method: str = "auto",
    warmup: float | str = "auto",
    confidence: float = 0.95,
    out: str | os.PathLike[str] | None = None,
    name: str | None = None,
    derived: Mapping[str, str | Callable[..., float]] | None = None,
    regenerations: str | None = None,
    p: float | None = None,
    batches: int | None = None,
) -> Result:
    """Estimate long-run means from an array, a table, or a CSV, TSV, Parquet or .npy file.

    columns: the series to analyse; by default every column of numbers.
    time: the column, or the array, of times. Each value then holds until the next time, and the
        mean is weighted by time. A number given as ``warmup`` is then a length of time.
    The other options are those of ``SteadyState`` and ``run``.
    """
    how = methods.method(method, warmup, regenerations, p, batches, timed=time is not None)
    formulas = means.formulas(derived)
    chosen = options.parse({"confidence": confidence, "out": out, "name": name})
    table = tables.read(data)
    aside = {table.find(other) for other in (time, regenerations) if isinstance(other, str)}
    numeric = [column for column in table.numeric_names() if table.find(column) not in aside]
    everything = numeric or [column for column in table.names if table.find(column) not in aside]
    names = checks.names("columns", everything if columns is None else columns)
    means.check_names(formulas, names)
    values = [_series(table, column) for column in names]
    marks = _series(table, regenerations) != 0 if method == "regenerative" and regenerations else None
    times = None if time is None else _times(table, time, len(values[0]))
    series = _summarised(names, np.array(values, dtype=float), marks, times, how, formulas)
    reading = inference.Inference(series, how, formulas, chosen.rule).reading(final=True)
    reading.n = reading.cost = len(values[0])
    left = [
        column
        for column in table.names
        if column and column not in numeric and table.find(column) not in aside
    ]
    if columns is None and numeric and left:
        reading.warnings.append(f"The column(s) {checks.listing(left)} hold no numbers, and were left out.")
    if flat := [column for column in reading.targets if column in reading.unvaried]:
        reading.warnings.append(f"{checks.listing(flat)} is constant, so its interval has no width.")
    reading.warnings = list(dict.fromkeys([*reading.warnings, *table.notes]))
    given: dict[str, Any] = {
        "columns": names,
        "time": time if isinstance(time, str) else None,
        "method": method,
        "warmup": warmup,
    }
    given |= {"derived": derived, "regenerations": regenerations, "p": p, "batches": batches}
    label = Path(data).name if isinstance(data, str | os.PathLike) else "series"
    about = About(
        "analysis", label, experiment={key: value for key, value in given.items() if value is not None}
    )
    plan = _Finished(about, reading)
    with closing(Record(chosen, about, Snapshot())) as record:
        result: Result = record.finish(plan, plan.end(None))
    return result


class _Finished(Plan):
    def __init__(self, about: About, reading: Reading) -> None:
        self.members, self.runners, self._reading = [Member(about)], [], reading

    def end(self, reason: str | None) -> Ending:
        return Ending([Conclusion("n", self._reading)])


def _series(table: tables.Table, name: str) -> Array:
    values = table.column(name)
    if values.ndim != 1:
        raise InputError(f"The column {name!r} holds lists. Give each series a column of its own.")
    return values


def _times(table: tables.Table, time: Any, count: int) -> Array:
    source = table if isinstance(time, str) else tables.read({"time": time})
    times = _series(source, time if isinstance(time, str) else "time")
    if len(times) != count:
        raise InputError(
            f"There are {len(times):,} times for {count:,} values. Give one time for each value."
        )
    if (back := times[1:] < times[:-1]).any():
        raise InputError(
            f"Time runs backwards at {source.where(int(back.argmax()) + 1)}. Sort the rows by time, one run "
            "at a time."
        )
    return np.asarray(times - times[0], dtype=float)


def _summarised(
    names: tuple[str, ...],
    data: Array,
    marks: Array | None,
    times: Array | None,
    how: methods.Method,
    formulas: Any,
) -> inference.Series:
    warmup = how.warmup or 0
    length = data.shape[1] if times is None else times[-1]
    if length <= warmup:
        raise InputError(
            f"The series has length {length:g}, so nothing is left after a warm-up of {warmup:g}. Give more "
            "data."
        )
    lengths, step = None, 1.0
    if times is None:
        first = int(warmup)
        data = data[:, first:]
        size = 1 if how.name in methods.INCREMENTS else batches.size_for(data.shape[1], how.most_batches)
        cut = _in_batches(data, size)
    else:
        first = int(times.searchsorted(warmup, "right")) - 1
        data, times = data[:, first:-1], np.maximum(times[first:], warmup) - warmup
        lengths = np.diff(times)
        count = min(data.shape[1], how.most_batches)
        cut, step = _in_bins(data, times, count), times[-1] / count
    found = []
    if marks is not None:
        empty = cycles.start(len(names), [means.columns(formula, names) for formula in formulas.values()])
        found = [cycles.extended(empty, data, marks[first : first + data.shape[1]], lengths)]
    return inference.Series(names, [cut], data.shape[1], found, step)


def _in_batches(data: Array, size: int) -> Batches:
    if size == 1:
        return Batches(0, 1, np.ones(data.shape[1], dtype=int), data, np.zeros_like(data))
    chunk = max(size, 2**16)  # stays in the cache
    parts = [batches.by_size(at, data[:, at : at + chunk], size) for at in range(0, data.shape[1], chunk)]
    return Batches(
        0,
        size,
        *(np.concatenate(arrays, axis=-1) for arrays in zip(*(part[2:] for part in parts), strict=True)),
    )


def _in_bins(data: Array, times: Array, count: int) -> Batches:
    """The exact time averages of a step function over equal bins."""
    edges, origin = np.linspace(0, times[-1], count + 1), data[:, :1]

    def averages(rows: Array) -> Array:
        areas = [np.append(0.0, np.cumsum(row * np.diff(times))) for row in rows]
        return np.diff([np.interp(edges, times, area) for area in areas]) * float(count / times[-1])

    mean = averages(data - origin)
    return Batches(
        0,
        1,
        np.ones(count, dtype=int),
        origin + mean,
        np.maximum(averages((data - origin) ** 2) - mean**2, 0.0),
    )
