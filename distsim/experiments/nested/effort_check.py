"""This module checks that an inner run's second argument acts as its effort."""

from distsim.engine.analysis import Analysis
from distsim.experiments.nested.catalogue import NestedCatalogue
from distsim.experiments.nested.stage_estimate import UniformStages
from distsim.experiments.nested.tails.stage_estimate import AdaptiveStages


class EffortCheck:
    """The check of how an inner run's noise and mean change with its second argument."""

    def review(
        self, analysis: Analysis, catalogue: NestedCatalogue, uniform: UniformStages, adaptive: AdaptiveStages
    ) -> None:
        """Warn, and block the stop, if the stages so far show that the argument is not an effort."""
