from collections import namedtuple

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import agrees, bits, warned, with_peak_memory

import distsim
from benchmarks import inputs, uncertain
from benchmarks.honesty.trials import chance
from distsim import InputError, ModelError, Sensitivity
from distsim.experiments.sensitivity.surrogate import PolynomialBasis, Surrogate
from distsim.experiments.shared.uncertain.calls import ChosenOutputs, RoundCalls
from distsim.models.guard import Guard
from distsim.sampling.streams import Streams
from distsim.stats import matching_pursuit

NORMAL = stats.norm()
AB = {"a": NORMAL, "b": NORMAL}
Pair = namedtuple("Pair", "cost gain")


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1} | options)


def assert_agrees(result, truth):
    assert {name: result[name] for name, value in truth.items() if not agrees(result[name], value)} == {}


def plain(rng, a, b):
    return 2 * a + b + rng.normal()


def seeded(seed, a, b):
    return 2 * a + b + np.random.normal()


def vectorized(rng, size, a, b):
    a *= 2  # each call has its own copy
    return a + b + rng.normal(0, 1, size)


@pytest.mark.parametrize("model", [plain, seeded, vectorized, numba.njit(plain), numba.njit(vectorized)])
def test_every_form_of_model(model):
    result = run(Sensitivity(model, AB, vectorized=model.__name__ == "vectorized"), budget=5000)
    assert_agrees(
        result, {"first[a]": 0.8, "first[b]": 0.2, "total[a]": 0.8, "total[b]": 0.2, "noise": 1 / 6}
    )
    assert 4500 < result.n == result.cost <= 5000 and result.warnings == []
    assert result["total[a]"].half_width < 0.05


@pytest.mark.parametrize(("sd", "is_shared", "budget"), [(3, True, 2000), (3, False, 500), (3, False, 6000)])
def test_noise_adds_no_bias_and_the_intervals_cover(sd, is_shared, budget):
    known, repeats = uncertain.ishigami(sd, is_shared), 40
    errors, covered, _ = np.array([inputs.figures(known, seed, budget=budget) for seed in range(repeats)]).T
    assert (np.abs(errors.mean(axis=1)) < 4 * errors.std(axis=1) / repeats**0.5).all()
    assert covered.mean(axis=1).min() > 0.95 - chance(0.95, repeats, stderrs=3)


def test_with_no_noise_it_beats_one_sobol_sequence_of_as_many_calls():
    """SciPy's estimators are SALib's."""
    known, rows = uncertain.ishigami(), 2**10
    truth, experiment = list(known.truth.values())[:-1], known.experiment

    def peer(seed):
        found = stats.sobol_indices(
            func=lambda x: experiment.model(np.random.default_rng(), x.shape[1], *x, **experiment.params),
            n=rows,
            dists=list(experiment.inputs.values()),
            rng=seed,
        )
        return np.append(found.first_order, found.total_order) - truth

    ours = [inputs.figures(known, seed, budget=5 * rows)[:-1, 0] for seed in range(5)]
    assert np.square(ours).mean() < np.square([peer(seed) for seed in range(5)]).mean()


def test_vectorized_draws_that_take_more_numbers_at_some_inputs_add_no_bias():
    known = uncertain.claims()
    assert_agrees(run(known.experiment, atol=0.015), known.truth)


@pytest.mark.slow
def test_vectorized_draws_under_a_mask_are_covered():
    covered = [inputs.figures(uncertain.masked(), seed, budget=20_000)[:, 1] for seed in range(60)]
    assert np.mean(covered, axis=0).min() >= 0.9


@pytest.mark.parametrize("shuffle", [False, True])
def test_a_vectorized_call_of_the_wrong_shape_leaves_none_of_its_rows(shuffle):
    chosen = ChosenOutputs.bind(lambda rng, size, a: a[1:], {"a": 0.0}, True, None)
    calls = RoundCalls(chosen, range(64), range(64), None, Guard())
    calls.run_batch(Streams(1, "calls"), np.arange(64)[:, None], {"a": np.zeros(64)}, shuffle)
    rows = calls.rows(None, keep=False)
    assert "Return 64 values" in rows.input_error
    assert rows.data.shape[1] == 0


