import json
import os
import pty
import re
import shlex
import subprocess

import pytest
from support import DISTSIM, command, write

import distsim
from distsim.cli import arguments, main

COMMANDS = ("init", "run", "replay", "analyze", "ls", "show", "report", "submit", "status", "logs", "stop")
MODELS = """
    import os, time

    def noisy(rng, scale=1.0):
        print("chatter"), os.write(1, b"more chatter")
        return {"[red]\\x1b[2J": scale * rng.random()}

    def fragile(rng, limit=1.0):
        if (x := rng.random()) > limit:
            raise RuntimeError("too high")
        return x

    def slow(rng):
        time.sleep(0.01)
        return rng.random()
"""


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path / "m.py", MODELS).parent


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize("words", [[], *([name] for name in COMMANDS)])
def test_help_fits_80_columns(words, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*words, "--help"])
    shown = capsys.readouterr().out
    assert max(map(len, shown.splitlines())) <= 80 and "\x1b" not in shown


@pytest.mark.slow
def test_init_run_ls_show_replay(tmp_path):
    command("init", "new", cwd=tmp_path)
    assert "exists already" in command("init", "new", cwd=tmp_path, status=2).stderr
    ran = command("run", "new/job.toml", "--rtol", 0.1, "--set", "servers=4", cwd=tmp_path)
    stored = distsim.load(tmp_path / "results")
    assert stored._stored("params") == {"servers": 4} and stored.run_id in ran.stderr
    assert command("show", cwd=tmp_path).stdout == ran.stdout
    assert stored.run_id in command("ls", cwd=tmp_path).stdout
    assert strict(command("replay", "new/job.toml", "--index", 3, "--json", cwd=tmp_path).stdout).keys() == {
        "mean_wait",
        "longest_wait",
    }


@pytest.mark.slow
def test_json_is_strict_and_alone(folder):
    found = strict(command("run", "m.py:noisy", "--n", 1, "--json", "--seed", 0, cwd=folder).stdout)
    (estimate,) = found["estimates"].values()
    assert (found["n"], found["seed"], found["reason"], estimate["low"]) == (1, 0, "n", None)


@pytest.mark.slow
def test_users_text_stays_text(folder):
    done = command("run", "m.py:noisy", "--n", 5, "--name", "[bold]\x07", "--progress", cwd=folder)
    assert r"[red]\x1b[2J" in done.stdout and r"[bold]\x07" in done.stdout
    assert not re.search("[\x00-\x09\x0b-\x1f]", done.stdout + done.stderr)


@pytest.mark.slow
def test_a_name_in_an_ascii_locale(folder):
    write(folder / "j.toml", 'name = "café"\n[experiment]\nmodel = "m.py:fragile"')
    command("run", "j.toml", "--n", 5, cwd=folder, env=os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0"})
    assert distsim.load(folder / "results").name == "café"


@pytest.mark.slow
def test_exit_codes(folder):
    assert (
        "would need about"
        in command("run", "m.py:fragile", "--n", 200, "--rtol", 1e-3, cwd=folder, status=3).stderr
    )
    for words, said in (
        (["m.py:fragile"], "when to stop"),
        (["m.py"], "m.py:FUNCTION"),
        (["m.py:fragile", "--rtol", "1%"], "write 0.01"),
        (["m.py:fragile", "--rtl", "1"], "Did you mean '--rtol'"),
        (["m.py:fragile", "--n", "9", "--set", "limt=1"], "Did you mean 'limit'"),
    ):
        told = command("run", *words, cwd=folder, status=2).stderr
        assert said in told and "Traceback" not in told


@pytest.mark.slow
def test_a_failed_scenario_prints_the_command_that_repeats_it(folder):
    write(
        folder / "j.toml", '[experiment]\nmodel = "m.py:fragile"\n[sweep]\nlimit = [1.0, 0.9]\n[run]\nn = 200'
    )
    told = command("run", "j.toml", cwd=folder, status=1).stderr
    again = command(*shlex.split(told.partition("To run it alone: distsim ")[2]), cwd=folder, status=1).stderr
    assert "limit=0.9" in told and 'raise RuntimeError("too high")' in again


@pytest.mark.slow
@pytest.mark.parametrize("name", ["queue", "my-model", "pkg/inner"])
def test_files_with_awkward_names_run_on_ray(name, tmp_path):
    write(tmp_path / "pkg/__init__.py", "")
    write(tmp_path / "pkg/near.py", "K = 2")
    write(
        tmp_path / f"{name}.py", f"from {'.' if '/' in name else 'pkg.'}near import K\ndef f(rng): return K"
    )
    done = command("run", f"{name}.py:f", "--n", 3, "--address", "local", "--json", cwd=tmp_path)
    assert strict(done.stdout)["estimates"]["value"]["value"] == 2


@pytest.mark.slow
def test_analyze(tmp_path):
    write(tmp_path / "q.csv", "Time;Queue\n" + "".join(f"{k},5;{k % 3}\n" for k in range(301)))
    found = strict(command("analyze", "q.csv", "--time", "time", "--json", cwd=tmp_path).stdout)
    assert found["estimates"]["Queue"]["value"] == pytest.approx(1)


@pytest.mark.slow
def test_a_terminal_shows_the_interval_and_the_time_left(folder):
    screen, terminal = pty.openpty()
    words, shown = [*DISTSIM, "run", "m.py:slow", "--n", "150", "--workers", "1"], b""
    with subprocess.Popen(
        words, cwd=folder, stderr=terminal, stdout=subprocess.DEVNULL, env=os.environ | {"TERM": "xterm"}
    ):
        while b"Stored" not in shown:
            shown += os.read(screen, 4096)
    assert re.search(r"value 0\.\d+ ± 0\.\d+  n=\d+  [\d.]+ s left", shown.decode())


def test_resume_may_stand_before_the_job():
    assert arguments.parse(["run", "--resume", "job.toml"]).resume == arguments.LATEST
    assert arguments.without_flags(["run", "j", "--resume", "--n", "3", "--resume=x"], "--resume") == [
        "run",
        "j",
        "--n",
        "3",
    ]


@pytest.mark.parametrize("place", ["job/data.bin", "data.bin"])
def test_a_job_too_large_to_upload_is_refused_before_it_is_sent(place, tmp_path):
    write(tmp_path / "job/m.py", "def f(rng, data): return 1")
    with (tmp_path / place).open("wb") as file:
        file.truncate(100 * 2**20)
    job = f'[experiment]\nmodel = "m.py:f"\nparams = {{ data = "../{place}" }}\n[run]\nn = 9'
    said = command(
        "submit", write(tmp_path / "job/job.toml", job), "--address", "127.0.0.1:9", status=2
    ).stderr
    assert "100" in said and "S3" in said
