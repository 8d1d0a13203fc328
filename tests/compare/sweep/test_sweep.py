from dataclasses import dataclass, replace

import ar1
import numpy as np
import pandas as pd
import pytest
from cases import NESTED, plain
from scipy import stats
from support import bits

import distsim
from distsim import InputError, Replications, SteadyState


def sweep(experiment, grid, **options):
    return distsim.sweep(experiment, grid, **{"seed": 1, "workers": 1} | options)


def test_each_scenario_is_the_run_made_alone():
    found = sweep(plain, {"scale": [1, 2, 3]}, atol=0.2)
    for scale, one in zip((1, 2, 3), found.results, strict=True):
        assert bits(one) == bits(distsim.run(Replications(plain, params={"scale": scale}), atol=0.2, seed=1))
    assert found.table().column("scale").to_pylist() == [1, 1, 2, 2, 3, 3]


def test_differences_are_paired_and_hold_together(tmp_path):
    def model(rng, a, b):
        return a * rng.normal() + b * rng.normal()

    found = sweep(
        model, {"a": [1, 1.1], "b": [0, 2]}, baseline={"a": 1.1, "b": 0}, n=4000, out=tmp_path, keep=True
    )
    rows = found.differences().to_pylist()
    assert [row["stderr"] * 4000**0.5 for row in rows] == pytest.approx([0.1, 4.01**0.5, 2], rel=0.05)
    first, base = (
        pd.read_parquet(tmp_path / "observations" / found.results[k].run_id)["value"] for k in (0, 2)
    )
    assert (rows[0]["value"], rows[0]["stderr"]) == pytest.approx(
        ((first - base).mean(), (first - base).sem())
    )
    assert (rows[0]["high"] - rows[0]["low"]) / 2 / rows[0]["stderr"] == pytest.approx(
        stats.norm.isf((1 - 0.95 ** (1 / 3)) / 2), rel=0.01
    )
    assert sorted(pd.read_parquet(tmp_path / "parameters").query("name == 'b'")["number"]) == [0, 0, 2, 2]


def test_drawing_more_from_one_stream_leaves_the_others():
    def model(rng, draws):
        first, second = rng.spawn(2)
        return {"busy": first.random(draws).sum(), "other": second.random(), "own": rng.random()}

    few, many = sweep(model, {"draws": [1, 50]}, n=100).results
    assert few["busy"] != many["busy"] and (few["other"], few["own"]) == (many["other"], many["own"])


def test_a_tolerance_on_the_differences():
    found = sweep(plain, {"scale": [1, 1.1]}, atol=0.01, targets="x", tolerance_on="differences")
    (row,) = found.differences().to_pylist()
    assert found.reason == "precision" and row["high"] - row["low"] <= 0.02
    assert found.results[0].estimate.half_width > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "grid", "truth"),
    [
        (replace(NESTED, m=256, t=200, rule="sobol", debias=True), {"x0": [1.0, 2.0]}, 0),
        (SteadyState(ar1.series, 0.0, params={"level": 0.0}), {"phi": [0.5, 0.55]}, 0),
        (SteadyState(ar1.series, 0.0, params={"level": 0.0}, chains=16), {"phi": [0.5, 0.55]}, 0),
    ],
)
def test_pairing_by_randomisation_by_stretch_and_by_chain(experiment, grid, truth):
    found = [sweep(experiment, grid, n=2e4, seed=seed) for seed in range(30)]
    rows = pd.DataFrame([one.differences().to_pylist()[0] for one in found])
    assert rows["stderr"].mean() < found[0].results[0].estimate.stderr / 3
    assert np.sqrt((rows["stderr"] ** 2).mean()) == pytest.approx(rows["value"].std(), rel=0.4)
    assert ((rows["low"] < truth) & (truth < rows["high"])).sum() >= 25


@pytest.mark.parametrize(
    ("grid", "options", "words"),
    [
        ({"scale": 2}, {}, "needs a list"),
        ({"scales": [1]}, {}, "Did you mean 'scale'"),
        ({"scale": [1, 2]}, {"baseline": {"scale": 7}}, "not one of the scenarios"),
        ({"scale": [1, 2]}, {"tolerance_on": "differences"}, "needs atol or rtol"),
    ],
)
def test_mistakes(grid, options, words):
    with pytest.raises(InputError, match=words):
        sweep(plain, grid, n=10, **options)


@dataclass
class Plan:
    beds: int = 10
    rate: float = 1.0


def test_a_list_of_scenarios_and_dataclasses(tmp_path):
    listed = [{"plan": Plan(), "x": 0.1 + 0.2}, {"plan": Plan(beds=12), "x": 1.0}]
    found = sweep(
        lambda rng, plan, x: plan.beds * rng.random(), listed, baseline={"x": 0.3}, n=20, out=tmp_path
    )
    assert found.table()["scenario"].to_pylist() == ["x=0.3, plan.beds=10", "x=1.0, plan.beds=12"]
    assert list(pd.read_parquet(tmp_path / "parameters").query("name == 'plan.beds'")["number"]) == [10, 12]
