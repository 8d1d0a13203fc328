"""These records describe what a nested run samples: the user's choices, and the design of each stage.

A run estimates E[r(Z)] from m outer points z, with an inner run of effort t at each. A *uniform* stage makes
the same runs at every point. An *adaptive* stage gives more effort to the points near a tail's threshold.
"""

from typing import NamedTuple

from distsim.experiments.nested.tails.levels import RefinementPlan

# A point rule is a way to choose the outer points. Besides these there is "iid", for independent points.
RANDOMIZED_RULES = ("sobol", "halton", "lhs")
QUADRATURE_RULES = ("simpson", "gauss")
WEIGHTED_RULES = (*QUADRATURE_RULES, "table")  # "table" visits every row of a table of draws


class NestedMethod(NamedTuple):
    """The choices that the user's options fix for the whole run."""

    point_rule: str  # the option `rule`; in the code, a bare `rule` is the stopping rule
    randomizations: int | None  # None lets the run choose; 0 asks for Sobol or Halton points unscrambled
    bias_order: float | None  # the bias falls like t ** -bias_order; None if there is no bias
    debias: bool  # whether Richardson extrapolation removes that bias

    @property
    def leaves_bias(self) -> bool:
        """Return whether the inner runs have a bias that is not extrapolated away."""
        return self.bias_order is not None and not self.debias

    @property
    def extrapolation_order(self) -> float:
        """Return the order to assume when a bias is measured or removed."""
        return self.bias_order or 1.0


class BiasAssumptions(NamedTuple):
    """The orders of bias that adaptive stages assume. A bias of order k falls like t ** -k."""

    threshold_order: float  # that of a tail estimate; at most 1, since inner noise alone gives order 1
    extrapolation_order: float | None  # that of the inner runs; None if their bias is not to be removed
    is_declared_unbiased: bool  # whether the user gave bias_order=None


class UserSplit(NamedTuple):
    """The user's m and t, evaluated at the budget. A resumed run must not change them."""

    m: int | None = None  # the number of outer points, if it was given
    t: int | None = None  # the inner effort, if it was given
    budget: float | None = None  # recorded only if t follows from it


class NestedDesign(NamedTuple):
    """The design of one stage: its outer points, and the inner runs to make at each of them."""

    point_rule: str
    randomizations: int  # independent randomizations of the point set, or passes over a table; 0 for neither
    size: int  # the points in each of those; 0 for an endless stage of independent points
    # There is one effort, or there are three (long, middle, short) on one stream, which measure the bias.
    efforts: tuple[int, ...] = ()
    replicated: bool = False  # whether each point is run twice independently, to measure the inner noise
    stage_index: int = 0
    points_before: int = 0  # the number of points in earlier stages
    weight: float = 1.0  # the weight of a point, if the rule has no weights of its own
    split: UserSplit = UserSplit()
    refinement: RefinementPlan | None = None  # set in an adaptive stage, where `efforts` has only the largest
    tails_are_adaptive: bool = False  # whether this run leaves its tail estimates to adaptive stages
    probes_transforms: bool = False  # whether the rows show if a transform has a kink (see `kinks`)

    @property
    def points(self) -> int:
        """Return the number of outer points, or 0 for an endless stage."""
        return self.size * max(self.randomizations, 1)

    @property
    def effort(self) -> int:
        """Return the effort of the longest inner run."""
        return self.efforts[0]

    @property
    def replicates(self) -> int:
        return 2 if self.replicated else 1

    @property
    def point_cost(self) -> int:
        """Return the total effort at one point of a uniform stage."""
        return sum(self.efforts) * self.replicates

    @property
    def measures_bias(self) -> bool:
        return len(self.efforts) > 1

    @property
    def is_quadrature(self) -> bool:
        return self.point_rule in QUADRATURE_RULES

    @property
    def is_weighted(self) -> bool:
        return self.point_rule in WEIGHTED_RULES

    @property
    def is_plain_sequence(self) -> bool:
        """Return whether the points are a Sobol or Halton sequence that is not randomized."""
        return self.point_rule in RANDOMIZED_RULES and not self.randomizations
