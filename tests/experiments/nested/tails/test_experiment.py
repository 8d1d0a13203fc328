from dataclasses import replace
from math import exp

import numpy as np
import pytest
from scipy import stats
from support import agrees, warned

import distsim
from benchmarks.honesty import nested as problems
from distsim import InputError, ModelError, Nested
from distsim.experiments.nested.tails import steps
from distsim.inputs.expressions import Formula

NORMAL = {"z": stats.norm()}
BLURRED = Nested(problems.blurred, NORMAL, bias_order=None)
LEVELS = replace(BLURRED, quantiles={"value": [0.05, 0.95]}, shortfall={"value": [0.95]})
Q95, ES95 = stats.norm.ppf(0.95), stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1} | options)


def holds(estimate, truth):
    """With twice the interval's reach, so that no seed fails by chance."""
    return 2 * estimate.low - estimate.value <= truth <= 2 * estimate.high - estimate.value


@pytest.mark.parametrize(
    ("source", "thresholds", "bounds"),
    [
        ("x > 3", 1, (0, 1)),
        ("1 < x <= 2", 2, (0, 1)),
        ("100 * (x - y > limit) - 5", 1, (-5, 95)),
        ("(x > 0) + (x > 1) + (x > 0)", 2, (0, 3)),
        ("(max(x, y) > 1) * (limit > 0)", 1, (0, 1)),
        (lambda x: 1.0 if x > 3 else 0.0, 1, (0, 1)),
        (lambda x, y: float(x > 0 and y > 0 or x < -9), 3, (0, 1)),  # noqa: RUF021
        (lambda x: np.where(x < 0, 2, 7), 1, (2, 7)),
        (lambda x: (np.log(x) > 1).astype(float), 1, (0, 1)),
        (lambda x: np.heaviside(x - 1, 0.5), 1, (0, 1)),
    ],
)
def test_a_step_is_found(source, thresholds, bounds):
    step = steps.find_step(Formula(source, "transform"), {"limit"})
    assert (len(step.comparisons), (step.least, step.greatest)) == (thresholds, bounds)


@pytest.mark.parametrize(
    "source",
    [
        "x",
        "max(x, 0)",
        "x * (x > 1)",
        "limit > 0",
        "x == 1",
        lambda x: x if x > 0 else 0,
        lambda x: exp(x) > 2,
    ],
)
def test_what_is_no_step(source):
    assert steps.find_step(Formula(source, "transform"), {"limit"}) is None


@pytest.mark.slow
def test_a_rare_chance_is_accurate():
    """With the same effort at every point, the relative RMSE was about 100%."""
    found = [run(problems.RARE, budget=1e6, seed=seed) for seed in range(12)]
    errors = np.array([one.estimate.value for one in found]) / stats.norm.sf(3) - 1
    assert np.sqrt(np.mean(errors**2)) < 0.2 and not any(one.warnings for one in found)
    assert all(0.97e6 < one.cost <= 1e6 for one in found)


@pytest.mark.parametrize("options", [{}, {"m": 200, "t": 40, "debias": True}, {"randomizations": 8}])
def test_a_chance_stays_in_bounds_and_says_when_it_is_unresolved(options):
    for seed in range(15):
        result = run(replace(BLURRED, transform="value > -3", **options), budget=8000, seed=seed)
        assert 0 <= result.estimate.low <= result.estimate.value <= result.estimate.high <= 1
        assert result.warnings or holds(result.estimate, stats.norm.cdf(3))


def test_stopping_early_leaves_no_bias_whatever_the_noise():
    def treacherous(rng, t, z):
        """Nearly always 1 too low, and once in a while far too high."""
        return z - 1 + 200 * rng.binomial(t, 0.005) / t

    found = [run(Nested(treacherous, NORMAL, transform="value > 1"), budget=5e5, seed=s) for s in range(8)]
    assert all(one.warnings or holds(one.estimate, stats.norm.sf(1)) for one in found)


def test_quantiles_and_shortfall_are_those_of_r_itself():
    result = run(LEVELS, budget=2e6)
    for name, truth in {"value_q0.05": -Q95, "value_q0.95": Q95, "value_es0.95": ES95, "value": 0}.items():
        assert holds(result[name], truth) and result[name].half_width < 0.15
    assert not result.warnings and result.estimate == result["value_q0.05"]
    assert result.details["m"] > 500 and result.details["errors"].keys() == result.estimates.keys()


