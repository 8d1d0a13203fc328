import ast
import os
import pickle
import re
import shutil
import sys
from functools import cache
from graphlib import TopologicalSorter

import pytest
from support import ROOT, call

import distsim
from benchmarks import mutations
from distsim import kinds
from distsim.engine.runner import Runner

# Each may import only from those before it.
LAYERS = [
    "_version",
    "_old_paths",
    "_types",
    "errors",
    "stats",
    "inputs",
    "snapshot",
    "sampling",
    "models",
    "compiled",
    "formats",
    "engine",
    "store",
    "kinds",
    "results",
    "experiments",
    "running",
    "compare",
    "cli",
]
MAY_IMPORT_NUMBA = (
    *("distsim.compiled", "distsim.sampling.kernels"),
    *("distsim.snapshot", "distsim.models.global_state"),  # these two only look inside it
)
THE_DOOR_TO_OLD_FORMATS = ("distsim.running.resuming", "distsim.formats")
FILES = sorted((ROOT / "distsim").rglob("*.py"))


@cache
def syntax(file):
    return ast.parse(file.read_text())


def imports(file, for_types=True):
    """Yield each name that a file imports, inside functions too, as the list of its parts."""
    guards = [node for node in syntax(file).body if isinstance(node, ast.If) and not for_types]
    only_for_types = {
        inner for guard in guards if ast.unparse(guard.test) == "TYPE_CHECKING" for inner in guard.body
    }
    for node in ast.walk(syntax(file)):
        if isinstance(node, ast.Import | ast.ImportFrom) and node not in only_for_types:
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def module_name(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


@pytest.mark.slow
def test_imports_run_one_way():
    for file in FILES:
        layer = file.relative_to(ROOT / "distsim").parts[0].removesuffix(".py")
        if layer in ("__init__", "__main__"):
            continue
        # The registry names the types of what it holds, which lie above it.
        for parts in imports(file, for_types=layer != "kinds"):
            if parts[0] == "distsim":
                imported = parts[1] if parts[1:] else "compare"
                assert LAYERS.index(imported) <= LAYERS.index(layer), (file, parts)
                assert layer != "stats" or imported == "stats", (file, parts)
                assert layer != "experiments" or not {"executors", "driver"} & set(parts), (file, parts)
            assert parts[0] != "ray" or file.parent.name == "executors" or file.name == "cluster.py", file


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions count too. Those for types alone, and the lazy front page, do not."""
    known = {module_name(file) for file in FILES} - {"distsim"}

    def source(parts):
        return next((name for name in (".".join(parts), ".".join(parts[:-1])) if name in known), None)

    graph = {module_name(file): set(filter(None, map(source, imports(file, False)))) for file in FILES}
    assert "distsim.compiled.model" in graph["distsim.experiments.shared.binding"]
    assert set(TopologicalSorter(graph).static_order()) >= known  # a circle raises CycleError, and names it


def test_who_may_know_of_whom():
    for file in FILES:
        name = module_name(file)
        for imported in map(".".join, imports(file)):
            if imported.startswith(("numba", "llvmlite")):
                assert name.startswith(MAY_IMPORT_NUMBA), name
            if imported.startswith("distsim.formats"):
                assert name.startswith("distsim.formats") or (name, imported) == THE_DOOR_TO_OLD_FORMATS


def test_no_experiment_imports_another():
    crossings = [
        (module_name(file), ".".join(parts))
        for file in (ROOT / "distsim/experiments").rglob("*.py")
        for parts in imports(file)
        if parts[:2] == ["distsim", "experiments"]
        and parts[2] not in ("shared", module_name(file).split(".")[2])
    ]
    assert not crossings


def branches_on_kind(tree, kinds, classes):
    """Yield each test or lookup that sets a kind, or a class of result or of experiment, apart."""

    def is_kind(node):
        return ast.unparse(node).endswith((".kind", "._kind", "['kind']"))

    def name_of(node):
        return getattr(node, "id", getattr(node, "attr", None))

    for node in ast.walk(tree):
        inside = list(ast.walk(node)) if isinstance(node, ast.Compare | ast.Call) else []
        if isinstance(node, ast.Compare) and any(map(is_kind, [node.left, *node.comparators])):
            is_named = any(isinstance(one, ast.Constant) and one.value in kinds for one in inside)
            is_listed = any(isinstance(one, ast.Name) and one.id.isupper() for one in inside)
            if is_named or (is_listed and re.search(r"(result|run|about|row)\W+kind", ast.unparse(node))):
                yield ast.unparse(node)
        elif (
            isinstance(node, ast.Dict) and sum(getattr(key, "value", None) in kinds for key in node.keys) > 1
        ):
            yield ast.unparse(node)
        elif isinstance(node, ast.Match) and is_kind(node.subject):
            yield ast.unparse(node.subject)
        elif inside and ast.unparse(node).startswith("isinstance(") and classes & set(map(name_of, inside)):
            yield ast.unparse(node)


@pytest.mark.slow
def test_nothing_outside_the_registry_branches_on_a_kind():
    experiments = kinds.experiment_classes()
    names = set(kinds._registered)
    assert names >= {"nested", "sweep", "selection", "study", "analysis"}
    classes = {cls.__name__ for cls in experiments.values()} | {n for n in distsim.__all__ if "Result" in n}
    examples = ["x = result.kind == 'sweep'", "x = result.kind in RANKED", "isinstance(x, distsim.Nested)"]
    examples += ["{'sweep': 1, 'study': 2}.get(row['kind'])"]
    assert all(any(branches_on_kind(ast.parse(example), names, classes)) for example in examples)
    found = {branch for file in FILES for branch in branches_on_kind(syntax(file), names, classes)}
    # `select` checks its input: it pairs replications, so it refuses any other experiment.
    assert found == {"isinstance(experiment, Replications)"}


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
        *("running.run.run", "running.run.replay", "running.analyze.analyze", "results.load"),
        *("studies.sweep.sweep", "studies.study.study", "selection.select.select"),
    ],
)
def test_a_function_pickled_by_an_earlier_release_is_found(path):
    """As in `functools.partial(distsim.sweep, n=100)`. test_pickles.py has the classes."""
    module, _, name = path.rpartition(".")
    assert pickle.loads(f"cdistsim.{module}\n{name}\n.".encode()) is getattr(distsim, name)


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.parametrize("mutation", mutations.MUTATIONS, ids=lambda mutation: mutation.file)
def test_each_deliberate_error_still_has_its_place(mutation):
    assert ast.dump(ast.parse(mutations.mutated(mutation))) != ast.dump(
        syntax(ROOT / "distsim" / mutation.file)
    )
