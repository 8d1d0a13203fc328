"""The examples of docs/extending.md, added to a copy of the package in the way that the page says."""

import json
import os
import re
import shutil
import sys
from functools import partial

import pytest
from support import DISTSIM, ROOT, call, write

pytestmark = pytest.mark.slow

STEIN, _, SYSTEMATIC = re.findall(
    r"^```python\n(.*?)^```", (ROOT / "docs/extending.md").read_text(), re.S | re.M
)


@pytest.fixture
def package(tmp_path):
    return shutil.copytree(
        ROOT / "distsim", tmp_path / "site/distsim", ignore=shutil.ignore_patterns("*.nb?")
    )


@pytest.fixture
def call_with_copy(package, tmp_path):
    (tmp_path / "work").mkdir()
    return partial(call, cwd=tmp_path / "work", env=os.environ | {"PYTHONPATH": str(package.parent)})


def test_a_new_kind_of_experiment_is_one_file(package, call_with_copy, tmp_path):
    def command(*words):
        return call_with_copy([*DISTSIM, *words]).stdout

    (package / "experiments/stein.py").write_text(STEIN)
    write(tmp_path / "work/model.py", "def draw(rng, sd):\n    return rng.normal(5, sd)\n")
    job = '[experiment]\nkind = "stein"\nmodel = "model.py:draw"\nhalf_width = 0.1\nparams = { sd = 2 }\n'
    write(tmp_path / "work/job.toml", job)
    here = json.loads(command("run", "job.toml", "--seed", 1, "--workers", 1, "--out", "here", "--json"))
    value = here["estimates"]["value"]
    assert value["high"] - value["low"] == pytest.approx(0.2, rel=1e-3)
    assert abs(value["value"] - 5) < 4 * value["stderr"]

    assert json.loads(command("run", "job.toml", "--seed", 1, "--n", 500, "--json"))["n"] == 500 < here["n"]
    resumed = json.loads(command("run", "job.toml", "--resume", "--n", 1e5, "--address", "local", "--json"))
    assert resumed["estimates"] == here["estimates"]
    (stored,) = json.loads(command("ls", "--json"))["runs"]
    assert (stored["kind"], stored["n"]) == ("stein", here["n"])

    command("report")
    page = (tmp_path / "work/report.html").read_text()
    assert f"{here['n']:,} main-stage replications" in page and "Variance in the pilot" in page
    assert "Ray, " in page and "<img" in page
    # This package lacks the kind, as an earlier release would, and still shows the estimate.
    assert f"{value['value']:.2f}" in call([*DISTSIM, "show"], tmp_path / "work").stdout


def test_a_new_sampling_scheme_is_one_file_and_one_line(package, call_with_copy, tmp_path):
    (package / "sampling/schemes/systematic.py").write_text(SYSTEMATIC)
    names = package / "sampling/schemes/__init__.py"
    names.write_text(names.read_text().replace('"sobol")', '"sobol", "systematic")'))
    program = """
        import json, numba, distsim

        def uniform(rng, scale=1.0):
            return scale * rng.random()

        def uniforms(rng, size):
            return rng.random(size)

        def experiment(model, **more):
            return distsim.Replications(model, sampling="systematic", **more)

        forms = [experiment(uniform), experiment(uniforms, vectorized=True), experiment(numba.njit(uniform))]
        runs = [distsim.run(form, n=2**15, seed=1, workers=1) for form in forms]
        runs.append(distsim.run(forms[0], n=2**15, seed=1, workers=2, timeout=100))
        repeats = [distsim.run(forms[0], n=256, seed=seed, workers=1).estimate for seed in range(400)]
        chosen = distsim.select(forms[0], {"scale": [1, 2]}, maximize="value", within=0.1, seed=1, workers=1)
        print(json.dumps({
            "values": [run.estimate.value for run in runs],
            "ratio": runs[0].details["variance_ratio"],
            "text": repr(runs[0]),
            "coverage": sum(one.low < 0.5 < one.high for one in repeats) / len(repeats),
            "best": chosen.best,
        }))
    """
    found = json.loads(call_with_copy([sys.executable, write(tmp_path / "work/main.py", program)]).stdout)
    assert len(set(found["values"])) == 1
    # A group's mean is uniform on an eighth of the range: 1 / 64 of one draw's variance, for 8 draws.
    assert found["ratio"] == pytest.approx(8, rel=0.06) and "these systematic samples" in found["text"]
    assert found["coverage"] > 0.95 - 3 * (0.95 * 0.05 / 400) ** 0.5
    assert found["best"] == {"scale": 2}
