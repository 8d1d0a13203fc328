"""A real Slurm with two nodes on this machine. It needs root, and the namespaces of tests/offline.

The nodes talk over loopback, or with ``is_cabled`` over a virtual cable between two networks.
Node n2 cannot see the folder ``hidden``. The partition "urgent" preempts jobs of the others.
"""

import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest
from nodes import ip
from support import call, needs, until

from distsim.models.programs.process_trees import end_trees

_IS_ROOT = Path("/proc/self/uid_map").exists() and Path("/proc/self/uid_map").read_text().split()[2] != "1"
NEEDS_SLURM = [
    needs("slurmctld", "slurmd", "sbatch", "munged"),
    pytest.mark.skipif(not os.environ.get("DISTSIM_TESTS_OFFLINE"), reason="needs tests/offline"),
    pytest.mark.skipif(not _IS_ROOT, reason="Slurm's daemons need root"),
]

# A requeued job waits until its old credential has expired, which by default takes two minutes.
_CONFIGURATION = """
ClusterName=distsim
SlurmctldHost={host}({first})
SlurmctldPort={port}0
AuthInfo=socket={home}/munge,cred_expire=5
SlurmUser=root
StateSaveLocation={home}
SlurmdSpoolDir={home}/%n
SlurmctldPidFile={home}/controller.pid
SlurmdPidFile={home}/%n.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=1000
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
SlurmdParameters=config_overrides
NodeName=DEFAULT CPUs=2 RealMemory=4000
NodeName=n1 NodeHostname={host} NodeAddr={first} Port={port}1
NodeName=n2 NodeHostname={host} NodeAddr={second} Port={port}2
PartitionName=normal Nodes=ALL Default=YES
PartitionName=spare Nodes=ALL PreemptMode=CANCEL
PartitionName=urgent Nodes=ALL PriorityTier=9 PreemptMode=OFF
"""


class Slurm:
    def __init__(self, is_cabled=False):
        self.home = Path(tempfile.mkdtemp(prefix="slurm", dir="/tmp"))
        self.hidden, self.daemons, self._is_cabled = self.home / "hidden", {}, is_cabled
        self.hidden.mkdir()
        first, second = ("10.78.0.1", "10.78.0.2") if is_cabled else ("127.0.0.1", "127.0.0.1")
        self.configuration = self.home / "slurm.conf"
        host = socket.gethostname().partition(".")[0]
        places = {"host": host, "first": first, "second": second, "port": 2681 + is_cabled}
        self.configuration.write_text(_CONFIGURATION.format(home=self.home, **places))

    @property
    def _environment(self):
        return os.environ | {"SLURM_CONF": str(self.configuration)}

    def _start(self, name, *words):
        with (self.home / f"{name}.log").open("w") as log:
            options = {"stdin": subprocess.PIPE, "stdout": log, "stderr": log, "env": self._environment}
            self.daemons[name] = subprocess.Popen(words, **options)
        return self.daemons[name]

    def start(self):
        ip(
            "addr replace 127.0.0.78/8 dev lo"
        )  # Slurm resolves no address on a machine that has only 127.0.0.1
        (key := self.home / "key").write_bytes(os.urandom(64))
        key.chmod(0o600)
        files = [f"--{name}={self.home / name}" for name in ("pid-file", "seed-file")]
        self._start("munged", "munged", "-Ff", f"--key-file={key}", f"--socket={self.home}/munge", *files)
        until((self.home / "munge").exists)
        self._start_second_node()
        self._start("controller", "slurmctld", "-D")
        self._start("n1", "slurmd", "-D", "-N", "n1")
        self.wait_until_idle()

    def _start_second_node(self):
        commands = f"mount -t tmpfs none {self.hidden}; read cabled; exec slurmd -D -N n2"
        node = self._start("n2", "unshare", "--mount", *["--net"] * self._is_cabled, "sh", "-c", commands)
        if self._is_cabled:
            until(lambda: os.readlink(f"/proc/{node.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
            ip(f"link add slurm type veth peer name eth0 netns {node.pid}")
            ip("addr add 10.78.0.1/24 dev slurm"), ip("link set slurm up")
            inside = "ip link set lo up; ip addr add 10.78.0.2/24 dev eth0; ip link set eth0 up"
            call(["nsenter", f"--net=/proc/{node.pid}/ns/net", "sh", "-ec", inside])
        node.stdin.close()

    def ask(self, *words):
        """What one of Slurm's commands prints."""
        return call(words, env=self._environment).stdout.strip()

    def wait_until_idle(self):
        until(lambda: self.ask("sinfo", "-h", "-p", "normal", "-o", "%D %t") == "2 idle")

    def state(self, job):
        return self.ask("squeue", "-h", "-t", "all", "-j", job, "-o", "%T")

    def close(self):
        end_trees(psutil.Process(daemon.pid) for daemon in self.daemons.values() if daemon.poll() is None)
        for daemon in self.daemons.values():
            daemon.stdin.close(), daemon.wait()
        if self._is_cabled:
            subprocess.run(["ip", "link", "delete", "slurm"], capture_output=True)  # it may have gone with n2
        shutil.rmtree(self.home, ignore_errors=True)
