"""Connect to a Ray cluster, and give a quick and plain error when that cannot work."""

import atexit
import logging
import os
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from types import ModuleType
from typing import Any

from distsim.engine.executors import ray_node
from distsim.engine.executors.base import LEAVING, preset_address
from distsim.errors import ClusterError, InputError

TOKEN_CURE = "Put the cluster's token in the variable RAY_AUTH_TOKEN, or in ~/.ray/auth_token."
# Disconnecting takes Ray 5 s when the head's port is closed, and 60 s when the head is only silent. The run
# waits for the first, and the program's exit for the second.
_LEAVING_SECONDS, _LAST_SECONDS = 8.0, 65.0
_FOR_EVER = str(2**30)  # seconds, as the value of one of Ray's timeouts
# The run explains these warnings itself. Ray prints the first even while a node for the tasks is booting.
_EXPLAINED = ("infeasible resource requests", "memory pressure")
_EXPLAINED_IF_EMBEDDED = (
    *_EXPLAINED,
    "has been marked dead",
    "Raylet is terminated",
    "A worker died or was killed",
)


@contextmanager
def _environment(values: Mapping[str, str | None]) -> Iterator[None]:
    """Set environment variables for a while. A value of None removes the variable."""

    def put(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in values}
    put(values)
    try:
        yield
    finally:
        put(before)


def load_ray() -> Any:
    """Import Ray and return it. The import is slow, so only a run that needs Ray pays for it."""
    # Under `uv run`, Ray would otherwise upload the current folder and build a new environment.
    name = "RAY_ENABLE_UV_RUN_RUNTIME_ENV"
    disabled_level = logging.root.manager.disable
    # In a notebook, the import logs and warns about widgets that distsim does not use.
    logging.disable(max(disabled_level, logging.INFO))
    try:
        with _environment({name: os.environ.get(name, "0")}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "IProgress")
            import ray
    finally:
        logging.disable(disabled_level)
    return ray


def probe(host: str, port: int, address: str) -> None:
    """Raise ClusterError if nothing accepts connections at this port. Ray itself would retry for minutes."""
    try:
        socket.create_connection((host.strip("[]"), port), timeout=5).close()
    except (OSError, OverflowError) as error:
        raise ClusterError(
            f"Nothing answers at {address} ({error}). Check that the cluster is up, and that this "
            "machine can reach that port."
        ) from None


def _check_address(address: str) -> None:
    """Raise an error unless the address has the form host:port, and something answers there."""
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdigit():
        raise InputError(
            f'address must be "local", "slurm", "auto" or "host:port" (a Ray head, often on port 6379), '
            f"not {address!r}. For a dashboard URL, use `distsim submit`."
        )
    probe(host, int(port), address)


@contextmanager
def joined(address: str, is_embedded: bool) -> Iterator[None]:
    """Connect this process to the cluster for the length of the block.

    ``is_embedded`` says that the cluster is the private one that this run has started.
    """
    ray = load_ray()
    for thread in threading.enumerate():
        if thread.name == LEAVING:
            thread.join()
    if address == "auto":
        address = preset_address() or address
    if address != "auto":
        _check_address(address)
    settings = ExitStack()
    try:
        if is_embedded:
            # Use the embedded Ray's token. Ray caches the first that it reads, so reset that now and after.
            forget_token = ray._raylet.AuthenticationTokenLoader.instance().reset_cache
            settings.callback(forget_token)
            settings.enter_context(_environment(ray_node.ENVIRONMENT))
            forget_token()
        elif address != "auto":
            _check_is_a_node(ray, address)
        is_loopback = address.startswith(("127.", "localhost:"))
        if is_embedded or (is_loopback and not _has_other_interfaces(address)):
            # Otherwise Ray would look up this machine's outward address, and put it in place of loopback.
            _override(settings, ray._private.ray_constants, "ENABLE_RAY_CLUSTER", False)
        explained = _EXPLAINED_IF_EMBEDDED if is_embedded else _EXPLAINED
        _hide_warnings(settings, ray._private.worker, explained)
        # Ray's handler would end the process at a SIGTERM that comes while it connects.
        _override(settings, ray._private.utils, "set_sigterm_handler", lambda handler: None)
        _init(ray, address)
        yield
    finally:
        _leave(ray, settings)


