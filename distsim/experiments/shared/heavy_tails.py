"""What to say of outputs whose tails make an interval doubtful."""

from collections.abc import Mapping, Sequence

from distsim.inputs import curves
from distsim.models.outputs import Names
from distsim.stats.products import Group

_MOST_WATCHED = 64  # outputs, whose extremes take 8 kB each in every summary
# A mean's skewness is nearly 1 when one value carries all its variance. An exponential's sample skewness
# seldom passes 4, so that a short run of an ordinary output does not warn.
_ONE_CARRIES_ALL, _FAR_FROM_NORMAL = 0.7, 4.0


def watched(names: Names) -> Group:
    """The outputs whose extremes are kept: the single numbers first, and then each curve's last entry."""
    ends = [entries[-1] for entries in sorted(curves.outputs(names).values(), key=lambda one: len(one) > 1)]
    return tuple(curves.places(names)[name] for name in ends[:_MOST_WATCHED])


def is_too_skewed(skewness: float, n: int) -> bool:
    return bool(abs(skewness) > max(_FAR_FROM_NORMAL, _ONE_CARRIES_ALL * n**0.5))


def of_infinite_variance(indices: Mapping[str, float], cure: str) -> list[str]:
    """``indices`` has the tail index of each output that is in doubt."""
    if not indices:
        return []
    index = min(indices.values())
    what = "even its mean may not exist" if index < 1.1 else "its variance may be infinite"
    return [
        f"{curves.listing(list(indices))} has a heavy tail, of index about {index:.1f}, so {what} and the "
        f"interval may miss by far. More work helps only if the tail ends further out. {cure}"
    ]


def of_skew(names: Sequence[str], n: int) -> list[str]:
    if not names:
        return []
    return [
        f"{n:,} replications are too few for the skew of {curves.listing(names)}: one of them carries most "
        "of its variance, so the interval may not cover. Run ten times as many, or give a tolerance."
    ]
