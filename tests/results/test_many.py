"""What is printed and drawn of curves, and of more estimates than fit."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from support import command, write

import distsim
from benchmarks import outputs
from distsim import InputError, Replications

WIDE = Replications(outputs.named, params={"names": tuple(f"x{j}" for j in range(500))})


def shapes(rng, level=1.0):
    days = pd.date_range("2026-01-01", periods=90, name="day")
    return {
        "beds": pd.Series(level + rng.normal(size=90).cumsum(), days),
        "wait": {"adult": rng.exponential(level), "child": rng.random()},
        "ages": level * rng.random((30, 3)),
        "map": level * rng.random((12, 10)),
        "cost": level * rng.random(),
    }


def titles(figure):
    return [axes.get_title("center") or axes.get_title("right") for axes in figure.axes]


def test_a_curve_prints_as_one_line():
    lines = repr(distsim.run(shapes, n=50, seed=1)).splitlines()
    assert [sum(line.startswith(name) for line in lines) for name in shapes(np.random.default_rng())] == [
        1
    ] * 5
    assert len(lines) < 15 and any("adult" in line and "child" in line for line in lines)


def test_printing_keeps_to_a_screen_and_leads_with_the_targets():
    many = distsim.sweep(outputs.shifted, {"by": range(300)}, atol=0.01, n=200, seed=1)
    assert len(many.warnings) <= 2 and all(len(warning) < 500 for warning in many.warnings)
    wide = distsim.run(WIDE, n=20, seed=1, targets="x400")
    assert repr(wide).splitlines()[3].startswith("x400") and "468 more, in table()" in repr(wide)
    wide.warnings.extend(f"{k} {'long ' * 500}" for k in range(30))
    for result in (many, wide):
        assert len(repr(result).splitlines()) <= 50 and len(repr(result)) < 7000
        assert result._repr_html_().count("<tr>") < 40
    assert "25 more warnings, in result.warnings" in repr(wide)


@pytest.mark.slow
def test_what_is_drawn():
    experiment = Replications(shapes, quantiles={"beds": [0.1, 0.5, 0.9]})
    found = distsim.run(experiment, n=50, seed=1)
    mean, fan = found.plot("beds").axes
    assert (
        list(mean.lines[0].get_ydata()) == found.curve("beds")["value"].to_pylist()
        and mean.get_xlabel() == "day"
    )
    assert mean.collections[0].get_paths()[0].vertices[:, 1].max() == max(
        found.curve("beds")["band_high"].to_pylist()
    )
    assert [text.get_text() for text in fan.get_legend().get_texts()] == ["10% to 90%", "median", "mean"]
    assert {"wait", "ages", "map", "How cost settled"} <= set(titles(found.plot()))
    swept = distsim.sweep(experiment, {"level": [1, 2, 3]}, n=20, seed=1)
    each, gaps, *fans = swept.plot("beds").axes
    assert (len(each.lines), len(gaps.collections), len(fans)) == (3, 2, 3)
    assert len(swept.plot().axes) > 10
    with pytest.raises(InputError, match="Did you mean 'beds'"):
        found.plot("bed")


@pytest.mark.slow
def test_a_report_says_what_it_left_and_folds_many_rows(tmp_path):
    found = distsim.run(WIDE, n=20, seed=1)
    found.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    assert "Not drawn: x4, x5" in page and page.count("<details>") == 3 and "x499" in page
    found.report(tmp_path / "a.html", ["x77"])
    assert all("x77" in title for title in re.findall(r'<img alt="(.*?)"', (tmp_path / "a.html").read_text()))


@pytest.mark.slow
def test_the_progress_bar_shows_the_furthest_target(capsys, own_clock):
    def model(rng):
        return {"easy": rng.random(), "flat": 0, "hard": 100 * rng.random()}

    distsim.run(model, atol=1e-3, seconds=1.5, seed=1, workers=1, progress=True)
    assert " hard " in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.slow
def test_the_job_keys_and_flags(tmp_path):
    write(
        tmp_path / "m.py",
        "def m(seed, a=1, b=0):\n    return {'x': [[a * seed, 1], [b, seed % 3]], 'y': seed or None}",
    )
    write(tmp_path / "arms.csv", "scenario,a\nlow,\nhigh,3\n")
    job = """
        [experiment]
        model = "m.py:m"
        undefined = ["y"]
        seeds = { stop = 200 }

        [sweep]
        scenarios = "arms.csv"
        of_differences = { twice = "2 * x[0,0]" }
    """
    write(tmp_path / "job.toml", job)
    flags = ["--atol", "x[0,0]=1,y=50", "--set", "b=4", "--on-interrupt", "raise", "--json"]
    found = json.loads(command("run", "job.toml", *flags, cwd=tmp_path, status=3).stdout)
    assert (
        found["differences"][-1]["value"] == 398 and found["results"][1]["estimates"]["x[1,0]"]["value"] == 4
    )
    assert found["results"][0]["details"]["defined"] == {"y": 199} and len(found["results"][0]["curves"]) == 4
    command("report", "--names", "y", cwd=tmp_path)
    assert "Not drawn: twice, x." in (tmp_path / "report.html").read_text()
