import numba
import numpy as np
import pytest
from numba.np.random import _constants as tables

import distsim


@pytest.mark.parametrize("draw", ["standard_normal", "standard_exponential"])
def test_millions_of_draws_are_numpys(draw):
    """Some 50,000 fall in a wedge, and one wrong turn would shift all that follow."""
    model = eval(f"lambda rng: rng.{draw}(3_000_000)[::1000]")
    assert distsim.replay(numba.njit(model), 1, 0) == distsim.replay(model, 1, 0)


def test_what_the_bounds_on_a_wedge_rest_on():
    for heights, log_heights in (
        (tables.fi_double, -((tables.wi_double * 2**52) ** 2) / 2),
        (tables.fe_double, -tables.we_double * 2**53),
    ):
        assert np.abs(np.log(heights) - log_heights)[1:].max() < 1e-12
        assert np.log(heights[:-1] / heights[1:]).max() < 1