def test_loud_noise_is_averaged_at_each_point():
    known = uncertain.ishigami(15, is_shared=False)
    result = run(known.experiment, atol=0.15)
    assert_agrees(result, known.truth)
    assert result.reason == "precision" and result.details["calls_per_point"] >= 16


def test_noise_too_rare_for_the_first_round_is_still_no_effect():
    def model(rng, size, a, b):
        return a + 100 * (rng.random(size) < 1e-4)

    result = run(Sensitivity(model, AB, vectorized=True), budget=3e6, seed=2)
    assert_agrees(result, {"total[b]": 0, "first[a]": 1, "noise": 0.5})


def test_groups_dependent_inputs_and_discrete_ones():
    def model(rng, size, a, b, c, flag, shares):
        assert flag.dtype == np.int64 and shares.shape == (size, 3)
        return a + b + c * (2 * flag - 1) + 6 * shares[:, 0]

    # The variances are 3 of a and b, 1 of c with flag, and 2 of the share.
    given = {
        ("a", "c", "b"): stats.multivariate_normal([0, 0, 0], [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]),
        "flag": stats.bernoulli(0.5),
        "shares": stats.dirichlet([1, 1, 1]),
    }
    result = run(Sensitivity(model, given, groups={"ab": ["a", "b"]}, vectorized=True), atol=0.01)
    first = {"ab": 1 / 2, "c": 0, "flag": 0, "shares": 1 / 3}
    total = first | {"c": 1 / 6, "flag": 1 / 6}
    assert_agrees(
        result, {f"first[{x}]": v for x, v in first.items()} | {f"total[{x}]": v for x, v in total.items()}
    )


def test_of_chooses_among_the_outputs():
    def model(rng, a, b):
        return {"cost": 1e9 + a, "path": b * np.arange(3), "note": "text", "day": 7}

    assert agrees(run(Sensitivity(model, AB, of="cost"), n=500)["first[a]"], 1)
    assert agrees(run(Sensitivity(model, AB, of="path[2]"), n=500)["total[b]"], 1)
    result = run(Sensitivity(model, AB), atol=0.1)
    assert_agrees(result, {"first[cost,a]": 1, "total[cost,b]": 0, "total[path[1],b]": 1, "noise[cost]": 0})
    assert result.reason == "precision" and result["first[day,a]"].value is None
    assert warned(result, "'path[0]', 'day' did not vary")
    pair = numba.njit(lambda rng, a, b: (a, a + b))
    assert agrees(run(Sensitivity(pair, AB, of="gain", outputs=Pair._fields), n=500)["first[a]"], 0.5)


def test_a_relative_tolerance_does_not_wait_for_an_index_of_zero():
    result = run(uncertain.ishigami().experiment, rtol=0.05)
    assert result.reason == "precision" and result.details["negligible"] == ["first[x3]", "noise"]
    assert result["total[x3]"].half_width < 0.05 * result["total[x3]"].value and "not waited for" in str(
        result
    )
    result = run(uncertain.ishigami().experiment, rtol=0.05, atol={"first[x3]": 0.002})
    assert result["first[x3]"].half_width <= 0.002 and "first[x3]" not in result.details.get("negligible", [])


@pytest.mark.slow
def test_limits_and_targets(own_clock):
    experiment = uncertain.ishigami(3, is_shared=False).experiment
    for limit in (96, 700, 12_345):
        assert (
            found := run(experiment, n=limit, budget=1e9)
        ).reason == "n" and 0.9 * limit <= found.n <= limit
    assert run(experiment, atol=0.3, min_n=50_000).n >= 50_000
    assert run(experiment, atol={"noise": 0.03}).n < run(experiment, atol=0.03).n
    assert run(experiment, atol=0.05, targets="first", joint=True).details["region"]["size"] <= 0.05
    assert warned(run(experiment, atol=0.001, budget=1e4), "short of its tolerance")
    assert run(experiment, seconds=0.3)["noise"].half_width < 0.2


