"""This module defines the Arrow schemas of the stored tables. Each column carries its own description.

Readers break on a column that appears or changes type, so these are fixed: a change needs a new
FORMAT_VERSION and a migration.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pyarrow as pa

from distsim.stats import Array
from distsim.store import TABLES_VERSION
from distsim.store.rows import Row

_TEXT, _FLOAT, _INT = pa.string(), pa.float64(), pa.int64()
_TIME = pa.timestamp("us")  # with a time zone, DuckDB needs an extra package to return it


def _schema(*columns: tuple[str, pa.DataType, str]) -> pa.Schema:
    """Return the schema of a table from each column's name, type and description. "run_id" is put first."""
    columns = (("run_id", _TEXT, "The run that this row belongs to."), *columns)
    fields = [pa.field(name, kind, metadata={"description": text}) for name, kind, text in columns]
    return pa.schema(fields, metadata={"distsim_format_version": str(TABLES_VERSION)})


# Several tables share these columns.
_INTERVAL = (
    ("name", _TEXT, "The output, derived value or quantile."),
    ("value", _FLOAT, "The point estimate."),
    ("stderr", _FLOAT, "Its standard error."),
    ("low", _FLOAT, "The lower end of the confidence interval."),
    ("high", _FLOAT, "The upper end of the confidence interval."),
)
_CONFIDENCE = ("confidence", _FLOAT, "The confidence level, such as 0.95.")
_COUNT = (
    ("n", _INT, "Replications, outer points, observations or iterations counted."),
    ("cost", _FLOAT, "What they cost, in the experiment's units."),
)
_ESTIMATES = _schema(
    *_INTERVAL, ("bias", _FLOAT, "The estimated bias, where the method has one."), _CONFIDENCE, *_COUNT
)
_SCENARIO = (
    ("parent_id", _TEXT, "For a scenario, the run_id of its sweep."),
    ("scenario", _TEXT, "For a scenario, its label, such as servers=3."),
)
_EXPERIMENT = ("experiment", _TEXT, "The experiment's name in the study.")

