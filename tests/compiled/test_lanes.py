import ctypes
import math
import os
import platform
import sys
from typing import NamedTuple
from unittest import mock

import llvmlite.binding as llvm
import mm1
import numba
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats
from support import ROOT, bits, call, warned

import distsim
from benchmarks import generated, models
from benchmarks.generated import both_ways, lanes_forced
from distsim.compiled.lanes import exponential, kernel, routing

pytestmark = pytest.mark.skipif(not kernel.instruction_set(), reason="this processor has no lanes")


def assert_same_on_lanes(model, params=None, count=2000, **options):
    scalar, lanes, share, reason = both_ways(model, params or {}, count, **options)
    assert share > 0.9, reason
    assert np.array_equal(scalar, lanes)
    return lanes.view(float)


@pytest.mark.slow
@settings(max_examples=8, phases=[Phase.generate])  # benchmarks/generated.py tries hundreds
@given(st.randoms(use_true_random=True))
def test_a_generated_model_has_the_same_bits_on_lanes(random):
    share, reason = generated.check(random)
    assert share > 0.25, reason


class Claim(NamedTuple):
    rate: float
    kind: str


@numba.njit
def of_every_kind(rng, row, claim, table, flag, narrow, nothing=None):
    total, years = row[1] * narrow, 0
    while total < 4:  # the lanes leave in different rounds
        years += 1
        if claim.kind == "large" and flag and nothing is None:
            total += rng.exponential(claim.rate) * table[years % 2, int(3 * rng.random())]
        if total > 3.5 and rng.random() < 0.5:
            break
    return total, years, rng.integers(-3, 4) + rng.integers(0, 2**31), total > 4


@pytest.mark.slow
def test_arguments_of_every_kind():
    table = np.arange(1.0, 13.0).reshape(2, 6)[:, ::2] / 8
    params = {"claim": Claim(0.7, "large"), "table": table, "flag": True, "narrow": np.float32(0.1)}
    rows = np.random.default_rng(1).random((2000, 2))
    made = assert_same_on_lanes(of_every_kind, params, outputs=list("abcd"), row=rows)
    assert len(set(made[1])) > 8


def test_exp_has_the_librarys_bits():
    rng, edges = (
        np.random.default_rng(1),
        [0.0, -0.0, np.inf, -np.inf, np.nan, 709.7, 710, -708.5, -745, 5e-324],
    )
    near_doublings = math.log(2) * rng.integers(-900, 900, 10**5) / 2 + rng.normal(0, 1e-14, 10**5)
    x = np.concatenate(
        [edges, near_doublings, rng.normal(size=2 * 10**6) * 10 ** rng.uniform(-3, 2.5, 2 * 10**6)]
    )
    assert_same_on_lanes(numba.njit(lambda rng, x: math.exp(x)), count=len(x), x=x)
    assert exponential.libm_is_accurate() == (platform.libc_ver()[0] == "glibc")


def test_the_librarys_functions_are_called_as_the_scalar_path_calls_them():
    """Some libraries' sincos rounds another way than their sin. This one does so plainly."""
    real = ctypes.POINTER(ctypes.c_double)

    @ctypes.CFUNCTYPE(None, ctypes.c_double, real, real)
    def sincos(x, sine, cosine):
        sine[0], cosine[0] = math.sin(x) + 10, math.cos(x) + 10

    @numba.njit
    def model(rng, angle=0.3):
        x, y = rng.random(), rng.random()
        fixed = math.sin(angle) if x > 0.5 else math.cos(angle)
        return math.sin(x) + math.cos(x), math.sin(y) + fixed

    before = llvm.address_of_symbol("sincos") or ctypes.cast(ctypes.CDLL(None).sincos, ctypes.c_void_p).value
    llvm.add_symbol("sincos", ctypes.cast(sincos, ctypes.c_void_p).value)
    try:
        paired, alone = assert_same_on_lanes(model, count=160, outputs=["paired", "alone"])
    finally:
        llvm.add_symbol("sincos", before)
    assert paired.min() > 20 > 2 > alone.max()


@pytest.mark.slow
def test_the_same_bits_with_avx2_alone():
    if kernel.instruction_set() != "AVX-512":
        pytest.skip("the other tests use it")
    features = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2"}
    done = call([sys.executable, "-m", "benchmarks.generated", 1, 2], ROOT, env=os.environ | features)
    assert "1 with the same bits: 16 replications at once, in AVX2 registers" in done.stdout


@numba.njit
def fragile(rng, z=0.0):
    x = rng.standard_normal()
    if x > 2.5:
        raise ValueError("too far")
    return math.exp(x) / (x > -2.7) + z + rng.standard_normal()


@numba.njit
def inner(rng, t, z):
    total = 0.0
    for _ in range(t):
        total += z + rng.standard_normal()
    return total / t


