"""Test the check that an inner run's second argument is an effort, with which its noise falls."""

import functools

import numpy as np
import pytest
from scipy import stats
from support import agrees, warned

import distsim
from distsim import Nested
from distsim.experiments.nested.effort_check import _is_linear
from distsim.experiments.shared.effort_argument import EffortArgument
from distsim.inputs.expressions import Formula
from distsim.models.params import Signature

Z = {"z": stats.norm()}
TAIL = {"quantiles": {"value": [0.9]}}
NOT_FALLING = "noise does not fall with the effort"


def run(inner, budget=3e4, outer=Z, **options):
    return distsim.run(Nested(inner, outer, **options), budget=budget, seed=3, workers=1)


def argument_of(function):
    return EffortArgument(function, Signature(function, ("rng", "t")), "t")


def average(rng, t, z, floor=0.0):
    return z + floor * rng.normal() + rng.normal() / t**0.5


def one_run(rng, t, z):
    return z + 0.7 * rng.normal()


def seated(rng, chairs=12, z=0.0):
    return min(chairs, rng.poisson(25 + z))


def share_used(rng, lockers=60, z=0.0):
    return rng.poisson(30 + z) / lockers


@pytest.mark.parametrize(
    ("inner", "name", "options"),
    [
        (seated, "chairs", {}),
        (seated, "chairs", {"t": 100, "m": 50, "bias_order": None}),
        (share_used, "lockers", {}),
        (share_used, "lockers", {"bias_order": None}),
    ],
)
def test_a_parameter_in_the_place_of_the_effort_is_named(inner, name, options):
    assert warned(run(inner, **options), f"gets the effort t as its second argument, {name!r}")


@pytest.mark.parametrize(
    "inner",
    [
        lambda rng, households=10, z=0.0: average(rng, households, z),
        lambda rng, beds=20, z=0.0: average(rng, beds, z),  # the run outweighs the name
        lambda rng, n_paths=1000, z=0.0: average(rng, n_paths, z, floor=1.0),
        lambda rng, days=365, z=0.0: average(rng, days, z, floor=1.0),
        lambda rng, chairs=12, z=0.0: z + rng.normal(),  # it is never read, so no harm is done
    ],
)
def test_an_effort_may_have_any_name(inner):
    result = run(inner)
    assert not result.warnings and agrees(result.estimate, 0.0)


def test_a_count_is_not_blamed_for_noise_that_still_rises():
    def mean_wait(rng, patients=10, z=0.0):
        walk = np.cumsum(rng.exponential(0.85, patients) - rng.exponential(1.0, patients))
        return z + (walk - np.minimum.accumulate(walk)).mean()

    assert not warned(run(mean_wait), "'patients'")


@pytest.mark.parametrize(
    "inner",
    [
        lambda rng, k, z: min(k, rng.poisson(40 + z)),
        lambda rng, n_lanes=40, z=0.0: share_used(rng, n_lanes, z),
        lambda rng, order_up_to=60, z=0.0: share_used(rng, order_up_to, z),
    ],
)
def test_a_parameter_is_named_although_part_of_its_name_fits_an_effort(inner):
    assert warned(run(inner, budget=1e5), "gets the effort t as its second argument")


def test_a_bounded_transform_of_noisy_short_runs_is_not_taken_for_a_floor():
    result = run(lambda rng, t, z: z + 3 * rng.normal() / t**0.5, budget=2e5, transform="sin(value)")
    assert not result.warnings


@pytest.mark.parametrize("bias_order", [1, None])
def test_a_total_is_named(bias_order):
    result = run(lambda rng, n, z: n * average(rng, n, z + 3), bias_order=bias_order)
    assert warned(result, "'value' grows in proportion to 'n'")


@pytest.mark.parametrize(
    "options",
    [
        TAIL,
        {"shortfall": {"value": [0.9]}},
        {"transform": "value > 1"},
        {"transform": "value**2"},
        {"transform": "value**2", "t": 64, "m": 100, "debias": True},
    ],
)
def test_noise_that_ignores_t_biases_tails_and_transforms(options):
    result = run(one_run, budget=1e4, **options)
    assert warned(result, NOT_FALLING) and warned(result, "one_run never reads it")


@pytest.mark.parametrize("options", [TAIL, {"transform": "value**2"}])
def test_a_floor_is_told_from_noise_that_falls(options):
    assert warned(run(average, params={"floor": 0.7}, **options), NOT_FALLING)
    assert not run(average, **options).warnings


