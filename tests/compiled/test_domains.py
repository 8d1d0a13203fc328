"""A compiled model's draws refuse the parameters that NumPy's do, in the same words."""

from itertools import product

import numba
import numpy as np
import pytest

import distsim

EDGES = [-np.inf, -2.0, -0.0, 0.0, 0.5, 1.0, 3.0, 1e19, np.inf, np.nan]
DRAWS = {
    "x": "chisquare exponential geometric logseries pareto poisson power rayleigh standard_gamma standard_t "
    "weibull zipf",
    "x, y": "beta f gamma laplace logistic lognormal negative_binomial noncentral_chisquare normal "
    "uniform wald",
    "int(x), y": "binomial",
    "x, y, z": "noncentral_f triangular",
}
CALLS = [(name, arguments) for arguments, names in DRAWS.items() for name in names.split()]
SOURCE = (
    "def draw(rng, which, x, y, z):\n"
    + "".join(
        f"    if which == {k}: return float(rng.{name}({arguments}, 0).size)\n"  # no draws: only the checks
        for k, (name, arguments) in enumerate(CALLS)
    )
    + "    return 0.0"
)


@pytest.fixture(scope="module")
def draw():
    exec(SOURCE, namespace := {})
    return namespace["draw"]


def test_every_distribution_that_numba_has_is_listed():
    from numba.np.random import generator_methods

    theirs = {name.partition("Type_")[2] for name in dir(generator_methods) if "GeneratorType_" in name}
    without_a_domain = {"random", "shuffle", "permutation", "integers"}
    standard = {"standard_normal", "standard_exponential", "standard_cauchy"}
    assert theirs - without_a_domain - standard == {name for name, _ in CALLS}


@pytest.mark.slow
def test_the_edges_of_every_domain(draw):
    from distsim.compiled import rng_methods  # noqa: F401
    from distsim.compiled.inline_rng import from_handle
    from distsim.sampling.streams import Streams, borrow_generator

    compiled = numba.njit(draw)
    on_our_rng = numba.njit(lambda handle, *args: compiled(from_handle(handle), *args))

    def verdict(function, *args):
        try:
            function(*args)
        except (ValueError, OverflowError) as error:
            return type(error), str(error)

    refused = 0
    with borrow_generator(Streams(1)) as generator:
        for k, (name, arguments) in enumerate(CALLS):
            ranges = [EDGES if letter in arguments else [1.0] for letter in "xyz"]
            ranges[0] = [-2.0, 0.0, 3.0] if "int" in arguments else ranges[0]
            for values in product(*ranges):
                expected = verdict(draw, np.random.default_rng(1), k, *values)
                assert verdict(on_our_rng, generator.handle, k, *values) == expected, (name, values)
                refused += expected is not None
    assert refused > 1000


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        lambda rng: rng.exponential(-2),
        lambda rng: rng.gamma(scale=rng.random() - 0.05, shape=2) + rng.standard_gamma(1, dtype=np.float32),
    ],
)
def test_a_run_fails_alike_on_both_paths(model):
    errors = []
    for form in (model, numba.njit(model)):
        with pytest.raises(distsim.ModelError, match="ValueError: scale < 0") as caught:
            distsim.run(form, n=500, seed=1, workers=1)
        errors.append((caught.value.index, str(caught.value).partition("\n")[0]))
    assert errors[0] == errors[1]
