"""Ray's real autoscaler, from zero workers. The tests share one cluster, and run in this order."""

import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from support import DISTSIM, ROOT, bits, call, command, until, write

import distsim
from distsim.engine.executors import autoscaling, connection, waiting
from distsim.engine.executors.autoscaling import AutoscalerStatus
from distsim.engine.executors.embedded import EmbeddedRay

pytestmark = pytest.mark.slow

needs_namespaces = pytest.mark.skipif(
    not os.environ.get("DISTSIM_TESTS_OFFLINE"), reason="needs tests/offline"
)

ADDRESS, HEAD_ID, MOST_NODES = "127.0.0.1:6479", "f" * 51 + "00000", 3
MODEL = """
    import os, time

    def day(rng):
        time.sleep(0.05 * os.path.exists(os.environ.get("SLOW", "")))
        return rng.random()
"""
REQUESTED = f"""
import ray, sys
from ray.autoscaler.v2.sdk import get_cluster_resource_state
gcs = ray._raylet.GcsClient({ADDRESS!r})
for _ in sys.stdin:
    asked = get_cluster_resource_state(gcs).cluster_resource_constraints
    print(sum(one.count for each in asked for one in each.resource_requests), flush=True)
"""


class Scaling:
    def __init__(self):
        self.folder = folder = Path(tempfile.mkdtemp(prefix="a", dir="/tmp"))
        shipped = yaml.safe_load((ROOT / "cluster.yaml").read_text())
        provider = {"type": "external", "module": "slow_provider.SlowProvider", "folder": str(folder)}
        provider |= {"gcs_address": ADDRESS, "launch_multiple": True, "boot_seconds": 4}
        provider |= dict.fromkeys(
            ("use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check"), True
        )
        worker = {"CPU": 1, "object_store_memory": 10**8}
        config = {
            key: shipped[key] for key in ("cluster_name", "upscaling_speed", "idle_timeout_minutes")
        } | {
            "max_workers": MOST_NODES,
            "provider": provider,
            "auth": {},
            "head_node_type": "ray.head.default",
            "available_node_types": {
                "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
                "worker": {
                    "resources": worker,
                    "node_config": {},
                    "min_workers": 0,
                    "max_workers": MOST_NODES,
                },
            },
        }
        commands = "initialization setup head_setup worker_setup head_start_ray worker_start_ray"
        config |= {f"{name}_commands": [] for name in commands.split()}
        config |= {"file_mounts": {}, "cluster_synced_files": []}
        write(folder / "job/m.py", MODEL)
        write(folder / "ray_bootstrap_config.yaml", "{}")
        self.environment = os.environ | {
            "HOME": str(folder),
            "SLOW": str(folder / "slow"),
            "RAY_AUTH_TOKEN": secrets.token_hex(16),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_TMPDIR": str(folder),
        }
        of_the_head = {
            "RAY_FAKE_CLUSTER": "1",
            "RAY_enable_autoscaler_v2": "1",
            "AUTOSCALER_UPDATE_INTERVAL_S": "1",
        }
        of_the_head |= dict.fromkeys(("RAY_CLOUD_INSTANCE_ID", "RAY_OVERRIDE_NODE_ID_FOR_TESTING"), HEAD_ID)
        words = (
            "start --head --block --port=6479 --num-cpus=0 --include-dashboard=false --disable-usage-stats"
        )
        more = "--object-store-memory=100000000 --min-worker-port=0 --max-worker-port=0"
        more += " --dashboard-agent-listen-port=0 --ray-client-server-port=6480"
        file = write(folder / "scaling.yaml", json.dumps(config))
        with (log := folder / "head.log").open("w") as stream:
            self.head = subprocess.Popen(
                [
                    Path(sys.executable).with_name("ray"),
                    *f"{words} {more} --autoscaling-config={file}".split(),
                ],
                env=self.environment | of_the_head | {"PYTHONPATH": str(Path(__file__).parent)},
                stdout=stream,
                stderr=stream,
                start_new_session=True,
            )
        until(lambda: "Ray runtime started" in log.read_text() or self.head.poll() is not None)
        assert self.head.poll() is None, log.read_text()
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._asker = subprocess.Popen([sys.executable, "-c", REQUESTED], env=self.environment, **pipes)

    def requested(self):
        print(file=self._asker.stdin, flush=True)
        return int(self._asker.stdout.readline())

    def launches(self):
        return [json.loads(line) for line in (self.folder / "launches").read_text().splitlines()]

    @contextmanager
    def run(self, *flags):
        """The driver, and a function that gives what it has said."""
        log = self.folder / f"{secrets.token_hex(3)}.log"
        words = [*DISTSIM, "run", "m.py:day", "--seed", "1", "--address", ADDRESS, *map(str, flags)]
        with (
            log.open("w") as stream,
            subprocess.Popen(
                words, cwd=self.folder / "job", env=self.environment, stdout=stream, stderr=stream
            ) as driver,
        ):
            try:
                yield driver, log.read_text
            finally:
                driver.kill()
                print(log.read_text())

    def stored(self):
        return distsim.load(self.folder / "job/results")

    def kill(self):
        with suppress(psutil.Error):
            for process in (head := psutil.Process(self.head.pid), *head.children(recursive=True)):
                with suppress(psutil.Error):
                    process.kill()

    def close(self):
        self.kill()
        self._asker.kill()
        self._asker.communicate()
        self.head.wait()
        shutil.rmtree(self.folder, ignore_errors=True)


