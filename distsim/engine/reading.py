"""What an estimator returns."""

from dataclasses import dataclass, field
from typing import Any

from distsim.stats import Array
from distsim.stats.batches import Batches
from distsim.stats.intervals import Estimate


@dataclass
class Reading:
    """What an experiment knows so far."""

    estimates: dict[str, Estimate] = field(default_factory=dict)
    targets: tuple[str, ...] = ()
    n: int = 0
    cost: float = 0.0
    df: float = 0.0
    rate: float = 0.5  # half-widths shrink like n ** -rate
    covariance: Array | None = None  # of the targets' estimates, if `joint` asks for it
    bias_removed: bool = False  # whether each Estimate.bias has already been taken off its value
    doubt: str | None = None  # why the intervals cannot be trusted to stop on
    is_hopeless: bool = False  # whether more work cannot remove that doubt
    fault: str | None = None  # why there is no answer at all; a run that ends on this raises it
    unvaried: set[str] = field(default_factory=set)
    one_signed: set[str] = field(default_factory=set)  # cannot have a mean of zero
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)  # data for plots
    # Each estimate, linearised, in units that share their random numbers between scenarios.
    pairing: dict[str, Batches] = field(default_factory=dict)
