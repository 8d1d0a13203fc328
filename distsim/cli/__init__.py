"""The ``distsim`` command."""

import os
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from distsim.cli import arguments
from distsim.errors import MAY_BE_STUCK, ClusterError, InputError, ModelError, StoreError

FAILED, BAD_INPUT, SHORT, INTERRUPTED = 1, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    status = _perform(list(sys.argv[1:] if argv is None else argv))
    if argv is None and any(thread.name.endswith(MAY_BE_STUCK) for thread in threading.enumerate()):
        # Python's own exit would wait for a head or a store that does not answer.
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    return status


def _perform(argv: list[str]) -> int:
    args = arguments.parse(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        # Loaded only now, so that --help need not wait for NumPy.
        status: int = getattr(import_module(f"distsim.cli.{args.module}"), args.command)(args)
        sys.stdout.flush()
    except (InputError, ModelError, ClusterError, StoreError) as error:
        from distsim.cli.output import tell

        tell(f"Error: {error}")
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # as in `distsim ls | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    return status
