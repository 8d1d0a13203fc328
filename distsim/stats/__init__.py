"""Pure functions and mergeable summaries. Nothing here knows the rest of distsim."""

from typing import Any

import numpy.typing as npt

Array = npt.NDArray[Any]
Columns = dict[str, Array]  # arrays of one length, by name
