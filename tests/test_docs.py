"""The Python blocks of a page run in order, as one script. Its commands then run in the same folder."""

import re
import shlex
import shutil
import sys
from dataclasses import fields

import pytest
from stored_runs import RUNS, perform
from support import ROOT, call, command

import distsim
from distsim import kinds
from distsim.cli import arguments, building
from distsim.inputs import jobs
from distsim.running import options
from distsim.store.schemas import SCHEMAS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")))
    printed = call([sys.executable, "page.py"], tmp_path).stdout
    assert all(output in printed for output in blocks(page, "text"))
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("distsim "):
            words = shlex.split(line, comments=True)[1:]
            if not hasattr(args := arguments.parse(words), "address") or (
                args.command == "run" and not args.address
            ):
                command(*words, cwd=tmp_path)
    for source in blocks(page, "toml"):
        (tmp_path / "page.toml").write_text(source)
        job = jobs.read(str(tmp_path / "page.toml"))
        job.folder = ROOT / ("jobs/programs" if "command =" in source else "jobs")
        if "Rscript" in source and not shutil.which("Rscript"):
            pytest.skip("needs Rscript on the PATH")
        assert building.build_experiments(job, {}) and options.parse(job.run)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (target := page.parent / name).exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower()


def test_the_reference_is_whole():
    reference, tables = ((ROOT / "docs" / name).read_text() for name in ("reference.md", "results.md"))
    keys = [field.name for cls in kinds.experiment_classes().values() for field in fields(cls)]
    assert all(
        f"`{name}" in reference for name in (*distsim.__all__, *options.KEYS, *keys) if name != "__version__"
    )
    for name, schema in SCHEMAS.items():
        assert re.search(
            rf"\| `{name}` \|.*\| {', '.join(f'`{column}`' for column in schema.names[1:])} \|", tables
        )


@pytest.mark.parametrize("run", [*RUNS, "analysis"])
def test_every_key_of_details_is_documented_for_its_kind(run):
    fresh = distsim.analyze(list(range(100))) if run == "analysis" else perform(run)
    experiment = kinds.find(fresh.kind).experiment
    title = (
        experiment.__name__
        if experiment
        else {"selection": "select", "analysis": "analyze"}.get(run, fresh.kind)
    )
    sections = (ROOT / "docs/details.md").read_text().split("\n## ")
    own = [text for text in sections if {title, "Any"} & set(text.partition("\n")[0].split())]
    keys = "".join(re.findall(r"^\| (`.+?`) \|", "\n".join(own), re.MULTILINE))
    assert not [key for key in fresh.details if f"`{key}`" not in keys]
