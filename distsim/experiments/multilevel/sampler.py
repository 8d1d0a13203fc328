"""The sampler of a multilevel run calls the model at one level, on the workers.

Each call gives one row: fine - coarse, the fine value and the coarse value. Each level has random streams of
its own, so the levels' means are independent.
"""

from dataclasses import replace

import numpy as np

from distsim.engine.stages.sampler import RowRange, Sampler
from distsim.errors import InputError
from distsim.experiments.multilevel.levels import COLUMNS, MIN_LEVELS, LevelExtension
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Rows
from distsim.sampling.streams import Streams

MODEL_OUTPUTS = ("fine", "coarse")
MAX_LEVELS = 33  # At the default cost, one call at the last of them costs 2**32 calls at level 0.
# A model that takes an integer seed has 2**32 seeds. Level 0 gets half, and the other levels share the rest.
_SEEDS_AT_LEVEL_0 = 2**31
_SEEDS_AT_OTHER_LEVELS = _SEEDS_AT_LEVEL_0 // (MAX_LEVELS - 1)  # for each of them


class LevelSampler(Sampler[LevelExtension]):
    """The sampler that calls ``model(rng, level)`` at the level that a stage extends."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.model = model

    def rows(self, row_range: RowRange[LevelExtension], guard: Guard) -> Rows:
        """Return a row for each call in the range. The message of a failed call names its level."""
        level = row_range.setting.level
        pairs = self._call_model(row_range, guard)
        if pairs.names and len(pairs.names) != len(MODEL_OUTPUTS):
            pairs = _refused(pairs, row_range.start)
        # If no call succeeded, the outputs have no names and no columns yet.
        fine, coarse = pairs.data if pairs.names else np.full((2, pairs.data.shape[1]), np.nan)
        context = f"(level={level.number})"
        if level.number >= MIN_LEVELS and not level.calls:
            context += ". If the model has no such level, let cost be infinite from there on"
        failures = [replace(failure, error=f"{failure.error} {context}") for failure in pairs.failures]
        rows = Rows(COLUMNS, np.array([fine - coarse, fine, coarse]), failures, pairs.notes)
        if pairs.input_error:
            rows.input_error = (
                f"{self.model.signature.label} must return the two numbers (fine, coarse), at level 0 too, "
                f"where coarse may be None. {pairs.input_error}"
            )
        if row_range.keep:
            rows.kept = {"level": np.full(len(fine), level.number), "fine": fine, "coarse": coarse}
        return rows

    def _call_model(self, row_range: RowRange[LevelExtension], guard: Guard) -> Rows:
        """Return the model's (fine, coarse) for each row. At level 0, coarse is ignored and counts as 0."""
        extension = row_range.setting
        level = extension.level.number
        indices = extension.call_indices(np.arange(row_range.start, row_range.stop))
        streams = Streams(row_range.seed, f"level/{level}", self._first_seed(extension))
        ignored = () if level else ("coarse",)
        calls = Calls(streams, indices, row_range.start, [np.full(len(indices), level)], ignored=ignored)
        return self.model.evaluate(calls, guard)

    def _first_seed(self, extension: LevelExtension) -> int:
        """Return where the level's share of the integer seeds begins, and check that the stage fits in it."""
        level = extension.level
        seeds = _SEEDS_AT_OTHER_LEVELS if level.number else _SEEDS_AT_LEVEL_0
        if self.model.signature.is_program:  # it has half as many seeds
            seeds //= 2
        if self.model.signature.seeded and level.calls + extension.calls > seeds:
            message = f"Level {level.number} needs more than {seeds:,} seeds. Let the model take `rng`."
            raise InputError(message)
        return _SEEDS_AT_LEVEL_0 + (level.number - 1) * seeds if level.number else 0


def _refused(pairs: Rows, start: int) -> Rows:
    """End the rows with an input error at the first call that succeeded, whose value was not two numbers."""
    first = int(np.isnan(pairs.data[0]).argmin()) if pairs.data.size else 0
    failures = [failure for failure in pairs.failures if failure.index < start + first]
    error = "Multilevel estimates one output. For several, sweep over a parameter that chooses the output."
    if len(pairs.names or ()) < len(MODEL_OUTPUTS):
        error = "One of them was not a number."
    return Rows(None, np.empty((0, first)), failures, pairs.notes, error)
