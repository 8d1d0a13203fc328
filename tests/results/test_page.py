import os
import shutil
import tomllib
from base64 import b64decode
from itertools import combinations
from xml.etree import ElementTree

import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from playwright.sync_api import sync_playwright
from support import ROOT

import distsim
from distsim.cli import main
from distsim.results import text

JOBS = sorted(path.name for path in (ROOT / "jobs").glob("*.toml"))
HOSTILE = [
    "<script>window.hit = 1</script>",
    '"><img src=x onerror="window.hit = 1">',
    "$\\frac{$",
    "=1+1",
    "_x",
    "长" * 90,
]


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """Writes the latest run's report, and opens it at a width."""
    browser_path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    if not browser_path:
        pytest.skip("needs Chromium on PATH, or its path in CHROMIUM")
    file = tmp_path_factory.mktemp("report") / "report.html"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=browser_path, args=["--disable-background-networking"]
        )
        page, requests = browser.new_page(), []
        page.on("request", lambda request: requests.append(request.url))

        def open_report(out):
            assert main(["report", str(out), "--output", str(file)]) == 0
            page.goto(file.as_uri())
            assert set(requests) == {file.as_uri()}
            for width in (1200, 360):
                page.set_viewport_size({"width": width, "height": 800})
                assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
            return page

        yield open_report
        browser.close()


def check_panels(result):
    figure = result.plot()
    FigureCanvasAgg(figure).draw()
    for axes in figure.axes:
        assert axes.get_xlabel() and axes.get_ylabel() and axes.has_data()
        low, high = axes.get_xlim()
        ticks = [t.get_window_extent() for t in axes.get_xticklabels() if low <= t.get_position()[0] <= high]
        assert len(ticks) >= 2 and not any(a.overlaps(b) for a, b in combinations(ticks, 2))
    assert not any(a.get_tightbbox().overlaps(b.get_tightbbox()) for a, b in combinations(figure.axes, 2))
    return len(figure.axes)


@pytest.mark.parametrize("job", JOBS)
def test_every_job(job, opened, tmp_path):
    """Shortened, from a copy of jobs/."""
    folder = shutil.copytree(ROOT / "jobs", tmp_path / "jobs", ignore=shutil.ignore_patterns("*.py", "__*"))
    source = (folder / job).read_text().replace("repeats = 200", "repeats = 8")
    for module in (ROOT / "jobs").glob("*.py"):
        source = source.replace(f'"{module.name}:', f'"{module}:')
    (folder / job).write_text(source)
    limit = ["--n", "150"] if job.startswith(("clinic", "epidemic")) else []
    assert main(["run", str(folder / job), "--out", str(tmp_path), "--workers", "1", *limit]) == 3 * (
        "clinic" in job
    )
    page = opened(tmp_path)
    assert page.title() == tomllib.loads(source)["name"]
    result = distsim.load(tmp_path)
    assert page.locator("img").count() == check_panels(result)
    if result.kind == "study":
        return
    if result.kind == "selection":
        shown = [
            row.locator("td").first.text_content()
            for row in page.locator("table").first.locator("tbody tr").all()
        ]
        assert shown == list(pd.read_parquet(tmp_path / "selections")["scenario"][:10])
        return
    stored = pd.read_parquet(tmp_path / ("differences" if result.kind == "sweep" else "estimates"))
    tables = page.locator("table")
    if result.kind in ("sensitivity", "value_of_information"):
        tables = tables.filter(has=page.get_by_text("std. error"))
    else:
        stored, tables = stored[~stored["name"].str.endswith("]")], tables.first
    labels = stored[["name", "scenario"] if result.kind == "sweep" else ["name"]]
    by_label = dict(zip(labels.itertuples(index=False, name=None), stored.itertuples(), strict=True))
    rows = tables.locator("tbody tr").all()
    assert len(rows) == len(stored)
    for row in rows:
        *label, value, ends, _ = row.locator("td").all_text_contents()
        known = by_label.pop(tuple(label))
        shown = [float(figure.replace(",", "")) for figure in (value, *ends.split(" to "))]
        assert shown == pytest.approx([known.value, known.low, known.high], abs=(known.high - known.low) / 39)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_hostile_names_stay_text(opened, tmp_path):
    def model(rng, label):
        if rng.random() < 0.05:
            raise ValueError(HOSTILE[0])
        return {name: rng.random() for name in HOSTILE}

    options = {"n": 100, "seed": 1, "out": tmp_path, "name": HOSTILE[0], "on_error": "skip"}
    for perform in (
        lambda: distsim.run(distsim.Replications(model, params={"label": HOSTILE[1]}), **options),
        lambda: distsim.sweep(model, {"label": HOSTILE}, **options),
        lambda: distsim.select(model, {"label": HOSTILE}, maximize=HOSTILE[2], **options | {"n": 2000}),
    ):
        result, page = perform(), opened(tmp_path)
        assert page.evaluate("window.hit") is None and page.locator("script").count() == 0
        assert page.locator("h1").text_content() == HOSTILE[0]
        assert set(HOSTILE) <= set(page.locator("td").all_text_contents())
        assert "conditional on success" in page.locator(".warnings").text_content()
        for image in page.locator("img").all():
            picture = ElementTree.fromstring(b64decode(image.get_attribute("src").partition(",")[2]))
            assert not any("script" in element.tag for element in picture.iter())
        assert "<script>" not in result._repr_html_()


def test_runs_with_little_to_show(opened, tmp_path):
    dear = distsim.Replications(lambda rng: {"x": 1, "work": 9}, cost="work")
    for perform, pictures in (
        (lambda: distsim.run(dear, budget=1, out=tmp_path), 0),
        (lambda: distsim.run(dear, n=1, out=tmp_path), 1),
        (lambda: distsim.run(dear, n=50, out=tmp_path), 1),
        (lambda: distsim.analyze([1, 3, 2, 5, 4], out=tmp_path), 1),
        (lambda: distsim.study(lambda rng: rng.random(), n=5, repeats=9, truth=0.5, out=tmp_path), 2),
    ):
        perform()
        assert opened(tmp_path).locator("img").count() == pictures


@pytest.mark.parametrize(
    ("value", "width", "shown"),
    [
        (13.12345, 0.0234, "13.123"),
        (1234567.0, 5432.0, "1,234,600"),
        (-1e-4, 0.5, "0.00"),
        (1.2344e-9, 9.96e-12, "1.234e-09"),
    ],
)
def test_rounding_to_the_interval(value, width, shown):
    assert text.rounded(value, width) == shown
