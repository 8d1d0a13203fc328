"""Find the random generators that a model can use other than its ``rng``.

A generator inside a parameter would give every replication the same numbers, since each call gets a copy of
the parameter. So it is replaced in each call by one on a stream of its own. A generator in a global or a
closure cannot be replaced, and the run warns about it.
"""

import copy
import gc
import pickle
import random
from collections.abc import Iterable
from types import FrameType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from distsim.models.parameter_structure import Memo
from distsim.sampling.streams import ReplicationSeedSequence
from distsim.snapshot import objects, stores, writes
from distsim.snapshot.contents import scan
from distsim.snapshot.graph import ReachableSet, Snapshot, Variable
from distsim.snapshot.objects import GENERATOR_TYPES, RandomGenerator, SnapshotReducer

# The most generators in one variable whose states are compared. The number is a judgement: a population may
# have a generator for each member, which would be slow to compare, and a few of them tell as much as all.
_MAX_COMPARED = 256
_CODE_TYPES = (type, ModuleType, FunctionType, FrameType)  # through these, all of Python can be reached
_RESEEDING_METHODS = frozenset({"seed", "setstate", "set_state"})


def find_in_parameter(value: object, memo: Memo) -> tuple[list[RandomGenerator], set[str]]:
    """Return a value's replaceable generators, and the class names of its other sources of random numbers.

    Those other sources give every copy of the value the same numbers. Objects in ``memo`` are not searched.
    The search is a deep copy, so that the generators come in the same order in every process.
    """
    copy.deepcopy(value, memo)
    originals = memo.get(id(memo), ())  # deepcopy lists here every object that it has copied
    generators = [item for item in originals if isinstance(item, GENERATOR_TYPES)]
    # The bit generator inside a Generator is replaced with it, and so is its SeedSequence.
    part_ids = {id(_bit_generator(item)) for item in generators if _bit_generator(item) is not item}
    part_ids |= {id(getattr(_bit_generator(item), "seed_seq", None)) for item in generators}
    replaced_ids = part_ids | set(map(id, generators))
    repeating = {
        type(item).__name__
        for item in originals
        if id(item) not in replaced_ids and _repeats_in_copies(item, replaced_ids)
    }
    return [item for item in generators if id(item) not in part_ids], repeating


def _repeats_in_copies(item: object, replaced_ids: set[int]) -> bool:
    """Return whether every copy of this object would give the same random numbers.

    That is so for a SeedSequence, for SciPy's quasi-Monte Carlo engines, and for a user's object whose own
    ``__deepcopy__`` hides a generator.
    """
    if isinstance(item, np.random.SeedSequence) or type(item).__module__ == "scipy.stats._qmc":
        return True
    if not (hasattr(item, "__deepcopy__") and objects.is_definition(type(item))):
        return False
    return any(id(generator) not in replaced_ids for generator in scan(item, SnapshotReducer()).generators)


def seed_entropies(value: object) -> set[str]:
    """Return the entropy of each SeedSequence in a value, apart from those inside its generators."""
    entropies = set()
    seen_ids = {id(value)}
    queue = [value]
    for item in queue:  # the queue grows during the loop
        if isinstance(item, np.random.SeedSequence):
            entropies.add(str(item.entropy))
        elif not isinstance(item, (*GENERATOR_TYPES, *_CODE_TYPES)):
            new_parts = [part for part in gc.get_referents(item) if id(part) not in seen_ids]
            seen_ids.update(map(id, new_parts))
            queue += new_parts
    return entropies


def _bit_generator(generator: RandomGenerator) -> Any:
    """Return the bit generator inside a NumPy generator, or the object itself if it has none."""
    return getattr(generator, "_bit_generator", generator)


def reseeded_copy(generator: RandomGenerator, seed: np.random.SeedSequence) -> object:
    """Return a generator of the same class and with the same attributes, on the stream of this seed."""
    if isinstance(generator, random.Random):
        python_generator = random.Random(0) if type(generator) is random.Random else copy.deepcopy(generator)
        python_generator.seed(int.from_bytes(seed.generate_state(4).astype("<u4").tobytes(), "little"))
        return python_generator
    bit_generator = type(_bit_generator(generator))(seed)
    if isinstance(generator, np.random.BitGenerator):
        return bit_generator
    # A subclass's constructor may take other arguments, so that of the base class is used.
    base: Any = np.random.Generator if isinstance(generator, np.random.Generator) else np.random.RandomState
    numpy_generator = base.__new__(type(generator))
    base.__init__(numpy_generator, bit_generator)
    getattr(numpy_generator, "__dict__", {}).update(copy.deepcopy(getattr(generator, "__dict__", {})))
    return numpy_generator