@pytest.fixture(scope="module")
def cluster():
    made = Scaling()
    yield made
    made.close()


def alone(n):
    return bits(distsim.run(lambda rng: rng.random(), n=n, seed=1, workers=1))


@needs_namespaces
def test_from_zero_workers_it_waits_grows_at_once_and_lets_go(cluster):
    (cluster.folder / "no quota").touch()
    (cluster.folder / "slow").touch()
    with (
        cluster.run("--n", 100_000) as (driver, said),
        cluster.run("--n", 9, "--resources", "cpus=2") as (greedy, refusal),
    ):
        until(lambda: "quota" in said())
        assert "Waiting for a node with 1 CPU" in said() and "infeasible" not in said()
        assert greedy.wait(60) == 1 and "the autoscaler has no larger kind" in refusal()
        (cluster.folder / "no quota").unlink()  # by now it has waited for over 15 s
        until(lambda: cluster.requested() >= MOST_NODES)
        until(lambda: sum(count for _, count in cluster.launches()) == MOST_NODES)
        until(lambda: cluster.requested() in (0, MOST_NODES, MOST_NODES + 1))
        (cluster.folder / "slow").unlink()
        assert driver.wait(60) == 0
    assert cluster.requested() == 0 and bits(cluster.stored()) == alone(100_000)


@needs_namespaces
def test_a_killed_drivers_request_lapses(cluster):
    program = f"""
        import os, ray
        from distsim.engine.executors import autoscaling
        ray.init({ADDRESS!r})
        (demand := autoscaling.CoreRequest(ray, "killed", {{"CPU": 1}})).tasks = 2
        demand.renew()
        demand._reply.result()
        os.kill(os.getpid(), 9)
    """
    call([sys.executable, write(cluster.folder / "killed.py", program)], env=cluster.environment, status=-9)
    assert cluster.requested() == 2
    until(lambda: cluster.requested() == 0)


@needs_namespaces
def test_a_machine_that_is_no_node_is_told_to_submit(cluster):
    apart = ["unshare", "--pid", "--fork", "--mount-proc", "timeout", "30"]  # it sees no raylet
    words = [*apart, *DISTSIM, "run", "m.py:day", "--n", 9, "--address", ADDRESS]
    assert "distsim submit" in call(words, cluster.folder / "job", status=1, env=cluster.environment).stderr


@needs_namespaces
def test_when_the_head_dies_runs_store_themselves_and_end(cluster):
    (cluster.folder / "slow").touch()
    outs = [cluster.folder / name for name in ("left", "stopped")]
    with (
        cluster.run("--n", 20_000, "--out", outs[0]) as (left, said),
        cluster.run("--n", 20_000, "--out", outs[1]) as (stopped, _),
    ):
        # Each run starts a worker on every node, which takes a busy machine over a minute.
        until(lambda: all(list(out.glob("trace/*part*")) for out in outs), seconds=200)
        family = psutil.Process(cluster.head.pid).children(recursive=True)
        next(
            process for process in family if process.name() == "gcs_server"
        ).suspend()  # as behind a cut link
        stopped.send_signal(signal.SIGTERM)
        assert stopped.wait(30) == 130
        cluster.kill()
        assert left.wait(40) == 1
        assert "has stopped" in said() and "Traceback" not in said()
    for out, reason in zip(outs, ("failed", "interrupted"), strict=True):
        assert distsim.load(out).reason == reason and distsim.load(out).n
        command("run", "m.py:day", "--resume", "--out", out, cwd=cluster.folder / "job")
        assert bits(distsim.load(out)) == alone(20_000)


@given(st.integers(0, 5000), st.integers(1, 20_000))
def test_a_request_settles_just_below_the_clusters_limit(limit, wanted):
    known = autoscaling.CapacitySearch()
    for _ in range(20):
        known.record(asked := known.next_request(wanted), was_met=asked <= limit)
    assert 0.94 * min(wanted, limit) <= known.next_request(wanted) <= min(wanted, limit)


@pytest.mark.parametrize(
    ("offers", "outlook", "is_refused"),
    [
        ([{"memory": 1}], AutoscalerStatus(), False),  # a head whose workers may yet be started by hand
        ([{"CPU": 2}], AutoscalerStatus(), True),
        ([{"CPU": 2}], AutoscalerStatus(has_autoscaler=True), False),
        ([{"memory": 1}], AutoscalerStatus(has_autoscaler=True, has_no_such_node=True), True),
    ],
)
def test_only_what_is_known_to_be_impossible_is_refused(offers, outlook, is_refused):
    try:
        waiting.check_tasks_can_fit({"CPU": 4}, offers, outlook, waited=1e6)
    except distsim.ClusterError:
        assert is_refused
    else:
        assert not is_refused


def test_a_kuberay_cluster_without_an_autoscaler_refuses_a_task_that_fits_nowhere(monkeypatch):
    monkeypatch.setenv("RAY_CLOUD_INSTANCE_ID", "raycluster-head-abcde")  # as KubeRay sets it on every pod
    monkeypatch.setattr(waiting, "_JOINING_SECONDS", 2)
    head = EmbeddedRay(1)
    try:
        with connection.joined(until(head.address), is_embedded=True):
            began = time.monotonic()
            with pytest.raises(distsim.ClusterError, match="the most on any node is 1 CPU"):
                distsim.run(lambda rng: rng.random(), n=10, resources={"cpus": 4})
            assert time.monotonic() - began > 2  # an autoscaler that was just starting would have reported
    finally:
        head.close()
