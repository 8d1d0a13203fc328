"""Put back a model's settings after each task, so that no other scenario or run inherits them.

``state_access`` says which entries may be settings, and a comparison before and after the task says which of
them have changed. An entry that two tasks of one scenario leave with different values holds a result of the
latest call. From then on it is left for the user to read.
"""

from collections.abc import Hashable

from distsim.models.state_access import StateAccess
from distsim.snapshot.graph import ABSENT
from distsim.snapshot.holders import Entries, Holder, sample_contents

# The scenarios whose own settings are kept between their tasks, which are those that the reproducibility
# check covers. Any others start each task from the original values, which bounds the memory.
_MAX_KEPT_SCENARIOS = 200


class ScenarioSettings:
    """The settings of one run's scenarios, which are in place only during their tasks."""

    def __init__(self, access: StateAccess) -> None:
        self._access = access
        self._scenario: Hashable = None
        self._originals: dict[Holder, Entries] = {}  # empty between tasks
        self._kept: dict[Hashable, dict[Holder, Entries]] = {}  # as each scenario's latest task left them
        self._results: dict[Holder, set[object]] = {holder: set() for holder in access.setting_holders}

    def enter(self, scenario: Hashable) -> None:
        """Note the original values, and put this scenario's own in place."""
        self.leave()
        self._scenario = scenario
        self._originals = {holder: holder.entries() for holder in self._results}
        for holder, values in self._kept.get(scenario, {}).items():
            for key in values.keys() - self._results[holder]:
                holder.write(key, values[key])

    def leave(self) -> None:
        """Keep the values that the present scenario has changed, and put back the originals."""
        originals, self._originals = self._originals, {}
        changes = {holder: self._access.changed_settings(holder, originals[holder]) for holder in originals}
        for holder, earlier in self._kept.get(self._scenario, {}).items() if changes else ():
            self._find_results(holder, earlier, changes[holder])
        if changes and (self._scenario in self._kept or len(self._kept) <= _MAX_KEPT_SCENARIOS):
            self._kept[self._scenario] = changes
        for holder, values in changes.items():
            for key in values.keys() - self._results[holder]:
                holder.write(key, originals[holder].get(key, ABSENT))

    def _find_results(self, holder: Holder, earlier: Entries, values: Entries) -> None:
        """Note the entries that differ between two tasks. If one item does, its whole container counts."""
        results = self._results[holder]
        keys = (earlier.keys() & values.keys()) - results
        varied = {key for key in keys if sample_contents(earlier[key]) != sample_contents(values[key])}
        if holder.is_container and (varied or results):
            for kept in () if results else self._kept.values():  # what other scenarios have entered in it
                for key in kept[holder].keys() - values.keys():
                    holder.write(key, kept[holder][key])
            varied = set(holder.entries())
        results |= varied
