import json
import socket
import subprocess
import sys

import psutil
import pytest
from support import alive, call, until, write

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


def test_an_address_that_does_not_answer():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(distsim.ClusterError, match="Nothing answers"):
            distsim.run(lambda rng: 1, n=2, address=f"127.0.0.1:{unused.getsockname()[1]}")
