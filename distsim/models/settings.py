"""Give each scenario its own values of a model's settings, such as ``g.nurses``, as if it ran alone.

``state_access`` says which entries may be settings. A true setting has the same value after every task of its
scenario, and gets its original value back when the run ends. Any other holds a result of the latest call, and
is left for the user to read.
"""

import pickle
from collections.abc import Hashable
from contextlib import suppress

import cloudpickle

from distsim.models.state_access import StateAccess
from distsim.snapshot.graph import ABSENT
from distsim.snapshot.holders import Holder

# The scenarios whose own settings are kept between their tasks, which are those that the reproducibility
# check covers. Any others start each task from the original values, which bounds the memory.
_MAX_KEPT_SCENARIOS = 200

_Values = dict[tuple[Holder, object], object]  # by holder and key


class ScenarioSettings:
    """The settings of one run's scenarios, of which at most one scenario's are in place."""

    def __init__(self, access: StateAccess) -> None:
        self._access = access
        self._scenario: Hashable = None
        self._originals: dict[Holder, dict[object, object]] = {}  # empty if no scenario's are in place
        self._kept: dict[Hashable, _Values] = {}  # as each scenario's latest task left them
        self._results: set[tuple[Holder, object]] = set()  # the entries that have differed between tasks

    def enter(self, scenario: Hashable) -> None:
        """Put this scenario's settings in place."""
        if self._originals and scenario == self._scenario:
            return
        self.take_out()
        self._scenario = scenario
        self._originals = {holder: holder.entries() for holder in self._access.setting_holders}
        for (holder, key), value in self._kept.get(scenario, {}).items():
            holder.write(key, value)

    def record(self) -> _Values:
        """Keep and return the values that the present scenario has changed. Call this after each task."""
        values = {
            (holder, key): value
            for holder, originals in self._originals.items()
            for key, value in self._access.changed_settings(holder, originals).items()
        }
        earlier = self._kept.get(self._scenario, {})
        for place in (values.keys() & earlier.keys()) - self._results:
            if not _are_alike(values[place], earlier[place]):
                self._results.add(place)
        if self._originals and (self._scenario in self._kept or len(self._kept) <= _MAX_KEPT_SCENARIOS):
            self._kept[self._scenario] = values
        return values

    def take_out(self, leaves_results: bool = False) -> None:
        """Put back the original values."""
        for holder, key in self.record():
            if not (leaves_results and (holder, key) in self._results):
                holder.write(key, self._originals[holder].get(key, ABSENT))
        self._originals = {}


def _are_alike(a: object, b: object) -> bool:
    """Return whether two values have the same contents, as two calls' copies of a parameter do."""
    for dumps in (pickle.dumps, cloudpickle.dumps):  # the second also takes lambdas and local classes
        with suppress(Exception):
            return a is b or bool(dumps(a) == dumps(b))
    return False  # such as a simulation that holds its processes
