"""A persistent program starts once, and a call that goes wrong fails alone."""

import sys
import textwrap
from pathlib import Path

import pytest
from support import ON_PROCESSES, kept_folders, processes_using, warned, write

import distsim
from distsim import Command, InputError, ModelError, Replications
from distsim.models.programs import persistent


def server(body="", start=""):
    """A program that answers with its seed, after running ``body``. It logs each start."""
    source = f"""
import json, os, sys, time
open({str(Path("starts").absolute())!r}, "a").write("x")
{start}
for count, line in enumerate(sys.stdin):
    request = json.loads(line)
    seed = answer = request["seed"]
{textwrap.indent(body, "    ")}
    print(json.dumps(answer), flush=True)
"""
    return Command([sys.executable, "-S", write(Path("server.py"), source)], persistent=True)


def run(command, seeds=range(1, 7), params=None, **options):
    experiment = Replications(command, seeds=seeds, params=params)
    return distsim.run(experiment, **{"workers": 1, "keep": True, "on_error": "skip"} | options)


def starts():
    return len(Path("starts").read_text())


def test_it_starts_once_for_all_scenarios_and_gets_the_parameters(scratch):
    command = server('answer = {"seed": seed, "y": request["x"] * len(request["plan"]["names"]) + seed % 2}')
    experiment = Replications(command, params={"plan": {"names": ["a b", "é" * 100_000]}})
    result = distsim.sweep(experiment, {"x": [1, 2]}, n=50, seed=1, workers=1)
    assert list(result["x=2"].estimates) == ["y"] and 4 < result["x=2"]["y"].value < 5
    assert starts() == 1 and not kept_folders(scratch) and not processes_using(scratch)


def test_it_starts_once_on_each_worker(scratch):
    result = run(server("time.sleep(0.002)"), range(1, 301), **ON_PROCESSES)
    assert result.estimate.value == 150.5 and not result.warnings
    assert starts() <= 3 and not kept_folders(scratch) and not processes_using(scratch)  # the check has one


@pytest.mark.parametrize("bad_seed", [1, 3])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("sys.exit('out of cheese')", "exit code 1, and gave no answer"),
        ("os.abort()", "SIGABRT"),
        ("print('oops', flush=True); continue", "'oops', which is not JSON"),
        ("answer = {'error': 'no'}", "holds no number"),
        ("answer = {'seed': 99, 'value': 1}", "for the seed 99"),
        ("answer = float('nan')", "NaN"),
        ("print(99)", "several lines"),
        ("time.sleep(60)", "timeout of 0.5 s"),
        ("while True: sys.stdout.write('x' * 2**20)", "passed the limit"),
    ],
)
def test_a_fault_fails_only_its_own_call(fault, message, bad_seed, scratch):
    result = run(server(f"if seed == {bad_seed}:\n    {fault}"), timeout=0.5 if "sleep" in fault else None)
    (failure,) = result.failures
    assert failure.index == bad_seed - 1 and message in failure.error
    assert f'Request: {{"seed": {bad_seed}}}' in failure.traceback
    table = result.observations().to_pydict()
    assert table["value"] == table["seed"] == [seed for seed in range(1, 7) if seed != bad_seed]
    assert starts() == 2 and len(kept_folders(scratch)) == 1 and not processes_using(scratch)


def test_an_extra_answer_that_comes_late_never_shifts_the_others_in_silence():
    command = server("if seed == 3:\n    print(99, flush=True)\n    time.sleep(0.05)\ntime.sleep(0.01)")
    with pytest.raises(InputError, match="may have got the wrong answer"):
        run(command, range(1, 30))


def test_a_banner_and_a_slow_start_are_allowed():
    command = server(start="print('Acme 2.1', flush=True); print(7, flush=True); time.sleep(0.5)")
    result = run(command, timeout=0.3)
    assert result.estimate.value == 3.5 and not result.failures


def test_a_banner_that_comes_with_the_first_answer_is_allowed():
    result = run(server("if not count:\n    os.write(1, b'Acme 2.1\\n%d\\n' % seed); continue"))
    assert result.estimate.value == 3.5 and not result.failures


def test_a_program_that_ends_between_calls_is_started_again():
    result = run(server("print(seed, flush=True); break"))
    assert result.estimate.value == 3.5 and not result.failures


def test_an_answer_that_is_not_flushed_gets_advice(monkeypatch, capsys):
    monkeypatch.setattr(persistent, "_SECONDS_BEFORE_HINT", 0.05)
    with pytest.raises(ModelError, match="flush its output"):
        run(server("os.write(2, b'x'); continue"), timeout=0.3, on_error="raise")
    assert capsys.readouterr().err.count("is idle without an answer") == 1


def test_a_program_that_cannot_begin_shows_why():
    with pytest.raises(ModelError, match=r"(?s)read no request.*no licence"):
        run(server(start="sys.exit('no licence')"), on_error="raise")


@pytest.mark.parametrize(
    "body", ["answer += count", "answer = time.time()", "time.sleep(0.03); answer += count"]
)
def test_the_reproducibility_check_catches_state_or_an_ignored_seed(body):
    assert warned(run(server(body), range(1, 16)), "ignores its seed, keeps state")
