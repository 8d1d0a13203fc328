"""Long series, recursions, derivatives and rotation meet models that break what they assume."""

import numpy as np
import pytest
from scipy.signal import lfilter
from support import warned

import distsim
from distsim import Derivative, KieferWolfowitz, RobbinsMonro, Rotation, SteadyState
from distsim.stats import stationarity


def run(experiment, **options):
    return distsim.run(experiment, seed=1, workers=1, **options)


def autoregression(rng, last, n, phi=0.9):
    return lfilter([1], [1, -phi], rng.normal(size=n), zi=[phi * last])[0]


def continued(rng, last, n, phi=0.9):
    values = autoregression(rng, last, n, phi)
    return values, values[-1] if n else last


def test_outputs_named_like_positions_are_all_kept():
    names = ["chain", "chain_", "step", "step_"]

    def process(rng, state, n):
        return {name: np.full(n, 10.0 + k) for k, name in enumerate(names)}, state

    row = run(SteadyState(process, 0), n=64, keep=True).observations().to_pylist()[5]
    assert [row[f"{name}_"] for name in names] == [10, 11, 12, 13] and (row["chain"], row["step"]) == (0, 5)


def test_an_exploding_series_is_told_of():
    exploding = SteadyState(continued, 0.0, params={"phi": 1.05})
    assert warned(run(exploding, n=10_000), "too large for its variance")
    with pytest.raises(distsim.ModelError, match="the system is unstable"):
        run(exploding, n=30_000)


def test_the_batch_size_is_that_of_the_first_target():
    def process(rng, last, n):
        slow = autoregression(rng, last, n)
        return {"fast": rng.normal(size=n), "slow": slow}, slow[-1]

    alone = run(SteadyState(continued, 0.0, warmup=0), n=8000).details["batch_size"]
    both = SteadyState(process, 0.0, warmup=0)
    assert run(both, n=8000, targets="slow").details["batch_size"] == alone
    assert run(both, n=8000).details["batch_size"] < alone


def test_an_exact_trend_keeps_its_sign():
    rise = np.arange(16.0)
    assert (stationarity.trend_statistic(rise), stationarity.trend_statistic(-rise)) == (np.inf, -np.inf)


def test_rounding_error_has_no_correlation_to_warn_of():
    def process(rng, total, n):
        flows = rng.random(n) * 100
        totals = np.cumsum([total, *np.column_stack([flows, -flows]).ravel()])[2::2]
        return totals, totals[-1]

    assert not run(SteadyState(process, 1000.1), n=5000).warnings


def marked(rng, last, n):
    values = autoregression(rng, last, n)
    return {"level": values, "mark": rng.random(n) < 0.5}, values[-1]


def sawtooth(rng, clock, n):
    stock = (clock + np.arange(n)) % 37
    return {"level": stock + rng.normal(size=n), "mark": stock == 0}, clock + n


def test_false_regenerations_get_the_interval_of_batch_means():
    options = {"method": "regenerative", "regenerations": "mark"}
    result = run(SteadyState(marked, 0, **options), n=20_000)
    assert warned(result, "cycles of 'level' are not independent")
    assert result.details["sigma"] == pytest.approx(10, rel=0.35)  # 1 / (1 - phi), within 3 standard errors
    assert not run(SteadyState(sawtooth, 0, **options), n=20_000).warnings


def carried_in_place(rng, state, n):
    values = autoregression(rng, state["last"], n)
    state["last"] = values[-1]
    return values, state


@pytest.mark.parametrize(
    ("process", "start", "words"),
    [
        (lambda rng, last, n: (autoregression(rng, last, n), last), 0.0, "its state 'last' unchanged"),
        (lambda rng, last, n: continued(rng, 0.0, n), 0.0, "never reads its state 'last'"),
        (lambda rng, last, n: continued(np.random.default_rng(5), last, n), 0.0, "fixes a seed of its own"),
        (lambda rng, last, n: (rng.normal(size=n), last), 0.0, None),
        (continued, 0.0, None),
        (carried_in_place, {"last": 0.0}, None),
    ],
)
def test_a_process_must_continue_its_series(process, start, words):
    result = run(SteadyState(process, start), n=10_000)
    assert warned(result, words) if words else not result.warnings


