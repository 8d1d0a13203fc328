import os
import time

import pytest
from hypothesis import settings

from distsim.engine.executors import connection
from distsim.engine.executors.embedded import Head

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_home(tmp_path_factory):
    """Ray's token goes here, and with this file present Ray looks for no cloud."""
    home = tmp_path_factory.mktemp("home")
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    os.environ.pop("RAY_ADDRESS", None)
    os.environ.update(
        HOME=str(home), AWS_EC2_METADATA_DISABLED="true", RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9"
    )
    return home


@pytest.fixture(scope="module")
def running_ray():
    """A real Ray with two workers, joined as if the caller had started it."""
    head = Head(2)
    try:
        while (address := head.address()) is None:
            time.sleep(0.1)
        with connection.joined(address, own=True):
            yield address
    finally:
        head.close()
