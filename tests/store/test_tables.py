import json
import os
import subprocess
import sys

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
from cases import perform, plain
from support import bits, call, until

import distsim
from distsim import InputError
from distsim.store.schemas import SCHEMAS


def counts(folder):
    return [
        pyarrow.dataset.dataset(folder).to_table().num_rows,
        len(pd.read_parquet(folder)),
        pl.scan_parquet(folder).collect().height,
        len(duckdb.sql(f"from '{folder}/*.parquet'").fetchall()),
    ]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    out = tmp_path_factory.mktemp("results")
    for name in ("plain", "nested python", "steady python", "sweep", "select", "study"):
        perform(name, out=out, workers=1)
    distsim.run(
        lambda rng: 1 / int(rng.random() < 0.8), n=20, seed=2**70, on_error="skip", out=out, name="../x"
    )
    distsim.run(plain, n=1, out=out)
    distsim.run(lambda rng: rng.random(3), n=9, out=out)
    distsim.analyze([1.0, 3.0, 2.0], out=out)
    return out


@pytest.mark.parametrize("table", SCHEMAS)
def test_four_readers_agree(table, store):
    assert len(set(found := counts(store / table))) == 1 and found[0] > 0
    for file in (store / table).iterdir():
        assert pq.read_schema(file).equals(SCHEMAS[table])
        assert all(field.metadata[b"description"] for field in pq.read_schema(file))


def test_a_missing_figure_is_null(store):
    estimates = pl.read_parquet(store / "estimates")
    assert estimates["low"].null_count() and not estimates["low"].is_nan().any()


def test_a_name_is_never_a_path(store):
    assert {path.name for path in store.iterdir()} == {*SCHEMAS, "state"} and not (
        store.parent / "x"
    ).exists()
    row = pd.read_parquet(store / "runs").set_index("name").loc["../x"]
    assert distsim.load(store, row["run_id"]).seed == 2**70


@pytest.mark.slow
def test_reading_while_others_write(tmp_path):
    program = (
        "import distsim, sys\nfor k in range(25): distsim.run(lambda rng: rng.random(), n=50, "
        "out=sys.argv[1])"
    )
    writers = [subprocess.Popen([sys.executable, "-c", program, tmp_path]) for _ in range(2)]
    until(lambda: (tmp_path / "runs").exists() and (tmp_path / "estimates").exists())
    while any(writer.poll() is None for writer in writers):
        assert max(counts(tmp_path / "estimates") + counts(tmp_path / "runs")) <= 50
    assert counts(tmp_path / "estimates") == [50] * 4


def test_a_newer_format_is_refused(tmp_path):
    file = tmp_path / "runs" / f"{distsim.run(plain, n=5, out=tmp_path).run_id}.parquet"
    table = pq.read_table(file)
    pq.write_table(table.drop_columns("format_version").append_column("format_version", pa.array([99])), file)
    for attempt in (
        lambda: distsim.load(tmp_path),
        lambda: distsim.run(plain, n=9, out=tmp_path, resume=True),
    ):
        with pytest.raises(InputError, match=r"format 99.*Upgrade"):
            attempt()


def test_places_that_will_not_do(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be written"):
        distsim.run(plain, n=5, out=tmp_path / "file")
    with pytest.raises(InputError, match="no run"):
        distsim.load(tmp_path)


@pytest.mark.slow
@pytest.mark.skipif(not os.environ.get("DISTSIM_TESTS_OFFLINE"), reason="needs tests/offline")
def test_a_full_disk_loses_nothing(tmp_path):
    call(["mount", "-t", "tmpfs", "-o", "size=400k", "none", tmp_path])
    try:
        with pytest.raises(distsim.StoreError, match=r"disk is full.*resume"):
            distsim.run(plain, n=30_000, seed=1, out=tmp_path, keep=True, workers=1)
        assert counts(tmp_path / "runs") == [0] * 4 and distsim.load(tmp_path).reason == "interrupted"
        call(["mount", "-o", "remount,size=20m", tmp_path])
        assert distsim.run(plain, out=tmp_path, resume=True, workers=1).n == 30_000
        assert counts(next((tmp_path / "observations").iterdir())) == [30_000] * 4
    finally:
        call(["umount", "-l", tmp_path])


def test_s3(aws):
    aws("s3").create_bucket(Bucket="kept", CreateBucketConfiguration={"LocationConstraint": "us-west-2"})
    out = "s3://kept/results"
    first = distsim.run(plain, n=300, seed=1, out=out, keep=True, workers=1)
    longer = distsim.run(plain, n=700, out=out, resume=True, workers=1)
    assert longer.run_id == first.run_id
    assert bits(distsim.load(out)) == bits(distsim.run(plain, n=700, seed=1, workers=1))
    assert pq.read_table(f"{out}/observations?region=us-west-2")["index"].to_pylist() == list(range(700))
    lease = {"owner": "other", "host": "elsewhere", "pid": 1, "until": 1e12}
    aws("s3").put_object(
        Bucket="kept", Key=f"results/state/{first.run_id}/lease.json", Body=json.dumps(lease)
    )
    with pytest.raises(InputError, match="another driver on elsewhere"):
        distsim.run(plain, n=900, out=out, resume=True)
    with pytest.raises(InputError, match="cannot be written"):
        distsim.run(plain, n=5, out="s3://no-such-bucket/results")
