"""The coordinates, and the standard draws that are made from them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from scipy.stats import qmc

from distsim.experiments.replications.design import ReplicationSetting
from distsim.sampling import EXPONENTIAL, NORMAL, RANDOMIZATIONS, schemes, sobol
from distsim.sampling.kernels import coordinates
from distsim.sampling.rng.points import SchemePoints, invert_in_place
from distsim.sampling.streams import Streams
from distsim.stats import batches

IDLE = ReplicationSetting(is_after_pilot=True).idle


def table(rows, draws, method="sobol", seed=1, generator=0, **options):
    points = SchemePoints(schemes.by_name(method), Streams(seed), **options)
    return points.uniforms(rows, points.coordinate_slice(generator), draws)


def test_the_direction_numbers_give_scipys_points():
    numbers = coordinates.direction_numbers()[:2000]
    fractions = sum((numbers >> digit & 1) * 0.5 ** (digit + 1) for digit in range(32))
    engine = qmc.Sobol(2000, scramble=False, bits=32)
    for digit in range(17):  # in Gray's order, the point before a power of two is one direction number
        if steps := 2 ** (digit + 1) - 1 - engine.num_generated:
            engine.fast_forward(steps)
        assert (engine.random(1)[0] == fractions[:, digit]).all()


@pytest.mark.parametrize("generator", [0, 1, 6])
def test_each_randomization_has_a_point_in_every_cell(generator):
    points = table(range(256 * RANDOMIZATIONS), range(3), generator=generator).reshape(256, RANDOMIZATIONS, 3)
    assert (np.sort(np.floor(points * 256), axis=0) == np.arange(256)[:, None, None]).all()


def test_the_first_two_coordinates_are_a_net():
    x, y = table(range(256 * RANDOMIZATIONS), range(2))[3::RANDOMIZATIONS].T
    for k in range(9):
        assert len(set(zip(np.floor(x * 2**k), np.floor(y * 2 ** (8 - k)), strict=True))) == 256


def test_after_a_pilot_all_randomizations_but_the_last_are_whole_at_a_power_of_two():
    rows = range(IDLE[0], 2**16)
    first = table(rows, range(1), idle=IDLE)[:, 0]
    randomization = batches.turn_positions(rows, RANDOMIZATIONS, IDLE) % RANDOMIZATIONS
    for k in range(RANDOMIZATIONS - 1):
        assert (np.sort(np.floor(first[randomization == k] * 4096)) == np.arange(4096)).all()
    assert np.count_nonzero(randomization == RANDOMIZATIONS - 1) == 4096 - IDLE[0]


def test_the_hash_errs_as_a_literal_nested_scrambling_does():
    def integrand(u):
        return np.exp(u.sum(axis=-1))

    hashed = [
        integrand(table(range(64 * RANDOMIZATIONS), range(3), seed=s)).reshape(64, RANDOMIZATIONS).mean(0)
        for s in range(125)
    ]
    cells, keys = (
        sobol._net_cells(3, 6).astype("u8"),
        np.random.default_rng(1).integers(2**63, size=(2000, 1, 3)),
    )
    slow = [integrand(sobol.owen_scramble(cells, 6, key.astype("u8"))).mean() for key in keys]
    assert stats.ks_2samp(np.ravel(hashed), slow).pvalue > 0.001
    assert np.var(hashed) == pytest.approx(np.var(slow), rel=4 * (4 / 2000) ** 0.5)


@pytest.mark.parametrize("method", ["sobol", "antithetic"])
def test_one_replications_coordinates_are_independent_and_uniform(method):
    row = np.array(
        [
            np.hstack([table(range(37, 38), range(3), method, s, g)[0] for g in (0, 1, 2, 5)])
            for s in range(1500)
        ]
    )
    assert stats.kstest(row.ravel(), "uniform").pvalue > 0.001
    assert np.abs(np.corrcoef(row.T) - np.eye(12)).max() < 4.5 / 1500**0.5


def test_a_pair_is_mirrored():
    u = table(range(100), range(5), "antithetic")
    assert (u[::2] + u[1::2] == 1).all()
    z = invert_in_place(NORMAL, u)
    assert (z[::2] == -z[1::2]).all()


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.sampled_from([("sobol", ()), ("sobol", IDLE), ("antithetic", ())]),
    st.sampled_from([1024, 16_300, 2**34]),
    st.lists(st.integers(0, 150), min_size=2, max_size=2, unique=True).map(sorted),
    st.lists(st.integers(0, 50), min_size=2, max_size=2).map(sorted),
    st.integers(0, 9),
)
def test_an_entry_does_not_depend_on_its_table(how, first, rows, draws, generator):
    options = {"method": how[0], "idle": how[1], "generator": generator}
    part = table(range(first + rows[0], first + rows[1]), range(*draws), **options)
    whole = table(range(first, first + 150), range(50), **options)
    assert np.array_equal(part, whole[slice(*rows), slice(*draws)])


def test_the_inverse_functions_out_to_the_last_coordinate():
    tail = (2 * np.unique(np.geomspace(1, 2**51, 20_000).astype(int)) - 1) * 2.0**-53
    u = np.concatenate([tail, 1 - tail, table(range(20_000), range(1))[:, 0]])
    assert invert_in_place(NORMAL, u.copy()) == pytest.approx(special.ndtri(u), abs=1e-11)
    draws = invert_in_place(EXPONENTIAL, u.copy())
    assert draws == pytest.approx(-np.log1p(-u), abs=1e-11) and draws.min() >= 0


@pytest.mark.parametrize(
    "direction", [[3.0, -4.0, 12.0], [1.0, 0.0, 0.0], [-1.0, 0.0, 0.0], [-1.0, 1e-6, 0.0]]
)
def test_the_rotation_keeps_lengths_and_puts_the_first_coordinate_on_the_direction(direction):
    turned = SchemePoints(schemes.by_name("sobol"), Streams(1), np.array(direction)).rotated_normals(
        range(64)
    )
    before = invert_in_place(NORMAL, table(range(64), range(3)))
    assert np.linalg.norm(turned, axis=1) == pytest.approx(np.linalg.norm(before, axis=1), rel=1e-12)
    assert turned @ direction / np.linalg.norm(direction) == pytest.approx(-before[:, 0], abs=1e-8)
