"""Tables whose rows are told apart by a column of numbers."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats
from support import warned

import distsim
from distsim import Nested, Replications

KEY_WARNING = "to be the key of a table"


def run(model, **options):
    return distsim.run(model, workers=1, seed=3, **(options or {"n": 24}))


def shuffled(rng):
    depot = rng.permutation([10, 20, 30, 40])
    return {"depot": depot, "stock": rng.normal(depot)}


def first_sizes(rng):
    sizes, counts = np.unique(rng.poisson(3, 20), return_counts=True)
    return {"size": sizes[:3], "count": counts[:3]}


def padded(rng):
    faces, throws = (np.pad(x, (0, 6 - len(x))) for x in np.unique(rng.integers(1, 7, 9), return_counts=True))
    return {"face": faces, "throws": throws}


def two_keys(rng):
    line, shift = np.divmod(rng.permutation(6), 3)
    return {"line": line, "shift": shift, "units": rng.normal(line + shift)}


@pytest.mark.parametrize(
    ("model", "key"),
    [
        (shuffled, "'depot'"),
        (lambda rng: pa.table(shuffled(rng)), "'depot'"),
        (lambda rng: {"day": pd.DataFrame(shuffled(rng)).astype({"depot": "category"})}, "'day.depot'"),
        (lambda rng: {"dose": rng.permutation([0.5, 1.5, 4.0]), "effect": rng.random(3)}, "'dose'"),
        (lambda rng: {"site": np.sort(rng.choice(6, 4, replace=False)), "load": rng.random(4)}, "'site'"),
        (lambda rng: {"load": rng.random(3), "site_id": rng.permutation(3)}, "'site_id'"),
        (lambda rng: {"load": np.sort(rng.random(3)), "site": rng.permutation(3)}, "'site'"),
        (first_sizes, "'size'"),
        (padded, "'face'"),
        (two_keys, "'line', 'shift'"),
    ],
)
def test_rows_that_move_warn_and_name_their_key(model, key):
    (warning,) = (text for text in run(model).warnings if KEY_WARNING in text)
    assert warning.startswith(f"{key} seem")


def test_the_cure_matches_the_rows():
    result = run(lambda rng: pd.DataFrame(shuffled(rng)).set_index(["depot"]))
    assert result["stock[30]"].value == pytest.approx(30, abs=4 / 24**0.5) and not result.warnings


@pytest.mark.parametrize(
    "model",
    [
        lambda rng: {"day": np.arange(5), "beds": rng.poisson(9, 5)},
        lambda rng: {"served": (1 + rng.poisson(2, 8)).cumsum(), "count": 1 + rng.poisson(3, 8)},
        lambda rng: {"age": rng.integers(20, 90, 4), "nights": rng.poisson(5, 4)},
        lambda rng: {"time": (times := rng.random(5)), "came": times.argsort().argsort()},
        lambda rng: {"rank": rng.permutation(5), "points": rng.random(5)},
        lambda rng: {"place": np.arange(5), "team": rng.permutation(5), "points": np.sort(rng.random(5))},
        lambda rng: {"left": 10 - (1 + (rng.random(6) < 0.03)).cumsum(), "cost": rng.random(6)},
        lambda rng: {"won": rng.permutation(2), "points": rng.random(2)},
        lambda rng: {"men": rng.multinomial(7, [0.3, 0.7]), "women": rng.multinomial(7, [0.4, 0.6])},
    ],
)
def test_columns_that_are_ordinary_outputs_raise_no_alarm(model):
    assert not run(model, n=60).warnings


def test_a_key_of_text_that_is_set_aside_is_named():
    result = run(lambda rng: {"depot": rng.permutation(["north", "south"]), "stock": rng.random(2)})
    assert warned(result, "set aside 'depot'") and warned(result, "averaged by position")


def test_an_inner_run_is_checked_too():
    nested = Nested(
        lambda rng, t, z: shuffled(rng), {"z": stats.norm()}, rule="iid", m=32, t=2, bias_order=None
    )
    assert warned(distsim.run(nested, workers=1, seed=3), KEY_WARNING)


def test_the_calls_before_a_resume_count(tmp_path):
    assert not warned(run(shuffled, n=3, out=tmp_path), KEY_WARNING)
    assert warned(run(shuffled, n=5, out=tmp_path, resume=True), KEY_WARNING)


def test_a_derived_curve_keeps_the_name_of_its_axis(tmp_path):
    def shop(rng):
        hours = pd.Index(range(8, 20), name="hour")
        return {"sales": pd.Series(rng.random(12), hours), "cost": rng.random(12)}

    derived = {"share": "sales / sales[8]", "twice": "2 * cost"}
    result = run(Replications(shop, derived=derived), n=20, out=tmp_path)
    assert str(result).count("at hour 19") == 2
    assert distsim.load(tmp_path)._stored("figures")["axes"] == {"sales": "hour", "share": "hour"}