@pytest.mark.parametrize("rule", ["auto", "iid", "lhs", "halton"])
def test_a_level_is_a_target(rule):
    result = run(replace(LEVELS, rule=rule), rtol=0.05, targets="value_es0.95")
    assert (
        result.reason == "precision"
        and result["value_es0.95"].half_width <= 0.05 * result["value_es0.95"].value
    )
    assert holds(result["value_es0.95"], ES95)


def test_with_no_noise_a_table_gives_its_own_quantile():
    draws = np.random.default_rng(2).lognormal(size=205)
    exact = Nested(lambda rng, t, z: z, {"z": draws}, quantiles={"value": 0.9}, shortfall={"value": 0.9})
    result, quantile = run(exact, budget=1e5), np.quantile(draws, 0.9, method="inverted_cdf")
    assert holds(result["value_q0.9"], quantile)
    assert holds(result["value_es0.9"], quantile + np.maximum(draws - quantile, 0).mean() / 0.1)
    assert result.details["draws_stderr"] > result["value_q0.9"].stderr


def test_a_constant_has_itself_for_a_quantile():
    result = run(Nested(lambda rng, t, z: 2.5, NORMAL, quantiles={"value": 0.9}), budget=1e4)
    assert result.estimate.value == 2.5 and warned(result, "did not vary")


def test_a_biased_inner_run_is_extrapolated_or_told_of():
    biased = Nested(lambda rng, t, z: z + 50 / t + rng.normal() / t**0.5, NORMAL, quantiles={"value": 0.95})
    result = run(biased, budget=5e5)
    assert holds(result.estimate, Q95) and result.estimate.half_width < 0.15 and not result.warnings
    assert result.details["debias"] and not result.details["pooled_runs"]
    assert warned(run(replace(biased, bias_order=None), budget=5e5), "although bias_order is None")
    stuck = replace(biased, inner=lambda rng, t, z: z + np.log(1e9 / t) + rng.normal() / t**0.5)
    assert warned(run(stuck, budget=1e5), "had not begun to fall")


@pytest.mark.slow
def test_an_r_on_the_threshold_is_told_of():
    result = run(Nested(problems.blurred, {"z": stats.poisson(3)}, transform="value > 3"), budget=1e6)
    assert warned(result, "move the threshold")


def test_steps_and_means_share_a_run():
    both = replace(
        BLURRED, transform={"p": "value > 2", "part": "value * (value > 2)"}, derived={"es": "part / p"}
    )
    result = run(both, budget=2e6, joint=True, targets=["p", "es"])
    assert holds(result["p"], stats.norm.sf(2)) and holds(result["es"], stats.norm.pdf(2) / stats.norm.sf(2))
    assert result.details["region"]["names"] == ["p", "es"]


def test_a_curve_of_chances_and_of_quantiles():
    def path(rng, t, z):
        return {"stock": z + np.arange(3) + rng.normal(size=3) / t**0.5}

    chances = run(Nested(path, NORMAL, transform={"p": "stock > 1"}), budget=1e5).curve("p").to_pydict()
    assert (np.array(chances["band_low"]) < stats.norm.sf([1, 0, -1])).all() and max(
        chances["band_high"]
    ) <= 1
    medians = run(Nested(path, NORMAL, quantiles={"stock": 0.5}), budget=1e5)
    assert all(holds(medians[f"stock[{k}]_q0.5"], k) for k in range(3))


def test_a_quantile_of_a_transform_or_of_an_output_behind_it():
    levels = {"benefit": [0.9], "qaly": [0.9]}
    arms = Nested(
        problems.two_arms,
        {"effect": stats.norm(0.2, 0.3)},
        outputs=["cost", "qaly"],
        transform={"benefit": "2500 * qaly - cost"},
        quantiles=levels,
    )
    result, effect = run(arms, budget=1e6), stats.norm(0.2, 0.3).ppf(0.9)
    assert holds(result["qaly_q0.9"], effect) and holds(result["benefit_q0.9"], 2000 * effect - 1000)
    with pytest.raises(InputError, match="Did you mean 'qaly'"):
        run(replace(arms, quantiles={"qualy": [0.9]}), budget=1e5)


def test_a_seeded_model_never_gets_a_seed_twice():
    seen = []

    def inner(seed, t, z):
        seen.append(seed)
        return z + np.random.default_rng(seed).normal() / t**0.5

    assert holds(
        run(Nested(inner, NORMAL, bias_order=None, quantiles={"value": 0.5}), budget=1e4).estimate, 0
    )
    assert len(seen) - len(set(seen)) < 0.05 * len(seen)  # only the witness repeats a call


