import json
import socket
import subprocess
import sys

import psutil
import pytest
from support import call, until, write

import distsim

SCRIPT = """
    import json, os, psutil, distsim
    from helper import shifted

    def closure(k):
        return lambda rng: k * shifted(rng)

    def spy(rng):
        family = psutil.Process(driver).children(recursive=True)
        seen = [c for p in [psutil.Process(driver), *family] for c in p.net_connections() if c.laddr]
        places = {end.ip for c in seen for end in (c.laddr, c.raddr) if end}
        json.dump([sorted(places), [p.pid for p in family]], open("seen.json", "w"))
        return closure(2)(rng)

    driver = os.getpid()
    on_ray = distsim.run(spy, n=3, seed=0, address="local", workers=1)
    assert on_ray.estimate == distsim.run(closure(2), n=3, seed=0, workers=1).estimate
"""


def alive(process):
    try:
        return psutil.Process(process).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_it_stays_on_loopback_is_silent_and_leaves_nothing(tmp_path):
    write(tmp_path / "helper.py", "def shifted(rng): return 1 + rng.random()")
    done = call([sys.executable, write(tmp_path / "main.py", SCRIPT)], tmp_path)
    assert done.stdout + done.stderr == ""
    places, family = json.loads((tmp_path / "seen.json").read_text())
    assert places and all(place.endswith("127.0.0.1") or place == "::1" for place in places)
    until(lambda: not any(map(alive, family)))


def test_a_killed_driver_takes_its_ray_along(tmp_path):
    program = (
        "import distsim, time; distsim.run(lambda rng: open('up', 'w') and time.sleep(99), n=2, "
        "address='local')"
    )
    with subprocess.Popen([sys.executable, "-c", program], cwd=tmp_path) as driver:
        until((tmp_path / "up").exists)
        family = psutil.Process(driver.pid).children(recursive=True)
        driver.kill()
    assert len(family) > 2
    until(lambda: not any(alive(process.pid) for process in family))


def test_a_long_run_moves_to_ray_and_a_short_one_never_loads_it(tmp_path):
    program = """
        import os, sys, time, distsim

        def model(rng, pause=0.0):
            time.sleep(pause if os.getpid() == driver else 0)
            return rng.random()

        driver = os.getpid()
        short = distsim.run(model, n=3000, seed=1, workers=2)
        assert "ray" not in sys.modules
        long = distsim.run(distsim.Replications(model, params={"pause": 0.05}), n=3000, seed=1, workers=2)
        assert (long.estimate, long.warnings) == (short.estimate, [])
        assert long._row["executor"] == "local Ray, 2 workers"
    """
    call([sys.executable, write(tmp_path / "main.py", program)], tmp_path)


def test_an_address_that_does_not_answer():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(distsim.ClusterError, match="Nothing answers"):
            distsim.run(lambda rng: 1, n=2, address=f"127.0.0.1:{unused.getsockname()[1]}")


def test_settings_changed_in_the_script_reach_the_workers(tmp_path):
    config = """
        import os
        from dataclasses import dataclass

        @dataclass
        class Plan:
            beds: int = 1

        class g:
            doctors = 1

        PLAN, RATE, TABLE = Plan(), 1, {"k": 1}
        BORN_IN = os.getpid()
        def policy(): return 1
        def other_policy(): return 2
    """
    model = """
        import os, config
        from config import TABLE, g

        def day(rng):
            found = g.doctors, config.RATE, config.PLAN.beds, TABLE["k"], config.policy()
            return found.count(2) + (config.BORN_IN == os.getpid())
    """
    main = """
        import config, model, distsim

        config.g.doctors = config.RATE = config.PLAN.beds = config.TABLE["k"] = 2
        config.policy = config.other_policy
        print(distsim.run(model.day, n=2, address="local").estimate.value)
    """
    for name, text in (("config", config), ("model", model), ("main", main)):
        write(tmp_path / f"{name}.py", text)
    assert float(call([sys.executable, "main.py"], tmp_path).stdout) == 6