def test_a_resume_goes_on_to_a_tighter_tolerance(tmp_path):
    known = uncertain.ishigami(3)
    run(known.experiment, budget=2000, out=tmp_path)
    with pytest.raises(InputError, match=r"already has 1,9.. calls"):
        run(known.experiment, n=1000, out=tmp_path, resume=True)
    assert_agrees(
        result := run(known.experiment, budget=1e6, atol=0.02, out=tmp_path, resume=True), known.truth
    )
    assert result.reason == "precision"


def fragile(rng, a, b):
    return a + b + 1 / int(rng.random() > 0.002)


def test_a_failure_names_its_inputs_and_can_be_replayed():
    with pytest.raises(ModelError, match=r"ZeroDivisionError.*\(a=.*, b=.*\)") as raised:
        run(Sensitivity(fragile, AB), budget=1e4)
    with pytest.raises(ModelError) as again:
        distsim.replay(Sensitivity(fragile, AB), 1, raised.value.index, budget=1e4)
    assert str(again.value).splitlines()[0] == str(raised.value).splitlines()[0]


@pytest.mark.parametrize("is_vectorized", [False, True])
def test_skipped_calls_are_counted(is_vectorized):
    def gaps(rng, size, a, b):
        return np.where(rng.random(size) < 0.01, np.nan, a + b)

    experiment = Sensitivity(gaps if is_vectorized else fragile, AB, vectorized=is_vectorized)
    result = run(experiment, budget=1e4, on_error="skip", keep=True)
    assert result.n + result.details["failed"] == result.cost and warned(result, "of the calls failed")
    assert agrees(result["total[a]"], 0.5) and result.observations().column_names == [
        "index",
        "a",
        "b",
        "value",
    ]
    assert bits(run(experiment, budget=1e4, on_error="skip", workers=3)) == bits(result)


@pytest.mark.parametrize(("working", "words"), [(0, "calls all failed"), (0.1, "no row of the first round")])
def test_too_many_failures_end_the_run(working, words):
    with pytest.raises(ModelError, match=words):
        run(Sensitivity(lambda rng, a, b: a / int(rng.random() < working), AB), atol=0.1, on_error="skip")


def test_what_cannot_be_told_is_said():
    def drowned(rng, size, a, b):
        return np.random.default_rng([rng.integers(2**62), int(1e6 * abs(a.sum()))]).normal(size=size)

    result = run(Sensitivity(drowned, AB, vectorized=True), budget=1e4)
    assert result["first[a]"].value is None and warned(result, "cannot be told from zero")
    assert warned(run(uncertain.student(2.5).experiment, budget=5e4), "heavy tail")


@pytest.mark.slow
def test_fifty_inputs_in_bounded_memory():
    known = uncertain.sobol_g(1 / inputs.FIFTY)
    inputs.figures(known, 1, budget=1000)
    figures, peak = with_peak_memory(inputs.figures, known, 1, budget=6e5)
    assert figures[:, 1].mean() > 0.9 and peak < 1.5e8  # the inputs of all the calls are 2.4e8


def test_distributions_of_your_own_values():
    given = {
        "a": stats.rv_discrete(values=([-1, 1], [0.5, 0.5])),
        "b": stats.rv_histogram(([1, 1], [0, 3, 6])),
    }
    assert agrees(run(Sensitivity(lambda rng, a, b: a + b, given), n=3000)["first[a]"], 1 / (1 + 3))


def test_a_scenario_that_never_varies_does_not_end_a_sweep():
    experiment = Sensitivity(lambda rng, a, b, scale=1: scale * (a + b), AB)
    flat, other = distsim.sweep(experiment, {"scale": [0, 1]}, n=1000, seed=1, workers=1).results
    assert flat["first[a]"].value is None and warned(flat, "did not vary")
    assert agrees(other["first[a]"], 0.5)


