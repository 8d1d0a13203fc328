"""What a released version stored still opens, resumes, and agrees with a fresh run."""

import re
import shutil
from functools import partial
from pathlib import Path
from zipfile import ZipFile

import pandas as pd
import pyarrow.parquet as pq
import pytest
from cases import CASES
from stored_runs import IN_FORMAT_1, RUNS, SLOW, blocks, perform
from support import ROOT

import distsim
from distsim.compare.selection import restart
from distsim.engine.chains import runner as chains
from distsim.engine.stages.checkpoint import checkpoint_schema
from distsim.running import roster
from distsim.running.run import as_experiment
from distsim.store import FORMAT_VERSION, checkpoints

# In format 1, the intervals of skewed outputs were too narrow. A study stores only whether each covered.
CORRECTED = {"steady": ["low", "high"], "sweep": ["low", "high"], "study": ["coverage"]}
VERSIONS = range(1, FORMAT_VERSION + 1)


@pytest.fixture(scope="module")
def store(request, tmp_path_factory):
    out = tmp_path_factory.mktemp(f"format_{request.param}_")
    shutil.unpack_archive(Path(__file__).parent / f"format_{request.param}.zip", out)
    return out


def figures(result):
    return result.table().to_pandas().drop(columns="run_id", errors="ignore")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("store", "kind"),
    [(version, kind) for version in VERSIONS for kind in RUNS if version > 1 or kind in IN_FORMAT_1],
    indirect=["store"],
)
def test_each_kind(kind, store, tmp_path):
    is_first_format = store.name.startswith("format_1")
    endings = ["interrupted"] if is_first_format else ["interrupted", "interrupted late"]
    stored, cut = distsim.load(store, kind), [distsim.load(store, f"{kind}, {end}") for end in endings]
    assert {earlier.reason for earlier in cut} == {"interrupted"} and stored.plot().axes
    fresh = figures(perform(kind, out=tmp_path))
    corrected = CORRECTED.get(kind, []) if is_first_format else []
    same = partial(pd.testing.assert_frame_equal, rtol=1e-6)  # across processors too
    same(fresh.drop(columns=corrected), figures(stored).drop(columns=corrected))
    left_out = corrected if kind == "study" else []
    for earlier in (*cut, stored):
        again = figures(perform(kind, out=store, resume=earlier.run_id))
        same(again.drop(columns=left_out), fresh.drop(columns=left_out))


@pytest.mark.parametrize("store", VERSIONS[2:], indirect=True)
def test_stored_calls_are_not_made_again(store, monkeypatch):
    run_id, sleeps = distsim.load(store, "slow").run_id, []
    monkeypatch.setattr("time.sleep", sleeps.append)
    monkeypatch.setattr("distsim.engine.driver.Driver.check_reproducibility", lambda *args, **options: [])
    fresh = distsim.run(SLOW, n=32, seed=1, workers=1)
    fresh_calls = sleeps.count(0.03)
    resumed = distsim.run(SLOW, workers=1, out=store, resume=run_id)
    assert sleeps.count(0.03) - fresh_calls == fresh_calls - 3
    assert resumed.estimate.value == pytest.approx(fresh.estimate.value, rel=1e-6)


def test_a_changed_model_is_refused(tmp_path):
    changed = distsim.Replications(lambda rng, size: 2 * blocks(rng, size), vectorized=True)
    shutil.unpack_archive(Path(__file__).parent / "format_1.zip", tmp_path)
    with pytest.raises(distsim.InputError, match="code changed"):
        distsim.run(changed, out=tmp_path, resume=distsim.load(tmp_path, "vectorized").run_id)


def stored_records():
    """The keys of every record that some experiment's checkpoint may hold."""
    found = checkpoint_schema(restart.RESTART_SCHEMAS).records | roster.SCHEMA.records
    for name in (name for name in CASES if name.split()[0] not in ("select", "study")):
        procedure = as_experiment(CASES[name][0])._procedure()
        if isinstance(procedure, chains.ChainProcedure):
            found |= chains.checkpoint_schema(procedure.sampler.schema()).records
        else:
            found |= checkpoint_schema(procedure.estimator.schemas()).records
    return found


def test_the_schema_is_the_one_written_down():
    rows = re.findall(
        r"^\| \*\*(.+?)\*\* \|(.*?)\|", (ROOT / "docs/checkpoints.md").read_text(), re.MULTILINE
    )
    written = {title: tuple(re.findall(r"`(\w+)`", keys)) for title, keys in rows}
    header = written.pop("header")
    assert written == stored_records()
    with ZipFile(Path(__file__).parent / f"format_{FORMAT_VERSION}.zip") as archive:
        # Only a sweep or a selection has a roster, and only `Replications` has options that may be added.
        name = max(name for name in archive.namelist() if "/checkpoint-" in name)
        assert set(checkpoints.loads(archive.read(name)).header) - {"roster", "addable"} == set(header)


def test_an_older_store_takes_new_runs_into_the_same_tables(tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "format_1.zip", tmp_path)
    perform("nested", out=tmp_path)
    for table in ("runs", "estimates", "trace"):
        first, *others = map(pq.read_schema, (tmp_path / table).glob("*.parquet"))
        assert all(other.equals(first, check_metadata=True) for other in others)
    assert set(pd.read_parquet(tmp_path / "runs")["format_version"]) == {1}


@pytest.mark.parametrize("store", VERSIONS, indirect=True)
def test_the_rest_of_it(store):
    assert distsim.load(store, "analysis").estimate.value == pytest.approx(2.95, abs=0.1)
    found = distsim.load(store, "replications")
    assert found.failures and len(pd.read_parquet(store / "observations" / found.run_id)) == found.n
