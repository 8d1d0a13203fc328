"""Results go to standard output, and everything else to standard error."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distsim.results import Outcome, screen, text
from distsim.store import rows


def tell(message: str) -> None:
    print(text.safe(message, keep="\n"), file=sys.stderr, flush=True)


def print_json(value: Any) -> None:
    print(json.dumps(rows.plain(value), indent=2, allow_nan=False, default=str))


def print_result(result: Outcome, as_json: bool) -> None:
    if as_json:
        print_json(result._presenter().as_json())
    else:
        print(
            screen.render(result._presenter(), warnings=False, rest="--json and `distsim report`"),
            end="\n\n" if result.warnings else "\n",
            flush=True,
        )
    for line in screen.warning_lines(result.warnings, rest="--json"):
        tell(line)


@contextmanager
def prints_diverted(wanted: bool) -> Iterator[None]:
    """What a model prints, even from C or a child process, must not spoil the JSON."""
    if not wanted:
        yield
        return
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
