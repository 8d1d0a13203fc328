"""Russian roulette on the points that are clear of a boundary, against the exact expectation."""

import numpy as np
import pytest

from distsim.experiments.nested.catalogue import Catalogue, Edge
from distsim.experiments.nested.tails.climb import Climb
from distsim.experiments.nested.tails.ladder import AUDITED, SHORTER, Ladder, Watch, extrapolated


def test_over_its_uniforms_the_roulette_gives_the_value_at_the_top():
    """Every point looks far above the boundary until the top, where its indicator falls to 0."""
    count, top = AUDITED**2, 3
    ladder = Ladder(first=1, rungs=top + 1, is_pooled=False, watches=(Watch(top, noise=0.01),))
    climb = Climb(ladder, Catalogue((), (), {}, {}, (Edge("step", None),), ()), count)
    # The two rungs that play roulette get every pair of equally spaced uniforms once.
    uniforms = [np.zeros(count), *((digit + 0.5) / AUDITED for digit in np.divmod(np.arange(count), AUDITED))]
    points, values = np.arange(count), []
    for rung in range(top + 1):
        values.append(np.full(len(points), float(rung < top)))
        climb.reach(points, [values[-1]], np.full((1, len(points)), 100.0))
        if rung < top:
            points = climb.going_on(uniforms[rung][points])
    assert len(points) == 1
    assert (climb._at(values, top).mean(), climb._at(values, top - 1).mean()) == (0.0, 1.0)


@pytest.mark.parametrize("is_pooled", [False, True])
def test_the_change_between_rungs_estimates_the_variance_at_an_effort_of_one(is_pooled):
    """Runs of efforts 20 and 40 have the variances 1/20 and 1/40. Pooled, the second includes the first."""
    change = 1 / 20 - 1 / 40 if is_pooled else 1 / 20 + 1 / 40
    assert Ladder(5, 6, is_pooled).unit_variance(np.sqrt(change), rung=3) == pytest.approx(1.0)


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_a_rung_extrapolates_a_bias_of_its_order_away(order):
    long, short = (3 + 7 * effort**-order for effort in (64, 64 >> SHORTER))
    assert extrapolated(long, short, order) == pytest.approx(3)
