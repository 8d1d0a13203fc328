"""The ``rng`` that a model gets: NumPy's in all that it can see, in each form of model."""

import copy
import itertools
import pickle
from functools import cache

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from support import agrees, warned

import distsim
from distsim import Replications
from distsim.sampling import schemes
from distsim.sampling.rng.plain_models import ReplicationSources
from distsim.sampling.rng.points import SchemePoints
from distsim.sampling.streams import Streams

compiled = cache(numba.njit)
METHODS = ["sobol", "antithetic"]


def run(model, sampling="sobol", n=4096, vectorized=False, outputs=None, **options):
    experiment = Replications(model, sampling=sampling, vectorized=vectorized, outputs=outputs)
    return distsim.run(experiment, n=n, seed=1, workers=1, **options)


def rows(model, *args, **options):
    return run(model, *args, keep=True, **options).observations().drop_columns("index").to_pandas().to_numpy()


def outcome(rng, name, args, keywords):
    try:
        value = getattr(rng, name)(*args, **keywords)
    except Exception as error:
        return type(error), str(error)
    return type(value), np.shape(value), np.asarray(value).dtype, np.isfinite(value).tolist()


REALS = [2.0, 3, 0.0, -0.0, -1.0, np.nan, np.inf, np.float32(2), True, "a", None]
REALS += [[1, 2], pd.Series([1.0, 2.0]), np.ones((3, 1)), np.array(2.0), []]
WHOLES = [0, 1, 5, -3, 300, 2**32, 2**40, 2**63, np.int8(5), 2.5, [1, 7], np.array([3, 9], "u8"), [], None]
SIZES = [None, 2, np.int64(2), (), (3, 2), [0], -1, 2.0]
GRIDS = {
    **dict.fromkeys(["uniform", "normal", "lognormal"], ((REALS, REALS), {})),
    **dict.fromkeys(["exponential", "weibull"], (([*REALS, 1e-9],), {})),
    "triangular": (([0, 1.0, np.nan, [0, 1]], [1, -1.0, [[1], [2]]], [1, 3.0, None]), {}),
    "integers": (
        (WHOLES, WHOLES),
        {"dtype": [np.int64, int, np.uint8, bool, "i4", float], "endpoint": [False, True]},
    ),
    **dict.fromkeys(
        ["random", "standard_normal"],
        ((), {"dtype": [float, np.float32, "f8", int], "out": [None, np.empty(2), np.empty(4)[::2]]}),
    ),
    "standard_exponential": ((), {"method": ["zig", "inv"], "out": [None, np.empty((3, 2))]}),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", GRIDS)
def test_numpys_types_shapes_and_errors(name):
    positional, keywords = GRIDS[name]
    ours, theirs = (
        ReplicationSources(
            SchemePoints(schemes.by_name("antithetic"), Streams(1)), np.random.default_rng(1), 1, {}
        ).rng_for(0),
        np.random.default_rng(1),
    )
    named = [
        dict(zip(["size", *keywords], values, strict=True))
        for values in itertools.product(SIZES, *keywords.values())
    ]
    for args, given in itertools.product(itertools.product(*positional), named):
        found, wanted = outcome(ours, name, args, given), outcome(theirs, name, args, given)
        is_random = name in ("weibull", "lognormal") and len(wanted) == 4  # whether it overflows
        assert found[: 3 if is_random else None] == wanted[: 3 if is_random else None], (args, given)


LAWS = {
    "uniform": (lambda rng, size: rng.uniform(2, 5, size), stats.uniform(2, 3)),
    "normal": (lambda rng, size: rng.normal(1, 2, size), stats.norm(1, 2)),
    "exponential": (lambda rng, size: rng.exponential(3, size), stats.expon(scale=3)),
    "lognormal": (lambda rng, size: rng.lognormal(1, 0.5, size), stats.lognorm(0.5, scale=np.e)),
    "triangular": (lambda rng, size: rng.triangular(1, 2, 5, size), stats.triang(0.25, 1, 4)),
    "weibull": (lambda rng, size: rng.weibull(1.5, size), stats.weibull_min(1.5)),
    "integers": (lambda rng, size: rng.integers(3, 9, size, endpoint=True), stats.randint(3, 10)),
    "choice": (lambda rng, size: rng.choice(5, size), stats.randint(0, 5)),
    "weighted": (lambda rng, size: rng.choice([0, 1], size, p=[0.3, 0.7]), stats.bernoulli(0.7)),
    "multivariate": (lambda rng, size: rng.multivariate_normal([1], [[4]], size)[..., 0], stats.norm(1, 2)),
    "scipy": (lambda rng, size: stats.gumbel_r.rvs(size=size, random_state=rng), stats.gumbel_r()),
}


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("name", LAWS)
def test_it_inverts(name, vectorized):
    """Each randomization has a point in every 64th, which independent draws would miss by 3% or so."""
    draw, law = LAWS[name]
    values = rows(draw if vectorized else lambda rng: draw(rng, None), n=1024, vectorized=vectorized)[:, 0]
    cuts = law.ppf(np.arange(1, 64) / 64)
    is_discrete = hasattr(law.dist, "pmf")
    assert (values[:, None] <= cuts).mean(axis=0) == pytest.approx(
        law.cdf(cuts), abs=0.008 * is_discrete + 1e-12
    )


def every_kind(rng):
    total = rng.normal(1.0, 2.0) + rng.standard_normal(3).sum() + rng.lognormal(0.0, 0.1)
    others = rng.uniform(1.0, 2.0) * rng.triangular(0, 1, 3) + rng.weibull(2.0) * rng.integers(1, 7)
    while rng.random() < 0.9:
        others += rng.exponential(0.01) + rng.normal(0.0, 0.01)
    return total + 0.1 * others + 0.01 * rng.gamma(2.0)


def at_length(rng):
    return rng.random(700).sum() + rng.standard_normal(700).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "sampling"), [(every_kind, "sobol"), (every_kind, "antithetic"), (at_length, "sobol")]
)
def test_compiled_and_in_python_it_has_the_same_numbers(model, sampling):
    twin = compiled(model)
    assert rows(twin, sampling, n=1500) == pytest.approx(rows(model, sampling, n=1500), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("sampling", METHODS)
def test_a_vectorized_twin_has_them_too_along_any_axis(sampling):
    def one(rng):
        return (
            rng.normal(size=64).sum()
            + rng.random()
            + rng.exponential([1, 2]).sum()
            + rng.spawn(1)[0].random()
        )

    def many(rng, size):  # 64 is also the size of a block
        first = rng.normal(size=(64, size)).sum(axis=0) + rng.random(out=np.empty(size))
        return first + rng.exponential(np.ones((size, 1)) * [1, 2]).sum(axis=1) + rng.spawn(1)[0].random(size)

    assert rows(many, sampling, n=1500, vectorized=True) == pytest.approx(
        rows(one, sampling, n=1500), abs=1e-9
    )


def in_a_loop(rng, size):
    return np.array([rng.normal(size=64).sum() ** 2 / 64 for _ in range(size)])


def reshaped(rng, size):
    return rng.normal(size=(2, size)).reshape(size, 2).sum(axis=1) ** 2 / 2


def reshaped_beside_others(rng, size):
    return reshaped(rng, size) + rng.gamma(2.0, size=size)


def flat(rng, size):
    return rng.normal(size=2 * size).reshape(size, 2).sum(axis=1) ** 2 / 2


def claims(rng, size):
    """Their number is now and then the size."""
    owners = np.repeat(np.arange(size), rng.poisson(1, size))
    return np.bincount(owners, rng.normal(size=len(owners)), size) ** 2


def subsets(rng, size):
    is_sick, cost = rng.random(size) < 0.5, np.empty(size)
    cost[is_sick], cost[~is_sick] = rng.normal(2, 0.01, is_sick.sum()), rng.normal(0, 0.01, (~is_sick).sum())
    return cost


def reshaped_and_rare(rng, size):
    return (reshaped(rng, size) > 5) * rng.beta(2, 2, size)


def reshaped_and_tiny(rng, size):
    return 1e-12 * reshaped(rng, size)


@pytest.mark.parametrize(
    "model", [in_a_loop, flat, claims, reshaped, reshaped_beside_others, reshaped_and_rare, reshaped_and_tiny]
)
def test_a_draw_whose_axis_is_unclear_comes_from_the_ordinary_stream(model):
    found, usual, paired = (
        run(model, how, n=2000, vectorized=True, keep=True) for how in ("sobol", "independent", "antithetic")
    )
    assert found.observations() == usual.observations()
    assert warned(found, "changed the outputs of others") == model.__name__.startswith("reshaped")
    assert abs(paired.estimate.value - usual.estimate.value) < 4 * np.hypot(
        paired.estimate.stderr, usual.estimate.stderr
    )


def test_a_solver_whose_steps_are_shared_still_gains():
    def model(rng, size):
        rates = rng.uniform(1, 2, size)
        return solve_ivp(lambda t, y: -rates * y, (0, 1), np.ones(size), rtol=1e-6).y[:, -1]

    assert run(model, vectorized=True).details["variance_ratio"] > 100


def test_the_clear_draws_beside_it_still_gain():
    result = run(subsets, vectorized=True)
    assert agrees(result.estimate, 1) and result.details["variance_ratio"] > 100


@pytest.mark.slow
def test_children_have_coordinates_of_their_own():
    def model(rng):
        a, b = rng.spawn(2)
        (grandchild,) = a.spawn(1)
        late = rng.spawn(3)[-1]
        assert isinstance(grandchild, np.random.Generator) and np.random.default_rng(rng) is rng
        u = np.array([rng.random(), a.random(), b.random(), grandchild.random(), late.random()])
        return {"each": u, "siblings": u[1] * u[2], "spread": u.var(ddof=1)}

    result = run(model)
    assert agrees(result["siblings"], 1 / 4) and agrees(result["spread"], 1 / 12)
    assert min(ratio for name, ratio in result.details["variance_ratios"].items() if name != "spread") > 100


@pytest.mark.parametrize("sampling", METHODS)
def test_a_saved_state_or_a_copy_repeats_the_draws(sampling):
    def model(rng):
        first, (a, b, c) = rng.random(), rng.spawn(3)
        state, twin, pickled = a.bit_generator.state, copy.deepcopy(b), pickle.loads(pickle.dumps(c))
        drawn, a.bit_generator.state = a.normal(), state
        assert a.normal() == drawn and twin.normal() == b.normal() and pickled.random() == c.random()
        for (draw, _), size in itertools.product(LAWS.values(), (None, 2)):
            assert np.array_equal(draw(twin, size), draw(b, size))
        assert twin.standard_exponential(method="inv") == b.standard_exponential(method="inv")
        assert twin.spawn(1)[0].random() == b.spawn(1)[0].random()
        return first

    assert run(model, sampling, n=128).details["variance_ratio"] > 5


def test_a_model_that_ignores_rng_is_told_and_one_that_draws_is_not():
    assert warned(run(lambda rng: np.random.default_rng().random(), n=50), "without drawing from `rng`")
    assert not run(lambda rng: rng.random(), n=50).warnings


@pytest.mark.slow
def test_a_compiled_failure_has_its_traceback_and_replays():
    @numba.njit
    def fragile(rng):
        z = rng.normal() + rng.normal()
        return rng.normal(0.0, 4.5 - z)

    experiment = Replications(fragile, sampling="sobol")
    result = distsim.run(experiment, n=9000, seed=2, workers=1, on_error="skip")
    assert 3 <= len(result.failures) <= 12 and "4.5 - z" in result.failures[0].traceback  # 6.6 are expected
    with pytest.raises(distsim.ModelError, match="scale < 0"):
        distsim.replay(experiment, 2, result.failures[-1].index)
    assert distsim.replay(experiment, 2, result.failures[-1].index + 1)