def dithered(rng, theta):
    whole = int(theta)
    return whole + (rng.random() < theta - whole)


def ward(rng, beds=20.0, price=3.5):
    return beds * price


@pytest.mark.parametrize("experiment_type", [Derivative, RobbinsMonro])
@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda rng, staff: rng.normal(round(staff)) - 3, "rounds 'staff' to a whole number"),
        (lambda rng, theta: theta - np.random.RandomState(7).normal(), "fixes a seed of its own"),
        (ward, "=3.5 is passed to 'beds'"),
    ],
)
def test_a_mistake_in_the_arguments_is_named(experiment_type, model, words):
    assert warned(run(experiment_type(model, 3.5), n=50), words)


@pytest.mark.parametrize(
    ("model", "at", "truth"),
    [
        (dithered, 3.5, 1),
        (lambda rng, theta: theta * rng.normal(np.random.default_rng(7).integers(2, 3)), 3.5, 2),
        (lambda rng, people: 0.1 * int(people) * rng.exponential(), 50_000.0, 0.1),
        (lambda rng, people: 0.1 * int(people) * rng.exponential(), 500.0, 0.1),
        (ward, 20.0, 3.5),
        (lambda rng, theta: max(theta - 1, 0) + rng.normal(), 1.06, 1),
        (lambda rng, theta: np.exp(theta), 5.0, np.exp(5)),
    ],
)
def test_a_sound_derivative_is_silent(model, at, truth):
    result = run(Derivative(model, at), n=500)
    assert result.estimate.low <= truth <= result.estimate.high and not result.warnings


def test_differences_that_do_not_settle_stall_the_run():
    result = run(Derivative(lambda rng, theta: theta**0.5, 0.0, scheme="forward"), rtol=0.001, n=20_000)
    assert result.reason == "stalled" and warned(result, "do not settle as they narrow")


@pytest.mark.parametrize(
    ("mean", "is_smooth"),
    [
        (lambda theta: abs(theta - 29.9), False),
        (lambda theta: theta > 29.9, False),
        (lambda theta: np.tanh(3 * (theta - 30)), False),
        (lambda theta: np.tanh((theta - 30) / 10), True),
        (lambda theta: (theta - 30) ** 3, True),
    ],
)
def test_noise_that_multiplies_does_not_hide_a_sharp_turn(mean, is_smooth):
    result = run(Derivative(lambda rng, theta: rng.gamma(2) * mean(theta), 30.0), n=2000)
    assert not result.warnings if is_smooth else warned(result, "do not settle as they narrow")


def test_heavy_tails_are_told_of():
    assert warned(run(Derivative(lambda rng, theta: theta * rng.pareto(1.1), 1.0), n=2000), "heavy tail")
    assert warned(run(RobbinsMonro(lambda rng, theta: theta - rng.pareto(1.1), 1.0), n=2000), "heavy tail")
    assert not run(Derivative(lambda rng, theta: theta**3, 1.0, scheme="forward"), n=2000).warnings
    assert not run(RobbinsMonro(lambda rng, theta: theta - rng.exponential(), 1.0), n=2000).warnings


def test_the_wrong_sign_within_bounds_is_suggested():
    result = run(RobbinsMonro(lambda rng, theta: rng.normal(1 - theta), 0.0, bounds=(-4, 4)), n=200)
    assert warned(result, "Check that there is a root, and the sign")


@pytest.mark.parametrize(("width", "is_cut"), [(1.0, True), (0.4, False)])
def test_differences_must_fit_within_the_bounds(width, is_cut):
    def bowl(rng, theta):
        return (theta - 0.3) ** 2 + 0.02 * rng.normal()

    result = run(KieferWolfowitz(bowl, 0.5, width=width, bounds=(0, 2)), n=500)
    assert (
        warned(result, "reach past a bound") == is_cut != (result.estimate.low < 0.3 < result.estimate.high)
    )


def test_an_unbounded_integrand_is_told_of():
    assert warned(run(Rotation(lambda x: x**-0.9), n=200), "A few points rule the integral")
    for bounded in (
        lambda x: x < 0.03,
        lambda x: np.sin(2 * np.pi * x),
        lambda x: np.exp(-1e3 * (x - 0.5) ** 2),
    ):
        assert not run(Rotation(bounded), n=100).warnings
