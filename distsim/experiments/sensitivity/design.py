"""The groups that get indices, a round of them, and the layers of its rows."""

from collections.abc import Mapping
from typing import NamedTuple

from distsim.engine.stages import summary
from distsim.errors import InputError
from distsim.experiments.sensitivity.surrogate import Basis, Lesson, Surrogate
from distsim.experiments.shared import inputs
from distsim.experiments.shared.uncertain.sets import Sets
from distsim.inputs import checks
from distsim.models.outputs import Names
from distsim.sampling.distributions import Independent

# The layers that every row starts with. The first-order and the total variance of each group come next.
VARIANCE, NOISE, UNSHARED_NOISE, SQUARED_CHANGE = range(_FIXED := 4)
_MOST_TAUGHT_ROWS, _MOST_TAUGHT_OUTPUTS = 4096, 16  # the driver holds those rows, and fits each output


class Round(NamedTuple):
    number: int
    first_call: int
    sets: int
    points: int  # in each set
    # Every point gets two copies of the same so many streams. With 0, each call has a stream of its own, and
    # only A is called twice: that is as unbiased, and costs half as much if the model has no noise.
    replicates: int = 0
    surrogate: Surrogate | None = None
    adds: bool = False  # whether its sets join those of the round before

    @property
    def rows(self) -> int:
        return self.sets * self.points


class Measured(NamedTuple):
    round: Round
    sets: Sets
    lesson: Lesson | None = None


class Design:
    def __init__(self, prior: Independent, given: Mapping[str, Names]) -> None:
        self.prior, self.groups = prior, _with_the_rest(given, prior.names)
        _refuse_parted(prior, self.groups)
        self.basis = Basis.of(prior, [prior.coordinates_of(members) for members in self.groups.values()])
        count = len(self.groups)
        self.first, self.total = slice(_FIXED, _FIXED + count), slice(_FIXED + count, _FIXED + 2 * count)

    def calls_in_row(self, replicates: int) -> int:
        points = len(self.groups) + 2
        return 2 * replicates * points if replicates else points + 1

    def teaches(self, round: Round, outputs: int) -> bool:
        """Whether its rows end with the layers of a ``Lesson``."""
        is_small = round.rows <= min(summary.leaf_for(self._taught_layers * outputs), _MOST_TAUGHT_ROWS)
        return is_small and outputs <= _MOST_TAUGHT_OUTPUTS and not round.adds

    @property
    def _taught_layers(self) -> int:
        return self.total.stop + len(self.groups) + 1 + 2 * self.prior.dimension

    def layers(self, round: Round, outputs: int) -> int:
        return self._taught_layers if self.teaches(round, outputs) else self.total.stop


def _with_the_rest(given: Mapping[str, Names], names: Names) -> dict[str, Names]:
    """An input that is in no group is one of its own."""
    inputs.check_members("groups", given, names)
    grouped = {name for members in given.values() for name in members}
    if clash := [name for name in names if name in given and name not in grouped]:
        raise InputError(f"{clash[0]!r} is both a group and an input outside it. Rename the group.")
    return dict(given) | {name: (name,) for name in names if name not in grouped}


def _refuse_parted(prior: Independent, groups: Mapping[str, Names]) -> None:
    for members in groups.values():
        for block in prior.parted_by(members):
            raise InputError(
                f"The inputs {checks.listing(block.names)} depend on each other, so none of them can vary "
                "alone, and none has a share of the variance of its own. Put them in one group, as in "
                f'groups={{"together": {list(block.names)}}}.'
            )
