"""The public names, as an editor and `help` show them."""

import doctest
import inspect
import re
import sys
from dataclasses import fields

import pytest
from support import ROOT, call, write

import distsim
from distsim import kinds
from distsim.running import options

NAMES = [name for name in distsim.__all__ if name != "__version__"]
ENTRIES = [distsim.run, distsim.sweep, distsim.select, distsim.study]


def described(thing, section):
    """Return the names that one section of a NumPy-style docstring lists."""
    text = inspect.getdoc(thing).partition(f"{section}\n{'-' * len(section)}\n")[2].partition("\n\n")[0]
    lines = [line.partition(" : ")[0] for line in text.splitlines() if not line.startswith(" ")]
    return {name for line in lines for name in re.findall(r"\w+", line)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.slow) if "Cluster" in n else n for n in NAMES]
)
def test_the_example_runs_and_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(distsim, name)), {}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried > 1 and not failed


@pytest.mark.parametrize("name", NAMES)
def test_every_argument_and_attribute_is_described(name):
    thing = getattr(distsim, name)
    if inspect.isfunction(thing) or thing in (distsim.Command, *kinds.experiment_classes().values()):
        assert described(thing, "Parameters") == set(inspect.signature(thing).parameters) - {"unknown"}
        assert described(thing, "Returns") or inspect.isclass(thing)
    elif not issubclass(thing, Exception):
        assert described(thing, "Attributes") >= {one.name for one in fields(thing) if one.name[0] != "_"}
        for method in (m for key, m in inspect.getmembers(thing, inspect.isfunction) if key[0] != "_"):
            assert described(method, "Parameters") == set(inspect.signature(method).parameters) - {"self"}


@pytest.mark.parametrize("entry", ENTRIES)
def test_the_options_are_keywords_and_any_other_is_refused(entry):
    keywords = inspect.signature(entry).parameters
    assert {keywords[key].kind for key in options.KEYS} == {inspect.Parameter.KEYWORD_ONLY}
    more = {"repeats": 2} if entry is distsim.study else {}
    with pytest.raises(distsim.InputError, match=r"Unknown option 'rtoll'.*'rtol'"):
        entry(lambda rng: 0.0, rtoll=0.1, **more)


def test_a_resumed_sweep_inherits_only_the_options_that_it_is_not_given(tmp_path):
    def sweep(**more):
        result = distsim.sweep(lambda rng, a: rng.normal(a), {"a": [0, 1]}, out=tmp_path, workers=1, **more)
        return result.confidence, result._stored("options").get("on_error")

    assert sweep(n=10, confidence=0.9, on_error="skip") == sweep(n=20, resume=True) == (0.9, "skip")
    assert sweep(n=30, resume=True, confidence=0.95, on_error="raise") == (0.95, None)


@pytest.mark.slow
def test_a_type_checker_finds_a_misspelt_option_and_a_wrong_value(tmp_path):
    program = """
        import distsim
        distsim.sweep(print, {"a": [1]}, rtol=0.1, on_error="skip", resources={"memory": "4GB"})
        distsim.sweep(print, {"a": [1]}, rtoll=0.1)
        distsim.select(print, {"a": [1]}, n="many")
        distsim.study(print, repeats=3, on_error="ignore")
    """
    words = [sys.executable, "-m", "mypy", "--follow-imports=silent", write(tmp_path / "user.py", program)]
    assert re.findall(r"user.py:(\d): error", call(words, ROOT, status=1).stdout) == ["4", "5", "6"]