def test_failures_at_any_refinement_level():
    def fragile(rng, t, z):
        if z > 1.5 and t > 64:
            raise ValueError("too long")
        return z + 3 * rng.normal() / t**0.5

    chance = Nested(fragile, NORMAL, transform="value > 1.5")
    with pytest.raises(ModelError, match="too long") as caught:
        run(chance, budget=1e5)
    with pytest.raises(ModelError, match="too long"):
        distsim.replay(chance, 1, caught.value.index, budget=1e5)
    assert warned(run(chance, budget=1e5, on_error="skip"), "kept failing")


def test_kept_points_show_where_the_effort_went():
    chance = replace(BLURRED, transform={"p": "value > 2"})
    result = run(chance, budget=2e5, keep=True)
    kept = result.observations().to_pandas()
    main = kept[kept["stage"] == kept["stage"].max()]
    near = (main["z"] - 2).abs() < 0.2
    assert len(kept) == result.n and main["effort"][near].median() > 8 * main["effort"][~near].median()
    row = main.iloc[5]
    assert distsim.replay(chance, 1, int(row["index"]), budget=2e5)["value"] == row["value"]


def test_scenarios_differ_in_a_quantile():
    def shifted(rng, t, z, by=0.0):
        return z + by + rng.normal() / t**0.5

    model = Nested(shifted, NORMAL, bias_order=None, quantiles={"value": 0.9})
    _, row = distsim.sweep(model, {"by": [0, 0.5]}, budget=1e5, seed=1, workers=1).differences().to_pylist()
    assert row["name"] == "value_q0.9" and agrees(distsim.Estimate(row["value"], row["stderr"]), 0.5)


def test_derived_values_follow_the_curve():
    icer = Nested(
        problems.two_arms,
        {"effect": stats.norm(0.2, 0.3)},
        outputs=["cost", "qaly"],
        derived={"icer": "cost / qaly"},
    )
    result = run(icer, rtol=0.02)
    assert result.reason == "precision" and holds(result.estimate, 5500)
    vague = run(replace(icer, outer={"effect": stats.norm(1e-4, 0.3)}), budget=1e4)
    assert vague["icer"].low is None and warned(vague, "cannot be told from zero")


@pytest.mark.parametrize(
    ("law", "mean", "covariance"),
    [
        (stats.multivariate_normal([1, -2], [[4, -1.2], [-1.2, 1]]), [1, -2], -1.2),
        (stats.multivariate_normal([0, 3], [[1, 2], [2, 4]], allow_singular=True), [0, 3], 2),
        (stats.multivariate_t([1, 2], [[1, 0.6], [0.6, 1]], df=8), [1, 2], 0.8),
        (stats.dirichlet([2, 3]), [0.4, 0.6], -0.04),
    ],
)
def test_correlated_inputs(law, mean, covariance):
    def pair(rng, t, a, b, c):
        return {"a": a, "b": b, "ab": a * b, "ac": a * c}

    derived = {"covariance": "ab - a * b"}
    result = run(
        Nested(
            pair,
            {"c": stats.norm(), ("a", "b"): law},
            m=4096,
            t=1,
            rule="sobol",
            bias_order=None,
            derived=derived,
        )
    )
    for name, truth in zip(("a", "b", "covariance", "ac"), (*mean, covariance, 0), strict=True):
        assert holds(result[name], truth)


def test_one_name_takes_the_whole_vector():
    shares = {"p": stats.dirichlet([1, 2, 5])}
    result = run(Nested(lambda rng, t, p: p, shares, m=1024, t=1, bias_order=None))
    assert all(agrees(result[f"value[{k}]"], share) for k, share in enumerate([1 / 8, 2 / 8, 5 / 8]))


@pytest.mark.parametrize(
    ("options", "budget", "words"),
    [
        ({"quantiles": {"value": 0.9}, "t": 10}, 1e5, "do not go with t"),
        ({"shortfall": {"value": 0.9}, "rule": "gauss"}, 1e5, "do not go with rule='gauss'"),
        ({"quantiles": {"value": 0.9}}, 100, "least budget that serves is 264"),
        ({"quantiles": {"value": 99}}, 1e5, "between 0 and 1"),
        ({"shortfall": {"loss": 0.9}}, 1e5, "Unknown output in shortfall"),
        ({"quantiles": [0.9]}, 1e5, "must be a dict"),
        ({"derived": {"twice": "2 * loss"}}, 1e5, "Unknown output in derived"),
        ({"outer": {("z", "a", "b"): stats.multivariate_normal([0, 0])}}, 1e5, "2 dimensions, but 3 names"),
        ({"outer": {("z", "z"): stats.multivariate_normal([0, 0])}}, 1e5, "same name twice"),
        ({"outer": {("z", "sd"): stats.norm()}}, 1e5, "must be multivariate_normal"),
        ({"outer": {("z", "sd"): stats.multivariate_normal}}, 1e5, "called with its parameters"),
    ],
)
def test_bad_input(options, budget, words):
    with pytest.raises(InputError, match=words):
        run(replace(BLURRED, **options), budget=budget)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1])
