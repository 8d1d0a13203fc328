"""The options of a search, with an entry for each coordinate of theta."""

from typing import NamedTuple

from distsim.models.outputs import Names
from distsim.stats import Array

WIDTH_POWER = 1 / 6  # widths shrink like n ** -1/6, so that the squared bias falls as the variance does
_AVERAGED_STEP_POWER = 0.75  # averaging works for any power strictly between 1/2 and 1


class Search(NamedTuple):
    names: Names
    start: Array
    gain: Array
    width: Array  # zeros for Robbins-Monro
    low: Array
    high: Array
    average: bool

    @property
    def is_scalar(self) -> bool:
        return self.names == ("theta",)

    @property
    def takes_differences(self) -> bool:
        """True for Kiefer-Wolfowitz. Robbins-Monro's model gives the gradient itself."""
        return bool(self.width[0])

    @property
    def noise_growth(self) -> float:
        """The gradient's noise grows like n to this power."""
        return WIDTH_POWER if self.takes_differences else 0.0

    @property
    def rate(self) -> float:
        return 0.5 - self.noise_growth

    @property
    def step_power(self) -> float:
        return _AVERAGED_STEP_POWER if self.average else 1.0
