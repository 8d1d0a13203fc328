"""Compiled code follows the snapshot, and is compiled no more often than that needs."""

import numba
import numpy as np
import pytest
from numba.core import event
from numba.experimental import jitclass
from numba.extending import overload, register_jitable
from support import ON_PROCESSES, script, warned, write

import distsim

pytestmark = pytest.mark.slow

RATE = 1.0


@numba.njit
def helper():
    return RATE


@numba.njit("float64(float64)")
def declared(x):
    return x * RATE


@numba.njit(inline="always")
def inlined():
    return RATE


@register_jitable
def jitable():
    return RATE


def stub():
    raise NotImplementedError


@overload(stub)
def _():
    return lambda: RATE


@numba.njit
def recursive(depth):
    return RATE if depth == 0 else recursive(depth - 1)


@jitclass([("x", numba.float64)])
class Box:
    def __init__(self, x):
        self.x = x

    def size(self):
        return self.x * RATE


@numba.njit
def model(rng, given):
    return RATE, helper(), declared(1.0), inlined(), jitable(), stub(), recursive(2), Box(1.0).size(), given()


@numba.njit
def takes_a_function(rng, given):
    return given()


def compilations(experiment, **options):
    with event.install_recorder("numba:compile") as seen:
        found = distsim.run(experiment, n=4, seed=1, **options)
    return {estimate.value for estimate in found.estimates.values()}, len(seen.buffer)


@pytest.mark.parametrize(
    "experiment",
    [
        distsim.Replications(model, params={"given": helper}, outputs=list("abcdefghi")),
        distsim.Replications(takes_a_function, params={"given": helper}),
        lambda rng: {"a": helper(), "b": Box(1.0).size()},
    ],
    ids=["every kind of helper", "a helper as a parameter", "a Python model"],
)
def test_a_changed_global_is_compiled_in_and_an_unchanged_one_is_not(experiment, monkeypatch):
    helper()  # compiled by the user, under the value at the time
    for value in (2.0, 3.0):
        monkeypatch.setitem(globals(), "RATE", value)
        assert compilations(experiment)[0] == {value}
        assert compilations(experiment) == ({value}, 0)
    monkeypatch.setitem(globals(), "RATE", 4.0)
    assert set(distsim.replay(experiment, 1, 0).values()) == {4.0}
    assert helper.py_func.__qualname__ == "helper"


@pytest.mark.parametrize("workers", [1, 2])
def test_a_timeout_does_not_count_compiling_again(workers):
    slow_to_compile = numba.njit(lambda x: RATE * np.sort(np.arange(5) * x).sum())
    slow_to_compile(1.0)
    found = distsim.run(lambda rng: slow_to_compile(rng.random()), n=20, timeout=0.25, workers=workers)
    assert not found.warnings


def test_a_ufunc_that_cannot_follow_is_named(monkeypatch):
    scaled = numba.vectorize(["float64(float64)"])(lambda x: x * RATE)
    assert not distsim.run(lambda rng: scaled(rng.random()), n=4).warnings
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert warned(distsim.run(lambda rng: scaled(rng.random()), n=4), "keeps the old one")


MODEL = """
    import numba
    from helper import service, Box
    SHIFT = 0.0
    @numba.njit(cache=True)
    def day(rng): return SHIFT + service(1.0)
    def boxed(rng): return Box().size()
"""
HELPER = """
    import numba
    from numba.experimental import jitclass
    from settings import MEAN
    @numba.njit("float64(float64)", cache=True)
    def service(x): return x * MEAN
    @jitclass([])
    class Box:
        def __init__(self): pass
        def size(self): return MEAN
"""
MAIN = """
    import distsim, helper, model
    from numba.core import event
    for model.SHIFT in {}:
        with event.install_recorder("numba:compile") as seen:
            print(distsim.run(model.day, n=4).estimate.value, end=" ")
    print("compiled" if seen.buffer else "cached")
"""


def test_the_disk_cache_keeps_each_version_apart(tmp_path):
    write(tmp_path / "model.py", MODEL), write(tmp_path / "helper.py", HELPER)
    for mean, shifts, printed in (
        ("1.0", [0.0], "1.0 compiled"),
        ("5.00", [0.0], "5.0 compiled"),
        ("5.00", [10.0], "15.0 compiled"),
        ("5.00", [0.0, 10.0, 0.0], "5.0 15.0 5.0 cached"),  # two versions from disk, in one process
    ):
        write(tmp_path / "settings.py", f"MEAN = {mean}")
        assert script(tmp_path, MAIN.format(shifts)) == printed


def test_workers_compile_what_is_in_memory(tmp_path):
    for name, text in (("model", MODEL), ("helper", HELPER), ("settings", "MEAN = 1.0")):
        write(tmp_path / f"{name}.py", text)
    main = f"""
        import distsim, helper, model
        from distsim.engine.executors import promoting
        promoting._LONGEST_WAIT = 100  # a busy machine must not make it begin here
        model.SHIFT, helper.MEAN = 10.0, 3.0
        for one in (model.day, model.boxed):
            found = distsim.run(one, n=4, **{ON_PROCESSES})
            print(found.estimate.value, found._row["executor"][2:9], len(found.warnings))
    """
    assert script(tmp_path, main) == "13.0 process 1\n3.0 process 1"  # that they did not vary
