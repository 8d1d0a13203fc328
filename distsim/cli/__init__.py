"""This package is the ``distsim`` command.

``arguments.py`` parses the command line. Each subcommand, such as ``run``, is then the function of that name
in another module here. It takes the parsed arguments, and returns the exit code.
"""

import os
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from distsim.cli import arguments
from distsim.errors import MAY_BE_STUCK, ClusterError, InputError, ModelError, StoreError

EXIT_FAILED = 1  # the model, the cluster or the store failed
EXIT_BAD_INPUT = 2  # as argparse has it
EXIT_SHORT_OF_TOLERANCE = 3  # the run ended, but without the precision that was asked for
EXIT_INTERRUPTED = 130  # as shells report Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that ``argv`` gives, or else this process's arguments, and return its exit code."""
    if argv is not None:
        return _run_command(list(argv))
    exit_code = _run_command(sys.argv[1:])
    if any(thread.name.endswith(MAY_BE_STUCK) for thread in threading.enumerate()):
        # Python's own exit would wait for a thread that is blocked on a cluster or a store that is silent.
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(exit_code)
    return exit_code


def exit_code_for(error: Exception) -> int:
    """Return the exit code of a command that has ended with this error."""
    return EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED


def _run_command(argv: list[str]) -> int:
    """Call the subcommand's function, and turn the errors that users should expect into exit codes."""
    args = arguments.parse(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's encoding
    try:
        # The module is imported only now, so that --help need not wait for NumPy.
        command = getattr(import_module(f"distsim.cli.{args.module}"), args.command)
        exit_code: int = command(args)
        sys.stdout.flush()
    except (InputError, ModelError, ClusterError, StoreError) as error:
        from distsim.cli.output import print_message

        print_message(f"Error: {error}")
        return exit_code_for(error)
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as in `distsim ls | head`. Discard the rest, or the last flush would fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    return exit_code