def _override(stack: ExitStack, module: ModuleType, name: str, value: object) -> None:
    """Set a module's attribute until the stack is closed."""
    stack.callback(setattr, module, name, getattr(module, name))
    setattr(module, name, value)


def _hide_warnings(stack: ExitStack, worker: ModuleType, phrases: tuple[str, ...]) -> None:
    """Hide those of Ray's warnings that have one of these phrases, until the stack is closed."""
    show = worker.print_to_stdstream

    def show_others(data: object, *args: object, **kwargs: object) -> None:
        if not any(phrase in str(data) for phrase in phrases):
            show(data, *args, **kwargs)

    _override(stack, worker, "print_to_stdstream", show_others)


def _init(ray: ModuleType, address: str) -> None:
    """Call ``ray.init`` so that the driver keeps its signal handler, and outlives the cluster's failure."""
    # Ray would end this process before the run is stored: a minute after the head's death, or when it finds
    # that the raylet (its daemon on this machine) is dead.
    outliving = {"RAY_gcs_rpc_server_reconnect_timeout_s": _FOR_EVER, "RAY_RAYLET_PID": str(os.getpid())}
    handler = signal.getsignal(signal.SIGTERM)
    try:
        with _environment(outliving | {"RAY_ADDRESS": preset_address()}):
            ray.init(address, logging_level=logging.CRITICAL, log_to_driver=False)
    except Exception as error:
        raise ClusterError(_explain_failure(error, address)) from None
    finally:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)  # Ray puts its own in place


def _leave(ray: ModuleType, settings: ExitStack) -> None:
    """Disconnect on another thread, so that a head that does not answer cannot delay storing the run."""

    def leave() -> None:
        with settings:  # they must outlast Ray's last request, or it aborts the process
            ray.shutdown()

    leaving = threading.Thread(target=leave, name=LEAVING, daemon=True)
    leaving.start()
    leaving.join(_LEAVING_SECONDS)
    if leaving.is_alive():
        atexit.unregister(ray.shutdown)
        atexit.register(leaving.join, _LAST_SECONDS)  # to exit in the middle of it would be a crash
        if sys.excepthook is ray._private.worker.custom_excepthook:  # it would report to the head
            sys.excepthook = ray._private.worker.normal_excepthook


def _check_is_a_node(ray: ModuleType, address: str) -> None:
    """Raise ClusterError if this machine is not in the cluster, which Ray takes a minute to find.

    Any other trouble, such as a wrong token, is left for Ray to name.
    """
    nodes = set()
    with suppress(Exception):
        nodes = {node.hex() for node in ray._raylet.GcsClient(address).get_all_node_info(timeout=5)}
    if nodes and not nodes & set(ray._private.services.find_node_ids()):
        raise ClusterError(
            f"This machine is not a node of the cluster at {address}, and only a node can run with its "
            "address. Send the job with `distsim submit`, or first join with "
            f"`ray start --address={address} --num-cpus=0`."
        )


def _has_other_interfaces(address: str) -> bool:
    """Return whether the head on this machine also listens beyond loopback, for other nodes."""
    import psutil

    port = int(address.rpartition(":")[2])
    try:
        connections = psutil.net_connections("tcp")
    except psutil.Error:
        return True
    hosts = [c.laddr.ip for c in connections if c.status == "LISTEN" and c.laddr.port == port]
    return any("127.0.0.1" not in host and host != "::1" for host in hosts)


def _explain_failure(error: BaseException, address: str) -> str:
    """Return a message that says why the connection failed, and what to do about it."""
    text = f"{error} {error.__cause__ or ''}".strip()
    if "Authentication" in type(error).__name__ or "token" in text.lower():
        return f"The cluster at {address} needs a token, which is missing or wrong. {TOKEN_CURE}"
    if "version mismatch" in text.lower():
        return f"{text}\nInstall the cluster's Ray and Python versions here, or use `distsim submit`."
    return f"Could not join the Ray cluster at {address}: {text}"
