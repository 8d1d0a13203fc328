"""A Ray cluster on one machine, started by cluster.yaml's own commands.

Each worker has its own network, joined to the head's by a virtual cable. No node sees the folder ``hidden``.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import yaml
from support import ROOT, call, until

HEAD = "10.77.0.1"
ADDRESS, DASHBOARD = f"{HEAD}:6379", "http://127.0.0.1:8265"
_CONFIG = yaml.safe_load((ROOT / "cluster.yaml").read_text())


def ip(words):
    call(["ip", *words.split()])


class Cluster:
    def __init__(self, hidden):
        self.hidden, self.nodes = hidden, {}
        self.home = Path(tempfile.mkdtemp(prefix="n", dir="/tmp"))
        (self.home / "env").symlink_to(sys.prefix)
        (self.home / "ray_bootstrap_config.yaml").write_text("{}")
        for words in ("link add hub type bridge", f"addr add {HEAD}/24 dev hub", "link set hub up"):
            ip(words)

    def _start(self, name, role, flags, apart=()):
        line = _CONFIG[f"{role}_start_ray_commands"][-1].partition("--autoscaling-config")[0]
        own = "" if role == "head" else f"mount -t tmpfs none {self.home}/ray; read cabled;"
        variables = {"HOME": str(self.home), "RAY_HEAD_IP": HEAD, "NODE": name, "RAY_TMPDIR": str(self.home)}
        with (self.home / f"{name}.log").open("w") as log:
            self.nodes[name] = subprocess.Popen(
                ["unshare", "--mount", *apart, "bash", "-c",
                 f"mount -t tmpfs none {self.hidden}; {own} {line} {flags} --block "
"--object-store-memory=100000000"],
                stdin=subprocess.PIPE, stdout=log, stderr=log, cwd=self.home,
                env={k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | variables,
            )  # fmt: skip
        return self.nodes[name]

    def wait_for(self, name):
        log = self.home / f"{name}.log"
        until(lambda: "Ray runtime started" in log.read_text() or self.nodes[name].poll() is not None)
        assert self.nodes[name].poll() is None, log.read_text()

    def start_head(self):
        self._start("head", "head", f"--node-ip-address={HEAD}")
        self.wait_for("head")

    def add(self):
        name, place = f"node{len(self.nodes)}", f"10.77.0.{len(self.nodes) + 1}"
        node = self._start(name, "worker", f"--node-ip-address={place} --num-cpus=1", ["--net"])
        until(lambda: os.readlink(f"/proc/{node.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
        ip(f"link add {name} type veth peer name eth0 netns {node.pid}")
        ip(f"link set {name} master hub up")
        inside = f"ip link set lo up; ip addr add {place}/24 dev eth0; ip link set eth0 up"
        call(["nsenter", f"--net=/proc/{node.pid}/ns/net", "sh", "-ec", inside])
        node.stdin.write(b"\n")
        node.stdin.flush()
        return name

    def remove(self, name):
        with suppress(psutil.Error):
            root = psutil.Process(self.nodes[name].pid)
            for process in (root, *root.children(recursive=True)):
                with suppress(psutil.Error):
                    process.kill()
        self.nodes[name].communicate()

    def close(self):
        for name, node in self.nodes.items():
            if node.returncode is None:
                self.remove(name)
        ip("link delete hub")
        shutil.rmtree(self.home, ignore_errors=True)
