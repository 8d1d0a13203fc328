"""Recognize a column that holds the weights of a table's rows, by its name and its values."""

import re
from collections.abc import Iterable
from contextlib import suppress

from distsim.errors import InputError
from distsim.inputs.tables import Table
from distsim.stats import Array

_WEIGHT_NAME = re.compile(
    r"(?i)[\W_]*((log|ln|importance|imp|is|psis|sample|sampling|posterior|post|particle|draw|abc|smc|"
    r"(un)?norm(ali[sz]ed)?)[\W_]*)*(weight|wt|wgt)s?[\W_]*|[\W_]*(log|ln)[\W_]*w|(?-i:lw)"
)
_LOG_WEIGHT_NAME = re.compile(r"(?i)(^|[\W_])(log|ln)[\W_]*(\w+_)?w|^lw$")
# A column with one of these names holds weights only if it adds up to 1.
_PROBABILITY_NAME = re.compile(r"(?i)w|p|probs?|probability|mass")
_SUM_TOLERANCE = 0.01  # since probabilities are often rounded
# The weights of many bodies or parcels have a unit, and vary little. Those of rows either average 1 or less,
# or vary widely. These three are judgements of where the two part.
_MIN_MEASUREMENTS, _MIN_MEASURED_MEAN, _MAX_MEASURED_VARIATION = 30, 2, 1 / 3


def holds_logarithms(name: str) -> bool:
    """Return whether a column's name says that it holds the logarithms of weights."""
    return bool(_WEIGHT_NAME.fullmatch(name) and _LOG_WEIGHT_NAME.search(name))


def find(table: Table, names: Iterable[str]) -> str | None:
    """Return the first of these columns that seems to hold unequal weights, or None."""
    for name in names:
        if _WEIGHT_NAME.fullmatch(name) or _PROBABILITY_NAME.fullmatch(name):
            with suppress(InputError):  # the column may hold text or gaps
                if _are_weights(name, table.column(name, allow_minus_infinity=True).astype(float)):
                    return name
    return None


def _are_weights(name: str, values: Array) -> bool:
    """Return whether a column has the values that its name calls for, if they are to be weights."""
    if values.ndim > 1 or values.min() == values.max():
        return False
    if holds_logarithms(name):
        return True
    if values.min() < 0:
        return False
    if _PROBABILITY_NAME.fullmatch(name):
        return bool(abs(values.sum() - 1) < _SUM_TOLERANCE)
    has_unit = len(values) >= _MIN_MEASUREMENTS and values.mean() > _MIN_MEASURED_MEAN
    return not (has_unit and values.std() < _MAX_MEASURED_VARIATION * values.mean())