def test_a_shortfall_whose_quantile_is_a_point_mass(noise):
    def loss(rng, t, z):
        return max(z - 2.6, 0) * (1 + noise * rng.normal() / t**0.5)

    truth = (stats.norm.pdf(2.6) - 2.6 * stats.norm.sf(2.6)) / 0.01
    for seed in range(3):
        result = run(Nested(loss, NORMAL, shortfall={"value": 0.99}), budget=1e5, seed=seed)
        assert result.estimate.value >= 0 and (holds(result.estimate, truth) or (noise and result.warnings))


@pytest.mark.slow
def test_a_quantile_of_a_discrete_r_covers():
    counts = replace(BLURRED, outer={"z": stats.poisson(3)}, params={"sd": 1.0}, quantiles={"value": 0.9})
    found = [run(counts, rtol=0.02, seed=seed).estimate for seed in range(12)]
    assert sum(one.low <= 5 <= one.high for one in found) >= 10


def test_failures_by_chance_do_not_thin_out_the_tail():
    def flaky(rng, t, z):
        return z + rng.normal() / t**0.5 if rng.random() > 0.05 else np.nan

    result = run(Nested(flaky, NORMAL, transform="value > 1.5"), budget=2e5, on_error="skip")
    assert agrees(result.estimate, stats.norm.sf(1.5)) and warned(result, "made again")


@pytest.mark.parametrize("bias_order", [None, 1])
def test_a_budget_ends_though_long_runs_always_fail(bias_order):
    def brief(rng, t, z):
        return z + rng.normal() / t**0.5 if t <= 40 else np.nan

    result = run(
        Nested(brief, NORMAL, bias_order=bias_order, quantiles={"value": 0.9}), budget=2e5, on_error="skip"
    )
    assert result.reason == "budget" and warned(result, "failed")


def test_a_bias_that_cancels_over_the_points_is_seen():
    def relaxing(rng, t, z):
        return z * (1 + np.expm1(-t / 100) * 100 / t) + rng.normal() / t**0.5

    for seed in range(4):
        result = run(Nested(relaxing, NORMAL, quantiles={"value": 0.95}), budget=2e5, seed=seed)
        assert not result.details["pooled_runs"] and (result.warnings or holds(result.estimate, Q95))


@pytest.mark.parametrize(
    "source",
    ["log(value) > 1", "exp(1) < sqrt(value ** 2)", "max(value - exp(1), 0) > 0", "1 / value < exp(-1)"],
)
def test_the_form_of_a_step_hardly_matters(source):
    def inner(rng, t, z):
        return 1 + exp(z) + rng.normal() / 4 / t**0.5

    plain, other = (
        run(Nested(inner, NORMAL, transform=one), budget=5e4) for one in ("value > exp(1)", source)
    )
    assert other.estimate.stderr < 3 * plain.estimate.stderr and not other.warnings


@pytest.mark.parametrize(("shift", "scale"), [(1e12, 1), (0, 1e70), (0, 1e-70)])
def test_units_do_not_matter(shift, scale):
    def inner(rng, t, z):
        return shift + scale * (z + rng.normal() / t**0.5)

    found = run(Nested(inner, NORMAL, shortfall={"value": 0.95}), budget=1e5).estimate
    assert holds(found, shift + scale * ES95) and found.half_width < 0.3 * scale


@pytest.mark.slow
@pytest.mark.parametrize("limit", [{"budget": 2e4}, {"n": 40}])
def test_it_is_stored_and_drawn_with_or_without_estimates(limit, tmp_path):
    capital = replace(LEVELS, derived={"capital": "`value_es0.95` - value"})
    result = run(capital, out=tmp_path, keep=True, **limit)
    assert distsim.load(tmp_path).estimates == result.estimates
    result.report(tmp_path / "report.html")
    assert "capital" in (tmp_path / "report.html").read_text()


def test_a_sweep_too_short_to_pair_still_compares():
    result = distsim.sweep(BLURRED, {"sd": [1.0, 2.0]}, n=3, seed=1, workers=1)
    assert result.differences().num_rows == 1 and result.warnings
