"""How the rows and columns of a table of draws reach a model."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import warned

import distsim
from distsim import InputError
from distsim.experiments.shared import inputs
from distsim.inputs import similar_names
from distsim.models.params import Signature

RNG = np.random.default_rng(8)
A, B = RNG.gamma(5, size=(2, 60))
FLOW = RNG.normal(size=(60, 2, 11))


def dose(n, weight):
    return n * weight


def read(model, table, weights=None, **params):
    return inputs.read_draws(table, Signature(model, ("rng",)), params, weights, [], "inputs")


@pytest.mark.parametrize(
    ("spelling", "base"),
    [
        ("flow[{},{}]", 1),
        ("flow[{}, {}]", 0),
        ("flow.{}.{}", 1),
        ("flow.{}.{}.", 1),
        ("flow[{}][{}]", 1),
        ("flow__{}_{}", 0),
        ("('posterior', 'flow[{},{}]', 'a', 'b')", 0),
    ],
)
@pytest.mark.parametrize("model", [lambda rng, flow: 0, lambda rng, flow=((0, 0), (0, 0)): 0])
def test_entries_are_placed_by_their_indices(spelling, base, model):
    table = {spelling.format(i + base, j + base): FLOW[:, i, j] for i, j in np.ndindex(2, 11)}
    draws = read(model, dict(sorted(table.items())))
    assert np.array_equal(draws.columns["flow"], FLOW) and not draws.notes


def test_names_in_a_comment_are_matched_too(tmp_path):
    np.savetxt(tmp_path / "draws.txt", np.c_[B, A], header="p[2] p[1]")
    assert np.array_equal(read(lambda rng, p=None: 0, tmp_path / "draws.txt").columns["p"], np.c_[A, B])


@pytest.mark.parametrize(
    ("model", "names", "expected", "words"),
    [
        (lambda rng, n, k=1: 0, "n K", {"n": A}, "'k' kept its default, and the column 'K'"),
        (lambda rng, n, K, k=1: 0, "n K", {"n": A, "K": B}, None),
        (lambda rng, n, k: 0, "n K", {"n": A, "k": B}, None),
        (lambda rng, n, gain=1: 0, "n Gain", {"n": A, "gain": B}, "'Gain' of the data replaced the default"),
        (lambda rng, rate=1, gain=1: 0, "RATE GAIN", {"rate": A, "gain": B}, None),
        (lambda rng, rate, v=1: 0, "RATE V", {"rate": A, "v": B}, "'V' of the data replaced the default"),
        (lambda rng, n, q=1: 0, "n q.95", {"n": A}, "'q' kept its default"),
        (lambda rng, **row: dose(**row), "n weight", {"n": A, "weight": B}, None),
        (lambda rng, n, sd_obs=1: 0, "n sd.obs", {"n": A, "sd_obs": B}, None),
        (lambda rng, n, gain=1: 0, "n gains", {"n": A}, "the column 'gains'"),
        (lambda rng, n, b0=1: 0, "n b[0]", {"n": A}, "the column 'b[0]'"),
        (lambda rng, p: 0, "p[3] p[2]", {"p": np.c_[B, A]}, "entries 2, 3 of 'p'"),
        (lambda rng, p: 0, "p[south] p[north]", {"p": np.c_[A, B]}, "'south', 'north'"),
        (lambda rng, p=(1, 1, 1): 0, "p[1] p[2]", {"p": np.c_[A, B]}, "its default has 3"),
        (lambda rng, n: 0, "n Weights", {"n": A}, "give weights='Weights'"),
        (lambda rng, n: 0, "n .log_weight", {"n": A}, "give weights='.log_weight'"),
        (lambda rng, n: 0, "n birth_weight", {"n": A}, None),
        (lambda rng, n, weight: 0, "n weight", {"n": A, "weight": B}, None),
        (lambda rng, **row: row["weight"], "n weight", {"n": A, "weight": B}, None),
        (lambda rng, **row: row["n"], "n weight", {"n": A, "weight": B}, "give weights="),
    ],
)
def test_which_column_a_parameter_gets(model, names, expected, words):
    draws = read(model, dict(zip(names.split(), (A, B), strict=True)))
    np.testing.assert_equal(draws.columns, expected)
    assert [words in note for note in draws.notes] == ([True] if words else [])


def test_params_settle_a_doubt():
    assert not read(lambda rng, n, k=1: 0, {"n": A, "K": B}, k=2).notes
    assert "is in params" in read(lambda rng, n, p: 0, {"n": A, "p[1]": B}, p=[2]).notes[0]


@pytest.mark.parametrize(
    ("names", "words"),
    [("p[1,1] p[2,2]", r"entry \[1, 2\] of 'p'"), ("p[1] p.1", "not the entries of one array")],
)
def test_entries_that_make_no_array_are_refused(names, words):
    with pytest.raises(InputError, match=words):
        read(lambda rng, p: 0, dict.fromkeys(names.split(), A))


def test_near_names():
    near = [
        "sigma simga",
        "gamma gama",
        "death_rate deathRate",
        "death_rate rate_death",
        "p p_1",
        "recovery_rate recov_rate",
        "cost cost[EUR]",
    ]
    far = [
        "beta eta",
        "mu nu",
        "cost_a cost_b",
        "beta0 beta1",
        "p12 p21",
        "sigma sigma_y",
        "tau tau_raw",
        "rate date",
        "transmission_rate transmission_time",
    ]
    assert [pair for pair in near + far if similar_names.is_nearly(*pair.split())] == near


def test_weights():
    table = {"n": A, "log_weight": B - 800, "w": B / B.sum()}
    assert read(lambda rng, n: 0, table, "log_weight").weights == pytest.approx(np.exp(B) / np.exp(B).sum())
    assert read(lambda rng, n: 0, {"n": [1, 2], "lw": [-np.inf, 3]}, "lw").columns["n"].tolist() == [2]
    assert "weights='w'" in read(lambda rng, n: 0, {"n": A, "w": table["w"]}).notes[0]
    assert not read(lambda rng, n: 0, {"n": A, "w": B, "weight": np.ones(60)}).notes
    assert warned(distsim.analyze(table, columns="n"), "'log_weight' was not used as weights")
    assert not warned(distsim.analyze({"n": A, "weight": B}), "weights")
    with pytest.raises(InputError, match="column of inputs"):
        read(lambda rng, n: 0, {"n": A}, B)


def test_measured_weights_are_no_weights_of_rows():
    assert not read(lambda rng, n: 0, {"n": A, "WT": 60 + 4 * B, "LW": B}).notes
    assert not warned(distsim.analyze({"n": A, "weight": 60 + 4 * B}, columns="n"), "weights")
    assert not warned(distsim.analyze({"log_weight": B}, columns="log_weight"), "weights")


def test_ranges_are_no_draws():
    assert "If the pairs are ranges" in read(lambda rng, n: 0, {"n": (0, 5)}).notes[0]
    assert not read(lambda rng, n: 0, {"n": [0, 5]}).notes


SETTLED = lfilter([1], [1, -0.7], RNG.normal(size=600))
DECAY = 20 * np.exp(-np.arange(300) / 10)


@pytest.mark.parametrize(
    ("table", "start"),
    [
        ({"n": SETTLED[:300] - DECAY}, 1),
        ({"n": SETTLED[:300], "Posterior": SETTLED[300:] - DECAY}, 1),
        ({"n": SETTLED + np.append(0 * DECAY, DECAY), "Iteration": np.tile(range(300), 2)}, 301),
        ({"n": np.append(40, SETTLED), "state": range(601)}, 1),
        ({"n": np.append(40, SETTLED)}, None),
        ({"n": SETTLED + 20 * (np.arange(600) < 80)}, None),
        ({"n": np.sort(np.exp(SETTLED))[::-1]}, None),
        ({"n": np.exp(SETTLED), "Iteration": range(600)}, None),
    ],
)
def test_burn_in_is_suspected(table, start):
    notes = read(lambda rng, n: 0, pd.DataFrame(table)).notes
    assert [f"From row {start} " in note and "burn-in" in note for note in notes] == ([True] if start else [])


def test_settled_chains_with_heavy_tails_are_seldom_suspected():
    rng = np.random.default_rng(3)
    alarms = 0
    for _ in range(40):
        normals = lfilter([0.44], [1, -0.9], rng.normal(size=(2, 1000, 10)), axis=1)
        table = {"chain": np.repeat(range(4), 250), "n": normals[0] * np.exp(1.5 * normals[1])}
        alarms += bool(read(lambda rng, n: 0, table).notes)
    assert alarms <= 1


def test_the_value_of_information_takes_a_file_for_each_chain(tmp_path):
    paths = [tmp_path / "1.csv", tmp_path / "2.csv"]
    for path, gain in zip(paths, (-1, 3), strict=True):
        path.write_text("lp__,gain.1\n0,99\n# Adaptation terminated\n" + f"0,{gain}\n" * 4)
    experiment = distsim.ValueOfInformation(lambda rng, gain: {"stay": 0, "go": gain[0]}, paths, {})
    result = distsim.run(experiment, budget=2000, seed=1, workers=1)
    assert result["evpi"].value == pytest.approx(0.5, abs=0.02) and "warm-up rows" in repr(result)
