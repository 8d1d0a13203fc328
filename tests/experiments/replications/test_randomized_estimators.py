"""What a run on Sobol points or mirrored pairs reports."""

import json

import asian
import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import agrees, bits, command, warned, write

import distsim
from benchmarks import sampled
from benchmarks.honesty import PROBLEMS, trials
from benchmarks.honesty.sampling import blocks, event, stages, treatment
from distsim import InputError, Replications
from distsim.engine.stages.summary import QuantileRequest, SummaryLayout
from distsim.stats import single_index

METHODS = ["sobol", "antithetic"]
ASIAN = blocks(asian.call)


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1} | options)


@pytest.mark.slow
@pytest.mark.parametrize("experiment", [ASIAN, Replications(sampled.asian, sampling="sobol")])
def test_the_asian_call_gains_ten_thousand_times(experiment):
    result = run(experiment, n=2**20)
    assert (result.n, result.cost, result.warnings) == (2**20, 2**20, [])
    assert agrees(result.estimate, sampled.exact_asian()[0]) and result.details["variance_ratio"] > 10_000
    assert (result.details["rotated"], result.details["pilot_left_out"]) == (12, 1024)
    assert "times the variance of these Sobol points, for value" in str(result)


@pytest.mark.parametrize(("sampling", "members", "units"), [("antithetic", 2, 1000), ("sobol", 1, 16)])
def test_the_standard_error_is_that_of_the_randomizations(sampling, members, units):
    result = run(
        blocks(lambda rng, size: rng.exponential(size=(size, 30)).max(axis=1), sampling), n=2000, keep=True
    )
    values = result.observations()["value"].to_numpy()
    each = values.reshape(-1, units, members).mean(axis=(0, 2))
    assert result.estimate.value == pytest.approx(values.mean(), rel=1e-12)
    assert result.estimate.stderr == pytest.approx(each.std(ddof=1) / units**0.5, rel=1e-9)
    assert result.details["variance_ratio"] == pytest.approx(
        values.var(ddof=1) / 2000 / result.estimate.stderr**2
    )


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 200), st.integers(1, 200), st.integers(1, 200), st.sampled_from([(), (32, 272)]))
def test_randomizations_merge_as_a_literal_deal_has_them(start, left, right, idle):
    rng = np.random.default_rng(start)
    data = rng.integers(0, 9, (1, left + right)) + np.where(rng.random(left + right) < 0.1, np.nan, 0)
    layout = SummaryLayout(1, quantiles=(QuantileRequest(0, (0.5,)),), randomizations=16, idle=idle)
    merged = layout.merge(layout.reduce(start, data[:, :left]), layout.reduce(start + left, data[:, left:]))
    sets = np.array(
        [(i - 32) % 15 if idle and 32 <= i < 272 else i % 16 for i in range(start, start + left + right)]
    )
    (sketch,) = merged.sketches
    for k in range(16):
        own = data[0, (sets == k) & ~np.isnan(data[0])]
        assert merged.batches.n[k] == len(own)
        assert merged.batches.mean[0, k] * len(own) == pytest.approx(own.sum())
        assert (sketch.by_randomization[k] == (own[:, None] <= sketch.values).sum(axis=0)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "Sobol, a chance of 0.4985, n = 1,024",
        "Sobol, a lognormal, rtol = 0.01",
        "Sobol, a difference that only jumps, n = 1,024",
        "Sobol, three controls, n = 10",
        "Antithetic, the median of a square, n = 5,000",
    ],
)
def test_it_covers(name):
    found = trials.score(map(PROBLEMS[name].trial, range(60)))
    assert found.coverage > 0.95 - trials.chance(0.95, 60, stderrs=2.5) and not found.warned


def test_a_function_of_a_difference_that_only_jumps():
    grid, formula = {"chance": [0.5, 0.61]}, {"share": "55 / value"}
    for seed in range(5):
        found = distsim.sweep(blocks(treatment), grid, of_differences=formula, n=1024, seed=seed, workers=1)
        row = found.differences().to_pylist()[-1]
        assert row["name"] == "share" and row["low"] < 1 < row["high"]


