"""Tell the parts of a table from NetLogo's BehaviorSpace apart.

Its columns are the run's number, the parameters, the step, and then the reporters. The rows of runs that ran
side by side are mixed, and the runs may differ in their parameters.
"""

import re

from distsim.inputs import checks
from distsim.inputs.headers import RUN_COLUMN, STEP_COLUMN
from distsim.inputs.tables import Table

_REPLICATION_NAME = re.compile(r"(?i)seed|^(rep|run|trial)(s|etitions?|licat\w+)?([\W_]*(id|no|number))?$")


def settings(table: Table) -> list[str]:
    """Return the columns that are no reporters. A table from any other source has none."""
    if RUN_COLUMN not in table.names or STEP_COLUMN not in table.names:
        return []
    return table.names[table.names.index(RUN_COLUMN) : table.names.index(STEP_COLUMN) + 1]


def runs_are_series(table: Table) -> bool:
    """Return whether this is a table of several runs that were measured at more steps than their last."""
    runs = table.label_codes(table.index_of(RUN_COLUMN)) if settings(table) else None
    return runs is not None and bool(1 < runs.max() + 1 < len(table))


def mixed_scenario_warnings(table: Table) -> list[str]:
    """Warn if the runs differ in a parameter, other than one that only seeds or numbers them."""
    parameters = [name for name in settings(table)[1:-1] if not _REPLICATION_NAME.search(name)]
    codes = {name: table.label_codes(table.index_of(name)) for name in parameters}
    varied = [name for name, labels in codes.items() if labels is not None and labels.any()]
    if not varied:
        return []
    return [
        f"The runs in {table.origin} differ in {checks.quoted_list(varied)}, so the estimates mix several "
        "scenarios. Analyse the rows of one scenario at a time."
    ]