@pytest.mark.parametrize(
    ("inner", "options", "truth"),
    [
        (one_run, {}, 0.0),
        (one_run, {"transform": "2 * value + z"}, 0.0),
        (lambda rng, t, z: z, TAIL, stats.norm.ppf(0.9)),
        (lambda rng, t, z: z, {"transform": "value**2", "t": 64, "m": 100, "debias": True}, 1.0),
    ],
)
def test_ignoring_t_is_harmless_for_a_mean_or_without_noise(inner, options, truth):
    result = run(inner, budget=1e4, **options)
    assert not result.warnings and agrees(result.estimate, truth)


def test_a_run_that_ignores_t_stalls_under_a_tolerance():
    result = distsim.run(Nested(one_run, Z, transform="value**2"), rtol=0.5, seed=1, workers=1)
    assert result.reason == "stalled" and warned(result, NOT_FALLING)


def test_only_code_that_cannot_read_the_effort_ignores_it():
    @functools.wraps(one_run)
    def repeated(rng, *args, **params):
        return np.mean([one_run(rng, *args, **params) for _ in range(args[0])])

    assert argument_of(one_run).is_ignored
    for function in (average, repeated, functools.partial(average, z=0), lambda rng, t: (lambda: t)()):
        assert not argument_of(function).is_ignored


@pytest.mark.parametrize(
    ("source", "is_linear"),
    [("price * x - y + price**2", True), ("x * y", False), ("max(x - 1e7, 0)", False), ("log(x)", False)],
)
def test_linearity_is_judged_in_the_outputs_alone(source, is_linear):
    assert _is_linear(Formula(source, "transform"), {"price"}) == is_linear


def test_the_weights_of_an_adaptive_stage_over_a_table_add_up_to_about_one():
    draws = {"z": np.random.default_rng(1).normal(size=8)}
    experiment = Nested(average, draws, bias_order=None, transform="value > 0")
    result = distsim.run(experiment, budget=2e4, seed=1, workers=1, keep=True)
    assert result.details["rule"] == "table"
    sums = result.observations().to_pandas().groupby("stage")["weight"].sum().to_numpy()
    assert sums[:-1] == pytest.approx(1.0) and 0.5 < sums[-1] < 2  # the budget ends the last stage


def test_a_heavy_tail_counts_beside_a_multivariate_input():
    """With this seed the evidence is slight, and suffices only because the input is known to be heavy."""
    outer = {("a", "b"): stats.multivariate_normal([0, 0]), "z": stats.pareto(1.5)}
    experiment = Nested(lambda rng, t, a, b, z: z, outer, t=1, m=1000, bias_order=None)
    assert warned(distsim.run(experiment, seed=1, workers=1), "heavy tail")


def test_a_chance_that_no_point_met_gets_the_binomial_bound():
    result = run(average, budget=1e4, transform="value > 9")
    points = sum(stage["m"] for stage in result.details["stages"] if stage["share"])
    assert (result.estimate.low, result.estimate.high) == (0, pytest.approx(stats.beta.ppf(0.975, 1, points)))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_tail_whose_variance_overflows_is_refused():
    with pytest.raises(distsim.InputError, match="Rescale"):
        run(lambda rng, t, z: 1e200 * average(rng, t, z), **TAIL)


def answered_calls(rng, operators=5, rate=3.0):
    return min(operators, rng.poisson(4 * rate))


def wait_for_a_table(rng, tables=50, rate=3.0):
    return rng.exponential(rate / tables)


@pytest.mark.parametrize(("model", "name"), [(answered_calls, "'operators'"), (wait_for_a_table, "'tables'")])
def test_an_ordinary_model_is_named_whatever_the_seed(model, name):
    experiment = distsim.Nested(model, {"rate": stats.norm(3, 0.1)})
    for seed in range(10):
        assert name in " ".join(distsim.run(experiment, budget=1e5, seed=seed, workers=1).warnings)


def test_the_mean_of_a_rare_event_under_another_name_is_not_blamed():
    def losses(rng, voyages=10, rate=3.0):
        return rng.binomial(voyages, 1e-4 * rate) / voyages

    experiment = distsim.Nested(losses, {"rate": stats.norm(3, 0.1)})
    for seed in range(10):
        assert "'voyages'" not in " ".join(distsim.run(experiment, budget=2e5, seed=seed, workers=1).warnings)
