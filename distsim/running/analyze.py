"""``analyze``: the steady-state estimators, on a series that already exists."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.runner import Conclusion
from distsim.errors import InputError
from distsim.experiments.shared import means
from distsim.experiments.steady import inference, recorded
from distsim.experiments.steady import method as methods
from distsim.experiments.steady.presenter import SAVED_SERIES
from distsim.inputs import chains, checks, tables
from distsim.results import Result
from distsim.running import options
from distsim.running.about import About
from distsim.running.plan import Ending, Member, Plan
from distsim.running.record import Record
from distsim.snapshot.graph import Snapshot
from distsim.stats import Array

_UNEVEN = 0.01  # of timed chains' length, which seldom end at the very same time


def analyze(
    data: Any,
    *,
    columns: str | Sequence[str] | None = None,
    time: str | Sequence[float] | None = None,
    chain: str | Sequence[Any] | None = None,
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
    """Estimate long-run means from a series that already exists, such as another simulator's output.

    Parameters
    ----------
    data : array, table or path
        The observations, one to a row. A file may be CSV, TSV, Parquet or .npy.
    columns : str or list of str, optional
        The series to analyse; by default every column of numbers.
    time : str or array, optional
        The column, or the array, of times. Each value then holds until the next time, and the mean is
        weighted by time.
    chain : str or array, optional
        The column, or the array, that tells stacked chains or replications apart. Each gets its own warm-up,
        and they must agree.
    warmup : float or "auto", default "auto"
        How many rows to drop from the start of each chain. With ``time``, it is a length of time.
    method : str, default "auto"
        The estimator of the variance: ``"auto"``, ``"batch_means"``, ``"overlapping"``, ``"spectral"``,
        ``"autoregressive"``, ``"standardized"``, ``"regenerative"``, or ``"s1"`` to ``"s5"`` of Glynn and
        Iglehart.
    regenerations : str, optional
        The series that is true where a cycle starts, for the regenerative method.
    p : float, optional
        The exponent of the window of s1 to s5.
    batches : int, optional
        A fixed number of batches.
    derived : dict, optional
        Smooth functions of the means, as expressions or functions by name, such as ``{"wait": "total /
        served"}``.
    confidence, out, name
        As in ``run``.

    Returns
    -------
    Result
        An estimate for each series, whose interval allows for the autocorrelation.

    Examples
    --------
    >>> import distsim
    >>> import numpy as np
    >>> from scipy.signal import lfilter
    >>> series = 5 + lfilter([1], [1, -0.9], np.random.default_rng(1).normal(size=100_000))
    >>> round(distsim.analyze(series).estimate.stderr, 2)  # 10 / sqrt(100_000) in theory
    0.03
    """
    how = methods.method(method, warmup, regenerations, p, batches, timed=time is not None)
    formulas = means.formulas(derived)
    chosen = options.parse({"confidence": confidence, "out": out, "name": name})
    table = tables.read(data)
    rows = _rows_by_chain(table, chain)
    aside = {table.find(other) for other in (time, regenerations, chain) if isinstance(other, str)}
    names, notes = _chosen_columns(table, columns, aside, rows)
    means.check_names(formulas, names)
    values = np.array([_series(table, column) for column in names], dtype=float)
    marks = _series(table, regenerations) != 0 if method == "regenerative" and regenerations else None
    each = [
        recorded.Chain(values[:, own], None if marks is None else marks[own], times)
        for own, times in zip(rows, _times(table, time, rows), strict=True)
    ]
    series = recorded.series(names, each, how, formulas)
    analysis = inference.Inference(series, how, formulas, chosen.rule).analyze(final=True)
    analysis.n = analysis.cost = len(table)
    notes += _of_uneven_chains(each) + _of_constants(analysis) + table.notes
    hints = _of_hidden_chains(table, () if columns is None else names) if chain is None else []
    analysis.warnings = list(dict.fromkeys([*hints, *analysis.warnings, *notes]))
    given: dict[str, Any] = {
        "columns": names,
        "time": time if isinstance(time, str) else None,
        "chain": chain if isinstance(chain, str) else None,
        "method": method,
        "warmup": warmup,
    }
    given |= {"derived": derived, "regenerations": regenerations, "p": p, "batches": batches}
    label = Path(data).name if isinstance(data, str | os.PathLike) else "series"
    given = {key: value for key, value in given.items() if value is not None}
    about = About(SAVED_SERIES, label, experiment=given, has_seed=False)
    plan = _Finished(about, analysis)
    with closing(Record(chosen, about, Snapshot())) as record:
        result: Result = record.finish(plan, plan.end(None))
    return result


class _Finished(Plan):
    def __init__(self, about: About, analysis: Analysis) -> None:
        self.members, self.runners, self._reading = [Member(about)], [], analysis

    def end(self, reason: str | None) -> Ending:
        return Ending([Conclusion("n", self._reading)])


def _series(table: tables.Table, name: str) -> Array:
    values = table.column(name)
    if values.ndim != 1:
        raise InputError(f"The column {name!r} holds lists. Give each series a column of its own.")
    return values


def _beside(table: tables.Table, given: Any, option: str) -> tuple[tables.Table, str]:
    """Where to find an option that is a column's name, or an array."""
    if isinstance(given, str):
        return table, given
    own = tables.read({option: given})
    if len(own) != len(table):
        raise InputError(
            f"There are {len(own):,} {option}s for {len(table):,} values. Give one {option} for each value."
        )
    return own, option


def _rows_by_chain(table: tables.Table, chain: Any) -> list[Any]:
    if chain is None:
        return [slice(None)]
    source, name = _beside(table, chain, "chain")
    if (labels := source.labels(source.place(name))) is None:
        raise InputError(f"The column {name!r} has gaps or lists. Give each row the label of its chain.")
    rows = chains.rows_of_each(labels)
    if len(rows) > 1 and min(map(len, rows)) < 2:
        raise InputError(
            f"By {name!r}, the chain at {source.where(int(min(rows, key=len)[0]))} has a single row. Check "
            "that label. If each row is a replication of its own, leave chain out."
        )
    return rows


def _chosen_columns(
    table: tables.Table, columns: Any, aside: set[int | None], rows: list[Any]
) -> tuple[tuple[str, ...], list[str]]:
    """And a note of any that were left out."""
    if columns is not None:
        return checks.names("columns", columns), []
    others = [name for name in table.names if table.find(name) not in aside]
    numeric = [name for name in table.numeric_names() if table.find(name) not in aside]
    left = [name for name in others if name and name not in numeric] if numeric else []
    if len(rows) > 1:
        numeric = [name for name in numeric if not chains.is_counter(_series(table, name), rows)] or numeric
    notes = [f"The column(s) {checks.listing(left)} hold no numbers, and were left out."] if left else []
    return checks.names("columns", numeric or others), notes


def _times(table: tables.Table, time: Any, rows: list[Any]) -> Iterator[Array | None]:
    """Of each chain, from 0."""
    if time is None:
        yield from [None] * len(rows)
        return
    source, name = _beside(table, time, "time")
    every = _series(source, name)
    for own in rows:
        times = every[own]
        if (back := times[1:] < times[:-1]).any():
            row = int(np.arange(len(every))[own][back.argmax() + 1])
            raise InputError(
                f"Time runs backwards at {source.where(row)}. Sort the rows by time. If they are of several "
                "runs, give the column that tells those apart as chain."
            )
        yield np.asarray(times - times[0], dtype=float)


def _of_uneven_chains(each: Sequence[recorded.Chain]) -> list[str]:
    shortest, longest = min(one.length for one in each), max(one.length for one in each)
    if shortest >= longest * (1 if each[0].times is None else 1 - _UNEVEN):
        return []
    return [
        f"The chains have lengths from {shortest:,.6g} to {longest:,.6g}, and only the first {shortest:,.6g} "
        "of each was used. To use more, leave the short ones out."
    ]


def _of_constants(analysis: Analysis) -> list[str]:
    flat = [name for name in analysis.targets if name in analysis.special.unvaried]
    return [f"{checks.listing(flat)} is constant, so its interval has no width."] if flat else []


def _of_hidden_chains(table: tables.Table, analysed: Sequence[str]) -> list[str]:
    return [
        f"The column {name!r} seems to tell several chains or replications apart, but the rows were read as "
        f"one series, which hides chains that disagree. If it does, give chain={name!r}."
        for name in islice(chains.suspects(table, analysed), 1)
    ]
