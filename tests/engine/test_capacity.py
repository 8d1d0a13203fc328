"""The cores and the memory that a process may use, under control groups and Slurm."""

import os

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import write

from distsim.engine.executors import allocation, capacity

GB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine of 64 cores. The fixture is a function that lays out its control groups."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(capacity, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(capacity, "_GROUPS_FOLDER", tmp_path)
    return lambda files: [write(tmp_path / name, text) for name, text in files.items()]


def v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 64),
        ({"own": "0::/\n", "cpu.max": "max 100000\n"}, 64),
        ({"own": "0::/\n", "cpu.max": "250000 100000\n"}, 3),
        ({"own": "0::/a/b:c/d\n", "a/b:c/cpu.max": "200000 100000", "a/b:c/d/cpu.max": "max 100000"}, 2),
        ({"own": "0::/a/b\n", "a/cpu.max": "800000 100000", "a/b/cpu.max": "50000 10000"}, 5),
        ({"own": "0::/a\n", "other/cpu.max": "100000 100000"}, 64),
        ({"own": "3:cpu,cpuacct:/docker/f00\n0::/\n", **v1("cpu", 400000)}, 4),
        ({"own": "3:cpu,cpuacct:/a/b\n", **v1("cpu,cpuacct/a", 600000), **v1("cpu,cpuacct/a/b", -1)}, 6),
        ({"own": "3:cpuset:/a\n2:cpu:/\n", **v1("cpu/a", 100000)}, 64),
        ({"own": "nonsense\n0::/\n", "cpu.max": "0 0"}, 64),
    ],
)
def test_the_tightest_quota_above_the_process_binds(machine, files, expected):
    machine(files)
    assert capacity.cores() == expected


@pytest.mark.parametrize(
    "files",
    [
        {"own": "0::/a/b\n", "a/memory.max": f"{GB}\n", "a/b/memory.max": "max\n"},
        {"own": "4:memory:/a/b\n", "memory/a/memory.limit_in_bytes": f"{GB}\n"},
    ],
)
def test_so_does_a_limit_on_memory(machine, files):
    machine(files)
    assert capacity.memory_bytes() == GB


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"CPUS_ON_NODE": 6}, 6),
        ({"CPUS_ON_NODE": 6, "CPUS_PER_TASK": 2}, 2),
        ({"CPUS_ON_NODE": 12, "STEP_TASKS_PER_NODE": "2(x2),4", "NODEID": 2}, 3),
        ({"CPUS_ON_NODE": 100}, 64),
        ({"CPUS_ON_NODE": "many"}, 64),
        ({"CPUS_ON_NODE": 6, "JOB_ID": ""}, 64),
    ],
)
def test_slurms_variables_bind_inside_a_job(machine, monkeypatch, variables, expected):
    for name, value in ({"JOB_ID": 7} | variables).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert capacity.cores() == expected


@pytest.mark.parametrize("variables", [{"MEM_PER_NODE": 1024}, {"MEM_PER_CPU": 256, "CPUS_ON_NODE": 4}])
def test_slurm_states_memory_in_either_of_two_ways(machine, monkeypatch, variables):
    for name, value in ({"JOB_ID": 7} | variables).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert capacity.memory_bytes() == GB


@given(st.lists(st.tuples(st.integers(1, 512), st.integers(1, 40))))
def test_slurms_short_form_of_counts_is_expanded(runs):
    text = ",".join(f"{count}(x{repeats})" if repeats > 1 else str(count) for count, repeats in runs)
    assert allocation.expand_counts(text) == [count for count, repeats in runs for _ in range(repeats)]
