from itertools import product

import numpy as np

from distsim.experiments.information import regrets


def test_over_every_outcome_the_bounds_lie_on_either_side_of_the_regret():
    """To switch gains 1 with a noise of plus or minus 3, so the regret of staying is 1."""
    copies = np.array(
        [[np.zeros(4), 1 + 3 * signs] for signs in np.array(list(product([-1, 1], repeat=2))).T]
    )
    of_staying = regrets.point_statistics(copies, are_at_one_point=True).mean(axis=-1)[:, 0]
    # One copy chooses to switch half the time, and the other then pays 1 on average.
    assert of_staying[regrets.LOWER] == 0.5
    # The mean of the copies is 4, 1, 1 or -2, and its positive part is chosen with hindsight.
    assert of_staying[regrets.UPPER] == 1.5
