import json
import os
import socket
import subprocess
import sys
import time

import psutil
import pytest
from support import alive, call, script, until, write

import distsim
from distsim.engine.executors.embedded import EmbeddedRay

pytestmark = pytest.mark.slow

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


def test_it_needs_no_home_and_no_dashboard(tmp_path):
    program = """
        import distsim, os
        runs = [distsim.run(lambda rng: rng.random(), n=9, seed=1, address=at) for at in ("local", None)]
        assert runs[0].estimate == runs[1].estimate and "RAY_AUTH_TOKEN" not in os.environ
    """
    homeless = {"HOME": str(tmp_path / "file/home"), "RAY_ADDRESS": "http://127.0.0.1:9"}
    (tmp_path / "file").touch()
    assert script(tmp_path, program, env=os.environ | homeless) == ""


def test_a_program_outlives_its_raylet_and_can_start_another_ray(tmp_path):
    program = """
        import os, time, psutil, distsim

        def fatal(rng):
            for process in psutil.Process(driver).children(recursive=True):
                if process.name() == "raylet":
                    process.kill()
            time.sleep(99)

        driver = os.getpid()
        try:
            distsim.run(fatal, n=9, address="local")
        except distsim.ClusterError as error:
            print(error)
        print(distsim.run(lambda rng: rng.random(), n=9000, address="local").n)
    """
    (home := tmp_path / "home").mkdir()
    said = script(tmp_path, program, env=os.environ | {"HOME": str(home)})
    assert "Run again" in said and said.endswith("9000") and not list(home.iterdir())


SHORT_OF_MEMORY = """
    import os, time, distsim

    def model(rng):
        open("up", "w")
        time.sleep(0.02 * ("done" not in os.listdir()))
        return rng.random()

    found = distsim.run(model, n=20_000, seed=1, address="local", workers=2)
    print(found.estimate, found.warnings)
"""


def test_when_another_program_fills_the_memory(tmp_path):
    memory, room = psutil.virtual_memory(), 3 * 2**30
    if memory.available < 3 * room:
        pytest.skip("this machine has too little memory to spare")
    threshold = {"RAY_memory_usage_threshold": str((memory.total - memory.available + room) / memory.total)}
    words = [sys.executable, write(tmp_path / "main.py", SHORT_OF_MEMORY)]
    log = tmp_path / "log"
    with (
        log.open("w") as stream,
        subprocess.Popen(
            words, cwd=tmp_path, env=os.environ | threshold, stdout=stream, stderr=stream
        ) as driver,
    ):
        try:
            until((tmp_path / "up").exists)
            hog = bytearray(b"x") * (room + 2**30)
            until(lambda: "Fewer tasks run at once" in log.read_text(), 10)
            time.sleep(5)  # time for more kills than a model is forgiven
            del hog
            (tmp_path / "done").touch()
            assert driver.wait(120) == 0, log.read_text()
        finally:
            driver.kill()
    last = log.read_text().splitlines()[-1]
    assert last.startswith(str(distsim.run(lambda rng: rng.random(), n=20_000, seed=1).estimate))
    assert "short of memory" in last


def test_a_node_may_take_longer_to_start_than_ray_allows():
    head = EmbeddedRay(1)
    try:
        family = psutil.Process(head._process.pid).children
        (raylet,) = until(lambda: [process for process in family() if process.name() == "raylet"])
        raylet.suspend()
        time.sleep(33)
        was_starting = head.address() is None
        raylet.resume()
        assert until(head.address)
    finally:
        head.close()
    if not was_starting:
        pytest.skip("the node was up before it could be suspended")
