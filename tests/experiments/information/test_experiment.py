from itertools import combinations

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import bits, warned, with_peak_memory

import distsim
from benchmarks import inputs, uncertain
from benchmarks.honesty.trials import chance
from benchmarks.uncertain import normal_loss
from distsim import InputError, ValueOfInformation
from distsim.experiments.information.orthogonal_arrays import OrthogonalArrays
from distsim.sampling.sobol import SobolPoints
from distsim.sampling.streams import Streams

NORMAL = stats.norm()
XY = {"x": NORMAL, "y": NORMAL}
TRUTH = {"evpi": 0.564190, "evppi[x]": 0.398942, "evppi[y]": 0.398942, "benefit[switch]": 0.0}


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1, "confidence": 0.999} | options)


def assert_covers(result, truth):
    assert {x: result[x] for x, value in truth.items() if not result[x].low <= value <= result[x].high} == {}


def plain(rng, x, y):
    return {"stay": 0.0, "switch": x + y + rng.normal(0, 2)}


def seeded(seed, x, y):
    return pd.Series({"stay": 0.0, "switch": x + y + np.random.normal(0, 2)})


def pair(rng, x, y):
    return 0.0, x + y + rng.normal(0, 2)


def vectorized(rng, size, x, y):
    return np.zeros(size), x + y + rng.normal(0, 2, size)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "budget"),
    [(plain, 5e4), (seeded, 6000), (vectorized, 1e6), (numba.njit(pair), 1e6), (numba.njit(vectorized), 1e6)],
)
def test_noise_is_no_information_in_any_form_of_model(model, budget):
    """Counted as information, it would make EVPI 0.98."""
    experiment = ValueOfInformation(
        model, XY, outputs=["stay", "switch"], vectorized=model.__name__ == "vectorized"
    )
    assert_covers(result := run(experiment, budget=budget), TRUTH)
    assert result.targets == ["evpi", "evppi[x]", "evppi[y]"] and result.warnings == []
    assert 0.9 * budget < result.n <= budget and result["evpi"].half_width < 30 / budget**0.5


@pytest.mark.slow
def test_the_error_at_a_budget_of_a_million():
    errors = [inputs.figures(uncertain.linear(1, 1), seed, budget=1e6)[:, 0] for seed in range(4)]
    assert np.sqrt(np.square(errors).mean()) < 3e-4


@pytest.mark.slow
def test_brennans_values():
    known = uncertain.brennan()
    assert_covers(result := run(known.experiment, rtol=0.02), known.truth)
    assert result.reason == "precision" and result.details["best"] == "second"
    assert all(result[name].half_width <= 0.02 * result[name].value for name in known.truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    "known", [uncertain.linear(1, 0, sd=3), uncertain.tied(4), uncertain.linear(1, 1, 1, 0.3, 0, gap=1)]
)
def test_a_small_run_covers_the_bias_of_a_maximum(known):
    covered = np.array([inputs.figures(known, seed, budget=8000)[:, 1] for seed in range(25)])
    assert covered.mean(axis=0).min() > 0.95 - chance(0.95, 25, stderrs=3)


@pytest.mark.parametrize("gap", [0, 0.5])
def test_an_input_that_cannot_change_the_decision(gap):
    result = run(uncertain.linear(1, 1, 0, gap=gap).experiment, rtol=0.02)
    assert result.reason == "precision" and result.details["negligible"] == ["evppi[x2]"]
    assert result["evppi[x2]"].low == 0 < result["evppi[x2]"].high < 0.02 * result["evpi"].value


def test_noise_does_not_hide_that_an_input_is_idle():
    known = uncertain.linear(1, 0, sd=2, gap=0.5)
    assert_covers(result := run(known.experiment, rtol=0.2), known.truth)
    assert result.reason == "precision" and result.details["negligible"] == ["evppi[x1]"]


def test_a_rare_harm_that_one_estimate_has_seen_widens_the_others():
    known = uncertain.rare_harm(0.002)
    assert all(inputs.figures(known, seed, budget=1e5)[:, 1].all() for seed in range(6))


