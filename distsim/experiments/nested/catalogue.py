"""This module lists the estimates of a nested run, and the thresholds that its tail estimates depend on.

A tail estimate is the mean of a step function such as "loss > 2", a quantile or an expected shortfall. Its
*threshold* is the value at which the step jumps, or the quantile itself.

The user's options may name a whole curve (an array output), whose entries are known only after an inner run.
``build_catalogue`` then expands the options into one estimate for each entry.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import count, islice
from typing import NamedTuple

from distsim.experiments.nested.tails.steps import StepComparison, StepFunction
from distsim.experiments.shared import means
from distsim.inputs import checks, curves, expressions
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names

ProbabilitiesByName = Mapping[str, Sequence[float]]


class RequestedEstimates(NamedTuple):
    """The options of ``Nested`` that say what to estimate, by the names that the user gave."""

    transforms: Mapping[str, Formula]  # functions of the inner outputs, applied inside the outer mean
    steps: Mapping[str, StepFunction]  # the transforms that are step functions, such as "loss > 2"
    quantiles: ProbabilitiesByName
    shortfall: ProbabilitiesByName
    derived: Mapping[str, Formula]  # functions of the finished estimates

    @property
    def has_quantiles(self) -> bool:
        """Return whether any quantile must be found, for its own sake or for a shortfall."""
        return any(self.quantiles.values()) or any(self.shortfall.values())

    @property
    def is_all_steps(self) -> bool:
        """Return whether every outer mean is the mean of a step function."""
        return bool(self.transforms) and len(self.steps) == len(self.transforms)

    def step_of(self, name: str) -> StepFunction | None:
        """Return the step function behind a transform or an entry of one, or None if it is not a step."""
        owners = (owner for owner in curves.selecting_names(name) if owner in self.steps)
        return next((self.steps[owner] for owner in owners), None)


class StepThreshold(NamedTuple):
    """A threshold at which a step function jumps."""

    name: str  # the name of the transform
    comparison: StepComparison  # the comparison in it that changes its outcome there


class QuantileThreshold(NamedTuple):
    """A threshold that lies at an unknown quantile of an inner output or of a transform."""

    name: str  # the name of the output or the transform
    probability: float  # the quantile's level, such as 0.99
    quantile_name: str | None  # the names of the two estimates; None for one that was not requested
    shortfall_name: str | None


Threshold = StepThreshold | QuantileThreshold


def has_shortfall(threshold: Threshold) -> bool:
    """Return whether an expected shortfall is to be estimated above this threshold."""
    return isinstance(threshold, QuantileThreshold) and bool(threshold.shortfall_name)


class NestedCatalogue(NamedTuple):
    """The estimates of a run, with each curve expanded into its entries."""

    names: Names  # the derived values, then the outer means, then the quantiles and shortfalls
    default_targets: Names  # the estimates that a tolerance applies to, unless the user names others
    derived: dict[str, Formula]
    steps: dict[str, StepFunction]
    thresholds: tuple[Threshold, ...]  # those of the steps, then those of the quantiles
    tails: Names  # the estimates of adaptive stages: the steps, then the quantiles and shortfalls

    def thresholds_by_step(self) -> dict[str, list[int]]:
        """Return the indices in ``thresholds`` of each step function's jumps."""
        indices = count()
        return {name: list(islice(indices, len(step.comparisons))) for name, step in self.steps.items()}

    def underlying(self, names: Iterable[str]) -> Names:
        """Return these names without repeats, with each derived value replaced by its arguments."""
        expanded: list[str] = []
        for name in names:
            expanded += self.derived[name].names if name in self.derived else (name,)
        return tuple(dict.fromkeys(expanded))


def build_catalogue(requested: RequestedEstimates, outer_means: Names) -> NestedCatalogue:
    """Expand the requests over the names of the outer means. Reject a name that is unknown or repeated."""
    steps = {}
    if requested.steps:  # otherwise a long curve's names would be parsed for nothing
        steps = {name: step for name in outer_means if (step := requested.step_of(name))}
    at_steps = [StepThreshold(name, jump) for name, step in steps.items() for jump in step.comparisons]
    at_quantiles = list(_quantile_thresholds(requested, outer_means))
    quantiles = [threshold.quantile_name for threshold in at_quantiles if threshold.quantile_name]
    shortfalls = [threshold.shortfall_name for threshold in at_quantiles if threshold.shortfall_name]
    estimated = (*outer_means, *quantiles, *shortfalls)
    derived = expressions.expand_curve_formulas(requested.derived, estimated)
    means.check_names(derived, estimated)
    transformed = outer_means if requested.transforms else ()
    asked_for = (*(derived or transformed), *quantiles, *shortfalls)
    return NestedCatalogue(
        names=checks.names("The list of estimates", (*derived, *estimated)),
        default_targets=asked_for or outer_means,
        derived=derived,
        steps=steps,
        thresholds=(*at_steps, *at_quantiles),
        tails=(*steps, *quantiles, *shortfalls),
    )


def _quantile_thresholds(requested: RequestedEstimates, outer_means: Names) -> Iterator[QuantileThreshold]:
    """Yield a threshold for each name and probability. A quantile and a shortfall may share one."""

    def expand(option: str, by_name: ProbabilitiesByName) -> list[tuple[str, float]]:
        pairs = []
        for name, probabilities in by_name.items():
            if requested.transforms:  # only the sampler then sees the inner outputs, so it checks the name
                entries = curves.selected_by(name, outer_means) or (name,)
            else:
                entries = curves.expand_names([name], outer_means, f"output in {option}:")
            pairs += [(entry, p) for entry in entries for p in probabilities]
        return pairs

    quantiles = expand("quantiles", requested.quantiles)
    shortfalls = expand("shortfall", requested.shortfall)
    for name, p in dict.fromkeys([*quantiles, *shortfalls]):
        quantile_name = curves.quantile_name(name, p) if (name, p) in quantiles else None
        shortfall_name = f"{name}_es{p}" if (name, p) in shortfalls else None
        yield QuantileThreshold(name, p, quantile_name, shortfall_name)
