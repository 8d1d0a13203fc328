"""This module keeps the roster of a stored sweep or selection: every scenario that it has ever had.

Each scenario has a *slot*, a number that stays its own when others are added, dropped or reordered. Its state
in a checkpoint and its rows in the store belong to that slot, which is never given to another scenario. A
scenario is recognized by a digest of all the parameters that the model gets, and not by its position or name.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from distsim.engine.schema import ARRAY, INTEGER, optional, record
from distsim.stats import Array

# The columns of a scenario's digests. The first two are those of its parameters, as in fingerprint.py. The
# third is that of its label and its values as they are printed, in which a function or a table is only named.
_PORTABLE, _EXACT, _APPEARANCE = range(3)


class Roster(NamedTuple):
    """The scenarios that a run has ever had, and those among them that it has now."""

    digests: Array  # of each slot's scenario; 64-bit integers with shape (slots, 3)
    slots: Array  # of the present scenarios, in their order
    digits: int  # the least number of them in the suffix of a scenario's id
    generation: int = 0  # how often the present scenarios have changed

    @classmethod
    def of_new_run(cls, digests: Array) -> "Roster":
        return cls(digests, np.arange(len(digests)), suffix_digits(len(digests)))

    def with_scenarios(self, digests: Array) -> "Roster":
        """Return the roster in which these scenarios are the present ones. Each new one gets a new slot."""
        slots = np.full(len(digests), -1)
        is_free = np.ones(len(self.digests), dtype=bool)
        for column in (_PORTABLE, _EXACT):
            slots_by_digest = defaultdict(list)  # a scenario may be listed twice
            for slot in np.flatnonzero(is_free)[::-1].tolist():
                slots_by_digest[int(self.digests[slot, column])].append(slot)
            for k in np.flatnonzero(slots < 0).tolist():
                if matches := slots_by_digest.get(int(digests[k, column])):
                    slots[k] = matches.pop()
            is_free[slots[slots >= 0]] = False
        is_new = slots < 0
        slots[is_new] = len(self.digests) + np.arange(is_new.sum())
        all_digests = np.concatenate([self.digests, digests[is_new]])
        all_digests[slots, _APPEARANCE] = digests[:, _APPEARANCE]  # a scenario may have been renamed
        has_changed = not np.array_equal(slots, self.slots)
        return Roster(all_digests, slots, self.digits, self.generation + has_changed)

    def scenario_keys(self) -> list[str]:
        """Return a name for each present scenario that depends only on its parameters."""
        return [digests.tobytes().hex() for digests in self.digests[self.slots][:, [_PORTABLE, _EXACT]]]

    def count_known_to(self, earlier: "Roster") -> int:
        """Return how many of the present scenarios an earlier roster of the same run had."""
        return int((self.slots < len(earlier.digests)).sum())

    def edited_since(self, earlier: "Roster") -> list[int]:
        """Return the positions of the new scenarios that replace one with the same label and printed values.

        Such a scenario was not meant as a new one. The code or the data in one of its values has changed.
        """
        dropped = np.setdiff1d(earlier.slots, self.slots)
        looks_alike = np.isin(self.digests[self.slots, _APPEARANCE], earlier.digests[dropped, _APPEARANCE])
        return list(np.flatnonzero(looks_alike & (self.slots >= len(earlier.digests))).tolist())


def suffix_digits(scenario_count: int) -> int:
    """Return the digits in the suffixes of a new sweep's scenarios, which make their ids sort in order."""
    return len(str(scenario_count - 1))


def _decoded(digests: Array, slots: Array | None, digits: int, generation: int) -> Roster:
    """Return a stored roster, which has no slots as long as they are the scenarios' positions."""
    return Roster(digests, np.arange(len(digests)) if slots is None else slots, digits, generation)


_RECORD = record("roster", _decoded, digests=ARRAY, slots=optional(ARRAY), digits=INTEGER, generation=INTEGER)
SCHEMA = _RECORD._replace(
    encode=lambda roster: _RECORD.encode(roster) | ({} if roster.generation else {"slots": None})
)