LINKED = {("a", "b"): stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((plain, AB | {"bb": NORMAL}), "does not take the input 'bb'. Did you mean 'b'"),
        ((plain, {"a": NORMAL}), "needs a value for 'b'"),
        ((plain, {"a": NORMAL, "b": 3}), "'b' is not a distribution. Put constants in params"),
        ((plain, {"a": NORMAL, "b": stats.norm}), r"inputs\['b'\] is not frozen"),
        ((lambda a, b: a + b, AB), "has the input 'a' in the place of those. Put rng first"),
        ((plain, NORMAL), "a distribution for each name"),
        ((plain, {}), "inputs is empty"),
        ((plain, {"a": [1, 2], "b": [3, 4]}), "A table of draws will not do"),
        ((plain, LINKED), "'a', 'b' depend on each other.*Put them in one group"),
        ((plain, AB, None, {"g": ["a", "c"]}), r"Unknown input in groups\['g'\]: 'c'"),
        ((plain, AB, None, {"a": ["b"]}), "both a group and an input"),
        ((lambda rng, a, b: {"cost": a}, AB, "cots"), "Unknown.*'cots'. Did you mean 'cost'"),
        ((lambda rng, a, b: 1.0, AB), "'value' did not vary with the inputs"),
        ((lambda rng, a, b: rng.random(), AB), "'value' did not vary with the inputs"),
        ((lambda rng, a, b: {"x": a, "y": 0}, AB, ["x", "y"]), "'y' did not vary with the inputs"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(InputError, match=words):
        run(Sensitivity(*arguments), atol=0.1)


def test_limits_that_will_not_do():
    with pytest.raises(InputError, match=r"budget of 50 calls is too small.*take 80"):
        run(Sensitivity(plain, AB), budget=50)
    with pytest.raises(InputError, match=r"Unknown target 'first\[c\]'"):
        run(Sensitivity(plain, AB), atol=0.1, targets="first[c]")


def test_a_surrogate_has_the_variances_that_it_claims():
    """By Gauss's rule, which is exact for these degrees."""
    (u, u_weights), (z, z_weights) = (
        np.polynomial.legendre.leggauss(14),
        np.polynomial.hermite_e.hermegauss(6),
    )
    grid = np.array([one.ravel() for one in np.meshgrid((u + 1) / 2, NORMAL.cdf(z), indexing="ij")])
    weights = np.outer(u_weights / 2, z_weights / z_weights.sum())
    factors = np.array([[(0, 12), (0, 0)], [(0, 3), (1, 4)], [(1, 2), (0, 0)]])
    surrogate, basis = (
        Surrogate(np.zeros(3, int), factors, np.array([1.0, 2, 3])),
        PolynomialBasis((False, True), ({0}, {1})),
    )
    control = basis.control(surrogate, np.full(grid.shape, 0.3), grid, 1)
    values = control.changes[0, 0].reshape(weights.shape)
    values = values - (values * weights).sum()
    first = [((values * weights).sum(axis=1 - k) ** 2 / weights.sum(axis=1 - k)).sum() for k in range(2)]
    assert [(values**2 * weights).sum(), *first] == pytest.approx([14, 1, 9])
    assert [*control.variance.flat, *control.first.flat, *control.total.flat] == [14, 1, 9, 5, 13]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(0, 6))
def test_pursuit_finds_a_sparse_truth(seed, count):
    rng = np.random.default_rng(seed)
    columns, truth = rng.normal(size=(60, 200)), dict(enumerate(rng.uniform(1, 3, count)))
    target = sum((columns[k] * size for k, size in truth.items()), np.zeros(200))
    found = matching_pursuit.fit(columns, target, max_features=20)
    assert {k: size for k, size in found.items() if abs(size) > 1e-9} == pytest.approx(truth)