def test_a_band_holds_its_curve():
    curve = run(blocks(lambda rng, size: rng.lognormal(0, 0.1, (size, 30)).cumprod(axis=1)), n=2000).curve(
        "value"
    )
    low, high, truth = (
        curve["band_low"].to_numpy(),
        curve["band_high"].to_numpy(),
        np.exp(0.005 * np.arange(1, 31)),
    )
    assert (low < curve["low"].to_numpy()).all() and (low < truth).all() and (truth < high).all()


def test_randomizations_that_all_miss_a_jump_do_not_stop_a_run():
    """Each set of 64 points has 32 events, in nine runs of ten."""
    result = run(blocks(event, params={"chance": 0.5001}), atol=2e-5)
    assert result.reason == "precision" and result.estimate.low < 0.5001 < result.estimate.high


@pytest.mark.parametrize("sampling", METHODS)
def test_with_no_gain_it_says_so(sampling):
    result = run(blocks(lambda rng, size: rng.gamma(2, size=size), sampling), n=20_000)
    assert warned(result, "little or no gain") and agrees(result.estimate, 2)


def test_pairs_that_lose_have_the_wider_interval():
    result = run(blocks(lambda rng, size: rng.normal(size=size) ** 2, "antithetic"), n=8000)
    assert result.details["variance_ratio"] == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize("sampling", METHODS)
def test_with_the_other_options(sampling):
    options = {"derived": {"share": "longest / total"}, "quantiles": {"longest": [0.5]}, "jackknife": True}
    experiment = blocks(stages, sampling, undefined="late", cost="total", **options)
    result = run(experiment, budget=60_000, joint=True, targets=["share", "total"])
    assert result.reason == "budget" and 59_970 < result.cost <= 60_000 and not result.warnings
    assert agrees(result["share"], 11 / 18) and agrees(result["longest_q0.5"], -np.log(1 - 0.5 ** (1 / 3)))
    assert np.diag(result.details["region"]["covariance"]) == pytest.approx(
        [result["share"].stderr ** 2, result["total"].stderr ** 2], rel=0.3
    )
    assert result.details["variance_ratios"]["longest_q0.5"] > (5 if sampling == "sobol" else 0.7)


@pytest.mark.parametrize("sampling", METHODS)
def test_a_control_helps_and_a_rounded_mean_is_told(sampling):
    def model(rng, size):
        x = rng.exponential(size=(size, 20)).max(axis=1)
        return {"y": x**1.2, "x": x}

    exact = sum(1 / k for k in range(1, 21))
    plain, right = (run(blocks(model, sampling, controls=known), n=2**16) for known in (None, {"x": exact}))
    assert (
        right["y"].stderr < plain["y"].stderr / 5
        and agrees(plain["y"], right["y"].value)
        and not warned(right, "far from")
    )
    assert warned(
        run(blocks(model, sampling, controls={"x": exact + 15 * plain["x"].stderr}), n=2**16), "far from"
    )


@pytest.mark.parametrize("n", [1, 2, 3, 17, 1024, 1025, 16_384, 16_385])
@pytest.mark.parametrize("sampling", METHODS)
def test_any_count(sampling, n):
    result = run(blocks(asian.call, sampling, quantiles={"value": [0.5]}), n=n)
    assert result.n == n and (result.estimate.stderr is None or n < 17 or agrees(result.estimate, 13.1221))
    assert result.estimate.stderr is not None or result.warnings
    json.dumps(result.details, allow_nan=False)


def test_a_constant_and_an_output_seen_only_in_the_pilot():
    def model(rng, size):
        z = rng.normal(size=(size, 2)).sum(axis=1)
        return {"z": z, "fixed": np.full(size, 0.1), "early": z if size == 64 else z * np.nan}

    result = run(blocks(model, undefined="early"), n=20_000)
    assert (result["fixed"].value, result["fixed"].stderr) == (0.1, 0)
    assert result["early"].stderr > 0.01 and agrees(result["early"], 0)