SCHEMAS = {
    "runs": _schema(
        *_SCENARIO,
        ("name", _TEXT, "The name given to the run."),
        ("kind", _TEXT, "The experiment's kind, or sweep, study or analysis."),
        ("model", _TEXT, "The name of the user's function."),
        ("reason", _TEXT, "Why it ended: n, budget, seconds, precision, stalled, interrupted or failed."),
        ("seed", _TEXT, "The seed, as text because it may not fit in 64 bits."),
        *_COUNT,
        _CONFIDENCE,
        ("targets", pa.list_(_TEXT), "The estimates that a tolerance applies to."),
        ("warnings", pa.list_(_TEXT), "What the reader of the estimates should know."),
        ("params", _TEXT, "The model's parameters, as JSON."),
        ("experiment", _TEXT, "The experiment's options, as JSON."),
        ("options", _TEXT, "The limits, tolerances and other options of the run, as JSON."),
        ("details", _TEXT, "What the method chose and found, as JSON."),
        ("figures", _TEXT, "Data for the report's plots, as JSON."),
        ("started", _TIME, "When the run began, in UTC."),
        ("finished", _TIME, "When it ended, in UTC."),
        ("seconds", _FLOAT, "Time on the clock, summed over resumes."),
        ("executor", _TEXT, "Where the work ran."),
        ("fingerprint", _TEXT, "A hash of the model's code, parameters and data."),
        ("versions", _TEXT, "Versions of Python, the libraries and the stream scheme, as JSON."),
        ("format_version", _INT, "The version of this layout."),
    ),
    "estimates": _ESTIMATES,
    "trace": _ESTIMATES,
    "curves": _schema(
        ("curve", _TEXT, "The curve or table, such as infected or infected_q0.9."),
        ("position", _INT, "The entry's place in it, from 0."),
        ("label", _TEXT, "The entry's label: its index, its date or its category."),
        ("at", _FLOAT, "The label as a number, if the curve's labels are numbers."),
        ("name", _TEXT, "The entry's name in the estimates table, such as infected[3]."),
        *_INTERVAL[1:],
        ("band_low", _FLOAT, "The lower edge of a band that holds all the curve's entries at once."),
        ("band_high", _FLOAT, "The upper edge of that band."),
        ("n", _INT, "The replications or outer points in which the entry was defined."),
    ),
    "parameters": _schema(
        *_SCENARIO,
        ("name", _TEXT, "The parameter."),
        ("number", _FLOAT, "Its value, if that is a number."),
        ("text", _TEXT, "Its value as text, or as JSON if it is a list or a table."),
    ),
    "failures": _schema(
        ("index", _INT, "The failed call's index, for replay."),
        ("error", _TEXT, "What went wrong."),
        ("traceback", _TEXT, "The model's own traceback, if it raised."),
    ),
    "differences": _schema(
        ("scenario", _TEXT, "The scenario; each figure is this scenario minus the baseline."),
        ("baseline", _TEXT, "The baseline scenario."),
        *_INTERVAL,
        ("confidence", _FLOAT, "The level at which all the intervals of the sweep hold together."),
        ("scenario_id", _TEXT, "The scenario's run_id."),
        ("baseline_id", _TEXT, "The baseline's run_id."),
    ),
    "selections": _schema(
        ("scenario", _TEXT, "The scenario's label."),
        ("rank", _INT, "1 for the winner; then by how long each stayed in the race, and by its value."),
        ("status", _TEXT, "best, contender, ruled out, or no value."),
        ("name", _TEXT, "The output or derived value that decided."),
        ("n", _INT, "The scenario's replications in the race."),
        ("value", _FLOAT, "Its estimate from those. The leaders' are too good, since luck helped them lead."),
        ("stderr", _FLOAT, "The standard error of that value."),
        ("difference", _FLOAT, "This scenario minus the winner, on the replications that both had."),
        ("low", _FLOAT, "The lower end of its interval, widened for all the scenarios and looks."),
        ("high", _FLOAT, "The upper end of that interval."),
        ("params", _TEXT, "What the scenario sets, as JSON."),
    ),
    "studies": _schema(
        _EXPERIMENT,
        ("budget", _FLOAT, "The budget of each run."),
        ("atol", _FLOAT, "The absolute tolerance of each run."),
        ("rtol", _FLOAT, "The relative tolerance of each run."),
        ("repeats", _INT, "Runs made."),
        ("mean", _FLOAT, "The mean estimate."),
        ("bias", _FLOAT, "The mean estimate less the truth."),
        ("variance", _FLOAT, "The variance of the estimates."),
        ("risk", _FLOAT, "The mean loss."),
        ("risk_stderr", _FLOAT, "The standard error of the risk."),
        ("efficiency", _FLOAT, "One over the risk."),
        ("coverage", _FLOAT, "The share of the runs with an estimate whose interval held the truth."),
        ("mean_cost", _FLOAT, "The mean cost of a run."),
        ("missing", _INT, "Runs that gave no estimate. The other figures leave them out."),
    ),
    "rates": _schema(
        _EXPERIMENT,
        ("rate", _FLOAT, "r, where risk falls like cost to the power -r."),
        ("rate_stderr", _FLOAT, "The standard error of r."),
        ("value", _FLOAT, "v, where cost^r x risk tends to 1/v."),
        ("rank", _INT, "1 is best: by rate, and then by value among rates that cannot be told apart."),
        ("relative_efficiency", _FLOAT, "Efficiency over that of the best; 0 if the rate is slower."),
        ("value_stderr", _FLOAT, "The standard error of v, given value_rate."),
        ("value_rate", _FLOAT, "The rate at which v is stated: a simple fraction, if the fit allows one."),
    ),
}
NEWEST_TABLE = "selections"  # it is created last, so a store that has it has all the tables
_OBSERVATION_DESCRIPTIONS = {
    "index": "The replication, outer point or step; `distsim replay` takes it.",
    "chain": "The chain, from 0.",
    "step": "The step within the chain, from 0.",
    "weight": "The point's weight within its stage.",
    "stage": "The stage of a nested run, from 0.",
    "effort": "The longest inner run made at this point.",
}


def table(name: str, rows: Iterable[Row]) -> pa.Table:
    """Return these rows as an Arrow table, with the schema of the stored table of this name."""
    return pa.Table.from_pylist(list(rows), SCHEMAS[name])


def observations_table(run_id: str, chunks: Sequence[Mapping[str, Array]]) -> pa.Table:
    """Join chunks of a run's observations into an Arrow table, whose columns depend on the model.

    NaN becomes null, and an output with several values in each row becomes a column of fixed-size lists.
    """
    arrays = {}
    for name in chunks[0]:
        values = np.concatenate([chunk[name] for chunk in chunks])
        array = pa.array(values.ravel(), from_pandas=True)
        if values.ndim != 1:
            array = pa.FixedSizeListArray.from_arrays(array, values[0].size)
        arrays["run_id_" if name == "run_id" else name] = array
    columns = [
        (name, array.type, _OBSERVATION_DESCRIPTIONS.get(name, f"The model's {name} at this index."))
        for name, array in arrays.items()
    ]
    run_ids = pa.repeat(pa.scalar(run_id), len(arrays["index"]))
    return pa.table({"run_id": run_ids} | arrays, _schema(*columns))