class UncontrolledGenerators:
    """The generators that the model can reach and that the seed does not control.

    A variable that is itself a generator is reported if the code names it, or if its state changes. A
    generator inside another object may be idle, as a SciPy distribution's is when each draw is given
    ``random_state``. So it is reported only if its state changes, and no code may reseed it. Never reported
    are a generator that the model replaces or reseeds by name, and the ``rng`` that an earlier call left.

    ``roots`` are the values from which ``reachable`` was found.
    """

    def __init__(self, reachable: ReachableSet, roots: Iterable[object]) -> None:
        self._roots = roots
        self._reachable = reachable
        self._watched: list[_WatchedVariable] = []
        variables = [variable for variable in reachable.variables if variable.contents.generators]
        if not variables:
            return
        assigned = writes.assigned_places(reachable)
        reseeded = _reseeded_names(reachable)
        for variable in variables:
            generators = [item for item in variable.contents.generators if not _is_supplied_by_distsim(item)]
            if variable.place in assigned or variable.name in reseeded or not generators:
                continue
            if _is_generator_itself(variable) or not reachable.names & _RESEEDING_METHODS:
                self._watched.append(_WatchedVariable(variable, generators, _pickled_states(generators)))

    def warnings(self) -> list[str]:
        """Return a warning for each generator to report."""
        suspects = [item for item in self._watched if self._may_be_used(item)]
        if not suspects:
            return []
        snapshot = Snapshot()
        now = snapshot.reachable_from(map(snapshot.root, self._roots))
        remaining_ids = {id(item) for variable in now.variables for item in variable.contents.generators}
        descriptions = []
        labels: dict[int, str] = {}  # several variables may hold one generator, and the first gives the label
        for variable, generators, _ in suspects:
            if remaining_ids.isdisjoint(map(id, generators)):
                continue
            if _is_generator_itself(variable):
                descriptions.append(f"the generator {variable.name!r} from outside itself")
            else:
                labels.setdefault(id(generators[0]), variable.label)
        descriptions += [f"a generator in {label}" for label in labels.values()]
        return [
            f"The model uses {description}, which the seed does not control: the run cannot be repeated, and "
            "workers may duplicate each other's numbers. Draw from its own `rng`."
            for description in descriptions
        ]

    def _may_be_used(self, watched: "_WatchedVariable") -> bool:
        variable, generators, initial_state = watched
        is_in_class = isinstance(variable.holder, type)  # every attribute of a class is reached, used or not
        if _is_generator_itself(variable) and (not is_in_class or variable.name in self._reachable.names):
            return True
        return _pickled_states(generators) != initial_state


class _WatchedVariable(NamedTuple):
    """A variable that holds generators, with their states when the run began."""

    variable: Variable
    generators: list[RandomGenerator]
    initial_state: bytes


def _is_generator_itself(variable: Variable) -> bool:
    """Return whether a global, an attribute or a closure's variable is a generator, rather than holds one."""
    return variable.holder is not None and isinstance(variable.value, GENERATOR_TYPES)


def _is_supplied_by_distsim(generator: RandomGenerator) -> bool:
    """Return whether a generator was the ``rng`` of an earlier call. Later calls reuse it, so it moves."""
    return isinstance(getattr(_bit_generator(generator), "seed_seq", None), ReplicationSeedSequence)


def _reseeded_names(reachable: ReachableSet) -> set[object]:
    """Return each name that the code uses as in ``name.seed(...)`` or ``name.bit_generator.state = ...``."""
    names: set[object] = set()
    for function in reachable.functions():
        code = stores.analyze(function.__code__).whole
        paths = [path[:-1] for path in code.reads if path[-1] in _RESEEDING_METHODS]
        paths += [store.holder for store in code.stores if store.key == "state"]
        names.update(name for path in paths for name in path)
    return names


def _pickled_states(generators: list[RandomGenerator]) -> bytes:
    """Return the states of the first few generators, as bytes that can be compared."""
    stateful = [item for item in generators[:_MAX_COMPARED] if not isinstance(item, random.SystemRandom)]
    states = [g.getstate() if isinstance(g, random.Random) else _bit_generator(g).state for g in stateful]
    return pickle.dumps(states)
