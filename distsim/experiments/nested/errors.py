"""What the stages of one kind, uniform or ladders, have found."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import replace
from typing import NamedTuple

from distsim.stats import Array, intervals
from distsim.stats.intervals import ConfidenceLevel, Estimate


class Error(NamedTuple):
    """Of one estimate."""

    value: float
    variance: float
    df: float
    skewness: float
    variance_of_variance: float
    bias: float | None
    bias_variance: float = 0.0

    def estimate(self, level: ConfidenceLevel) -> Estimate:
        """The interval allows for the error in the bias, and ``stderr`` is the sampling error alone."""
        made = intervals.interval(
            self.value,
            self.variance + self.bias_variance,
            self.df + 1e-9,  # a single degree of freedom must not round down to none
            level,
            skew=self.skewness,
            variance_of_variance=self.variance_of_variance,
            bias=self.bias,
        )
        return made if made.stderr is None else replace(made, stderr=self.variance**0.5)


class Findings(NamedTuple):
    """By the estimates' names. The two kinds are independent of each other."""

    errors: Mapping[str, Error]
    unvaried: Set[str]
    one_signed: Set[str]
    doubt: Callable[[str], str | None]
    units: Callable[[str], Array]  # independent pieces of its error, for pairing scenarios
    covariance: Callable[[Sequence[str]], Array | None]
    band_confidence: Callable[[Sequence[str], float], float]  # of each interval, for all to hold at once
    heavy: Mapping[str, float]  # the index of a tail that may have no variance
