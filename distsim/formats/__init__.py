"""What earlier releases stored, brought up to the present format. No other code knows of those formats."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from distsim.formats import checkpoint_1, fingerprint_1
from distsim.stats import Array


class Upgraded(NamedTuple):
    header: dict[str, Any]
    tree: Any
    changes: list[str]  # to the model, which only the fingerprint of that time can tell


def upgraded(
    header: dict[str, Any],
    tree: Any,
    arrays: Mapping[str, Array],
    identity: Mapping[str, Any],
    fingerprint: Mapping[str, Any],
) -> Upgraded:
    """A checkpoint of any format. ``identity`` and ``fingerprint`` are those of the model as it is now."""
    if header["format_version"] > 1:
        return Upgraded(header, tree, [])
    changes, header = [], {"notes": [], "said": []} | header
    if "fingerprint_version" not in header:  # once checked by the first, it takes the present one
        changes, header = fingerprint_1.changes(header, identity), header | dict(fingerprint)
    return Upgraded(header, checkpoint_1.migrate(tree, arrays), changes)


def former_digests(identity: Mapping[str, Any]) -> set[str]:
    """What an earlier release would have put in the runs table for this model."""
    with suppress(Exception):  # then it cannot have stored it
        return {fingerprint_1.whole(identity)}
    return set()
