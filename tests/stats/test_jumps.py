import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import qmc

from distsim.stats import jumps, randomizations


def test_each_outputs_largest_jump_is_measured_beside_the_other_coordinates():
    points = qmc.Sobol(3, seed=1).random(2048)
    a, b, c = points.T
    smooth = np.exp(a) + a * b + np.cos(2 * c)
    noise = np.random.default_rng(1).normal(0, 0.2, len(a))
    values = np.array([smooth + 0.4 * (b > 0.63), smooth - 3 * (c > 0.1) + (a > 0.5), (a > 0.7) + noise])
    assert jumps.largest_jumps(points, values) == pytest.approx([0.4, 3, 1], rel=0.25)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_kink_a_long_tail_a_wave_and_noise_are_no_jumps(dimension):
    points = qmc.Sobol(dimension, seed=2).random(1024)
    a, b = points[:, 0], points[:, -1]
    noise = np.random.default_rng(2).normal(size=len(a))
    values = np.array([np.abs(a - 0.3) + b, np.exp(ndtri(a)), np.sin(25 * a) + b, noise, 0 * a])
    assert not jumps.largest_jumps(points, values).any()


def test_too_few_points_show_no_jump():
    assert not jumps.largest_jumps(np.array([[0.2], [0.7]]), np.array([[0.0, 1.0]])).any()


def test_one_randomization_far_from_all_the_others_shows_a_jump():
    errors = np.tile(np.linspace(-1, 1, 17), (2, 1))
    errors[:, -1] = 100, 5
    assert randomizations.outlying_deviation(errors).tolist() == [100, 0]
