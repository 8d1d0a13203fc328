"""Results go to standard output, and everything else to standard error."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distsim.report import screen, text
from distsim.store import rows


def tell(message: str) -> None:
    print(text.safe(message, keep="\n"), file=sys.stderr, flush=True)


def print_json(value: Any) -> None:
    print(json.dumps(rows.plain(value), indent=2, allow_nan=False, default=str))


def print_result(result: Any, as_json: bool) -> None:
    if as_json:
        print_json(_fields(result))
    else:
        print(
            screen.render(result, warnings=False, rest="--json and `distsim report`"),
            end="\n\n" if result.warnings else "\n",
            flush=True,
        )
    for line in screen.warning_lines(result.warnings, rest="--json"):
        tell(line)


def _fields(result: Any) -> dict[str, Any]:
    made = {name: value for name, value in vars(result).items() if not name.startswith("_")}
    if result.kind == "study":
        return made | {"table": result._rows("studies"), "rates": result._rows("rates")}
    if result.kind == "sweep":
        each = [_fields(r) | s for r, s in zip(result.results, result.details["scenarios"], strict=True)]
        return made | {"results": each, "differences": result._rows("differences")}
    if result.kind == "selection":
        table = result.table().to_pylist()
        own = {"estimate": vars(result.estimate), "winner": result.winner and _fields(result.winner)}
        return made | own | {"table": table, "failures": [vars(failure) for failure in result.failures]}
    estimates = {name: vars(estimate) for name, estimate in result.estimates.items()}
    made |= {"curves": curves} if (curves := result._rows("curves")) else {}
    return made | {"estimates": estimates, "failures": [vars(failure) for failure in result.failures]}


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
