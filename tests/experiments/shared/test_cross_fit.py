"""The last analysis of a small run of Sensitivity or ValueOfInformation rests on all its calls."""

import numpy as np
import pytest
from scipy import stats
from support import bits

import distsim
from benchmarks import small_budgets_inputs, uncertain
from benchmarks.small_budgets_inputs import PROBLEMS
from distsim import Sensitivity, ValueOfInformation
from distsim.experiments.shared.uncertain import kept_calls
from distsim.experiments.shared.uncertain.calls import ChosenOutputs

XYZ = dict.fromkeys("xyz", stats.norm())


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1, "budget": 1000} | options)


@pytest.mark.parametrize("title", ["Sobol's g, 8 inputs", "Decision: a step and a wave, 5 inputs"])
def test_a_thousand_calls_separate_the_inputs(title):
    figures = small_budgets_inputs.measure(PROBLEMS[title](), 1000, repeats=8)
    assert figures.coverage > 0.95 and figures.separated > 0.9 and figures.rmse < 0.02


@pytest.mark.parametrize("kind", [Sensitivity, ValueOfInformation])
def test_keeping_the_calls_changes_none_of_them(kind, monkeypatch):
    def model(rng, x, y, z):
        return {"a": x * y + rng.normal(0, 0.1), "b": z + 0.3}

    select, made = ChosenOutputs.select, set()

    def recording(chosen, rows):
        made.update(rows.data[0])
        return select(chosen, rows)

    monkeypatch.setattr(ChosenOutputs, "select", recording)
    estimates, made_when_kept = run(kind(model, XYZ)).estimates, made.copy()
    made.clear()
    monkeypatch.setattr(kept_calls, "is_small_run", lambda *args: False)
    assert run(kind(model, XYZ)).estimates != estimates
    assert made == made_when_kept and len(made) > 500  # calls on common streams can tie


def test_a_surrogate_that_explains_little_is_not_used(monkeypatch):
    experiment = PROBLEMS["Sum of 8, with 80% noise"]().experiment
    result = run(experiment)
    monkeypatch.setattr(kept_calls, "is_small_run", lambda *args: False)
    assert bits(run(experiment)) == bits(result)


def test_the_bounds_hold_where_no_polynomial_fits():
    def model(rng, size, x, y):
        return {"stay": np.zeros(size), "switch": np.sign(np.sin(200 * np.pi * x)) + 4 * (y - 0.5)}

    experiment = ValueOfInformation(model, dict.fromkeys("xy", stats.uniform()), vectorized=True)
    known = uncertain.Known(experiment, {"evpi": 5 / 8, "evppi[x]": 1 / 2, "evppi[y]": 1 / 2})
    assert small_budgets_inputs.measure(known, 1000, repeats=10).least_coverage >= 0.9


def test_calls_serve_every_part_of_a_correlated_normal_despite_failures():
    def model(rng, x, y):
        return {"stay": 0.0, "switch": 0.2 + x if rng.random() > 0.03 else np.nan}

    inputs = {("x", "y"): stats.multivariate_normal([0, 0], [[1, 8], [8, 100]])}
    result = run(ValueOfInformation(model, inputs), on_error="skip")
    for name, sd in {"evpi": 1, "evppi[x]": 1, "evppi[y]": 0.8}.items():
        assert result[name].value == pytest.approx(uncertain.normal_loss(0.2, sd), abs=0.002)
        assert result.details["splits"][name]["outer"] > 0.95 * result.n  # a row that lacks a copy is lost
