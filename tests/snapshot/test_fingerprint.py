"""What a resume takes for the same model."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, call, script, styles_in, warned, write

import distsim
from distsim import InputError
from distsim.running.fingerprint import Fingerprint
from distsim.snapshot.graph import Snapshot

RESUME = """
    import distsim, ward
    {}
    try:
        found = distsim.run(ward.day, n={}, seed=1, workers=1, out="results", resume=True)
        print(*[warning for warning in found.warnings if "is a new one" not in warning] or ["fine"])
    except distsim.InputError as error:
        print(error)
"""


def resume(folder, n, before=""):
    return script(folder, RESUME.format(before, n), env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"})


@pytest.mark.slow
def test_every_style_of_setting_counts_and_the_process_does_not(tmp_path):
    main = """
        import styles
        from distsim.running.fingerprint import Fingerprint
        from distsim.snapshot.graph import Snapshot
        def read():
            return {k: Fingerprint({"the model's code": v}, Snapshot()) for k, v in styles.STYLES.items()}
        before = read()
        print([one.digest for one in before.values()])
        styles.change()
        stored = {name: one.header() for name, one in before.items()}
        said = {k: f.changes(stored[k]) + f.working_state_warnings(stored[k]) for k, f in read().items()}
        print([k for k in said if not said[k]])
    """
    styles_in(tmp_path / "a"), styles_in(tmp_path / "moved")
    first, second = (script(tmp_path / place, main).splitlines() for place in ("a", "moved"))
    assert first == second
    assert first[1] == "['decimal context', 'error state']"  # which are the libraries' own


def other_pythons():
    """Of those on this machine, one for each other version."""
    names = [f"python3.{minor}" for minor in range(11, 16) if minor != sys.version_info.minor]
    versions = Path(sys.base_prefix).parent
    found = [next(versions.glob(f"*/bin/{name}"), None) or shutil.which(name) for name in names]
    return [p for p in found if p and subprocess.run([p, "-V"], capture_output=True).returncode == 0]


@pytest.mark.parametrize("python", other_pythons(), ids=lambda python: Path(python).name)
def test_code_has_one_digest_on_every_python(python, tmp_path):
    program = """
        import pathlib, sys
        from distsim.snapshot import bytecode, source
        for file in sys.argv[1:]:
            for code in bytecode.walk_code(compile(pathlib.Path(file).read_text(), file, "exec")):
                if code.co_flags & 2 and (code.co_name[0] != "<" or code.co_name == "<lambda>"):
                    used = bytecode.usage(code)
                    reads = [path for path in used.reads if path[0] != "super" and path[0][:2] != "__"]
                    print(code.co_name, source.syntax_digest(code), reads, used.imports)
    """
    files = [ROOT / "tests/snapshot/styles.py", *sorted((ROOT / "jobs").glob("*.py"))]
    words, env = [write(tmp_path / "digests.py", program), *files], os.environ | {"PYTHONPATH": str(ROOT)}
    own, other = (
        sorted(call([one, *words], env=env).stdout.splitlines()) for one in (sys.executable, python)
    )
    assert own == other and len(own) > 50 and not any(" None " in line for line in own)


@pytest.mark.slow
def test_the_code_in_memory_counts_and_not_the_file(tmp_path):
    write(tmp_path / "ward.py", first := "def day(rng): return 1 + rng.random()")
    edit = "open('ward.py', 'w').write('def day(rng): return 2 + rng.random()')"
    assert resume(tmp_path, 5, edit) == "fine"
    assert "code changed" in resume(tmp_path, 6)
    write(tmp_path / "ward.py", first)
    assert resume(tmp_path, 6) == "fine"


@pytest.mark.slow
def test_what_the_model_writes_to_blocks_no_resume_and_hides_no_change(tmp_path):
    ward = """
        LOG, CACHE, STATE, TABLE = [], {}, {"calls": 0, "rate": 1}, None
        def day(rng):
            global TABLE, last
            import late
            if TABLE is None: TABLE = [1, 2]
            if 1 not in CACHE: CACHE[1] = 5
            STATE["calls"] += 1
            LOG.append(last := rng.random())
            return last * STATE["rate"] * CACHE[1] * TABLE[0] * late.SCALE
    """
    write(tmp_path / "ward.py", ward), write(tmp_path / "late.py", "SCALE = 1")
    used = "distsim.run(ward.day, n=3)"
    assert [resume(tmp_path, 5), resume(tmp_path, 6, used), resume(tmp_path, 7, used)] == ["fine"] * 3
    assert "code changed" in resume(tmp_path, 8, "import late; late.SCALE = 2")
    assert "'rate' of the global `STATE` in ward.py has changed" in resume(
        tmp_path, 8, "ward.STATE['rate'] = 2"
    )


@pytest.mark.parametrize("edited", ["base", "winter"])
@pytest.mark.parametrize("whole", [True, False], ids=["named whole", "joined to a folder"])
def test_files_of_one_name_are_told_apart(edited, whole, tmp_path, monkeypatch):
    def day(rng, place):
        return rng.normal(float(Path(place if whole else Path("data", place, "params.json")).read_text()))

    monkeypatch.chdir(tmp_path)
    files = {name: write(Path("data", name, "params.json"), "1") for name in ("base", "winter")}
    grid = {"place": [str(file) if whole else name for name, file in files.items()]}
    for n in (10, 20):
        distsim.sweep(day, grid, n=n, seed=1, out="results", resume=n > 10)
    files[edited].write_text("9")
    with pytest.raises(InputError, match=f"the file data/{edited}/params.json changed\\."):
        distsim.sweep(day, grid, n=30, out="results", resume=True)


def test_warnings_about_the_work_done_outlast_a_resume(tmp_path):
    waits = []

    def day(rng):
        waits.append(rng.random())
        return sum(waits)

    distsim.run(day, n=10, seed=1, out=tmp_path)
    assert warned(distsim.run(day, n=10, out=tmp_path, resume=True), "remembers something")


@pytest.mark.slow
def test_a_resume_in_the_same_process_leaves_one_in_a_new_process_possible(tmp_path):
    ward = """
        WAITS = {"all": []}
        def note(where, wait): where.append(wait)
        def day(rng): return note(WAITS["all"], wait := rng.random()) or wait
    """
    write(tmp_path / "ward.py", ward)
    assert resume(tmp_path, 6, "distsim.run(ward.day, n=5, seed=1, out='results')") == "fine"
    assert resume(tmp_path, 7) == "fine"


def digest_of(value):
    return Fingerprint({"the parameter 'x'": value}, Snapshot()).digest


ATOMS = st.none() | st.integers() | st.text("ab ,'[]#") | st.binary(max_size=3)
VALUES = st.recursive(
    ATOMS, lambda inner: st.lists(inner) | st.dictionaries(st.text("ab"), inner), max_leaves=30
)


@pytest.mark.slow
@given(VALUES, VALUES)
def test_values_have_the_same_digest_only_if_they_are_the_same(a, b):
    assert digest_of(a) == digest_of(eval(repr(a)))
    assert (digest_of(a) == digest_of(b)) == (repr(a) == repr(b))


def test_a_change_at_any_depth_counts():
    def chain(last):
        for _ in range(200):
            last = [last, "link"]
        return last

    assert digest_of(chain(1)) == digest_of(chain(1)) != digest_of(chain(2))
