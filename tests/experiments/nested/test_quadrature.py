import pytest
from scipy import stats

from distsim.experiments.nested import quadrature
from distsim.sampling.distributions import IndependentInputs, UnivariateInput


def inputs(**distributions):
    return IndependentInputs([UnivariateInput(name, prior, "outer") for name, prior in distributions.items()])


def test_simpsons_rule_is_exact_for_a_cubic():
    points, weights = quadrature.points_and_weights("simpson", inputs(z=stats.uniform(1, 2)), 5)
    assert weights @ points["z"] ** 3 == pytest.approx((3**4 - 1) / 4 / 2)


def test_a_gauss_rule_of_three_nodes_is_exact_to_the_fifth_degree():
    points, weights = quadrature.points_and_weights("gauss", inputs(x=stats.norm(), u=stats.uniform()), 9)
    assert weights @ (points["x"] ** 4 * points["u"] ** 5) == pytest.approx(3 / 6)
