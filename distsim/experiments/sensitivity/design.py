"""This module describes a pick-freeze design: its groups of inputs, its rounds, and the layout of a row.

A row is one pair of independent points A and B, with a mixed point for each group, which is A with that
group's inputs from B. A round is one stage of the run, made of independent randomizations of Sobol's points.
A surrogate is a polynomial that serves as a control variate. For each output, a row holds in this order:

1. the four statistics that ``products.py`` numbers;
2. each group's first-order variance, and then each group's total variance;
3. if the round gives training data for a surrogate: the changes in the output from A to B and to each mixed
   point, and then the uniforms behind A and B;
4. if the round keeps its calls: the output at every point in both copies, and then those uniforms.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from distsim.engine.schema import ARRAY, FLAG, INTEGER, attribute, optional, record, with_default
from distsim.engine.stages import summary
from distsim.engine.stages.estimator import StageSchemas
from distsim.errors import InputError
from distsim.experiments.sensitivity.products import FIRST_GROUP, NOISE, SQUARED_CHANGE
from distsim.experiments.sensitivity.surrogate import PolynomialBasis, Surrogate, TrainingData
from distsim.experiments.shared import inputs
from distsim.experiments.shared.uncertain import kept_calls, round_summary
from distsim.experiments.shared.uncertain.kept_calls import KeptRound
from distsim.experiments.shared.uncertain.round_summary import RoundSummary
from distsim.inputs import checks
from distsim.models.outputs import Names
from distsim.sampling.distributions import IndependentInputs
from distsim.stats import Array

# The driver holds a round's training rows in memory, and fits a polynomial for each output.
_MAX_TRAINING_ROWS, _MAX_TRAINING_OUTPUTS = 4096, 16
_ROUNDING = 1e-26  # of the noise's variance; a smaller squared change is only the rounding of a sum


class SensitivityRound(NamedTuple):
    """The settings of one round, which are all that its sampler is told."""

    randomizations: int
    points: int  # in each randomization
    # The model is averaged over this many random streams, which are common to all the points of a row, and
    # that is done in two independent copies. With 0, each call has a stream of its own, and only A is called
    # twice. That is just as unbiased, and costs half as much if the model has no noise.
    replicates: int = 0
    surrogate: Surrogate | None = None  # the control variate
    is_extension: bool = False  # whether its randomizations join the last round's, instead of replacing them
    number: int = 0  # of the stage, which gives it random numbers of its own
    first_call: int = 0  # the calls made before it, so that a seeded model gets new seeds
    may_keep_calls: bool = False  # whether it was planned under a small limit

    @property
    def rows(self) -> int:
        return self.randomizations * self.points


class SensitivityState(NamedTuple):
    """The round that the estimates rest on, summarized together with any rounds that extended it."""

    round: SensitivityRound
    summary: RoundSummary
    training: TrainingData | None = None  # for the next round's surrogate
    rounding: Array | None = None  # each output's largest change that counts as rounding error
    kept: tuple[KeptRound, ...] = ()  # the calls of all the rounds that kept them

    @property
    def has_varied(self) -> Array:
        """Return whether each output has changed with the inputs, by more than rounding error."""
        mean, _ = self.summary.pooled()
        bounds = 0.0 if self.rounding is None else self.rounding
        exceeds_bound = np.sqrt(self.summary.high[SQUARED_CHANGE]) > bounds
        return np.asarray(exceeds_bound & (mean[SQUARED_CHANGE] > _ROUNDING * mean[NOISE]))

    def squared_step(self, j: int) -> float:
        """Return the mean square of output j's steps, or 0 unless it has ever been the same at A and B."""
        if self.training is None:
            return 0.0
        changes = self.training.changes[0, j]
        if changes.all() or not changes.any():
            return 0.0
        return float(np.mean(changes[changes != 0] ** 2))


