"""Events that a run never sees, or always sees."""

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import warned

import distsim
from distsim import Replications

NEVER = 1e-13


def exact(events, n, confidence=0.95):
    return pytest.approx(tuple(stats.binomtest(events, n).proportion_ci(confidence)), rel=1e-6)


def ends(estimate):
    return estimate.low, estimate.high


def run(model, **options):
    return distsim.run(model, workers=1, **{"seed": 2} | options)


def leaks(rng, size, chance=NEVER, amount=True):
    return amount & (rng.random(size) < chance) if amount is True else amount * (rng.random(size) < chance)


def blocks(chance=NEVER, amount=True, **options):
    return Replications(leaks, vectorized=True, params={"chance": chance, "amount": amount}, **options)


def dam(rng, size):
    return {"upkeep": rng.normal(50, 5, size), "bursts": leaks(rng, size), "gates": np.full(size, 4)}


@pytest.mark.parametrize(
    "model",
    [
        blocks(),
        lambda rng: rng.random() < NEVER,
        lambda seed: {"x": np.random.default_rng(seed).random() < NEVER},
        lambda rng: pd.DataFrame({"x": rng.random(3) < NEVER}),
        Replications(lambda rng: (False, rng.random() < NEVER), outputs=["a", "b"]),
    ],
)
def test_a_bool_that_is_never_true_has_the_exact_bound_and_no_warning(model):
    result = run(model, n=40, confidence=0.9)
    assert all(ends(estimate) == exact(0, 40, 0.9) for estimate in result.estimates.values())
    assert not result.warnings


@pytest.mark.slow
def test_a_compiled_model_tells_bools_from_numbers():
    @numba.njit
    def valve(rng):
        sticks = rng.random() < NEVER
        return sticks, 1.0 - sticks

    result = run(Replications(valve, outputs=["sticks", "works"]), n=500)
    assert ends(result["sticks"]) == exact(0, 500) and ends(result["works"]) == exact(500, 500)
    assert warned(result, "'works' did not vary") and not warned(result, "sticks")


@pytest.mark.parametrize(("chance", "events"), [(NEVER, 0), (1, 300)])
def test_a_number_has_the_bound_with_a_warning_that_it_may_be_an_amount(chance, events):
    result = run(blocks(chance, amount=1.0), n=300)
    assert ends(result.estimate) == exact(events, 300) and warned(result, "that chance times its size")


def test_a_constant_gets_no_bound():
    assert ends(run(Replications(dam, vectorized=True), n=50)["gates"]) == (4, 4)
    assert ends(run(lambda rng: 1.0, n=50).estimate) == (1, 1)
    assert ends(run(lambda rng: {"x": [0, 1 + rng.random()]}, n=50)["x[0]"]) == (0, 0)
    assert run(lambda rng: 0.0, rtol=0.1, n=1e12).reason == "stalled"


def control_arm(rng, size):
    return {"care": rng.normal(90, 9, size), "drug": np.zeros(size), "beds": np.ones(size)}


def test_a_constant_0_or_1_beside_other_outputs_changes_no_interval_and_no_stop():
    derived = {"cost": "(care + 10 * drug) / beds"}
    result = run(Replications(control_arm, vectorized=True, derived=derived), rtol=0.02)
    alone = run(Replications(control_arm, vectorized=True, derived={"cost": "care"}), rtol=0.02)
    assert ends(result["drug"]) == (0, 0) and ends(result["beds"]) == (1, 1) and not result.warnings
    assert result.n == alone.n and ends(result["cost"]) == pytest.approx(ends(alone["cost"]))


def test_an_event_given_as_a_number_beside_other_outputs_shows_the_bound():
    result = distsim.run(lambda rng: {"x": rng.random(), "fails": int(rng.random() < 1e-12)}, n=500, seed=1)
    assert ends(result["fails"]) == pytest.approx((0, 1 - 0.025 ** (1 / 500)))
    assert "return a bool" in result.warnings[0]


def test_a_number_beside_other_outputs_has_the_bound_if_the_run_is_about_it():
    named = run(Replications(control_arm, vectorized=True), n=200, targets=["care", "drug"])
    assert ends(named["drug"]) == exact(0, 200) and warned(named, "that chance times its size")
    ratio = run(Replications(control_arm, vectorized=True, derived={"share": "drug / care"}), n=200)
    assert ratio["share"].high == pytest.approx(named["drug"].high / ratio["care"].value)


