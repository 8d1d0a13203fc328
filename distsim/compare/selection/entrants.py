"""The scenarios of a selection, each with the sampler that ``Replications`` would give it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from distsim.compare.scenarios.parsing import Setting
from distsim.compare.selection import batching
from distsim.compare.selection.objective import Objective
from distsim.engine.stages.sampler import Sampler
from distsim.errors import InputError
from distsim.experiments.replications import catalogue
from distsim.experiments.replications.design import Design
from distsim.experiments.replications.experiment import Replications
from distsim.inputs import curves
from distsim.models import params
from distsim.models.outputs import Names

_SAMPLERS_HELD = 512


class Entrants:
    """A sampler is made when it is needed, since most scenarios soon leave."""

    def __init__(
        self, experiment: Replications, settings: Sequence[Setting], objective: Objective, targets: Names
    ) -> None:
        """``targets`` are those of the winner's estimate."""
        self._arguments = (experiment, settings, objective, targets)
        self._experiment, self.settings, self._objective, self._targets = self._arguments
        self._pool: dict[tuple[Any, ...], Any] = {}
        self.sampler = lru_cache(_SAMPLERS_HELD)(self._sampler)
        self.check_outputs = lru_cache(_SAMPLERS_HELD)(self._check_outputs)
        self.estimator, self.cost = experiment._estimator(), experiment.cost
        # The outputs that the race uses.
        self.names = tuple(dict.fromkeys((*objective.outputs, *filter(None, [self.cost]))))
        self.together = experiment._scheme.group_size  # replications that depend on each other
        self.first = self.sampler(0)
        shares_loops = self.first.compiled and not experiment.vectorized and self.together == 1
        self.families = batching.families(settings) if shares_loops else None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def _sampler(self, scenario: int) -> Sampler[Design]:
        with params.pooled(self._pool):
            return self._experiment._with_params(self.settings[scenario])._procedure().sampler

    def end_of_block(self, count: int) -> int:
        """A vectorized model makes whole blocks, so past the first, a round may as well use them."""
        start, stop = self.first.atom(Design(), count - 1)
        return stop if start else count

    def _check_outputs(self, names: Names) -> None:
        """Now, rather than after the race, also for what only the winner's estimate uses."""
        objective, listed = self._objective, catalogue.of(self.estimator.wanted, names)
        if objective.name in listed.names and objective.name not in (*names, *listed.derived):
            raise InputError(
                f"{objective.name!r} is a quantile, and select compares means. Let the model return whether "
                f"the output passed a level that matters, and {objective.goal} that."
            )
        curves.single([objective.name], listed.names, f"name to {objective.goal}:")
        curves.expand(self._targets, listed.names, "target")
