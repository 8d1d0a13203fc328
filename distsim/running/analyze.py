"""This module has the public function ``analyze``, for steady-state analysis of a series that already exists.

It reads the user's table, splits it into chains, and hands them to the estimators that ``SteadyState`` uses.
A chain is one independent run of the series. Nothing is simulated, but the result is recorded as a run's is.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from itertools import islice

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.engine.runner import Conclusion
from distsim.errors import InputError
from distsim.experiments.shared import means
from distsim.experiments.steady import inference, recorded
from distsim.experiments.steady import method as methods
from distsim.experiments.steady.presenter import SAVED_SERIES
from distsim.inputs import behaviorspace, chains, checks, sampler_output, tables, weight_columns
from distsim.results import Result
from distsim.running.metadata import RunMetadata
from distsim.running.options import parse
from distsim.running.plan import ExecutionPlan, PlanMember, PlanOutcome
from distsim.running.record import RunRecorder
from distsim.snapshot.graph import Snapshot
from distsim.stats import Array

# Chains with times seldom end at the very same time, so they may differ in length by this share without a
# warning. It is a judgement of how much data may be dropped without telling the user.
_LENGTH_TOLERANCE = 0.01

_ChainRows = Array | slice  # the rows of the table that belong to one chain


def analyze(
    data: object,
    *,
    columns: str | Sequence[str] | None = None,
    time: str | Sequence[float] | None = None,
    chain: str | Sequence[object] | None = None,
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
    data : array, table, path or list of paths
        The observations, one to a row. A file may be delimited text, Parquet or .npy. Several files are
        taken as chains.
    columns : str or list of str, optional
        The series to analyse; by default every column of numbers.
    time : str or array, optional
        The column, or the array, of times. Each value then holds until the next time, and the mean is
        weighted by time.
    chain : str or array, optional
        The column, or the array, that tells stacked chains or replications apart. Each gets its own warm-up,
        and they must agree. The runs of a BehaviorSpace table are told apart without it.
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
    estimator = methods.parse_method(method, warmup, regenerations, p, batches, timed=time is not None)
    formulas = means.parse_formulas(derived)
    options = parse({"confidence": confidence, "out": out, "name": name})

    table = sampler_output.read(data)
    # A fixed warm-up counts from the source's first row, and so includes any that the reader has dropped.
    dropped = table.warmup_rows if time is None else 0
    if dropped and estimator.warmup:
        remaining = max(estimator.warmup - dropped, 0)
        estimator = methods.parse_method(method, remaining, regenerations, p, batches, timed=False)
    if chain is None and table.chain_column:
        chain = table.chain_column
        rows_by_chain: Sequence[_ChainRows] = chains.rows_by_chain(sampler_output.chain_codes(table))
    else:
        rows_by_chain = _rows_by_chain(table, chain)
    with_roles = (time, regenerations, chain, table.chain_column)
    reserved = {table.find(column) for column in with_roles if isinstance(column, str)}
    in_formulas = {name for formula in formulas.values() for name in formula.names}
    names, notes = _choose_columns(table, columns, reserved, rows_by_chain, in_formulas)
    means.check_names(formulas, names)
    values = np.array([_numeric_column(table, column) for column in names], dtype=float)
    cycle_starts = None
    if method == "regenerative" and regenerations:
        cycle_starts = _numeric_column(table, regenerations) != 0
    all_chains = []
    for rows, times in zip(rows_by_chain, _times_by_chain(table, time, rows_by_chain), strict=True):
        starts = None if cycle_starts is None else cycle_starts[rows]
        all_chains.append(recorded.RecordedChain(values[:, rows], starts, times))

    series = recorded.batch_series(names, all_chains, estimator, formulas)
    analysis = inference.SteadyStateInference(series, estimator, formulas, options.rule).analyze(final=True)
    analysis.n = analysis.cost = len(table) + dropped * len(all_chains)
    if dropped:
        analysis.details["warmup"] = analysis.details.get("warmup", 0) + dropped
    meant = [name for name in names if columns is not None or not weight_columns.holds_logarithms(name)]
    notes += behaviorspace.mixed_scenario_warnings(table) + _unused_weight_warnings(table, meant, reserved)
    notes += _uneven_length_warnings(all_chains) + _constant_series_warnings(analysis) + table.notes
    if chain is None:
        requested_columns = () if columns is None else names
        analysis.warnings = _undeclared_chain_warnings(table, requested_columns) + analysis.warnings
    analysis.warnings = list(dict.fromkeys([*analysis.warnings, *notes]))

    arguments = {
        "columns": names,
        "time": time if isinstance(time, str) else None,
        "chain": chain if isinstance(chain, str) else None,
        "method": method,
        "warmup": warmup,
        "derived": derived,
        "regenerations": regenerations,
        "p": p,
        "batches": batches,
    }
    arguments = {key: value for key, value in arguments.items() if value is not None}
    label = next((path.name for path in sampler_output.files_of(data)), "series")
    metadata = RunMetadata(SAVED_SERIES, label, experiment=arguments, has_seed=False)
    plan = ExecutionPlan([PlanMember(metadata)])  # it has nothing to run
    with closing(RunRecorder(options, metadata, Snapshot())) as recorder:
        result: Result = recorder.finish(plan, PlanOutcome([Conclusion("n", analysis)]))
    return result


def _numeric_column(table: tables.Table, name: str) -> Array:
    """Return a column that has one number in each row."""
    values = table.column(name)
    if values.ndim != 1:
        raise InputError(f"The column {name!r} holds lists. Give each series a column of its own.")
    return values


def _locate_column(table: tables.Table, column: object, option: str) -> tuple[tables.Table, str]:
    """Return the table and the name under which to find an option that is a column's name, or an array."""
    if isinstance(column, str):
        return table, column
    separate = tables.read({option: column})
    if len(separate) != len(table):
        raise InputError(
            f"There are {len(separate):,} {option}s for {len(table):,} values. "
            f"Give one {option} for each value."
        )
    return separate, option


