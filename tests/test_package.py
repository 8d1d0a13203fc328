import ast
import os
import pickle
import shutil
import sys
from graphlib import TopologicalSorter

import pytest
from support import ROOT, call

import distsim
from distsim.engine.runner import Runner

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
    "selection",
    "cli",
]
LOOKS_INSIDE_NUMBA = ("distsim.snapshot", "distsim.models.global_state")
THE_DOOR_TO_OLD_FORMATS = ("distsim.running.record", "distsim.formats")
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
                assert LAYERS.index(parts[1] if parts[1:] else "selection") <= LAYERS.index(layer), (
                    file,
                    parts,
                )
                assert layer != "stats" or parts[1] == "stats", (file, parts)
                assert layer != "experiments" or not {"executors", "driver"} & set(parts), (file, parts)
            assert parts[0] != "ray" or file.parent.name == "executors" or file.name == "cluster.py", file


def module_name(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions count too. The package's own front page, which loads lazily, does not."""
    known = {module_name(file) for file in FILES} - {"distsim"}

    def source(parts):
        return next((name for name in (".".join(parts), ".".join(parts[:-1])) if name in known), None)

    graph = {module_name(file): set(filter(None, map(source, imports(file)))) for file in FILES}
    assert "distsim.models.compiled.model" in graph["distsim.models.binding"]
    assert set(TopologicalSorter(graph).static_order()) >= known  # a circle raises CycleError, and names it


def test_who_may_know_of_whom():
    for file in FILES:
        name = module_name(file)
        for imported in map(".".join, imports(file)):
            if imported.startswith(("numba", "llvmlite")):
                assert name.startswith(("distsim.models.compiled", *LOOKS_INSIDE_NUMBA)), name
            if imported.startswith("distsim.formats"):
                assert name.startswith("distsim.formats") or (name, imported) == THE_DOOR_TO_OLD_FORMATS


def test_no_experiment_extends_a_runner():
    for name in distsim.__all__:
        getattr(distsim, name)
    assert {kind.__name__: kind.__subclasses__() for kind in Runner.__subclasses__()} == {
        "StageRunner": [],
        "ChainRunner": [],
    }


@pytest.mark.parametrize(
    "path",
    [
        "derivative.Derivative",
        "limit.Limit",
        "nested.experiment.Nested",
        "replications.Replications",
        "rotation.Rotation",
        "search.experiment.KieferWolfowitz",
        "search.experiment.RobbinsMonro",
        "steady.experiment.SteadyState",
    ],
)
def test_an_experiment_pickled_by_an_earlier_release_finds_its_class(path):
    module, _, name = path.rpartition(".")
    assert pickle.loads(f"cdistsim.experiments.{module}\n{name}\n.".encode()) is getattr(distsim, name)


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
