"""A cell of a table, a job's parameter and a flag all mean what the model expects."""

import json
from dataclasses import dataclass
from enum import Enum
from typing import Literal, Optional

import numpy as np
import pandas as pd
import pytest
from support import warned, write

import distsim
from distsim import InputError, Replications, cli
from distsim.compare.scenarios.scenario_set import read_scenarios


@dataclass
class Plant:
    x: bool = False
    speed: float = 1.0


class Shift(Enum):
    OFF = "off"
    ON = "on"


DEFAULTS = {"x": False, "speed": 1.0}
TARIFFS = {"NA": 3.0, "ZA": 2.0, "007": 1.0}
RISKS = pd.DataFrame({"risk": [0.1, 0.3]}, ["no", "yes"])


def by_default(rng, x=True): ...
def by_numpy(rng, x=np.True_): ...
def by_annotation(rng, x: bool): ...
def by_string(rng, x: "bool | None" = None): ...
def by_optional(rng, x: Optional["bool"] = None): ...
def by_zero(rng, x=0): ...
def text(rng, x="fifo"): ...
def literal(rng, x: Literal["yes", "no"]): ...
def annotated_text(rng, x: str): ...
def integer(rng, x: int): ...
def number(rng, x=1.5): ...
def optional_number(rng, x: float | None = 5.0): ...
def unset(rng, x=None): ...
def number_or_text(rng, x: int | str = "auto"): ...
def listing(rng, x: list[int]): ...
def shift(rng, x: Shift): ...


def by_dataclass(rng, **fields):
    return Plant(**fields)


def by_dict(rng, **settings):
    return 3 * (DEFAULTS | settings)["x"]


def by_test(rng, **settings):
    x = settings.get("x")
    return 1 if x else 0


class Ward:
    def __init__(self, x):
        self.x = x

    def beds(self):
        return 1 if self.x else 0


def by_attribute(rng, **settings):
    return Ward(**settings).beds()


def optional_file(rng, x=None):
    return len(f"rates_{x}.csv") if x else 0


def looks_up_frame(rng, x):
    return RISKS.loc[x, "risk"]


def beside_text(rng, x, other="no"):
    print(x)
    return (other == "yes") + (1 if x else 0)


def compares(rng, x):
    return x == "yes"


def compares_keyword(rng, **settings):
    return settings["x"] in ("TRUE", "none")


def looks_up(rng, x=None):
    return TARIFFS[x] if x else 0


def is_yes(answer):
    return answer == "yes"


def asks_helper(rng, x):
    return is_yes(x)


def names_a_file(rng, x):
    return len(f"rates_{x}.csv")


def as_word(switch):
    return "true" if switch else "false"


def writes_switch(rng, x):
    return len(as_word(x))


def passes_on(rng, x):
    return np.size(x)


def scenarios_of(model, cells, folder=None):
    """Return the values of x and the warnings, from a file if there is a folder, and else from a frame."""
    source = pd.DataFrame({"x": cells})
    if folder:
        source = write(folder / "s.csv", "scenario,x\n" + "".join(f"s{k},{c}\n" for k, c in enumerate(cells)))
    read = read_scenarios(Replications(model), None, source)
    return [row.get("x", "default") for row in read.overrides], " ".join(read.notes)


@pytest.mark.parametrize("cells", [["no", "yes"], ["off", "On"], ["FALSE", "TRUE"], ["N", "Y"], [" F", "T "]])
@pytest.mark.parametrize(
    "model",
    [
        by_default,
        by_numpy,
        by_annotation,
        by_string,
        by_optional,
        by_dataclass,
        by_dict,
        by_test,
        by_attribute,
    ],
)
def test_a_word_for_false_switches_off(model, cells, tmp_path):
    for folder in (tmp_path, None):
        assert repr(scenarios_of(model, cells, folder)) == "([False, True], '')"


@pytest.mark.parametrize(
    ("model", "cells"),
    [
        (compares, ["no", "yes"]),
        (compares, ["no", "no"]),
        (compares_keyword, ["FALSE", "TRUE"]),
        (compares_keyword, ["none", "TRUE"]),
        (asks_helper, ["no", "no"]),
        (names_a_file, ["off", "on"]),
        (passes_on, ["no", "partial", "yes"]),
        (looks_up_frame, ["no", "yes"]),
        (unset, ["none", "linear"]),
        (looks_up, ["NO", "NA"]),
        (looks_up, ["007", "007"]),
        (text, ["no", "None", "Na"]),
        (literal, ["no", "yes"]),
        (annotated_text, ["007", "1.10"]),
    ],
)
def test_text_that_the_model_expects_stays_text_in_silence(model, cells, tmp_path):
    for folder in (tmp_path, None):
        assert scenarios_of(model, cells, folder) == (cells, "")


@pytest.mark.parametrize(
    ("model", "cells", "values"),
    [
        (writes_switch, ["false", "true"], [False, True]),
        (by_zero, ["no", "yes"], [False, True]),
        (by_default, ["0", "1.0", "NA"], [False, True, "default"]),
        (text, ["NA", "lifo", "NULL"], ["default", "lifo", "default"]),
        (text, ["NA", '"NA"', '"ZA"'], ["default", "NA", "ZA"]),
        (unset, ["NA", '"NA"', '"ZA"'], ["default", "NA", "ZA"]),
        (unset, ["None", "3", "NULL"], [None, 3, None]),
        (optional_number, ["None", "2.5"], [None, 2.5]),
        (number_or_text, ["auto", "20"], ["auto", 20]),
        (integer, ["1.0", "007"], [1, 7]),
        (listing, ['"[1, 2]"', "[3]"], [[1, 2], [3]]),
        (shift, ["off", "ON"], [Shift.OFF, Shift.ON]),
    ],
)
def test_other_cells_of_a_file(model, cells, values, tmp_path):
    assert repr(scenarios_of(model, cells, tmp_path)) == repr((values, ""))