def test_the_pilot_follows_the_target_and_leaves_separate_terms_alone(capsys):
    def model(rng, size):
        z = rng.normal(size=(size, 40))
        return {
            "a": abs(z[:, :20].sum(axis=1) - 3),
            "b": abs(z[:, 20:].sum(axis=1) - 3),
            "terms": abs(z).sum(axis=1),
        }

    for name, other in ("ab", "ba"):
        ratios = run(blocks(model), n=2**15, targets=name).details["variance_ratios"]
        assert ratios[name] > 300 and ratios[name] > 10 * ratios[other]
    assert run(blocks(model), n=2**11, targets="terms").details["rotated"] == 0
    kept = run(blocks(model), n=2000, targets="b", keep=True).observations()
    assert distsim.replay(blocks(model), 1, 1999, targets="b")["a"] == kept["a"][1999].as_py()
    assert not capsys.readouterr().err
    distsim.replay(blocks(model), 1, 1999)
    assert "give them as targets" in capsys.readouterr().err


@pytest.mark.parametrize("draws", [5, 300, 900])
def test_the_fitted_direction(draws):
    z, weights = np.random.default_rng(1).normal(size=(1024, draws)), np.linspace(1, 0.1, draws)
    y = np.maximum(np.exp(0.3 * z @ (weights := weights / np.linalg.norm(weights))) - 1, 0)
    assert single_index.fit(z, ((y - y.mean()) / y.std())[None]).direction @ weights > 0.999


def test_a_short_run_makes_no_call_for_a_pilot():
    calls = []
    run(Replications(lambda rng: calls.append(1) or rng.normal(size=5).sum(), sampling="sobol"), budget=1000)
    assert len(calls) <= 1010  # the check that replications repeat takes 1%


@pytest.mark.parametrize("sampling", METHODS)
def test_replay_and_extension_need_no_limits(sampling, tmp_path):
    experiment = blocks(asian.call, sampling)
    for n in (700, 1024, 5001, 20_000):
        extended = run(experiment, n=n, out=tmp_path, keep=True, resume=n > 700)
    assert bits(extended) == bits(run(experiment, n=20_000))
    kept = extended.observations()["value"].to_numpy()
    for index in (0, 1023, 1024, 16_383, 19_999):
        assert distsim.replay(experiment, 1, index) == {"value": kept[index]}
    with pytest.raises(InputError, match="sampling"):
        run(blocks(asian.call, "independent"), n=30_000, out=tmp_path, resume=extended.run_id)


@pytest.mark.parametrize("sampling", METHODS)
def test_a_sweep_is_paired_and_its_scenarios_are_runs_alone(sampling):
    found = distsim.sweep(
        blocks(asian.call, sampling), {"strike": [100.0, 101.0]}, n=20_000, seed=1, workers=1
    )
    (row,) = found.differences().to_pylist()
    assert row["stderr"] < found.results[0].estimate.stderr / 3 and not found.warnings
    assert found.results[0].estimates == run(blocks(asian.call, sampling), n=20_000).estimates


@pytest.mark.parametrize(
    ("experiment", "options", "words"),
    [
        (lambda: Replications(lambda seed: 1.0, sampling="sobol"), {}, "takes a seed"),
        (lambda: Replications(lambda seed: 1.0, seeds=[1], sampling="antithetic"), {}, "takes a seed"),
        (lambda: blocks(numba.njit(event)), {}, "both compiled and vectorized"),
        (lambda: blocks(event, "Sobol"), {}, "'sobol'"),
        (lambda: blocks(lambda rng, size: rng.random((size, 9))), {"joint": True}, "at most 8 targets"),
    ],
)
def test_what_cannot_combine_is_rejected(experiment, options, words):
    with pytest.raises(InputError, match=words):
        run(experiment(), n=100, **options)


@pytest.mark.slow
def test_as_a_job(tmp_path):
    write(tmp_path / "m.py", "def area(rng):\n    return rng.random() ** 2")
    write(tmp_path / "j.toml", '[experiment]\nmodel = "m.py:area"\nsampling = "sobol"\n[run]\natol = 1e-3')
    printed = json.loads(command("run", "j.toml", "--json", "--seed", 1, cwd=tmp_path).stdout)
    assert printed["n"] < 5000 and printed["details"]["variance_ratio"] > 50  # independent ones need 340,000
