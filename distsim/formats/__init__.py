"""Migrate what earlier releases stored to the present format. No other package knows of the old formats."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from distsim._types import JsonObject
from distsim.formats import checkpoint_1, fingerprint_1
from distsim.formats.scenarios_2 import guess_scenarios as guess_scenarios
from distsim.stats import Array


class UpgradedCheckpoint(NamedTuple):
    """A checkpoint in the present format."""

    header: JsonObject  # the run's options, fingerprint and warnings
    tree: JsonObject | None  # the state of its runners; None if no work has been done
    changes: list[str]  # the changes to the model that the old fingerprint shows; each forbids a resume


def upgrade_checkpoint(
    header: JsonObject,
    tree: JsonObject | None,
    arrays: Mapping[str, Array],
    identity: Mapping[str, object],
    fingerprint: Mapping[str, object],
) -> UpgradedCheckpoint:
    """Bring a checkpoint of any format up to the present one.

    ``arrays`` are those that the tree refers to by name. ``identity`` has the model, its parameters and its
    options as they are now, and ``fingerprint`` has their digests as entries of a header.
    """
    if header["format_version"] > 1:
        return UpgradedCheckpoint(header, tree, [])
    header = {"notes": [], "said": []} | header
    changes = []
    if "fingerprint_version" not in header:
        # The model is checked by the old fingerprint, which the present one then replaces.
        changes = fingerprint_1.changes(header, identity)
        header |= fingerprint
    return UpgradedCheckpoint(header, checkpoint_1.migrate(tree, arrays), changes)


def former_digests(identity: Mapping[str, object]) -> set[str]:
    """Return the digests that earlier releases would have put in the runs table for this model."""
    with suppress(Exception):  # if the old fingerprint fails on this model, no old release can have stored it
        return {fingerprint_1.overall_digest(identity)}
    return set()
