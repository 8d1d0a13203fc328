"""This module holds the checked options of a stochastic approximation, and the rates that they imply."""

from typing import NamedTuple

from distsim.models.outputs import Names
from distsim.stats import Array

# Kiefer-Wolfowitz's widths shrink like n to minus this power, so that the squared bias falls as the variance
# does. Glynn and Whitt (1992), The Asymptotic Efficiency of Simulation Estimators, example 6, print 1/3, but
# only 1/6 gives the rate n ** (-1/3) that they state.
WIDTH_POWER = 1 / 6
_AVERAGED_STEP_POWER = 0.75  # Averaging works for any power strictly between 1/2 and 1, and this is midway.


class SearchOptions(NamedTuple):
    """The options of Robbins-Monro or Kiefer-Wolfowitz. Each array has an entry for each coordinate."""

    names: Names  # of the estimates
    start: Array
    gain: Array
    width: Array  # how far the first central difference reaches on each side; zeros for Robbins-Monro
    low: Array  # the bounds on theta, which may be infinite
    high: Array
    average: bool  # whether the estimate is the mean of the iterates, and not the last one

    @property
    def is_scalar(self) -> bool:
        """Return whether the model takes theta as a number, and not as an array."""
        return self.names == ("theta",)

    @property
    def takes_differences(self) -> bool:
        """Return True for Kiefer-Wolfowitz, and False for Robbins-Monro, whose model gives the gradient."""
        return bool(self.width[0])

    @property
    def noise_growth(self) -> float:
        """Return g such that the gradient's standard deviation grows like n ** g, as differences narrow."""
        return WIDTH_POWER if self.takes_differences else 0.0

    @property
    def rate(self) -> float:
        """Return r such that the error falls like n ** -r, if the gain is large enough."""
        return 0.5 - self.noise_growth

    @property
    def step_power(self) -> float:
        """Return a such that step n subtracts gain * n ** -a times the gradient."""
        return _AVERAGED_STEP_POWER if self.average else 1.0
