"""This package holds the statistics: pure functions, and summaries of data that can be merged.

Nothing here imports the rest of distsim. Throughout, a *row* is the outputs of one sampling unit, such as a
replication. Arrays of data have the shape (outputs, rows), so one such row is a column of the array.
"""

from typing import Any, TypeVar

import numpy.typing as npt

Array = npt.NDArray[Any]
Columns = dict[str, Array]  # arrays of one length, by name
FloatOrArray = TypeVar("FloatOrArray", float, Array)
