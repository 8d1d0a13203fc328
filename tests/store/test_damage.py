"""A damaged file spoils only its own run, and the index of runs never changes what is listed."""

import json
import shutil
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cases import plain
from hypothesis import given
from hypothesis import strategies as st
from support import bits, warned

import distsim
from distsim import InputError, cli
from distsim.store import listing
from distsim.store.files import StoreFolder

HARMS = {
    "empty": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-9]),
    "foreign": lambda file: pq.write_table(pa.table({"x": [1]}), file),
    "a folder": lambda file: (file.unlink(), file.mkdir()),
}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    out = tmp_path_factory.mktemp("sound")
    return out, [distsim.run(plain, n=200, seed=seed, out=out, keep=True, workers=1) for seed in (1, 2)]


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "out"), *original[1]


@pytest.mark.parametrize("harm", HARMS)
def test_a_runs_own_row(harm, store, capsys):
    out, sound, spoilt = store
    HARMS[harm](file := out / "runs" / f"{spoilt.run_id}.parquet")
    assert cli.main(["ls", str(out), "--json"]) == 0
    printed = capsys.readouterr()
    assert [run["run_id"] for run in json.loads(printed.out)["runs"]] == [sound.run_id]
    assert f"{file} is damaged" in printed.err
    assert distsim.load(out, sound.run_id) == sound
    assert bits(latest := distsim.load(out)) == bits(sound) and warned(latest, file.name)
    with pytest.raises(InputError, match=f"{file.name} is damaged"):
        distsim.load(out, spoilt.run_id)
    with pytest.raises(InputError, match=f"seed was 1.*{file.name} is damaged"):
        distsim.run(plain, n=300, seed=2, out=out, resume=True)
    resumed = distsim.run(plain, n=300, out=out, resume=True)
    assert resumed.run_id == sound.run_id and warned(resumed, file.name)


def test_a_run_that_was_cut_short_in_its_last_upload_resumes(store):
    out, _, cut = store
    file = out / "runs" / f"{cut.run_id}.parquet"
    shutil.copy(file, out / listing.UNFINISHED_FOLDER)
    file.write_bytes(b"")
    assert bits(distsim.run(plain, out=out, resume=True)) == bits(cut)
    assert listing.list_runs(StoreFolder(out)).damage == []


def test_the_other_files_of_a_run(store):
    out, sound, spoilt = store
    for file in (out / "runs/schema.parquet", *out.glob(f"trace/{spoilt.run_id}*")):
        HARMS["cut"](file)
    assert bits(found := distsim.load(out, spoilt.run_id)) == bits(spoilt) and warned(found, "trace/")
    HARMS["empty"](out / "estimates" / f"{spoilt.run_id}.parquet")
    with pytest.raises(InputError, match=r"estimates/.* is damaged.*resume"):
        distsim.load(out, spoilt.run_id)
    (out / "estimates" / f"{spoilt.run_id}.parquet").unlink()
    assert warned(distsim.load(out, spoilt.run_id), "lacks estimates/")
    distsim.run(plain, out=out, resume=spoilt.run_id)
    assert bits(distsim.load(out, spoilt.run_id)) == bits(spoilt) and distsim.load(out, sound.run_id) == sound
    HARMS["cut"](next(out.glob(f"observations/{spoilt.run_id}/*")))
    with pytest.raises(InputError, match=r"observations/.* is damaged"):
        distsim.load(out, spoilt.run_id).observations()


@given(st.data())
def test_a_changed_bit_is_never_read_as_a_figure(original, data):
    out, (run, _) = original
    file = out / "estimates" / f"{run.run_id}.parquet"
    sound = file.read_bytes()
    changed = bytearray(sound)
    pages = len(sound) - pq.read_metadata(file).serialized_size
    changed[data.draw(st.integers(0, pages))] ^= 1 << data.draw(st.integers(0, 7))
    try:
        file.write_bytes(changed)
        with suppress(InputError):
            assert distsim.load(out, run.run_id).estimates == run.estimates
    finally:
        file.write_bytes(sound)


def test_the_index_spares_the_opening_of_files(tmp_path, monkeypatch):
    distsim.sweep(plain, {"scale": [1, 2]}, n=5, out=tmp_path, name="é\n")
    distsim.analyze([1.0, 3.0, 2.0], out=tmp_path)
    for n in (5, 9):
        distsim.run(plain, n=n, out=tmp_path, resume=n > 5)
    opened, read_table = [], StoreFolder.read_table
    monkeypatch.setattr(
        StoreFolder, "read_table", lambda *args, **more: opened.append(args[1]) or read_table(*args, **more)
    )
    indexed = listing.list_runs(StoreFolder(tmp_path))
    assert opened == ["runs/schema.parquet"] and [run["n"] for run in indexed.runs][-1] == 9

    index = tmp_path / "state/index"
    for text in (index.read_bytes().replace(b'"n": 9', b'"n": 8'), index.read_bytes()[:-20], b"\xff\0", b""):
        index.write_bytes(text)
        assert listing.list_runs(StoreFolder(tmp_path)) == indexed
    opened.clear()
    assert listing.list_runs(StoreFolder(tmp_path)) == indexed and opened == ["runs/schema.parquet"]
