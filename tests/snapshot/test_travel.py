"""Workers run the model as it is in the caller's memory. A `timeout` sends a run to them at once."""

import ast
import os
import sys
import threading

import numpy as np
import pytest
from support import ON_PROCESSES, script, styles_in, warned, write

import distsim
from distsim import InputError

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "where", [ON_PROCESSES, {"address": "local", "workers": 1}], ids=["processes", "ray"]
)
@pytest.mark.parametrize("kept", ["in a module", "in the script", "in a file since emptied"])
def test_every_style_of_setting(kept, where, tmp_path):
    source = styles_in(tmp_path)
    main = {
        "in a module": "from styles import check",
        "in the script": source.read_text(),
        "in a file since emptied": "from styles import check; open('styles.py', 'w').write('oops(')",
    }[kept]
    # A busy machine must not make the run begin in the script's own process.
    main += "\nfrom distsim.engine.executors import promoting; promoting._LONGEST_WAIT = 100"
    executor, wrong, warnings = ast.literal_eval(script(tmp_path, f"{main}\nprint(check(**{where}))"))
    assert ("process" in executor or "Ray" in executor) and executor != "in-process"
    assert (wrong, warnings) == ([], [])


@pytest.mark.parametrize(
    "where", [ON_PROCESSES, {"address": "local", "workers": 1}], ids=["processes", "ray"]
)
def test_a_script_may_call_c_code_that_imports(where, tmp_path):
    main = f"""
        import time, distsim
        def day(rng):
            return time.strptime("2026-02-01", "%Y-%m-%d").tm_yday + int(rng.random(3).sum() > 3)
        print(distsim.run(day, n=4, **{where}).estimate.value)
    """
    assert script(tmp_path, main) == "32.0"


def test_an_edited_or_deleted_file_is_not_what_runs(tmp_path):
    ward = """
        import enum, helper
        RATE = {k}
        class Kind(enum.Enum):
            A = {k}
        class Bed{bases}:
            def size(self): return {k}
            {more}
        def day(rng):
            import late
            return RATE + Kind.A.value + Bed().size() + bool(Bed()) + helper.one() + late.ONE + {k}
    """
    write(tmp_path / "ward.py", ward.format(k=1, bases="", more=""))
    write(tmp_path / "edited.py", ward.format(k=5, bases="", more="def __bool__(self): return False"))
    write(tmp_path / "helper.py", "def one(): return 1")
    write(tmp_path / "late.py", "ONE = 0")
    main = f"""
        import os, distsim, late, ward
        late.ONE = 1
        os.replace("edited.py", "ward.py"), os.remove("helper.py")
        found = distsim.run(ward.day, n=4, **{ON_PROCESSES})
        print(found.estimate.value, found._row["executor"][2:9])
    """
    assert script(tmp_path, main) == "7.0 process"


def test_packages_and_what_importing_does_to_a_library(tmp_path):
    write(tmp_path / "city/__init__.py", "")
    write(tmp_path / "city/parts/config.py", "import string\nstring.SET_AT_IMPORT = 1\nBEDS = 1")
    model = """
        import string, city.parts.config
        def day(rng, passed):
            from .parts import config
            return config.BEDS + city.parts.config.BEDS + passed.BEDS + string.SET_AT_IMPORT
    """
    write(tmp_path / "city/model.py", model)
    main = f"""
        import distsim, city.model
        from city.parts import config
        config.BEDS = 10
        experiment = distsim.Replications(city.model.day, params={{"passed": config}})
        found = distsim.run(experiment, n=4, **{ON_PROCESSES})
        print(found.estimate.value, found._row["executor"][2:9])
    """
    assert script(tmp_path, main) == "31.0 process"


def test_a_module_that_starts_a_run_as_it_is_imported(tmp_path):
    analysis = f"""
        import distsim
        def day(rng): return RATE + rng.random()
        RATE = 1
        first = distsim.run(day, n=4, out="results", **{ON_PROCESSES})
        RATE = 5
    """
    write(tmp_path / "analysis.py", analysis)
    main = f"""
        import analysis, distsim
        second = distsim.run(analysis.day, n=4, **{ON_PROCESSES})
        print(int(analysis.first.estimate.value), int(second.estimate.value))
    """
    assert script(tmp_path, main) == "1 5"
    assert len(list(tmp_path.glob("results/runs/2*"))) == 1


BANK = """
    import simpy
    env = simpy.Environment()

    def clock():
        while True:
            yield env.timeout(1)

    env.process(clock())

    def reads(rng):
        return env.now + rng.random()

    def assigns(rng):
        global env
        env = simpy.Environment()
        env.process(clock())
        env.run(3)
        return reads(rng)

    def assigns_too_late(rng):
        global env
        now, env = env.now, env
        return now + rng.random()
"""


