"""Print for the command line: results go to standard output, and everything else to standard error."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from distsim.results import BaseResult, screen, text
from distsim.store.rows import to_json_types


def print_message(message: str) -> None:
    """Print a message to standard error, with any control characters in it made harmless."""
    print(text.escape(message, keep="\n"), file=sys.stderr, flush=True)


def print_json(value: object) -> None:
    """Print a value as strict JSON, which has no NaN or infinity."""
    print(json.dumps(to_json_types(value), indent=2, allow_nan=False, default=str))


def print_table(header: list[str], rows: list[list[str]], text_columns: int) -> None:
    """Print a table whose first ``text_columns`` are aligned to the left, and the rest to the right."""
    print(text.format_table(text.TextTable("", header, rows, text_columns)))


def print_result(result: BaseResult, as_json: bool) -> None:
    """Print a result as text or as JSON, and then its warnings to standard error."""
    if as_json:
        print_json(result._presenter().as_json())
    else:
        summary = screen.render(result._presenter(), warnings=False, rest="--json and `distsim report`")
        print(summary, end="\n\n" if result.warnings else "\n", flush=True)
    for line in screen.warning_lines(result.warnings, rest="--json"):
        print_message(line)


@contextmanager
def stdout_to_stderr(enabled: bool) -> Iterator[None]:
    """Send standard output to standard error inside the block, so that a model's prints cannot spoil JSON.

    The file descriptor itself is redirected, which covers C code and child processes too.
    """
    if not enabled:
        yield
        return
    sys.stdout.flush()
    original_stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(original_stdout, 1)
        os.close(original_stdout)