def _rows_by_chain(table: tables.Table, chain: object) -> Sequence[_ChainRows]:
    """Split the rows by the labels in ``chain``. Without it, they are all one chain."""
    if chain is None:
        return [slice(None)]
    source, name = _locate_column(table, chain, "chain")
    labels = source.label_codes(source.index_of(name))
    if labels is None:
        raise InputError(f"The column {name!r} has gaps or lists. Give each row the label of its chain.")
    rows = chains.rows_by_chain(labels)
    if len(rows) > 1 and min(map(len, rows)) < 2:
        place = source.describe_row(int(min(rows, key=len)[0]))
        raise InputError(
            f"By {name!r}, the chain at {place} has a single row. Check "
            "that label. If each row is a replication of its own, leave chain out."
        )
    return rows


def _choose_columns(
    table: tables.Table,
    columns: object,
    reserved: set[int | None],
    rows_by_chain: Sequence[_ChainRows],
    in_formulas: set[str],
) -> tuple[tuple[str, ...], list[str]]:
    """Return the columns to analyse, and a warning of any that were left out for holding no numbers.

    By default they are all the numeric columns, except those at the ``reserved`` positions, which other
    options use, those that only count the steps of each chain, and the settings of a BehaviorSpace run. The
    last two kinds are kept if a derived value needs them.
    """
    if columns is not None:
        return checks.names("columns", columns), []
    settings = behaviorspace.settings(table)
    if len(settings) < len(table.names) - (tables.CHAIN_COLUMN in table.names):
        reserved = reserved | {table.find(name) for name in settings if name not in in_formulas}
    candidates = [name for name in table.names if table.find(name) not in reserved]
    numeric = [name for name in table.numeric_names() if table.find(name) not in reserved]
    if not numeric:  # reading the candidates will say what is wrong with them
        return checks.names("columns", candidates), []
    left_out = [name for name in candidates if name and name not in numeric]
    notes = []
    if left_out:
        notes.append(f"The column(s) {checks.quoted_list(left_out)} hold no numbers, and were left out.")
    suspects = [name for name in numeric if len(rows_by_chain) > 1 or chains.has_counter_name(name)]
    counters = [
        name for name in suspects if chains.is_draw_counter(_numeric_column(table, name), rows_by_chain)
    ]
    numeric = [name for name in numeric if name not in counters or name in in_formulas] or numeric
    return checks.names("columns", numeric), notes


def _times_by_chain(
    table: tables.Table, time: object, rows_by_chain: Sequence[_ChainRows]
) -> list[Array | None]:
    """Return each chain's times, counted from its first one, or None for each if there are no times."""
    if time is None:
        return [None] * len(rows_by_chain)
    source, name = _locate_column(table, time, "time")
    all_times = _numeric_column(source, name)
    times_by_chain: list[Array | None] = []
    for rows in rows_by_chain:
        times = all_times[rows]
        goes_back = times[1:] < times[:-1]
        if goes_back.any():
            row = int(np.arange(len(all_times))[rows][goes_back.argmax() + 1])
            raise InputError(
                f"Time runs backwards at {source.describe_row(row)}. Sort the rows by time. If they are of "
                "several runs, give the column that tells those apart as chain."
            )
        times_by_chain.append(np.asarray(times - times[0], dtype=float))
    return times_by_chain


def _uneven_length_warnings(all_chains: Sequence[recorded.RecordedChain]) -> list[str]:
    """Warn if some chains were cut to the length of the shortest."""
    lengths = [chain.length for chain in all_chains]
    shortest, longest = min(lengths), max(lengths)
    tolerance = 0 if all_chains[0].times is None else _LENGTH_TOLERANCE
    if shortest >= longest * (1 - tolerance):
        return []
    return [
        f"The chains have lengths from {shortest:,.6g} to {longest:,.6g}, and only the first {shortest:,.6g} "
        "of each was used. To use more, leave the short ones out."
    ]


def _constant_series_warnings(analysis: Analysis) -> list[str]:
    """Warn of the series that never varied."""
    constant = [name for name in analysis.targets if name in analysis.special.unvaried]
    return [f"{checks.quoted_list(constant)} is constant, so its interval has no width."] if constant else []


def _unused_weight_warnings(
    table: tables.Table, meant: Sequence[str], reserved: set[int | None]
) -> list[str]:
    """Warn of a column that seems to hold the rows' weights, unless it is ``meant`` as a series itself."""
    used = reserved | set(map(table.find, meant))
    name = weight_columns.find(table, [name for j, name in enumerate(table.written_names) if j not in used])
    if name is None:
        return []
    return [
        f"The column {name!r} was not used as weights, so all rows count equally. If it holds their weights "
        "w, analyse the columns w * x and w, with their ratio as derived. If not, rename it or leave it out."
    ]


def _undeclared_chain_warnings(table: tables.Table, requested_columns: Sequence[str]) -> list[str]:
    """Warn of the first column that seems to label chains, by its name or (unless requested) its values."""
    return [
        f"The column {name!r} seems to tell several chains or replications apart, but the rows were read as "
        f"one series, which hides chains that disagree. If it does, give chain={name!r}."
        for name in islice(chains.likely_chain_columns(table, requested_columns), 1)
    ]
