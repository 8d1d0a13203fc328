"""A selection is resumed with other scenarios. The reference is a selection among them from scratch."""

from collections import Counter

import numpy as np
import pytest
from support import bits, counting_calls, interrupted_after

import distsim
from distsim import Replications

CALLS = Counter()


def noisy(rng, mean):
    shared = rng.random()
    CALLS[mean, shared] += 1  # the shared draw tells the replications apart
    return {"value": mean + shared + np.sin(1e4 * shared * (1 + mean)), "work": 1 + shared}


def select(means, experiment=noisy, **options):
    """Return the selection, and the replications that it made."""
    with counting_calls(CALLS) as calls:
        return distsim.select(
            experiment, {"mean": means}, maximize="value", seed=1, workers=1, **options
        ), calls


def race(result):
    return result.table().to_pylist(), result.details, result.reason


@pytest.mark.parametrize("limit", [{"within": 0.08}, {"budget": 1500}])
def test_each_change_gives_a_new_selection_and_repeats_no_call(limit, tmp_path):
    made_before = Counter()
    for means in ([0.0, 0.1], [0.0, 0.1, 0.15], [0.1, 0.0], [0.15, -0.5, 0.0, 0.1], [0.15, -0.5, 0.0, 0.1]):
        grown, calls = select(means, out=tmp_path, resume=bool(made_before), keep=True, **limit)
        fresh, needed = select(means, **limit)
        assert race(grown) == race(fresh) and bits(distsim.load(tmp_path)) == bits(grown)
        assert calls == Counter(needed.keys() - made_before.keys())
        assert len(grown.winner.observations()) == grown.winner.n >= fresh.winner.n
        assert grown.n - grown.winner.n == fresh.n - fresh.winner.n
        if grown.winner.n == fresh.winner.n:
            assert bits(grown) == bits(fresh) and grown.warnings == fresh.warnings
        made_before += calls


def test_many_that_were_ruled_out_together_all_keep_their_replications(tmp_path):
    means = [-1 - k / 100 for k in range(40)]
    select([*means, 5.0], within=0.5, min_n=10, out=tmp_path)
    grown, calls = select(means, within=0.5, min_n=10, out=tmp_path, resume=True)
    fresh, needed = select(means, within=0.5, min_n=10)
    assert bits(grown) == bits(fresh) and len(needed) - len(calls) == 400


@pytest.mark.parametrize("tasks", [3, 6])
def test_an_interrupted_round_is_not_lost(tasks, tmp_path):
    options = {"within": 0.2, "out": tmp_path, "resume": True}
    counted = 0
    for means in ([0.0, 0.1], [0.2, 0.0, 0.1]):
        with interrupted_after(tasks):
            cut, calls = select(means, **options)
        counted += calls.total()
        assert cut.reason == "interrupted"
    grown, calls = select([0.1, 0.2, 0.0], **options)
    fresh, needed = select([0.1, 0.2, 0.0], within=0.2)
    assert bits(grown) == bits(fresh) and counted + calls.total() == needed.total()


def test_rounds_follow_the_stored_batches_if_the_schedule_changes(tmp_path):
    experiment = Replications(noisy, cost="work")
    _, before = select([0.0, 0.01], experiment, within=0.001, n=3500, min_n=37, out=tmp_path)
    grown, calls = select(
        [0.0, 0.01, 0.02], experiment, within=0.001, n=6000, min_n=555, out=tmp_path, resume=True
    )
    assert not calls.keys() & before.keys() and grown.n <= 6000 and grown.details["first_look"] >= 555
    for row in grown.table().to_pylist():
        alone = distsim.run(Replications(noisy, params={"mean": row["mean"]}), n=row["n"], seed=1, workers=1)
        assert row["value"] == pytest.approx(alone["value"].value, rel=1e-12) and row["n"] > 1500


def test_the_winner_gains_a_quantile(tmp_path):
    richer = Replications(noisy, quantiles={"value": [0.5]})
    with interrupted_after(2):
        select([0.0, 1.0], within=0.5, out=tmp_path, keep=True)
    with pytest.raises(distsim.InputError, match="no kept rows yet"):
        select([0.0, 1.0], richer, out=tmp_path, resume=True)
    select([0.0, 1.0], out=tmp_path, resume=True)
    grown, calls = select([1.0, 0.0], richer, out=tmp_path, resume=True)
    assert not calls and bits(grown) == bits(select([1.0, 0.0], richer, within=0.5)[0])
