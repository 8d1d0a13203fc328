"""Joining a Ray cluster, with a quick and plain error when that cannot work."""

import logging
import os
import signal
import socket
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from distsim.engine.executors import embedded
from distsim.errors import ClusterError, InputError

TOKEN_CURE = "Put the cluster's token in the variable RAY_AUTH_TOKEN, or in ~/.ray/auth_token."


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    added = {name: value for name, value in values.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


@contextmanager
def _quietly() -> Iterator[None]:
    """In a notebook, importing Ray asks for widgets that distsim does not use."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.INFO))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "IProgress")
            yield
    finally:
        logging.disable(before)


def load_ray() -> Any:
    # Under `uv run`, Ray would otherwise upload the current folder and build a new environment.
    with _environment({"RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}), _quietly():
        import ray
    return ray


def probe(host: str, port: int, address: str) -> None:
    """Ray itself would retry for minutes."""
    try:
        socket.create_connection((host.strip("[]"), port), timeout=5).close()
    except (OSError, OverflowError) as error:
        raise ClusterError(
            f"Nothing answers at {address} ({error}). Check that the cluster is up, and that this "
            "machine can reach that port."
        ) from None


def _check(address: str) -> None:
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdigit():
        raise InputError(
            f'address must be "local", "auto" or "host:port" (a Ray head, often on port 6379), not '
            f"{address!r}. For a dashboard URL, use `distsim submit`."
        )
    probe(host, int(port), address)


@contextmanager
def joined(address: str, own: bool) -> Iterator[None]:
    """``own`` marks the run's embedded Ray."""
    ray = load_ray()
    if address == "auto":
        address = os.environ.get("RAY_ADDRESS", address)
    if address != "auto":
        _check(address)
    with ExitStack() as stack:
        stack.enter_context(_environment(embedded.ENVIRONMENT if own else {}))
        if address.startswith(("127.", "localhost:")):
            constants = ray._private.ray_constants
            if own or not _has_other_interfaces(address):
                stack.callback(setattr, constants, "ENABLE_RAY_CLUSTER", constants.ENABLE_RAY_CLUSTER)
                constants.ENABLE_RAY_CLUSTER = False
        handler = signal.getsignal(signal.SIGTERM)
        stack.callback(ray.shutdown)
        try:
            ray.init(address, logging_level=logging.CRITICAL, log_to_driver=False)
        except Exception as error:
            raise ClusterError(_explain(error, address)) from None
        finally:
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, handler)  # Ray puts its own in place
        yield


def _has_other_interfaces(address: str) -> bool:
    """Whether the head on this machine also listens beyond loopback, for nodes elsewhere."""
    import psutil

    port = int(address.rpartition(":")[2])
    try:
        listening = [
            c.laddr for c in psutil.net_connections("tcp") if c.status == "LISTEN" and c.laddr.port == port
        ]
    except psutil.Error:
        return True
    return any("127.0.0.1" not in place.ip and place.ip != "::1" for place in listening)


def _explain(error: BaseException, address: str) -> str:
    text = f"{error} {error.__cause__ or ''}".strip()
    if "Authentication" in type(error).__name__ or "token" in text.lower():
        return f"The cluster at {address} needs a token, which is missing or wrong. {TOKEN_CURE}"
    if "version mismatch" in text.lower():
        return f"{text}\nInstall the cluster's Ray and Python versions here, or use `distsim submit`."
    return f"Could not join the Ray cluster at {address}: {text}"