def test_a_derived_value_warns_of_a_zero_that_would_matter_as_an_event():
    result = run(Replications(control_arm, vectorized=True, derived={"cost": "care + 1e4 * drug"}), n=200)
    assert warned(result, "uses 'drug', which was always 0")
    assert ends(result["cost"]) == pytest.approx(ends(result["care"]))


def test_a_pair_is_one_trial():
    assert ends(run(blocks(sampling="antithetic"), n=200).estimate) == exact(0, 100)


def test_only_the_replications_that_define_it_count():
    model = Replications(lambda seed: None if seed % 4 else False, seeds=range(80), undefined=True)
    assert ends(run(model).estimate) == exact(0, 20)


def test_a_curve_of_indicators_has_bounds_and_a_band():
    levels = np.linspace(-1, 2, 20)
    result = run(Replications(lambda rng, size: 1 * (rng.random((size, 1)) > levels), vectorized=True), n=100)
    assert ends(result["value[1]"]) == exact(100, 100) and ends(result["value[19]"]) == exact(0, 100)
    assert ends(result["value[0]"]) == (1, 1) and not result.warnings  # a curve of numbers has a fixed start
    assert (0, result.curve("value")["band_high"][19].as_py()) == exact(0, 100, 0.95 ** (1 / 20))


def test_a_derived_value_allows_for_the_bound():
    derived = {"safe": "1 - bursts", "cost": "upkeep + 1e4 * bursts", "slight": "upkeep + bursts"}
    result = run(Replications(dam, vectorized=True, derived=derived), n=400)
    upkeep, bound = result["upkeep"], result["bursts"].high
    assert ends(result["safe"]) == exact(400, 400) and not result.warnings
    assert result["cost"].high == pytest.approx(
        upkeep.value + np.hypot(upkeep.high - upkeep.value, 1e4 * bound)
    )
    assert ends(result["slight"]) == pytest.approx(ends(upkeep))


def test_the_bound_meets_an_atol():
    result = run(blocks(), atol=0.002)
    assert result.reason == "precision" and not result.warnings
    assert result.n == pytest.approx(np.log(0.025) / np.log1p(-0.004), rel=1 / 16)
    assert run(blocks(amount=1.0), atol=0.002).n == 2**16


def test_a_loss_that_has_not_come_yet_does_not_meet_an_atol():
    result = run(blocks(2e-4, amount=50.0), atol=0.005)
    assert result.estimate.low < 0.01 < result.estimate.high and not result.warnings


@pytest.mark.parametrize("limit", [{"n": 300_000}, {"budget": 300_000}])
def test_a_tolerance_waits_for_an_event_up_to_its_limit(limit):
    result = run(blocks(), rtol=0.3, **limit)
    assert result.n == 300_000 and ends(result.estimate) == exact(0, 300_000)
    assert warned(result, "give a larger n or budget")


@pytest.mark.slow
def test_a_value_derived_from_a_few_events_is_not_taken_for_zero():
    result = run(blocks(1e-6, derived={"per_million": "1e6 * value"}), rtol=0.1, n=3e6)
    assert result.reason == "n" and 0 < result["value"].value < 2e-6


@pytest.mark.parametrize("tolerance", [{"rtol": 0.3}, {"atol": 1e-12}])
def test_without_a_limit_the_wait_ends(tolerance):
    result = run(blocks(), **tolerance)
    assert (result.reason, result.n) == ("stalled", 2**16) and warned(result, "exact bound")


def test_a_resumed_run_remembers_that_its_output_is_a_bool(tmp_path):
    first = run(blocks(), n=100, out=tmp_path)
    again = run(blocks(), n=100, out=tmp_path, resume=True)
    assert again.estimate == first.estimate and not again.warnings


def test_a_short_run_finds_a_wrong_mean_of_a_control():
    def queue(rng, size):
        service = rng.gamma(9, 1, size)
        return {"stay": service + rng.random(size), "service": service}

    for mean, is_wrong in ((9, False), (1 / 9, True)):
        result = run(Replications(queue, vectorized=True, controls={"service": mean}), n=40)
        assert warned(result, "far from the means given") == is_wrong
