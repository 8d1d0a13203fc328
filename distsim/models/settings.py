"""Put back a model's settings after each task, so that no other scenario or run inherits them.

``state_access`` says which entries may be settings, and a comparison before and after the task says which of
them have changed. An entry that two tasks of one scenario leave with different values holds a result of the
latest call, and gets its latest value when the run ends, for the user to read.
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
        self._latest: dict[Holder, Entries] = {holder: {} for holder in access.setting_holders}
        self._results: set[tuple[Holder, object]] = set()

    def enter(self, scenario: Hashable) -> None:
        """Note the original values, and put this scenario's own in place."""
        self.leave()
        self._scenario = scenario
        self._originals = {holder: holder.entries() for holder in self._latest}
        for holder, values in self._kept.get(scenario, {}).items():
            for key, value in values.items():
                holder.write(key, value)

    def leave(self) -> None:
        """Keep the values that the present scenario has changed, and put back the originals."""
        originals, self._originals = self._originals, {}
        changes = {holder: self._access.changed_settings(holder, originals[holder]) for holder in originals}
        for holder, values in changes.items():
            earlier, latest = self._kept.get(self._scenario, {}).get(holder, {}), self._latest[holder]
            for key, value in earlier.items():
                if key not in values or sample_contents(value) != sample_contents(values[key]):
                    self._results.add((holder, key))
                    latest.pop(key, None)
            latest.update(values)
            for key in values:
                holder.write(key, originals[holder].get(key, ABSENT))
        if changes and (self._scenario in self._kept or len(self._kept) <= _MAX_KEPT_SCENARIOS):
            self._kept[self._scenario] = changes

    def write_results(self) -> None:
        """Give each result its latest value. If one cell of a list or a table is a result, all are."""
        for holder in {holder for holder, _ in self._results}:
            for key, value in self._latest[holder].items():
                if holder.is_numbered or (holder, key) in self._results:
                    holder.write(key, value)
