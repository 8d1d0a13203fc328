"""What a nested run estimates, once an inner run has told the names of its outputs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from distsim.experiments.nested.tails.steps import Margin, Step
from distsim.experiments.shared import means
from distsim.inputs import checks, curves, expressions
from distsim.inputs.expressions import Formula
from distsim.models.outputs import Names

Levels = Mapping[str, Sequence[float]]


class Wanted(NamedTuple):
    """The options of ``Nested`` that say what to estimate, by the names that the user gave."""

    transforms: Mapping[str, Formula]
    steps: Mapping[str, Step]  # those of the transforms that are steps
    quantiles: Levels
    shortfall: Levels
    derived: Mapping[str, Formula]

    @property
    def has_levels(self) -> bool:
        return bool(self.quantiles or self.shortfall)

    @property
    def is_all_steps(self) -> bool:
        return bool(self.transforms) and len(self.steps) == len(self.transforms)

    def step_of(self, name: str) -> Step | None:
        """Of a transform, or of an entry of one."""
        return next((self.steps[owner] for owner in curves.owners(name) if owner in self.steps), None)


class Edge(NamedTuple):
    """A boundary at which a transform steps."""

    name: str
    margin: Margin


class Level(NamedTuple):
    """A boundary at a quantile of an inner output, or of a transform."""

    name: str
    level: float
    quantile: str | None  # the names of its estimates, if they are wanted
    shortfall: str | None


Boundary = Edge | Level


def has_shortfall(boundary: Boundary) -> bool:
    return isinstance(boundary, Level) and bool(boundary.shortfall)


class Catalogue(NamedTuple):
    """With an entry in the place of each curve."""

    names: Names  # of the estimates: the derived values, the outer means, and those of the levels
    default_targets: Names
    derived: dict[str, Formula]
    steps: dict[str, Step]
    boundaries: tuple[Boundary, ...]
    tails: Names  # the estimates that ladders give: the steps, and then those of the levels

    def sources(self, names: Iterable[str]) -> Names:
        """With each derived value's arguments in its place."""
        each = (self.derived[name].names if name in self.derived else (name,) for name in names)
        return tuple(dict.fromkeys(name for arguments in each for name in arguments))


def of(wanted: Wanted, outer_means: Names) -> Catalogue:
    """Refuses a name that is unknown, or is used twice."""
    steps = {name: step for name in outer_means if (step := wanted.step_of(name))} if wanted.steps else {}
    levels = tuple(_levels(wanted, outer_means))
    of_levels = [name for name in (*(x.quantile for x in levels), *(x.shortfall for x in levels)) if name]
    derived = expressions.by_entry(wanted.derived, (*outer_means, *of_levels))
    means.check_names(derived, (*outer_means, *of_levels))
    asked_for = (*(derived or (outer_means if wanted.transforms else ())), *of_levels)
    edges = [Edge(name, margin) for name, step in steps.items() for margin in step.margins]
    return Catalogue(
        names=checks.names("The list of estimates", (*derived, *outer_means, *of_levels)),
        default_targets=asked_for or outer_means,
        derived=derived,
        steps=steps,
        boundaries=(*edges, *levels),
        tails=(*steps, *of_levels),
    )


def _levels(wanted: Wanted, outer_means: Names) -> Iterator[Level]:
    quantiles = _by_entry(wanted.quantiles, "quantiles", wanted, outer_means)
    shortfalls = _by_entry(wanted.shortfall, "shortfall", wanted, outer_means)
    for name, level in dict.fromkeys([*quantiles, *shortfalls]):
        yield Level(
            name,
            level,
            quantile=curves.quantile_name(name, level) if (name, level) in quantiles else None,
            shortfall=f"{name}_es{level}" if (name, level) in shortfalls else None,
        )


def _by_entry(given: Levels, option: str, wanted: Wanted, outer_means: Names) -> list[tuple[str, float]]:
    """Behind a transform, only the sampler knows the inner outputs, and so it checks their names."""
    found = []
    for name, levels in given.items():
        if wanted.transforms:
            entries = curves.meaning(name, outer_means) or (name,)
        else:
            entries = curves.expand([name], outer_means, f"output in {option}:")
        found += [(entry, level) for entry in entries for level in levels]
    return found
