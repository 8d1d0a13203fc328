"""A stage: one set of outer points, with the same inner efforts at each."""

from typing import NamedTuple

RANDOMISED = ("sobol", "halton", "lhs")
WEIGHTED = ("simpson", "gauss", "table")  # "table" visits every row of a table
GROUPS = 16
LARGEST_GROUP = 2**16
MOST_WEIGHTED = 2**22  # their rows are held in the driver
SHORTEST_LADDER = (4, 2, 1)
# The shorter runs cost little, and a large ratio keeps the extrapolation's extra noise small.
_RATIOS = (16, 4)


class Style(NamedTuple):
    """What the user's options fix."""

    rule: str
    randomizations: int | None
    order: float | None  # of the inner bias
    debias: bool


class Stage(NamedTuple):
    rule: str
    groups: int  # independent randomisations, or passes over a table; 0 for neither
    size: int  # points in each; 0 for independent points without end
    efforts: tuple[int, ...]  # one, or a ladder of three on the same stream
    twin: bool = False  # two independent runs at each point, which tell inner noise from outer spread
    number: int = 0
    first: int = 0  # the points in earlier stages
    weight: float = 1.0  # of a point, if the rule has no weights of its own

    @property
    def points(self) -> int:
        return self.size * max(self.groups, 1)

    @property
    def point_cost(self) -> int:
        return sum(self.efforts) * (1 + self.twin)

    @property
    def ladder(self) -> bool:
        return len(self.efforts) == 3

    @property
    def layers(self) -> int:
        """Figures in a row, for each estimate. ``sampler`` makes them and ``findings`` reads them."""
        return 1 + 3 * self.ladder + self.twin * (1 + 2 * self.ladder)


def efforts_within(allowance: int, ladder: bool) -> tuple[int, ...] | None:
    """The longest efforts that add up to ``allowance`` or less."""
    if not ladder:
        return (allowance,) if allowance >= 1 else None
    if allowance < sum(SHORTEST_LADDER):
        return None
    first, second = _RATIOS
    middle = max(round(allowance / (first + 1 + 1 / second)), 2)
    short = max(round(middle / second), 1)
    return allowance - middle - short, middle, short


def gain(long: int, short: int, order: float) -> float:
    """y(long) + gain * (y(long) - y(short)) has no bias of this order."""
    return float(1 / ((long / short) ** order - 1))
