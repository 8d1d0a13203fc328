import json
import os
import secrets
import shutil
import signal
import subprocess

import pytest
from nodes import ADDRESS, DASHBOARD, Cluster, ip
from support import DISTSIM, ROOT, bits, command, needs, script, styles_in, until, write

import distsim

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not os.environ.get("DISTSIM_TESTS_OFFLINE"), reason="needs tests/offline"),
]

FILES = {
    "sibling.py": "SHIFT = 1.0",
    "scale.txt": "2.5",
    "draws.csv": "z\n" + "\n".join(str(k / 100) for k in range(10, 50)),
    "model.py": '''
        import os, pathlib, time
        import numba
        import sibling

        def day(rng, witness=""):
            """On a node, it leaves a mark in the witness folder, and is slow until that has a file "done"."""
            if witness and "NODE" in os.environ and not os.path.exists(f"{witness}/done"):
                pathlib.Path(witness, f"{os.environ['NODE']}-{os.getpid()}").touch()
                time.sleep(0.05)
            return sibling.SHIFT + float(open("scale.txt").read()) * rng.normal()

        @numba.njit
        def inner(rng, t, z):
            return sibling.SHIFT + z + rng.normal() / t**0.5
    ''',
    "plain.toml": '[experiment]\nmodel = "model.py:day"\n[run]\nn = 6000\nseed = 1',
    "nested.toml": """
        [experiment]
        kind = "nested"
        inner = "model.py:inner"
        outer = "draws.csv"
        [run]
        budget = 1e5
        seed = 1
    """,
    "results/old.txt": "",
    "venv/pyvenv.cfg": "",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = tmp_path_factory.mktemp("job")
    for name, text in FILES.items():
        write(made / name, text)
    return made


@pytest.fixture(scope="module")
def cluster(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RAY_AUTH_TOKEN", secrets.token_hex(16))
        made = Cluster(folder)
        try:
            made.start_head()
            for name in (made.add(), made.add()):
                made.wait_for(name)
            yield made
        finally:
            made.close()


def answer(output):
    found = json.loads(output)
    return found["estimates"], found["n"], found["warnings"]


@pytest.fixture(scope="module")
def alone(folder):
    return {
        job: answer(command("run", job, "--workers", 1, "--json", cwd=folder).stdout)
        for job in ("plain.toml", "nested.toml")
    }


def ask(*words, **options):
    return command(*words, "--address", DASHBOARD, **options)


@pytest.mark.parametrize("job", ["plain.toml", "nested.toml"])
def test_by_address_and_by_submit(job, cluster, folder, alone):
    assert answer(command("run", job, "--address", ADDRESS, "--json", cwd=folder).stdout) == alone[job]
    sent = ask("submit", folder / job)
    assert "~/distsim/results on the head" in sent.stderr
    assert "Stored as" in ask("logs", sent.stdout.strip(), "--follow").stdout
    assert json.loads(ask("status", sent.stdout.strip(), "--json").stdout)["status"] == "succeeded"
    assert answer(command("show", cluster.home / "distsim/results", "--json").stdout) == alone[job]
    shipped = {
        path.name for path in cluster.home.glob("ray/session_latest/runtime_resources/working_dir_files/*/*")
    }
    assert "scale.txt" in shipped and not shipped & {"results", "venv"}


@pytest.mark.parametrize("in_script", [False, True])
def test_every_style_of_setting_reaches_a_node_that_cannot_see_the_folder(in_script, cluster, folder):
    source = styles_in(own := folder / f"styles{in_script}")
    main = source.read_text() if in_script else "from styles import check"
    assert script(own, f"{main}\nprint(*check(address={ADDRESS!r})[1:])") == "[] []"


@needs("Rscript")
@pytest.mark.parametrize(
    ("job", "flags"),
    [
        ("ward.toml", ["--rtol", 0.3, "--min-n", 10]),
        ("ward_beds.toml", ["--n", 3]),
        ("ward_inputs.toml", ["--budget", 500]),
    ],
)
def test_the_r_example_runs_on_nodes_that_cannot_see_its_folder(job, flags, cluster, folder):
    examples = shutil.copytree(ROOT / "jobs/programs", folder / "programs", dirs_exist_ok=True)
    results = []
    for place in (["--workers", 1], ["--address", ADDRESS]):
        command("run", job, *flags, *place, cwd=examples)
        results.append(distsim.load(examples / "results"))
    assert bits(results[0]) == bits(results[1]) and "Ray" in results[1]._row["executor"]


def test_a_program_is_submitted_with_its_executable(cluster, folder):
    write(folder / "submitted/sim", "#!/bin/sh\necho $(($1 % 100 + $(cat in.txt)))").chmod(0o755)
    write(folder / "submitted/in.txt", "{{ shift }}")
    keys = 'command = "./sim {seed}"\ntemplates = ["in.txt"]\nparams = { shift = 5 }\n[run]\nn = 50\nseed = 1'
    job = write(folder / "submitted/job.toml", f"[experiment]\n{keys}")
    assert "Stored as" in ask("logs", ask("submit", job).stdout.strip(), "--follow").stdout
    here = command("run", job, "--workers", 1, "--json", cwd=job.parent).stdout
    assert answer(command("show", cluster.home / "distsim/results", "--json").stdout) == answer(here)


def test_a_programs_large_and_hidden_files_and_its_executable_reach_the_nodes(cluster, folder):
    write(folder / "own/.data/big.txt", "7" * 2**21)
    write(folder / "own/bin/sim", "#!/bin/sh\necho x=$(head -c 1 .data/big.txt) node=${#NODE} s=$1").chmod(
        0o755
    )
    main = f"""
        import os, subprocess, distsim

        def wrapper(seed):
            return float(subprocess.check_output("head -c 2 .data/big.txt", shell=True))

        options = dict(n=20, seed=1, address="{ADDRESS}")
        for program in ("bin/sim", os.path.abspath("bin/sim")):
            result = distsim.run(distsim.Command([program, "{{seed}}"], files=".data"), **options)
            print(result["x"].value, result["node"].value)
        os.makedirs("../job", exist_ok=True), os.chdir("../job")
        above = distsim.Command("sh -c 'head -c 3 $1' {{seed}} ../own/.data/big.txt")
        print(distsim.run(above, **options).estimate.value)
        os.chdir("../own")
        print(distsim.run(wrapper, workdir="private", **options).estimate.value)
    """
    assert script(folder / "own", main).split() == ["7.0", "5.0", "7.0", "5.0", "777.0", "77.0"]


def test_data_by_any_path_gives_the_same_bits(cluster, folder):
    for k, name in enumerate(("project/src/near.txt", "project/data/above.txt", "elsewhere/named.txt")):
        write(folder / name, str(10**k))
    main = f"""
        import pathlib, distsim
        ROOT = pathlib.Path(__file__).parent.parent

        def day(rng, named):
            paths = "src/near.txt", ROOT / "data" / "above.txt", named
            return sum(float(open(path).read()) for path in paths) + rng.random()

        experiment = distsim.Replications(day, params={{"named": "{folder}/elsewhere/named.txt"}})
        here = distsim.run(experiment, n=50, seed=1, workers=1)
        there = distsim.run(experiment, n=50, seed=1, address={ADDRESS!r})
        print(int(here.estimate.value), here.estimate == there.estimate, there.warnings)
    """
    assert script(folder / "project", main, "src/main.py") == "111 True []"


def test_a_stopped_job_resumes(cluster, folder, alone, tmp_path):
    words = ["submit", folder / "plain.toml", "--set", f"witness={tmp_path}", "--out", tmp_path / "out"]
    ask(*words)
    until(lambda: list(tmp_path.glob("out/trace/*part*")))
    assert "--resume" in ask("stop").stderr
    stopped = distsim.load(tmp_path / "out")
    assert stopped.reason == "interrupted" and 0 < stopped.n < 6000
    (tmp_path / "done").touch()
    ask(*words, "--resume", stopped.run_id)
    ask("logs", "--follow")
    assert answer(command("show", tmp_path / "out", "--json").stdout) == alone["plain.toml"]


def test_a_wrong_or_missing_token(cluster, folder, tmp_path):
    wrong = os.environ | {"RAY_AUTH_TOKEN": "wrong"}
    missing = {k: v for k, v in os.environ.items() if k != "RAY_AUTH_TOKEN"} | {"HOME": str(tmp_path)}
    for env in (wrong, missing):
        assert "RAY_AUTH_TOKEN" in ask("status", env=env, status=1).stderr
        assert (
            "RAY_AUTH_TOKEN"
            in command("run", "plain.toml", "--address", ADDRESS, cwd=folder, env=env, status=1).stderr
        )


def test_another_version_or_a_missing_package(cluster, folder, tmp_path):
    program = """
        import sys, types, ray, distsim
        sys.modules["only_here"] = only_here = types.ModuleType("only_here")
        for version in (ray.__version__, "2.0.0"):
            ray.__version__ = version
            try:
                distsim.run(lambda rng: only_here.draw(rng), n=2, address=sys.argv[1])
            except distsim.ClusterError as error:
                print(error)
    """
    said = subprocess.check_output([DISTSIM[0], write(tmp_path / "main.py", program), ADDRESS], text=True)
    assert "'only_here' is missing on a worker" in said and "Version mismatch" in said


def test_faults_change_no_bit(cluster, folder, alone, tmp_path):
    def working(node):
        for mark in tmp_path.glob("node*"):
            mark.unlink()
        return int(until(lambda: next(tmp_path.glob(f"{node}-*"), None)).name.partition("-")[2])

    words = ["run", "plain.toml", "--address", ADDRESS, "--json", "--set", f"witness={tmp_path}"]
    with subprocess.Popen([*DISTSIM, *words], cwd=folder, stdout=subprocess.PIPE, text=True) as driver:
        try:
            os.kill(working("node1"), signal.SIGKILL)
            working("node1")
            working(cluster.add())
            working("node2")
            cluster.remove("node2")
            working("node1")
            ip("link set node1 down")
            assert driver.poll() is None
            (tmp_path / "done").touch()
            assert answer(driver.communicate(timeout=120)[0]) == alone["plain.toml"]
        finally:
            driver.kill()