@pytest.mark.parametrize(
    ("model", "cells", "words"),
    [
        (passes_on, ["no", "yes"], "'x' is given the text 'no', which Python takes as true"),
        (beside_text, ["no", "yes"], "which Python takes as true"),
        (optional_file, ["off", "on"], "which Python takes as true"),
        (by_test, ["nein", "ja"], "but the model takes it as a switch"),
        (by_annotation, ["no", "yse"], "'yse', but the model takes it as a switch"),
        (passes_on, ["[1]", "[2]"], "not the value that it spells"),
        (text, ["NA", "ZA"], "NA was taken as a code"),
    ],
)
def test_a_doubt_is_warned_of(model, cells, words, tmp_path):
    assert words in scenarios_of(model, cells, tmp_path)[1]


@pytest.mark.parametrize("cell", ["5%", '"1,000"'])
def test_an_ambiguous_number_is_refused(cell, tmp_path):
    for folder in (tmp_path, None):
        with pytest.raises(InputError, match="'x'"):
            scenarios_of(number, [cell.strip('"') if folder is None else cell, "2"], folder)


def test_a_word_for_a_number_is_left_to_the_model():
    assert scenarios_of(number, ["auto", "2"]) == (["auto", 2], "")


def test_a_misspelt_keyword_is_named():
    def notes(name):
        return " ".join(read_scenarios(Replications(by_dict), {name: [1, 2]}, None).notes)

    assert "never mentions 'sped'" in notes("sped") and "Did you mean 'speed'" in notes("sped")
    assert not notes("speed_b") and not notes("speed") and not notes("for_a_library")


def heated(rng, heating: bool = False, rooms=1):
    return rooms + (100 if heating else 0)


def test_pythons_values_are_never_converted():
    swept = distsim.sweep(heated, {"heating": ["yes", "no"]}, n=2)
    assert swept.table()["heating"].to_pylist() == ["yes", "no"] and warned(swept, "Give False")
    result = distsim.run(Replications(heated, params={"heating": "off"}), n=2)
    assert result.estimate.value == 101 and warned(result, "'heating' is given the text 'off'")
    for model in (optional_file, looks_up_frame, compares, passes_on):
        read = read_scenarios(Replications(model), {"x": ["no", "yes"]}, None)
        assert read.overrides == [{"x": "no"}, {"x": "yes"}] and not read.notes


def test_a_word_names_the_baseline_and_one_in_params_does_not_make_a_switch_text():
    experiment = Replications(heated, params={"heating": "yes"})
    table = pd.DataFrame({"heating": ["yes", "no"]})
    swept = distsim.sweep(experiment, scenarios=table, baseline={"heating": "no"}, n=2)
    assert swept.differences()["value"].to_pylist() == [100]


def test_a_bool_for_a_parameter_that_is_only_compared_with_words():
    assert "which equals no text" in scenarios_of(compares, [False, True])[1]


def test_a_series_of_scenarios():
    for series in (
        pd.Series({"a": 2, "b": 5}, name="rooms"),
        pd.Series({"a": {"rooms": 2}, "b": {"rooms": 5}}),
    ):
        assert distsim.sweep(heated, scenarios=series, n=2)["b"].estimate.value == 5
    with pytest.raises(InputError, match="A Series of scenarios"):
        distsim.sweep(heated, scenarios=pd.Series({"rooms": 2}), n=2)
    assert warned(distsim.sweep(by_dict, {"X": [0, 1]}, n=2), "Did you mean 'x'")


MODEL = """
    def house(rng, heating: "bool", cap=None, rooms=1, zone="1", extra=0.0, **rest):
        size = rooms if cap is None else min(rooms, cap)
        return size + (100 if heating else 0) + 10 * (zone == "2") + rest.get("garden", 0)
"""


@pytest.mark.parametrize(
    ("tables", "flags", "values", "words"),
    [
        ('params = { heating = "no" }', [], [1], None),
        ("params = { heating = true }", ["heating=OFF", "cap=None", "rooms=007", "zone=2"], [17], None),
        ('[sweep]\nheating = ["N", "Y"]', [], [1, 101], None),
        ('[sweep.scenarios]\na = { heating = "off" }\nb = { heating = "on" }', [], [1, 101], None),
        ("params = { heating = false, gardn = 5 }", [], [1], "Did you mean 'garden'"),
        ("", ["heating=flase"], [101], "takes it as a switch"),
    ],
)
def test_a_job_and_its_flags(tables, flags, values, words, tmp_path, capsys):
    write(tmp_path / "housing.py", MODEL)
    job = write(tmp_path / "job.toml", f'[experiment]\nmodel = "housing.py:house"\n{tables}')
    options = ["--n", "5", "--workers", "1", "--json", "--out", str(tmp_path / "out")]
    assert not cli.main(["run", str(job), *options, *(f"--set={flag}" for flag in flags)])
    result = json.loads(capsys.readouterr().out)
    assert [round(run["estimates"]["value"]["value"]) for run in result.get("results", [result])] == values
    notes = [warning for warning in result["warnings"] if "varied" not in warning and "vary" not in warning]
    assert words in notes[0] if words else not notes