@pytest.mark.parametrize(
    ("experiment", "options"),
    [
        (distsim.Replications(fragile), {"n": 5000, "on_error": "skip"}),
        (distsim.Replications(models.asian, params={"dates": 5}, sampling="sobol"), {"n": 2**14}),
        (distsim.Nested(inner, {"z": stats.uniform()}), {"budget": 1e6}),
    ],
    ids=["failures", "sobol", "nested"],
)
def test_a_run_is_the_same_on_lanes(experiment, options, monkeypatch):
    monkeypatch.setattr(routing, "COMPILE_SECONDS", math.inf)
    scalar = distsim.run(experiment, seed=1, workers=1, **options)
    with lanes_forced() as made:
        lanes = distsim.run(experiment, seed=1, workers=1, **options)
    assert (scalar.details["path"], lanes.details["path"]) == ("scalar", "lanes")
    assert sum(made) > lanes.n / 2
    assert (bits(lanes), lanes.warnings) == (bits(scalar), scalar.warnings)
    assert [one.index for one in lanes.failures] == [one.index for one in scalar.failures]


def test_a_failure_on_lanes_has_its_index_and_its_traceback():
    first = distsim.run(fragile, n=1000, seed=1, on_error="skip").failures[0]
    with lanes_forced(), pytest.raises(distsim.ModelError) as raised:
        distsim.run(fragile, n=1000, seed=1, workers=1)
    assert (raised.value.index, "in fragile" in str(raised.value)) == (first.index, True)


@pytest.mark.slow
def test_a_long_run_takes_lanes_by_itself_and_a_changed_global_counts():
    names = {"SHIFT": 0.0}
    model = numba.njit(eval("lambda rng: rng.random() + SHIFT", names))
    assert "too short" in distsim.run(model, n=1000, workers=1).details["path_reason"]
    for names["SHIFT"] in (0.0, 1.0):
        result = distsim.run(model, n=2e8, seed=1, workers=1)
        assert result.details["path"] == "lanes"
        assert result.estimate.value == pytest.approx(0.5 + names["SHIFT"], abs=4 * result.estimate.stderr)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (numba.njit(lambda rng: rng.random(3).sum()), "makes an array"),
        (numba.njit(fastmath=True)(lambda rng: rng.random() * 3 + 1), "fastmath"),
        (numba.njit(lambda rng: np.uint8(300 * rng.random())), "another kind than int64"),
        (numba.njit(lambda rng: np.random.random()), "global generator"),
        (numba.njit(lambda seed: np.random.random()), "takes a seed"),
        (distsim.Replications(mm1.mean_wait, params={"customers": 2}, cost="cpu"), "one call alone"),
        (distsim.SteadyState(mm1.waits, 0.0), "one at a time"),
    ],
)
def test_details_say_why_not(model, reason, monkeypatch):
    monkeypatch.setattr(routing, "COMPILE_SECONDS", 0.0)
    details = distsim.run(model, n=2000, seed=1, workers=1).details
    assert details["path"] == "scalar" and reason in details["path_reason"]


def test_a_trial_makes_no_call_twice_on_the_scalar_path(monkeypatch):
    @numba.njit(debug=True)
    def model(rng, t, z):
        if rng.random() < 0.01:
            if z[0] >= 2:
                raise ValueError("twice")
            z[0] += 2
        return math.sqrt(z[0])

    monkeypatch.setattr(routing, "COMPILE_SECONDS", 0.0)
    monkeypatch.setattr(routing, "_TRIAL_SPACING", 0)
    experiment = distsim.Nested(model, {"z": np.random.default_rng(1).random((50, 2))}, m=5000, t=1)
    with mock.patch.object(routing, "_have_same_bits", wraps=routing._have_same_bits) as compared:
        result = distsim.run(experiment, seed=1, workers=1)
    assert result.n == 5000 and not warned(result, "other bits")
    assert sum(call.args[0].size for call in compared.call_args_list) > 1000


def test_a_trial_catches_other_bits_and_says_so_if_any_counted(monkeypatch):
    model, run, spoil = numba.njit(lambda rng: rng.random()), kernel.LaneKernel.run, [False]

    def spoiled(self, words, start, stop):
        return run(self, words ^ (np.arange(len(words)) == 0) * spoil[0], start, stop)  # another key

    monkeypatch.setattr(kernel.LaneKernel, "run", spoiled)
    monkeypatch.setattr(routing, "COMPILE_SECONDS", 0.0)
    monkeypatch.setattr(routing, "_TRIAL_SPACING", 0)
    sound = distsim.run(model, n=3e6, seed=1, workers=1)
    spoil[0] = True
    caught = distsim.run(model, n=3e6, seed=1, workers=1)
    assert (sound.details["path"], sound.warnings) == ("lanes", [])
    assert "other bits" in caught.details["path_reason"] and warned(caught, "other bits")
    assert caught.estimate == sound.estimate