class PickFreezeDesign:
    """The inputs' distribution, the groups that get indices, and the sizes that follow from them."""

    def __init__(self, prior: IndependentInputs, user_groups: Mapping[str, Names]) -> None:
        self.prior = prior
        self.groups = _complete_groups(user_groups, prior.names)
        _check_groups_can_vary(prior, self.groups)
        coordinates = [prior.coordinates_of(members) for members in self.groups.values()]
        self.basis = PolynomialBasis.for_prior(prior, coordinates)
        self.statistic_count = FIRST_GROUP + 2 * len(self.groups)  # in a row, without the training data
        self.group_statistics = range(FIRST_GROUP, self.statistic_count)
        # The training data are the changes to B and to each mixed point, and the uniforms of A and B.
        self.width_with_training = self.statistic_count + len(self.groups) + 1 + 2 * prior.dimension
        self.kept_counts = 2 * (len(self.groups) + 2), 2 * prior.dimension  # of values and uniforms in a row

    def calls_per_row(self, replicates: int = 0) -> int:
        """Return the cost of a row in a round with so many replicates."""
        points = len(self.groups) + 2
        return 2 * replicates * points if replicates else points + 1

    def has_training_data(self, round_: SensitivityRound, outputs: int) -> bool:
        """Return whether this round's rows hold training data.

        The fit needs the rows themselves, which the engine keeps only up to ``summary.leaf_size_for``.
        """
        max_rows = min(summary.leaf_size_for(self.width_with_training * outputs), _MAX_TRAINING_ROWS)
        return round_.rows <= max_rows and outputs <= _MAX_TRAINING_OUTPUTS and not round_.is_extension

    def keeps_calls(self, round_: SensitivityRound, outputs: int) -> bool:
        """Return whether this round's rows end with their calls."""
        width = self.width_with_training + sum(self.kept_counts)
        return round_.may_keep_calls and kept_calls.can_keep(round_.rows, width, outputs)

    def row_width(self, round_: SensitivityRound, outputs: int) -> int:
        """Return how many numbers a row of this round holds for each output."""
        width = self.width_with_training if self.has_training_data(round_, outputs) else self.statistic_count
        return width + sum(self.kept_counts) * self.keeps_calls(round_, outputs)


def _complete_groups(user_groups: Mapping[str, Names], names: Names) -> dict[str, Names]:
    """Return the user's groups, followed by a group of its own for each input that is in none."""
    inputs.check_group_members("groups", user_groups, names)
    grouped = {name for members in user_groups.values() for name in members}
    if clashes := [name for name in names if name in user_groups and name not in grouped]:
        raise InputError(f"{clashes[0]!r} is both a group and an input outside it. Rename the group.")
    return dict(user_groups) | {name: (name,) for name in names if name not in grouped}


def _check_groups_can_vary(prior: IndependentInputs, groups: Mapping[str, Names]) -> None:
    """Raise InputError if a group holds only some of a block of dependent inputs."""
    for members in groups.values():
        if split_blocks := prior.blocks_split_by(members):
            names = split_blocks[0].names
            raise InputError(
                f"The inputs {checks.quoted_list(names)} depend on each other, so none of them can vary "
                "alone, and none has a share of the variance of its own. Put them in one group, as in "
                f'groups={{"together": {list(names)}}}.'
            )


# A checkpoint stores the round in progress and the state. The keywords are its keys.
_ROUND_SCHEMA = record(
    "sensitivity round",
    SensitivityRound,
    number=INTEGER,
    first_call=INTEGER,
    sets=attribute("randomizations", INTEGER),
    points=INTEGER,
    replicates=INTEGER,
    surrogate=optional(record("surrogate", Surrogate, outputs=ARRAY, factors=ARRAY, coefficients=ARRAY)),
    adds=attribute("is_extension", FLAG),
    may_keep_calls=with_default(FLAG, False),
)
_STATE_SCHEMA = record(
    "measured round",
    SensitivityState,
    round=_ROUND_SCHEMA,
    sets=attribute("summary", round_summary.SCHEMA),
    lesson=attribute("training", optional(record("lesson", TrainingData, a=ARRAY, b=ARRAY, changes=ARRAY))),
    rounding=with_default(optional(ARRAY), None),
    kept=kept_calls.SCHEMA,
)
SCHEMAS = StageSchemas(setting=_ROUND_SCHEMA, result=_STATE_SCHEMA)
