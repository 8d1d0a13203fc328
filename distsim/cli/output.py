"""Print for the command line: results go to standard output, and everything else to standard error."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from distsim.errors import InputError
from distsim.inputs import checks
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


def print_jobs(rows: list[list[str]], as_json: bool, is_one: bool) -> None:
    """Print the id, name, status and store of submitted jobs. ``is_one`` says that the user named one."""
    header = ["id", "name", "status", "out"]
    if as_json:
        records = [dict(zip(header, row, strict=True)) for row in rows]
        print_json(records[0] if is_one else {"jobs": records})
    else:
        print_table(header, rows, text_columns=len(header))


def job_to_stop(active_ids: list[str], named_id: str | None) -> str | None:
    """Return the id of the only job that has not ended. If there is none, say so and return None."""
    if len(active_ids) > 1:
        raise InputError(f"Several jobs are running: {checks.quoted_list(active_ids)}. Name the one to stop.")
    if not active_ids:
        print_message(f"{named_id} has ended already." if named_id else "No job is running.")
        return None
    return active_ids[0]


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
