"""The discounted cost of a machine's downtime, from one cycle of working and being repaired.

It equals failure / (discount (discount + failure + repair)).
"""

from math import exp

import numpy as np


def cycle(
    rng: np.random.Generator, failure: float = 0.5, repair: float = 2.0, discount: float = 0.1
) -> dict[str, float]:
    breaks = rng.exponential(1 / failure)
    mended = breaks + rng.exponential(1 / repair)
    factor = exp(-discount * mended)
    return {"downtime": (exp(-discount * breaks) - factor) / discount, "factor": factor}
