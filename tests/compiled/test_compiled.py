import pickle
import sys

import numba
import numpy as np
import pytest
from support import call, write

import distsim


def common(rng):
    total = 0.0
    for _ in range(3000):  # enough to reach the ziggurats' tails
        total += rng.random() + rng.standard_normal() + rng.standard_exponential()
        total += rng.normal(1, 2) + rng.exponential(3.0) + rng.uniform(-1, 4) + rng.normal()
    return total + rng.standard_normal(5)[4] + rng.random(3)[2] + rng.exponential(2.0, 4)[3]


def others(rng):
    total = rng.gamma(2.5) + rng.poisson(30) + rng.integers(0, 10) + rng.beta(2, 3) + rng.geometric(0.2)
    total += rng.integers(-5, 5, endpoint=True) + rng.integers(3, 4) + rng.integers(0, 2**32 - 1) % 7
    total += rng.integers(0, 2**32) % 7 + rng.integers(0, 2**40) % 7 + rng.integers(0, 9, 2)[1]
    total += rng.standard_gamma(2.0) + rng.standard_exponential(method="inv")
    return total + rng.lognormal(0, 1) + rng.weibull(2) + rng.permutation(np.arange(5))[0] + rng.random()


@pytest.mark.slow
def test_every_draw_is_numpys_own():
    for model in (common, others):
        python, compiled = (distsim.run(form, n=40, seed=1, workers=1) for form in (model, numba.njit(model)))
        assert python.estimate == compiled.estimate


def test_no_python_call_for_each_replication():
    model, calls = numba.njit(lambda rng: rng.random()), []
    distsim.run(model, n=10, workers=1)
    sys.setprofile(lambda *event: calls.append(1))
    try:
        distsim.run(model, n=2e6, workers=1)
    finally:
        sys.setprofile(None)
    assert len(calls) < 2e6 / 20


@pytest.mark.slow
def test_a_helper_may_take_the_rng():
    helper = numba.njit(lambda rng, k: rng.gamma(k) + rng.normal())
    compiled, python = numba.njit(lambda rng: helper(rng, 2.0)), lambda rng: helper(rng, 2.0)
    assert distsim.replay(compiled, 1, 4) == distsim.replay(python, 1, 4)


@pytest.mark.slow
def test_a_second_run_of_a_cached_model_compiles_nothing(tmp_path):
    program = """
        import numba, distsim
        from numba.core import event

        @numba.njit(cache=True)
        def model(rng, k=3):
            return rng.normal() + rng.integers(0, 9, 2)[1], rng.gamma(k) + rng.standard_gamma(k)

        with event.install_recorder("numba:run_pass") as passes:
            distsim.run(distsim.Replications(model, outputs=["a", "b"]), n=1e5)
        print(len(passes.buffer))
    """
    script = write(tmp_path / "cached.py", program)
    first, second = (int(call([sys.executable, script]).stdout) for _ in range(2))
    assert first > second == 0


@pytest.mark.parametrize(
    "path", ["inline_rng\nStreamType", "compiled.inline_rng\nStreamType", "compiled.inline_rng\nTapedType"]
)
def test_a_numba_cache_from_an_earlier_release_can_still_be_read(path):
    """Its index is a pickle that names this class. Numba reads it at each compiling of the function."""
    assert pickle.loads(f"cdistsim.models.{path}\n.".encode())().name.startswith("distsim_")
