"""Judge from a model's code what it shares with the other runs of its process.

That is the state that it reads and writes (``state_access``), and the generators that belong to the whole
process: those of ``random`` and ``np.random``, and any that a library keeps, as Ciw does. Most of this
matters only beside another run, so it is worked out when it is first needed.
"""

import inspect
import random
from collections.abc import Sequence
from contextlib import suppress
from enum import Enum, auto
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from distsim.models.state_access import StateAccess
from distsim.snapshot import bytecode, objects, stores
from distsim.snapshot.graph import ReachableSet, Snapshot
from distsim.snapshot.targets import follow

_ENTRY_POINTS = ("run", "sweep", "select", "study", "replay")
_SEEDING_NAMES = frozenset({"seed", "setstate", "set_state", "set_seed", "manual_seed"})
# These packages draw from no global generator, unless the model names one.
_PLAIN_PACKAGES = frozenset(
    """abc builtins collections csv dataclasses enum functools heapq io itertools json math numpy operator os
    pathlib posix re shutil simpy subprocess sys tempfile thread threading time typing""".split()  # noqa: SIM905
)


class GeneratorUse(Enum):
    """The ways in which a model may depend on the process's generators."""

    NONE = auto()  # it takes `rng`, and shows no sign of them
    UNNEEDED = auto()  # it takes a seed, so they are seeded for it, but it cannot draw from them
    LIKELY = auto()  # it seeds them or draws from them, or it takes a seed and calls a library that might


def takes_seed(model: Any) -> bool:
    """Return whether a model's first parameter is named ``seed``."""
    function = getattr(model, "py_func", model)
    if isinstance(function, FunctionType) and not vars(function):  # this is much quicker than a signature
        return function.__code__.co_varnames[:1] == ("seed",)
    if isinstance(function, np.ufunc):  # it would keep its signature, and so change its fingerprint
        return False
    with suppress(TypeError, ValueError):
        return next(iter(inspect.signature(function).parameters), None) == "seed"
    return False


class ModelSharing:
    """The shared state and generators of one run's models."""

    def __init__(self, snapshot: Snapshot, reachable: ReachableSet, models: Sequence[object]) -> None:
        self._snapshot = snapshot
        self._reachable = reachable
        self._models = models
        self.has_stores = any(stores.analyze(item.__code__).whole.stores for item in reachable.functions())

    @cached_property
    def access(self) -> StateAccess:
        return StateAccess(self._reachable, self._models)

    @cached_property
    def generator_use(self) -> GeneratorUse:
        reachable, code = self._reachable, self.access.code
        reads = [(function, path) for function, analysis in code.items() for path in analysis.whole.reads]
        values = [value for function, path in reads for value in follow(function, path)[-1:]]
        holders = [holder for holder in list(self.access.holders) if holder.variables is None]
        values += [value for holder in holders for value in holder.entries().values()]
        draws_in_scipy = "rvs" in reachable.names and "random_state" not in reachable.strings
        if draws_in_scipy or reachable.names & _SEEDING_NAMES or any(map(_is_global_source, values)):
            return GeneratorUse.LIKELY
        if not any(map(takes_seed, self._models)):
            return GeneratorUse.NONE
        values += [variable.value for variable in reachable.variables]
        classes = self._snapshot.reducer.classes_met()  # a generator's class here means a global generator
        # What the code takes from a module that it imports itself cannot be followed.
        imports = {item.module.partition(".")[0] for f in code for item in bytecode.usage(f.__code__).imports}
        if classes.intersection(objects.GENERATOR_TYPES) or imports - (_PLAIN_PACKAGES - {"numpy"}):
            return GeneratorUse.LIKELY
        return GeneratorUse.UNNEEDED if all(map(_is_plain, [*values, *classes])) else GeneratorUse.LIKELY

    def may_start(self, other: "ModelSharing") -> bool:
        """Return whether this model calls distsim, and has the other model as a part of it."""
        starts_runs = any(_is_entry_point(variable.value) for variable in self._reachable.variables)
        contains_other = set(other._code[:1]) <= set(self._code)
        return starts_runs and contains_other and set(self._code[:1]).isdisjoint(other._code)

    @cached_property
    def _code(self) -> list[CodeType]:
        """Return all the code that the model reaches, starting with its own."""
        return [code for item in self._reachable.functions() for code in bytecode.walk_code(item.__code__)]


def _is_entry_point(value: object) -> bool:
    """Return whether this is the module distsim, or one of its functions that start a run."""
    if isinstance(value, FunctionType):
        return value.__name__ in _ENTRY_POINTS and str(value.__module__).startswith("distsim.")
    return isinstance(value, ModuleType) and value.__name__ == "distsim"


def _is_global_source(value: object) -> bool:
    """Return whether this is the module ``random`` or ``np.random``, or one of their functions that draw."""
    owner = getattr(value, "__self__", None) if inspect.isroutine(value) else value
    return any(owner is source for source in (random, np.random, *objects.global_generators()))


def _is_plain(value: Any) -> bool:
    """Return whether a value is the user's own, or comes from a package that draws no global numbers."""
    if not (isinstance(value, ModuleType | type) or inspect.isroutine(value)):
        value = type(value)
    package = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    is_known = (package or "builtins").partition(".")[0].lstrip("_") in _PLAIN_PACKAGES
    # The functions of `random` that draw have been looked for already, which leaves `random.Random`.
    return is_known or value is random or value is random.Random or objects.is_definition(value)
