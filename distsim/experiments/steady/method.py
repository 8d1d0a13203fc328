"""This module checks the options that say how a series is analysed, for ``SteadyState`` and ``analyze``.

There are three families of estimators of the time-average variance constant. The batched ones work on batch
means or lag windows. The regenerative method works on cycles. The increment estimators s1 to s5 work on the
extreme increments of the partial sums (Glynn and Iglehart 1988, A New Class of Strongly Consistent Variance
Estimators for Steady-State Simulations, section 2).
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.inputs.expressions import Formula
from distsim.stats import Array, long_run

DerivedFormulas = Mapping[str, Formula]  # the user's functions of the outputs' means, by name

# Each takes a series of shape (chains, length), and a batch size.
BATCHED_ESTIMATORS: dict[str, Callable[[Array, int], long_run.LongRunVariance]] = {
    "auto": long_run.extrapolated_batch_means,
    "batch_means": long_run.batch_means,
    "overlapping": long_run.overlapping_batch_means,
    "spectral": long_run.spectral,
    "autoregressive": long_run.autoregressive,
    "standardized": long_run.standardized_time_series,
}
INCREMENT_ESTIMATORS = ("s1", "s2", "s3", "s4", "s5")
METHODS_WITH_BATCH_SIZE = BATCHED_ESTIMATORS.keys() - {"autoregressive"}
# The paper's theorem (2.3) needs 1 - 2 * lambda < p < 1, where lambda < 1/2 says how closely the partial sums
# follow a Brownian motion. This default is a judgement, and suits any process with lambda > 1/4.
_DEFAULT_WINDOW_POWER = 0.5
# A series is kept as at most this many batch means. More would place the warm-up more finely, but make every
# task's result, checkpoint and analysis larger.
_MAX_STORED_BATCHES = 8192
_MAX_STORED_FOR_INCREMENTS = 2**20  # The increment estimators are defined on the observations themselves.


class SteadyStateMethod(NamedTuple):
    """The checked options that say how a series is analysed."""

    name: str  # of the estimator of the variance
    warmup: float | None  # the observations, or the time, to cut from each chain; None chooses it
    regenerations: str | None  # the output that is true where a cycle starts
    p: float  # The increment estimators use windows of length t ** p, in a series of length t.
    batches: int | None  # a fixed number of batches; None lets both their size and their number grow

    @property
    def is_regenerative(self) -> bool:
        return self.name == "regenerative"

    @property
    def uses_increments(self) -> bool:
        return self.name in INCREMENT_ESTIMATORS

    @property
    def max_stored_batches(self) -> int:
        """Return the most batch means that a series is kept as."""
        return _MAX_STORED_FOR_INCREMENTS if self.uses_increments else _MAX_STORED_BATCHES


def parse_method(
    name: str,
    warmup: float | str,
    regenerations: str | None,
    p: float | None,
    batches: int | None,
    timed: bool = False,
) -> SteadyStateMethod:
    """Check the user's options, and return them. If ``timed``, the warm-up is a time and not a count."""
    checks.choice("method", name, (*BATCHED_ESTIMATORS, "regenerative", *INCREMENT_ESTIMATORS))
    fixed_warmup = _parse_warmup(warmup, timed)
    if name == "regenerative" and regenerations is None:
        message = 'method="regenerative" needs regenerations: the output that is true where a cycle starts.'
        raise InputError(message)
    if regenerations is not None and not isinstance(regenerations, str):
        raise InputError(f"regenerations must name an output, not {regenerations!r}.")
    if p is not None and name not in INCREMENT_ESTIMATORS:
        raise InputError(f"p belongs to the methods s1 to s5, not to {name!r}. Leave it out.")
    if batches is not None and name not in METHODS_WITH_BATCH_SIZE:
        raise InputError(f"The method {name!r} has no batches. Leave batches out.")
    p = _DEFAULT_WINDOW_POWER if p is None else checks.fraction("p", p)
    if batches is not None:
        batches = checks.count("batches", batches, minimum=2)
    return SteadyStateMethod(name, fixed_warmup, regenerations, p, batches)


def _parse_warmup(warmup: float | str, timed: bool) -> float | None:
    """Return the warm-up that the user fixed, or None for "auto"."""
    if isinstance(warmup, str):
        checks.choice("warmup (it may also be a number)", warmup, ["auto"])
        return None
    if not timed:
        return checks.count("warmup", warmup, minimum=0)
    if checks.number("warmup", warmup) < 0:
        raise InputError(f"warmup must not be negative, but is {warmup!r}.")
    return warmup
