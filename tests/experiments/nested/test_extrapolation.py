import numpy as np
import pytest

from distsim.experiments.nested import extrapolation
from distsim.experiments.nested.design import NestedMethod
from distsim.experiments.nested.layers import InnerNoise

EFFORTS = (160, 10, 3)


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_a_bias_of_the_stated_order_is_removed_and_measured_exactly(order):
    runs = np.array([[3 + 7 * effort**-order] for effort in EFFORTS])
    value, differences = extrapolation.extrapolate(runs, EFFORTS, order)
    no_noise = extrapolation.EffortDifferences(*np.zeros((3, 1)))
    measured = extrapolation.measure_bias(value, differences, no_noise, EFFORTS, order)
    assert value == pytest.approx(3) and measured.plain.value == pytest.approx(7 * 160**-order)
    assert measured.residual.value == pytest.approx(0, abs=1e-12) and not measured.is_not_falling


def test_the_variance_of_the_extrapolation_is_that_of_its_weighted_sum():
    covariance = np.array([[1.0, 0.8], [0.8, 16.0]])
    weights = np.array([16, -1]) / 15  # for a bias of order 1/t, and efforts in the ratio 16
    noise = InnerNoise(*np.array([[1.0], [16.0], [0.8]]))
    method = NestedMethod("iid", None, bias_order=1, debias=True)
    assert noise.estimate_variance(EFFORTS, method) == pytest.approx(weights @ covariance @ weights)


@pytest.mark.parametrize("allowance", [7, 8, 30, 1000, 12_345])
def test_the_efforts_fall_and_use_the_whole_allowance(allowance):
    long, middle, short = extrapolation.efforts_within(allowance, measures_bias=True)
    assert long > middle > short >= 1 and long + middle + short == allowance
