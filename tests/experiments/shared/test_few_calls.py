"""Sensitivity and ValueOfInformation under small budgets."""

import re

import numpy as np
import pytest
from scipy import stats
from support import ON_PROCESSES, agrees, bits, interrupt_after_outcomes, warned

import distsim
from benchmarks import small_budgets_inputs, uncertain
from benchmarks.honesty.trials import chance
from distsim import InputError, Sensitivity, ValueOfInformation


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1} | options)


def normals(count):
    return {f"x{k}": stats.norm() for k in range(count)}


def gain(rng, **inputs):
    return sum(x / 2**k for k, x in enumerate(inputs.values())) + rng.normal(0, 0.1)


def decision(rng, **inputs):
    return {"stay": 0.0, "switch": gain(rng, **inputs)}


def refuses(rng, **inputs):
    raise AssertionError("A budget that is too small must be refused before any call.")


KINDS = pytest.mark.parametrize(("kind", "model"), [(Sensitivity, gain), (ValueOfInformation, decision)])


@KINDS
@pytest.mark.parametrize(("count", "limit"), [(1, "budget"), (3, "n"), (4, "budget"), (8, "budget")])
def test_the_least_budget_is_named_before_any_call_and_works(kind, model, count, limit):
    with pytest.raises(InputError, match="too small") as raised:
        run(kind(refuses, normals(count)), **{limit: 10})
    least = int(re.search(r"take (\d+)", str(raised.value))[1])
    with pytest.raises(InputError, match=f"take {least}"):
        run(kind(refuses, normals(count)), **{limit: least - 1})
    result = run(kind(model, normals(count)), **{limit: least})
    assert result.cost == least
    # So few rows may leave the variance unresolved, and the run must then say so.
    has_intervals = all(estimate.half_width is not None for estimate in result.estimates.values())
    assert has_intervals != bool(warned(result, "cannot be told from zero"))


@KINDS
def test_a_small_run_has_the_same_bits_on_workers_and_through_checkpoints(kind, model, tmp_path, monkeypatch):
    experiment = kind(model, normals(4))
    whole = run(experiment, budget=1000)
    assert 950 < whole.cost <= 1000 and whole.warnings == []
    assert bits(run(experiment, budget=1000, **ON_PROCESSES)) == bits(whole)

    left = interrupt_after_outcomes(monkeypatch)
    endings = []
    for left[0] in (1, 2, 5, 10**9):
        endings.append(run(experiment, budget=1000, out=tmp_path, resume=bool(endings)))
    assert endings[0].reason == "interrupted" and bits(endings[-1]) == bits(whole)


@pytest.mark.parametrize(
    ("known", "budgets"),
    [
        (uncertain.ishigami(), [1000, 2000, 3000, 4000]),
        (uncertain.tied(8), [1000, 2000, 3000, 4000, 5000, 6000]),
    ],
)
def test_a_resume_that_cannot_use_its_budget_names_one_that_it_can(known, budgets, tmp_path):
    for budget in budgets:
        result = run(known.experiment, budget=budget, out=tmp_path, resume=budget > budgets[0])
        assert bool(result.warnings) == (result.cost < 0.9 * budget)
    (warning,) = result.warnings
    larger = int(re.search(r"A limit of ([\d,]+) would", warning)[1].replace(",", ""))
    result = run(known.experiment, budget=larger, out=tmp_path, resume=True)
    assert budgets[-1] < result.cost <= larger
    assert all(agrees(result[name], truth) for name, truth in known.truth.items())


@KINDS
def test_a_small_run_warns_of_a_value_that_it_may_not_have_drawn(kind, model):
    experiment = kind(model, {"x": stats.norm(), "harm": stats.bernoulli(0.02)})
    assert warned(run(experiment, budget=100), "'harm' leaves its usual value with a chance of only 0.02")
    assert run(experiment, budget=1000).warnings == []


def test_an_input_that_has_never_moved_a_yes_or_no_may_still_matter():
    """A new z changes the answer in one row of 60, so a quarter of the runs never see that."""

    def exceeds(rng, size, x, z):
        return x + z / 20 > 0.9

    experiment = Sensitivity(exceeds, dict.fromkeys("xz", stats.uniform()), vectorized=True)
    known, repeats = uncertain.Known(experiment, {"total[z]": (1 / 60 / 2) / (1 / 8 * 7 / 8)}), 60
    figures = small_budgets_inputs.measure(known, 400, repeats)
    assert figures.coverage > 0.95 - chance(0.95, repeats, stderrs=3)


def test_an_unused_input_of_a_continuous_output_gets_no_allowance_for_steps():
    result = run(Sensitivity(lambda rng, x0, x1: np.sin(x0), normals(2)), budget=400)
    assert result["total[x1]"].stderr == pytest.approx(2**0.5 / result.details["rows"])


@pytest.mark.parametrize("title", ["Interactions of 8", "Decision: 4 treatments, with noise"])
def test_a_thousand_calls_cover_the_truth_and_order_the_inputs(title):
    repeats = 10
    figures = small_budgets_inputs.measure(small_budgets_inputs.PROBLEMS[title](), 1000, repeats)
    assert figures.coverage > 0.95 - chance(0.95, repeats, stderrs=1)
    assert figures.ordered > 0.95 - chance(0.95, repeats, stderrs=2)
