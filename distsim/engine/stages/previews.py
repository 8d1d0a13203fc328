"""The little that plots need of the rows themselves, taken as they stream past."""

from typing import NamedTuple

import numpy as np

from distsim.stats import Columns
from distsim.stats.histograms import Histogram

MOST_PREVIEWED = 600  # more points only blacken a scatter plot


class Previews(NamedTuple):
    histograms: dict[str, Histogram] | None = None
    columns: Columns | None = None  # some observations of the latest stage that kept any
    stage: int = 0  # which stage that is
    axes: dict[str, str] | None = None  # by curve, what its index is called

    def with_observations(self, kept: Columns, stage: int, stride: int) -> "Previews":
        held = self.columns if self.columns and self.stage == stage else None
        room = MOST_PREVIEWED - (len(next(iter(held.values()))) if held else 0)
        wanted = np.flatnonzero(kept["index"] % stride == 0)[:room]
        columns = {name: column[wanted] for name, column in kept.items() if column.ndim == 1}
        if held:
            columns = {name: np.concatenate([column, columns[name]]) for name, column in held.items()}
        return self._replace(columns=columns, stage=stage)
