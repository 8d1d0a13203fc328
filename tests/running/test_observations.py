"""Seeds of the user's, the rows that are kept, and Ctrl-C in a loop over runs."""

import numba
import numpy as np
import pandas as pd
import pytest
from cases import plain, seeded
from support import warned

import distsim
from distsim import InputError, Replications
from distsim.store import observed


def run(experiment, **options):
    return distsim.run(experiment, **{"seed": 1, "workers": 1, "keep": True} | options)


@pytest.mark.slow
@pytest.mark.parametrize("compile_", [lambda f: f, numba.njit])
@pytest.mark.parametrize("seeds", [range(7, 500, 3), [5, 0, 2**40], np.arange(4), None])
def test_the_model_gets_the_seeds_in_order(seeds, compile_, tmp_path):
    experiment = Replications(compile_(lambda seed: {"seed": float(seed)}), seeds=seeds)
    found = run(experiment, n=None if seeds is not None else 50, out=tmp_path)
    rows = distsim.load(tmp_path).observations().to_pydict()
    assert rows["seed"] == rows["seed_"] and found.reason == "n" and not found.warnings
    assert seeds is None or rows["seed"] == list(seeds)
    assert distsim.replay(experiment, 1, 2) == {"seed": rows["seed"][2]}
    assert list(pd.read_parquet(tmp_path / "observations")) == ["run_id", "index", "seed"]


def test_running_out_of_seeds():
    experiment = Replications(seeded, seeds=range(150))
    assert run(experiment).estimate.value == pytest.approx(np.mean(list(map(seeded, range(150)))))
    assert warned(run(experiment, n=200), "seeds ran out") and run(experiment, n=20).n == 20
    found = run(experiment, rtol=0.01)
    assert (found.n, found.reason) == (150, "n") and warned(found, "short of its tolerance")


@pytest.mark.parametrize(
    ("model", "seeds", "words"),
    [
        (plain, range(9), "Name the first parameter"),
        (seeded, [1, 2, 1], "more than once"),
        (seeded, 1000, r"such as range\(1000\)"),
        (seeded, [], "one or more"),
        (seeded, [0.5], "whole number"),
        (seeded, range(-1, 5), "from 0 up"),
    ],
)
def test_mistakes(model, seeds, words):
    with pytest.raises(InputError, match=words):
        run(Replications(model, seeds=seeds))


def test_a_study_refuses_seeds():
    with pytest.raises(InputError, match="would be the same"):
        distsim.study(Replications(seeded, seeds=range(9)), repeats=5, n=5, truth=1)


def test_rows_in_memory_equal_those_in_a_store(tmp_path):
    assert run(plain, n=300).observations() == run(plain, n=300, out=tmp_path).observations()
    rows = distsim.sweep(plain, {"scale": [1, 2]}, n=5, keep=True).observations().to_pandas()
    assert list(rows.groupby("scenario").size()) == [5, 5]
    with pytest.raises(InputError, match="keep=True"):
        run(plain, n=5, keep=False).observations()


def test_past_the_limit_the_first_rows_stay_and_a_warning_says_so(monkeypatch):
    whole = run(plain, n=300)
    monkeypatch.setattr(observed, "MAX_VALUES_IN_MEMORY", 300)
    found = run(plain, n=300)
    assert found.observations() == whole.observations()[:100] and found.estimates == whole.estimates
    assert warned(found, "only the first rows")


@pytest.mark.parametrize(
    "entry", [distsim.run, lambda model, **more: distsim.sweep(model, {"a": [1]}, **more)]
)
def test_an_interrupt_is_stored_and_then_raised(entry, tmp_path):
    def model(rng, a=0):
        if (x := rng.random()) > 0.999:
            raise KeyboardInterrupt
        return x

    options = {"n": 1e5, "seed": 1, "workers": 1, "out": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        entry(model, on_interrupt="raise", **options)
    assert distsim.load(tmp_path).reason == "interrupted" == entry(model, **options).reason
