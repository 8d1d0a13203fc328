"""The warnings of many scenarios, each said once."""

import re
from collections.abc import Iterable

from distsim.inputs import checks

_MOST_NAMED = 5  # scenarios in one warning
_MOST_ALIKE = 2  # warnings that differ only in their figures, before one stands for all
_FIGURE = re.compile(r"(?<![\w.])-?\d[\d,]*(\.\d+)?(e[-+]?\d+)?")


def gathered(raised: Iterable[tuple[str, str]], everywhere: int) -> list[str]:
    """``raised`` has a label with each warning. One that ``everywhere`` scenarios have names none of them."""
    labels: dict[str, dict[str, None]] = {}
    for label, warning in raised:
        labels.setdefault(warning, {})[label] = None
    kinds: dict[str, list[str]] = {}
    for warning in labels:
        kinds.setdefault(_FIGURE.sub("#", warning), []).append(warning)
    said = []
    for alike in kinds.values():
        if len(alike) <= _MOST_ALIKE:
            said += [w if len(labels[w]) == everywhere else f"At {listed(labels[w])}: {w}" for w in alike]
            continue
        first, *others = dict.fromkeys(label for warning in alike for label in labels[warning])
        rest = f" The same holds, with other figures, at {listed(others)}." if others else ""
        said.append(f"At {first}: {alike[0]}{rest}")
    return said


def listed(labels: Iterable[str]) -> str:
    return checks.joined(list(labels), _MOST_NAMED, "; ")
