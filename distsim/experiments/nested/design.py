"""The design of a stage: one set of outer points, with the same inner efforts at each, or the same ladder."""

from typing import NamedTuple

from distsim.experiments.nested.tails.ladder import Ladder

RANDOMISED = ("sobol", "halton", "lhs")
QUADRATURE = ("simpson", "gauss")
WEIGHTED = (*QUADRATURE, "table")  # "table" visits every row of a table
MOST_WEIGHTED = 2**22  # their rows are held in the driver


class Method(NamedTuple):
    """What the user's options fix."""

    point_rule: str  # the option `rule`; in the code, a bare `rule` says when to stop
    randomizations: int | None
    bias_order: float | None  # None if the inner run has no bias
    debias: bool

    @property
    def leaves_bias(self) -> bool:
        return self.bias_order is not None and not self.debias

    @property
    def extrapolation_order(self) -> float:
        return self.bias_order or 1.0


class Split(NamedTuple):
    """The user's m and t as numbers, and the budget if t follows from it. A resume must not change them."""

    m: int | None = None
    t: int | None = None
    budget: float | None = None


class Design(NamedTuple):
    point_rule: str
    groups: int  # independent randomisations, or passes over a table; 0 for neither
    size: int  # points in each; 0 for independent points without end
    efforts: tuple[int, ...] = ()  # one; or three on the same stream, the longest first, which show the bias
    replicated: bool = False  # two independent runs at each point, which tell inner noise from outer spread
    number: int = 0  # of the stage
    first: int = 0  # the points in earlier stages
    weight: float = 1.0  # of a point, if the rule has no weights of its own
    split: Split = Split()
    ladder: Ladder | None = None  # `efforts` then has only that of its top
    beside_ladders: bool = False  # whether the run's steps are left to ladders

    @property
    def points(self) -> int:
        return self.size * max(self.groups, 1)

    @property
    def effort(self) -> int:
        """Of the longest run."""
        return self.efforts[0]

    @property
    def replicates(self) -> int:
        return 2 if self.replicated else 1

    @property
    def point_cost(self) -> int:
        return sum(self.efforts) * self.replicates

    @property
    def measures_bias(self) -> bool:
        return len(self.efforts) > 1

    @property
    def is_plain_sequence(self) -> bool:
        return self.point_rule in RANDOMISED and not self.groups
