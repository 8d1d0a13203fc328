"""Guess the scenarios of a sweep or a selection that was stored in format 1 or 2.

Those formats have one digest of the whole list of scenarios, and none of each. The tables describe each
scenario's values, but only for people to read. So the list is guessed from those descriptions and from the
present scenarios. The caller accepts a guess only if it has the stored digest.
"""

import json
from collections.abc import Iterator, Sequence

from distsim._types import JsonObject, Params


def guess_scenarios(
    details: JsonObject, ranking: Sequence[JsonObject], present: Sequence[Params], described: Sequence[Params]
) -> Iterator[list[Params]]:
    """Yield lists of what each stored scenario may have set.

    ``details`` are those of the run's row, and ``ranking`` has its rows of the table ``selections``.
    ``present`` has what each present scenario sets, and ``described`` has the same as JSON data.
    """
    if isinstance(details["scenarios"], int):  # a selection, whose tables do not record the order
        yield list(present[: details["scenarios"]])
        stored = [json.loads(row["params"]) for row in ranking]
        positions = _positions_of(stored, described)
        yield [present[k] for k in sorted(k for k in positions if k is not None)]
        return
    stored = [scenario["params"] for scenario in details["scenarios"]]
    pairs = zip(stored, _positions_of(stored, described), strict=True)
    yield [values if k is None else present[k] for values, k in pairs]
    yield stored


def _positions_of(stored: Sequence[Params], described: Sequence[Params]) -> list[int | None]:
    """Return the position of the present scenario that fits each stored description, or None if none does.

    A stored description also has the defaults of the parameters that only other scenarios set. So a scenario
    fits if all that it sets agrees, and among several the one that sets the most is taken.
    """
    positions_by_names: dict[tuple[str, ...], dict[str, int]] = {}
    for k, values in sorted(enumerate(described), key=lambda pair: -len(pair[1])):
        positions_by_names.setdefault(tuple(values), {}).setdefault(json.dumps(list(values.values())), k)

    def position_of(values: Params) -> int | None:
        for names, positions in positions_by_names.items():
            if values.keys() >= set(names):
                key = json.dumps([values[name] for name in names])
                if key in positions:
                    return positions[key]
        return None

    return list(map(position_of, stored))
