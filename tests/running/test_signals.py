"""A call that a signal has cut short never counts, and a run inside a model passes the signal on."""

import os
import signal
import time

import pytest
from support import until

import distsim
from distsim.engine.executors import choice


@pytest.fixture(params=["in the calling thread", "in another thread"])
def placement(request, monkeypatch):
    monkeypatch.setattr(choice, "cores", lambda: 1)
    return {"workers": 1} if request.param == "in the calling thread" else {}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("ending", ["half an answer", "an error"])
def test_a_call_that_a_signal_has_cut_never_counts(placement, number, ending, tmp_path):
    def model(seed):
        if seed != 3 or (tmp_path / "cut").exists():
            return 100.0
        (tmp_path / "cut").touch()
        try:
            os.kill(os.getpid(), number)
            time.sleep(0.001)
        except BaseException:  # a wrapper that catches everything
            pass
        if ending == "an error":
            raise RuntimeError("The program was killed.")
        return 1.0

    experiment = distsim.Replications(model, seeds=range(10))
    options = {"n": 10, "seed": 1, "out": tmp_path / "out", "on_error": "skip", **placement}
    cut = distsim.run(experiment, **options)
    assert cut.reason == "interrupted" and cut.n <= 3 and not cut.failures
    whole = distsim.run(experiment, resume=True, **options)
    assert (whole.n, whole.estimate.value, len(whole.failures)) == (10, 100.0, 0)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_inner_run_stores_its_work_and_passes_the_signal_on(placement, number, tmp_path):
    returned = []

    def inner(seed):
        if seed == 5:
            os.kill(os.getpid(), number)
            time.sleep(0.2)
        return float(seed)

    def outer(rng):
        experiment = distsim.Replications(inner, seeds=range(50))
        returned.append(distsim.run(experiment, n=50, workers=1, out=tmp_path))
        return returned[-1].estimate.value

    result = distsim.run(outer, n=4, seed=1, **placement)
    assert (result.reason, result.n) == ("interrupted", 0)
    until(lambda: list(tmp_path.glob("runs/[0-9]*.parquet")), 10)
    until(lambda: distsim.load(tmp_path).reason == "interrupted", 10)
    assert not returned
