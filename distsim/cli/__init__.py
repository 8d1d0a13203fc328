"""The ``distsim`` command."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from distsim.cli import arguments
from distsim.errors import ClusterError, InputError, ModelError, StoreError

FAILED, BAD_INPUT, SHORT, INTERRUPTED = 1, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    args = arguments.parse(list(sys.argv[1:] if argv is None else argv))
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
