"""A row is one call of the model at one level: the fine value, the coarse one and their difference."""

from dataclasses import replace

import numpy as np

from distsim.engine.stages.sampler import Sampler, Span
from distsim.errors import InputError
from distsim.experiments.multilevel.levels import FIRST_CALLS, ROW, Extension
from distsim.models.calls import Calls
from distsim.models.guard import Guard
from distsim.models.model import Model
from distsim.models.outputs import Rows
from distsim.sampling.streams import Streams

PAIR = ("fine", "coarse")
MOST_LEVELS = 33
# A seeded model has 2**32 seeds. Level 0 gets half of them, and the other levels share the rest.
_SEEDS_AT_LEVEL_0 = 2**31
_SEEDS_AT_OTHERS = _SEEDS_AT_LEVEL_0 // (MOST_LEVELS - 1)


class LevelSampler(Sampler[Extension]):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.model = model

    def rows(self, span: Span[Extension], guard: Guard) -> Rows:
        level = span.setting.level
        pairs = self._pairs(span, guard)
        fine, coarse = pairs.data if pairs.names else np.full((len(PAIR), pairs.data.shape[1]), np.nan)
        where = f"(level={level.number})"
        if level.number >= len(FIRST_CALLS) and not level.calls:
            where += ". If the model has no such level, let cost be infinite from there on"
        failures = [replace(failure, error=f"{failure.error} {where}") for failure in pairs.failures]
        rows = Rows(ROW, np.array([fine - coarse, fine, coarse]), failures, pairs.notes)
        if pairs.problem:
            rows.problem = (
                f"{self.model.signature.label} must return the two numbers (fine, coarse), at level 0 too, "
                f"where coarse may be None. {pairs.problem}"
            )
        if span.keep:
            rows.kept = {"level": np.full(len(fine), level.number), "fine": fine, "coarse": coarse}
        return rows

    def _pairs(self, span: Span[Extension], guard: Guard) -> Rows:
        level = span.setting.level.number
        indices = span.setting.call_indices(np.arange(span.start, span.stop))
        streams = Streams(span.seed, f"level/{level}", self._first_seed(span.setting))
        ignored = () if level else ("coarse",)
        calls = Calls(streams, indices, span.start, [np.full(len(indices), level)], ignored=ignored)
        return self.model.evaluate(calls, guard)

    def _first_seed(self, extension: Extension) -> int:
        level = extension.level
        seeds = _SEEDS_AT_OTHERS if level.number else _SEEDS_AT_LEVEL_0
        if self.model.signature.seeded and level.calls + extension.calls > seeds:
            raise InputError(
                f"Level {level.number} needs more than {seeds:,} seeds. Let the model take `rng`."
            )
        return _SEEDS_AT_LEVEL_0 + (level.number - 1) * _SEEDS_AT_OTHERS if level.number else 0
