from types import SimpleNamespace

import numpy as np
import pytest

from distsim.experiments.multilevel import allocation, fit


def test_the_counts_are_those_of_giles_theorem():
    """For the variance e**2, level l needs sqrt(V / C) * sum(sqrt(V * C)) / e**2 calls."""
    variances, costs, stderr = np.array([16.0, 1.0, 0.25]), np.array([1.0, 4.0, 16.0]), 0.001
    current = allocation.LevelAllocation(np.ones(3), costs.sum(), costs, variances, 1.0, 0.0)
    planned = current.grow_until(lambda plan: plan.half_width <= stderr)
    best = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / stderr**2
    assert planned.counts == pytest.approx(best, rel=0.01)


def test_the_last_level_carries_the_error_of_the_levels_extrapolated_from_it():
    weight = sum(0.25**k for k in range(50))
    variances = fit.add_extrapolation_error(np.array([5.0, 2.0]), SimpleNamespace(ratio=0.25))
    assert variances == pytest.approx([5.0, 2.0 * weight**2])