@pytest.mark.parametrize("in_script", [False, True])
def test_what_cannot_travel_is_named_unless_the_model_assigns_it(in_script, tmp_path):
    main = f"""
    import distsim
    for model in (reads, assigns_too_late, assigns):
        found = distsim.run(model, n=4, **{ON_PROCESSES})
        print(int(found.estimate.value), found._row["executor"].lstrip("12 ")[:7], *found.warnings)
    """
    if in_script:
        lines = script(tmp_path, BANK + main, "bank.py").splitlines()
    else:
        write(tmp_path / "bank.py", BANK)
        lines = script(tmp_path, "    from bank import *" + main).splitlines()
    assert lines[0].startswith("0 in-proc") and "The global `env` in bank.py cannot be sent" in lines[0]
    assert ("The global `env` in bank.py" in lines[1]) == in_script and lines[1].startswith("0")
    assert lines[2] == "3 process"


def test_where_workers_are_demanded_it_is_an_error_or_comes_with_the_import(tmp_path):
    write(tmp_path / "bank.py", BANK)
    main = """
        import threading, bank, distsim
        print(*distsim.run(bank.reads, n=4, address="local", workers=1).warnings)
        LOCK = threading.Lock()
        try:
            distsim.run(lambda rng: LOCK.locked(), n=4, address="local")
        except distsim.InputError as error:
            print(error)
    """
    imported, refused = script(tmp_path, main).splitlines()
    assert "The global `env` in bank.py cannot be sent" in imported and "importing its file" in imported
    assert "The global `LOCK` in main.py cannot be sent" in refused


def test_a_closure_or_an_attribute_that_cannot_travel_is_named():
    lock = threading.Lock()

    class Store:
        connection = unused = threading.Lock()

    with pytest.raises(InputError, match=r"variable `lock` of `<lambda>` in test_travel\.py"):
        distsim.run(lambda rng: lock.locked(), n=2, address="local")
    with pytest.raises(InputError, match=r"attribute `Store.connection` in test_travel\.py"):
        distsim.run(lambda rng: Store.connection.locked(), n=2, address="local")
    assert not distsim.run(lambda rng: Store and rng.random(), n=2, **ON_PROCESSES).warnings


def test_a_model_that_fails_on_workers_alone_stays_in_this_process(monkeypatch):
    monkeypatch.setattr(np, "set_by_the_script", 3, raising=False)
    for on_error in ("raise", "skip"):
        found = distsim.run(
            lambda rng: np.set_by_the_script + rng.random(), n=50, on_error=on_error, **ON_PROCESSES
        )
        assert (found.n, int(found.estimate.value)) == (50, 3) and warned(found, "set_by_the_script")


def test_what_a_worker_writes_to_a_mapped_file_reaches_it(tmp_path):
    marks, driver = np.memmap(tmp_path / "marks", float, "w+", shape=2), os.getpid()
    marks[0] = 7

    def day(rng):
        if os.getpid() != driver:
            marks[1] = marks[0]
        return rng.random()

    distsim.run(day, n=4, **ON_PROCESSES)
    assert np.fromfile(tmp_path / "marks").tolist() == [7, 7]


def test_a_state_of_the_users_class_comes_back_as_that_class(tmp_path):
    main = f"""
        import dataclasses, distsim

        @dataclasses.dataclass
        class Queue:
            length: float = 0.0

        def process(rng, state, n):
            assert isinstance(state, Queue)
            return state.length + rng.random(n), Queue(rng.random())

        experiment = distsim.SteadyState(process, Queue(), chains=2)
        distsim.run(experiment, n=2000, seed=1, out="results", **{ON_PROCESSES})
        longer = distsim.run(experiment, n=4000, out="results", resume=True, **{ON_PROCESSES})
        alone = distsim.run(experiment, n=4000, seed=1, workers=1)
        same = (longer.estimate, longer.warnings) == (alone.estimate, alone.warnings)
        print(same, longer._row["executor"][2:9])
    """
    assert script(tmp_path, main) == "True process"


def test_one_ray_serves_run_after_run(running_ray, tmp_path, monkeypatch):
    for k, folder in enumerate((tmp_path / "a", tmp_path / "b")):
        write(folder / "twice.py", f"RATE = 0\nclass C: x = 0\ndef day(rng): return RATE + C.x + {k}")
        monkeypatch.syspath_prepend(folder)
        module = __import__("twice")
        for module.RATE, module.C.x in ((10, 100), (20, 200), (0, 0)):
            assert distsim.run(module.day, n=4).estimate.value == 11 * module.RATE + k
        del sys.modules["twice"]
