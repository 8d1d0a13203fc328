"""Programs in job files, and the examples in R and C."""

import json
import math
import shutil
from pathlib import Path

import pytest
from support import ROOT, agrees, bits, call, command, kept_folders, needs, write

import distsim
from distsim import InputError, cli
from distsim.cli import building, staging
from distsim.inputs import jobs


@pytest.fixture
def examples(tmp_path):
    return shutil.copytree(ROOT / "jobs/programs", tmp_path / "examples")


def run_job(job, *flags, status=0):
    assert cli.main(["run", str(job), "--out", "results", *map(str, flags)]) == status
    return distsim.load("results")


def erlang_loss(servers, load):
    terms = [load**k / math.factorial(k) for k in range(servers + 1)]
    return terms[-1] / sum(terms)


def test_the_starter_runs_as_it_is_and_replays(scratch, capsys):
    assert cli.main(["init", "--command", "new"]) == 0
    result = run_job("new/job.toml", "--n", 30, "--keep", "--set", "servers=4", status=3)
    capsys.readouterr()
    assert cli.main(["replay", "new/job.toml", "--index", "7", "--set", "servers=4", "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["mean_wait"] == result.observations()["mean_wait"][7].as_py()
    (folder,) = kept_folders(scratch)
    assert str(folder) in printed.err and (folder / "model.sh").exists()


def test_every_key_of_a_command():
    write(Path("job/in.txt"), "{{ x }} {{ mode }}"), write(Path("job/data/y.txt"), "20")
    write(Path("job/read.py"), "def total(folder, text):\n    return sum(map(float, text.split()[::2]))")
    job = """
        [experiment]
        command = ["sh", "-c", "cat in.txt; echo; cat data/*; echo ' -' $Z", "{seed}"]
        files = ["data/*.txt"]
        templates = "in.txt"
        parse = "read.py:total"
        env = { Z = 300 }
        params = { x = 1, mode = "no" }
    """
    result = run_job(write(Path("job/job.toml"), job), "--n", 3)
    assert result.estimate.value == 321 and not any("'mode'" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('command = "echo {seed}"\nmodel = "m.py:f"', "both model and command"),
        ('model = "m.py:f"\nfiles = ["a"]', "'files' belongs to a program"),
        ('command = "echo {seed}"\ntemplate = "a"', "Did you mean 'templates'"),
        ("command = 3", "must be text or a list"),
        ('command = "echo {seed}"\npersistent = "yes"', "persistent"),
    ],
)
def test_a_wrong_job_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        building.build_experiments(jobs.read(str(write(Path("job.toml"), f"[experiment]\n{keys}"))), {})


def test_a_study_may_compare_a_program_with_a_function():
    write(Path("m.py"), "def f(rng):\n    return rng.integers(2)")
    job = """
        [experiment]
        command = "sh -c 'echo $(($0 % 2))' {seed}"
        env = { A = "1" }
        [experiments.program]
        [experiments.python]
        model = "m.py:f"
        [study]
        budgets = [5]
        repeats = 3
        truth = 0.5
    """
    assert run_job(write(Path("job.toml"), job), "--workers", 1).table().num_rows == 2


def test_submit_uploads_the_files_of_a_program_that_only_the_cluster_has(tmp_path):
    for name in ("job/.Renviron", "code/m.R", "data/a.csv", "data/b.txt"):
        write(Path(name), "")
    keys = 'command = "only-there ../code/m.R {seed}"\nfiles = ["../data/*.csv", ".Renviron"]'
    target = str(write(Path("job/job.toml"), f"[experiment]\n{keys}"))
    staging.copy_job_files(jobs.read(target), target, tmp_path / "upload")
    sent = {path.relative_to("upload").as_posix() for path in Path("upload").rglob("*") if path.is_file()}
    assert sent == {"job/job.toml", "job/.Renviron", "code/m.R", "data/a.csv"}


@needs("Rscript")
def test_the_r_example_equals_a_plain_loop_in_r_and_erlangs_formula(examples):
    result = run_job(examples / "ward_persistent.toml", "--keep")
    assert result.reason == "precision" and not result.warnings
    assert agrees(result["turned_away"], erlang_loss(10, 8.0))
    table = result.observations().to_pydict()
    loop = f"""
        source("ward_model.R")
        for (seed in c({",".join(map(str, table["seed"]))})) {{
          set.seed(seed)
          cat(sprintf("%a", simulate_ward(10, 2, 4)), "\\n")
        }}
    """
    printed = call(["Rscript", write(examples / "loop.R", loop)], examples).stdout
    in_r = [tuple(map(float.fromhex, line.split())) for line in printed.splitlines()]
    assert in_r == list(zip(table["turned_away"], table["occupancy"], strict=True))


@needs("Rscript")
@pytest.mark.slow
def test_the_r_example_gives_the_same_bits_in_each_form_and_on_two_workers(examples):
    flags = "--rtol", 0.2, "--min-n", 16
    results = [run_job(examples / "ward.toml", *flags, "--workers", workers) for workers in (1, 2)]
    results.append(run_job(examples / "ward_persistent.toml", *flags))
    assert results[0].reason == "precision" and bits(results[0]) == bits(results[1]) == bits(results[2])


@needs("Rscript")
@pytest.mark.slow
def test_the_r_example_in_a_sweep_and_under_sensitivity(examples):
    for beds, scenario in zip(
        (10, 11, 12), run_job(examples / "ward_beds.toml", "--n", 8).results, strict=True
    ):
        assert agrees(scenario["turned_away"], erlang_loss(beds, 8.0))
    result = run_job(examples / "ward_inputs.toml")
    assert result["first[mean_stay]"].low > 0.5 > 0.3 > result["total[arrival_rate]"].high


@needs("cc")
@pytest.mark.slow
def test_the_c_example_agrees_with_its_closed_form(examples):
    assert "Build it first" in command("run", "inventory.toml", cwd=examples, status=2).stderr
    call(["cc", "-O2", "-o", "inventory", "inventory.c", "-lm"], examples)
    result = run_job(examples / "inventory.toml")
    lost_each_week = 100 * math.exp(-1.5)
    assert agrees(result["lost_so_far[11]"], 12 * lost_each_week) and agrees(
        result["stock[0]"], 50 + lost_each_week
    )
    assert not result.warnings
