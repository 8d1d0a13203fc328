import numpy as np
import pytest
from scipy import stats

from distsim.experiments.shared import inputs
from distsim.sampling import multivariate
from distsim.sampling.distributions import EmpiricalDistribution, IndependentInputs, UnivariateInput
from distsim.sampling.sobol import SobolPoints
from distsim.sampling.streams import Streams

COVARIANCE = np.array([[4.0, 1.2], [1.2, 1.0]])


def net(dimension, digits=14):
    return SobolPoints(Streams(1)).from_nets(np.zeros(2**digits), np.arange(2**digits), dimension, digits)


@pytest.mark.parametrize(
    ("distribution", "mean", "covariance"),
    [
        (stats.multivariate_normal([1, 2], COVARIANCE), [1, 2], COVARIANCE),
        (stats.multivariate_t([1, 2], COVARIANCE, df=10), [1, 2], COVARIANCE * 10 / 8),
        (stats.dirichlet([1, 2, 3]), np.array([1, 2, 3]) / 6, stats.dirichlet([1, 2, 3]).cov()),
    ],
)
def test_a_multivariate_distribution_has_its_moments(distribution, mean, covariance):
    joint = multivariate.from_scipy("x", distribution, "inputs")
    draws = joint.at(net(joint.dimension))
    assert draws.mean(axis=0) == pytest.approx(mean, rel=0.002)
    assert np.cov(draws.T) == pytest.approx(covariance, rel=0.01)


def test_each_block_takes_its_own_coordinates():
    given = {"a": stats.uniform(), ("b", "c"): stats.dirichlet([1, 1]), "d": stats.randint(0, 10)}
    drawn = inputs.read_independent_blocks(given).at(np.array([[0.1, 0.25, 0.75]]))
    assert {name: column[0] for name, column in drawn.items()} == pytest.approx(
        {"a": 0.1, "b": 0.25, "c": 0.75, "d": 7}
    )
    assert drawn["d"].dtype == np.int64


def test_jointly_normal_inputs_part_where_no_correlation_links_them():
    covariance = [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]
    parted = inputs.read_independent_blocks(
        {("a", "b", "c"): stats.multivariate_normal([0, 0, 0], covariance)}
    )
    assert [block.names for block in parted.blocks] == [("a", "c"), ("b",)]
    assert parted.coordinates_of(["b"]) == [2] and parted.blocks_split_by(["a"]) == parted.blocks[:1]


def test_a_weighted_table_gives_each_row_its_share():
    table = EmpiricalDistribution({"z": np.arange(3)}, np.array([1.0, 2.0, 5.0]))
    assert np.bincount(table.at((np.arange(8)[:, None] + 0.5) / 8)["z"]).tolist() == [1, 2, 5]
    assert table.collision_probability == (1 + 4 + 25) / 64


def test_two_draws_of_independent_inputs_are_equal_only_if_each_is():
    coin, die = (
        UnivariateInput("a", stats.bernoulli(0.25), "inputs"),
        UnivariateInput("b", stats.randint(0, 4), "inputs"),
    )
    assert IndependentInputs([coin, die]).collision_probability == pytest.approx((0.25**2 + 0.75**2) / 4)
    assert IndependentInputs([coin, UnivariateInput("c", stats.norm(), "inputs")]).collision_probability == 0


@pytest.mark.parametrize(("index", "heavy_powers"), [(1.5, [1, 2]), (3, [2]), (5, [])])
def test_a_power_of_a_pareto_input_has_no_variance_below_twice_that_index(index, heavy_powers):
    pareto = UnivariateInput("x", stats.pareto(index), "inputs")
    assert [power for power in (1, 2) if pareto.has_heavy_tail(power)] == heavy_powers
