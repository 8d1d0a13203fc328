"""Russian roulette on the points that are clear of a threshold, against the exact expectation."""

import numpy as np
import pytest

from distsim.experiments.nested.catalogue import NestedCatalogue, StepThreshold
from distsim.experiments.nested.tails.levels import (
    ROULETTE_WEIGHT,
    SHORT_RUN_HALVINGS,
    RefinementPlan,
    ThresholdPlan,
    extrapolate,
)
from distsim.experiments.nested.tails.refinement import AdaptiveRefinement


def test_over_its_uniforms_the_roulette_gives_the_value_at_the_finest_level():
    """Every point seems far above the threshold until the finest level, where its indicator falls to 0."""
    count, finest = ROULETTE_WEIGHT**2, 3
    plan = RefinementPlan(1, finest + 1, is_pooled=False, thresholds=(ThresholdPlan(finest, noise=0.01),))
    catalogue = NestedCatalogue((), (), {}, {}, (StepThreshold("step", None),), ())
    refinement = AdaptiveRefinement(plan, catalogue, count)
    # The two levels that play roulette get every pair of equally spaced uniforms once.
    digits = np.divmod(np.arange(count), ROULETTE_WEIGHT)
    uniforms = [np.zeros(count), *((digit + 0.5) / ROULETTE_WEIGHT for digit in digits)]
    points, values = np.arange(count), []
    for level in range(finest + 1):
        values.append(np.full(len(points), float(level < finest)))
        refinement.record_level(points, [values[-1]], np.full((1, len(points)), 100.0))
        if level < finest:
            points = refinement.select_for_refinement(uniforms[level][points])
    assert len(points) == 1
    assert refinement._roulette_weighted(values, finest).mean() == 0.0
    assert refinement._roulette_weighted(values, finest - 1).mean() == 1.0


@pytest.mark.parametrize("is_pooled", [False, True])
def test_the_change_between_levels_estimates_the_variance_at_an_effort_of_one(is_pooled):
    """Runs of efforts 20 and 40 have the variances 1/20 and 1/40. Pooled, the second includes the first."""
    change = 1 / 20 - 1 / 40 if is_pooled else 1 / 20 + 1 / 40
    assert RefinementPlan(5, 6, is_pooled).unit_variance(np.sqrt(change), level=3) == pytest.approx(1.0)


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_a_level_extrapolates_a_bias_of_its_order_away(order):
    long, short = (3 + 7 * effort**-order for effort in (64, 64 >> SHORT_RUN_HALVINGS))
    assert extrapolate(long, short, order) == pytest.approx(3)