def test_an_option_that_always_wins():
    experiment = uncertain.linear(1, 1, gap=50).experiment
    result = run(experiment, rtol=0.1)
    assert result.reason == "stalled" and warned(result, "'switch' was the best option in all")
    result = run(experiment, atol=0.01)
    assert result.reason == "precision" and result["evpi"].value == 0 < result["evpi"].high


@pytest.mark.parametrize("correlation", [-0.6, 1.0])
def test_normal_inputs_are_conditioned_exactly(correlation):
    def model(rng, size, a, b, c):
        return {"stay": np.zeros(size), "switch": a + b + c}

    sd = np.array([1, 2, 0.5])
    covariance = np.array([[1, correlation, 0.3], [correlation, 1, 0.3], [0.3, 0.3, 1]]) * np.outer(sd, sd)
    given = {("a", "b", "c"): stats.multivariate_normal([1, 0, -0.5], covariance, allow_singular=True)}
    groups = {"b": [1], "ab": [0, 1], "ac": [0, 2]}
    result = run(ValueOfInformation(model, given, {x: list(x) for x in groups}, vectorized=True), atol=0.005)
    for name, own in groups.items():
        with_sum = covariance[own].sum(axis=1)
        explained = with_sum @ np.linalg.pinv(covariance[np.ix_(own, own)]) @ with_sum
        assert_covers(result, {f"evppi[{name}]": normal_loss(0.5, explained**0.5)})


@pytest.mark.slow
def test_a_share_of_a_dirichlet_tells_of_the_others():
    def model(rng, size, p, q, r):
        return {"stay": np.full(size, 0.2), "switch": p}

    result = run(
        ValueOfInformation(model, {("p", "q", "r"): stats.dirichlet([1, 2, 3])}, ["r"], vectorized=True),
        atol=2e-4,
    )
    assert_covers(result, {"evppi[r]": stats.beta(3, 3).expect(lambda r: max((1 - r) / 3 - 0.2, 0))})


@pytest.mark.slow
def test_single_inputs_share_their_calls_in_bounded_memory():
    known = uncertain.linear(*inputs.FIFTY, gap=0.5)
    run(known.experiment, budget=2000)
    result, peak = with_peak_memory(run, known.experiment, budget=4e5)
    assert_covers(result, known.truth)
    splits = result.details["splits"].values()
    assert sum(one["outer"] * one["inner"] for one in splits) > 10 * result.cost and peak < 1e8


def test_groups_of_the_same_inputs_cost_nothing_more():
    once = run(ValueOfInformation(plain, XY, {"a": "x"}), budget=3000)
    twice = run(ValueOfInformation(plain, XY, {"a": "x", "b": ["x"], "all": ["y", "x"]}), budget=3000)
    assert once["evppi[a]"] == twice["evppi[a]"] == twice["evppi[b]"] and twice["evppi[all]"] == once["evpi"]


def test_the_calls_of_a_shared_row_form_an_orthogonal_array():
    arrays = OrthogonalArrays.draw(Streams(1), np.array([0, 1]), np.array([0, 5]), order=7, dimension=7)
    for a, b in combinations(arrays.strata[:, 1], 2):
        assert len(set(zip(a, b, strict=True))) == 49
    assert (np.floor(7 * arrays.uniforms) == np.arange(7)).all()


