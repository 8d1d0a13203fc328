import os
import sys
import time

import pytest
from hypothesis import settings

from distsim.engine.executors import connection, promoting
from distsim.engine.executors.embedded import EmbeddedRay

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if {"running_ray", "aws", "opened"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def own_home(tmp_path_factory):
    """Ray's token goes here, and with this file present Ray looks for no cloud."""
    home = tmp_path_factory.mktemp("home")
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    os.environ.pop("RAY_ADDRESS", None)
    os.environ.update(
        HOME=str(home), AWS_EC2_METADATA_DISABLED="true", RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9"
    )
    # Ray lowers its workers' priority, so that on a busy machine they would hardly run at all.
    os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112  (Ray's own spelling)
    return home


@pytest.fixture(autouse=True)
def patience_for_worker_processes(monkeypatch):
    """A run that is to test worker processes must not begin here because a busy machine starts them late."""
    monkeypatch.setattr(promoting, "_LONGEST_WAIT", 100)


@pytest.fixture(autouse=True)
def no_figures_left_open():
    """Once ArviZ has imported pyplot, that keeps each plot."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def own_clock(monkeypatch):
    """Let the clock show this process's CPU time and its sleeps, which other work on the machine cannot move.

    A sleep then takes no real time, so this suits only runs that stay in this process.
    """
    slept = [time.monotonic() - time.process_time()]

    def sleep(seconds):
        slept[0] += seconds

    for clock in ("monotonic", "perf_counter"):
        monkeypatch.setattr(time, clock, lambda: slept[0] + time.process_time())
    monkeypatch.setattr(time, "sleep", sleep)


@pytest.fixture(scope="module")
def running_ray():
    """A real Ray with two workers, joined as if the caller had started it."""
    head = EmbeddedRay(2)
    try:
        while (address := head.address()) is None:
            time.sleep(0.1)
        with connection.joined(address, is_embedded=True):
            yield address
    finally:
        head.close()


@pytest.fixture(scope="module")
def aws():
    """moto's server on loopback. Yields a function that makes a boto3 client for it."""
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "testing")
        patch.setenv("AWS_DEFAULT_REGION", "us-west-2")
        yield boto3.Session().client
    server.stop()
