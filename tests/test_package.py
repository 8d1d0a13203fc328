import ast
import os
import shutil
import sys

import pytest
from support import ROOT, call

import distsim

# Each may import only from those before it.
LAYERS = [
    "_version",
    "errors",
    "stats",
    "inputs",
    "snapshot",
    "models",
    "formats",
    "engine",
    "experiments",
    "store",
    "report",
    "results",
    "running",
    "studies",
    "cli",
]
FILES = sorted((ROOT / "distsim").rglob("*.py"))


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def test_imports_run_one_way():
    for file in FILES:
        layer = file.relative_to(ROOT / "distsim").parts[0].removesuffix(".py")
        for parts in imports(file) if layer in LAYERS else ():
            if parts[0] == "distsim":
                assert LAYERS.index(parts[1] if parts[1:] else "studies") <= LAYERS.index(layer), (
                    file,
                    parts,
                )
                assert layer != "stats" or parts[1] == "stats", (file, parts)
                assert layer != "experiments" or not {"executors", "driver"} & set(parts), (file, parts)
            assert parts[0] != "ray" or file.parent.name == "executors" or file.name == "cluster.py", file


def test_nothing_heavy_is_loaded_until_it_is_needed():
    program = "import sys, distsim; [getattr(distsim, name) for name in distsim.__all__]; print(*sys.modules)"
    assert not {"ray", "numba", "scipy.stats", "matplotlib"} & set(
        call([sys.executable, "-c", program]).stdout.split()
    )
    assert "numpy" not in call([sys.executable, "-X", "importtime", "-m", "distsim", "--help"]).stderr


def test_the_examples_use_public_names_only():
    used = {
        parts[1]
        for file in (ROOT / "jobs").glob("*.py")
        for parts in imports(file)
        if parts[0] == "distsim" and parts[1:]
    }
    assert used <= set(distsim.__all__)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_it_runs_in_an_empty_folder(source, tmp_path):
    checkout, site, empty = tmp_path / "checkout", tmp_path / "site", tmp_path / "empty"
    shutil.copytree(ROOT / "distsim", checkout / "distsim", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, checkout)
    if source == "wheel":
        call([sys.executable, "-m", "build", "--wheel", "--no-isolation"], checkout)
    else:
        for words in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit -m all"):
            call(["git", *words.split()], checkout)
    wanted = next(checkout.glob("dist/*.whl"), f"git+{checkout.as_uri()}")
    call(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--no-deps",
            "--no-index",
            "--no-build-isolation",
            "--target",
            site,
            wanted,
        ]
    )
    empty.mkdir()
    env = os.environ | {"PYTHONPATH": str(site)}
    assert (
        str(site)
        in call([sys.executable, "-c", "import distsim; print(distsim.__file__)"], empty, env=env).stdout
    )
    for words in ("init", "run job.toml", "report"):
        call([site / "bin/distsim", *words.split()], empty, env=env)
    assert "mean_wait" in (empty / "report.html").read_text()