def test_the_points_of_a_randomization_are_a_net_in_whatever_order_they_are_asked_for():
    indices, sets = np.arange(256), np.full(256, 20)
    x, y = SobolPoints(Streams(1)).at(sets, indices, range(2)).T
    for k in range(9):
        assert len(set(zip(x // 2.0**-k, y // 2.0 ** (k - 8), strict=True))) == 256
    assert (SobolPoints(Streams(1)).at(sets[:86], indices[::-3].copy(), range(2)).T[0] == x[::-3]).all()
    assert (
        abs(
            np.corrcoef(x * 16 % 1, SobolPoints(Streams(1)).at(sets + 1, indices, range(2)).T[0] * 16 % 1)[
                0, 1
            ]
        )
        < 0.9
    )


@pytest.mark.slow
def test_a_table_gives_evpi_and_says_what_it_cannot_give(tmp_path):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {"x": rng.normal(size=200), "y": rng.normal(size=200), "w": rng.random(200), "id": "a"}
    )
    table.to_csv(tmp_path / "draws.csv", index=False)
    gain = table["x"] + table["y"]
    options = {"outputs": ["stay", "switch"], "vectorized": True}
    for given, weights in ((table, None), (tmp_path / "draws.csv", "w")):
        mean = np.average([gain, gain.clip(0)], axis=1, weights=weights and table[weights])
        result = run(ValueOfInformation(vectorized, given, weights=weights, **options), atol=0.02)
        assert_covers(result, {"evpi": mean[1] - max(mean[0], 0)})
        assert warned(result, "gives EVPI, but no EVPPI") and "take the 200 draws" in str(result)
    assert run(ValueOfInformation(plain, table, {}), n=500).warnings == []
    with pytest.raises(InputError, match=r"no EVPPI.*give inputs as distributions"):
        run(ValueOfInformation(plain, table, ["x"]), n=500)


@pytest.mark.slow
def test_only_the_targets_get_more_work(tmp_path, own_clock):
    experiment = uncertain.linear(1, 1).experiment
    result = run(experiment, rtol=0.01, targets="evppi[x1]", out=tmp_path)
    assert (
        result.reason == "precision" and result["evppi[x0]"].half_width > 5 * result["evppi[x1]"].half_width
    )
    result = run(experiment, atol=0.002, targets="benefit[switch]", out=tmp_path, resume=True)
    assert result.reason == "precision" and result["benefit[switch]"].half_width <= 0.002
    assert run(experiment, atol=1, min_n=30_000).n >= 30_000
    assert run(experiment, seconds=0.3)["evppi[x1]"].half_width < 0.1


@pytest.mark.slow
def test_a_point_outlives_its_failed_calls():
    def fragile(rng, x, y):
        return {"stay": 0.0, "switch": (x + y) / int(rng.random() > 0.05)}

    result = run(ValueOfInformation(fragile, XY), budget=2e4, on_error="skip")
    assert_covers(result, TRUTH)
    assert 0.04 < result.details["failed"] / result.cost < 0.06 and result["evppi[x]"].half_width < 0.05
    assert bits(run(ValueOfInformation(fragile, XY), budget=2e4, on_error="skip", workers=3)) == bits(result)


def test_a_sweep_does_not_take_the_biases_to_cancel():
    experiment, truth = uncertain.linear(1, 0).experiment, uncertain.linear(1, 0).truth
    result = distsim.sweep(experiment, {"sd": [0, 30]}, budget=3e4, seed=1, workers=1)
    rows = [row for row in result.differences().to_pylist() if row["name"] in truth]
    assert len(rows) == 3 and all(row["low"] <= 0 <= row["high"] for row in rows)
    assert max(row["value"] / row["stderr"] for row in rows) > 3


def test_a_heavy_tail_is_told_of():
    given = {"x": stats.pareto(1.3, loc=-6), "y": NORMAL}
    experiment = ValueOfInformation(vectorized, given, {}, outputs=["stay", "switch"], vectorized=True)
    assert warned(run(experiment, budget=1e5), "'evpi' has a heavy tail")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((plain, XY | {"z": NORMAL}), "does not take the input 'z'"),
        ((plain, XY, {"trial": ["x", "yy"]}), r"Unknown input in learn\['trial'\]: 'yy'. Did you mean 'y'"),
        ((plain, XY, {"trial": []}), "must be a name or a list of names"),
        ((lambda rng, x, y: x + y, XY), "the single option 'value'"),
        ((lambda rng, x, y: {"a": x + 1, "b": x}, XY), "'a', 'b' did not vary"),
        ((lambda rng, x, y: {"a": x * np.ones(3), "b": y}, XY), "The option 'a' is not one number"),
        ((pair, XY), r"Name them with outputs=\[...\]"),
        ((plain, {("x", "y"): stats.multivariate_t([0, 0])}), "'x' without 'y'.*Learn them together"),
        ((plain, {("x", "y"): stats.wishart(3, np.eye(2))}), r"inputs\[.*must be multivariate_normal"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(InputError, match=words):
        run(ValueOfInformation(*arguments), atol=0.1)


def test_a_budget_too_small():
    with pytest.raises(InputError, match=r"n of 90 calls is too small.*take 96"):
        run(ValueOfInformation(plain, XY), n=90)
