"""What a released version stored still opens, resumes, and agrees with a fresh run."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from stored_runs import RUNS, blocks, perform

import distsim
from distsim.store import FORMAT_VERSION


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1))
def store(request, tmp_path_factory):
    shutil.unpack_archive(
        Path(__file__).parent / f"format_{request.param}.zip", out := tmp_path_factory.mktemp("old")
    )
    return out


def figures(result):
    return result.table().to_pandas().drop(columns="run_id", errors="ignore")


@pytest.mark.parametrize("kind", RUNS)
def test_each_kind(kind, store, tmp_path):
    stored, cut = (distsim.load(store, name) for name in (kind, f"{kind}, interrupted"))
    assert cut.reason == "interrupted" and stored.plot().axes
    for again in (
        perform(kind, out=tmp_path),
        perform(kind, out=store, resume=cut.run_id),
        perform(kind, out=store, resume=stored.run_id),
    ):
        pd.testing.assert_frame_equal(figures(again), figures(stored), rtol=1e-6)  # across processors too


def test_a_changed_model_is_refused(tmp_path):
    changed = distsim.Replications(lambda rng, size: 2 * blocks(rng, size), vectorized=True)
    shutil.unpack_archive(Path(__file__).parent / "format_1.zip", tmp_path)
    with pytest.raises(distsim.InputError, match="code changed"):
        distsim.run(changed, out=tmp_path, resume=distsim.load(tmp_path, "vectorized").run_id)


def test_the_rest_of_it(store):
    assert distsim.load(store, "analysis").estimate.value == pytest.approx(2.95, abs=0.1)
    found = distsim.load(store, "replications")
    assert found.failures and len(pd.read_parquet(store / "observations" / found.run_id)) == found.n
