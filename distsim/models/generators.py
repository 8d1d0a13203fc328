"""Random generators other than the model's ``rng``: inside its parameters, or outside it altogether."""

import copy
import gc
import pickle
import random
from collections.abc import Iterable
from types import FrameType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from distsim.snapshot import objects, writes
from distsim.snapshot.contents import survey
from distsim.snapshot.graph import Reach, Variable
from distsim.snapshot.objects import GENERATORS

_MOST_WATCHED = 256  # a population may have a generator for each member; a few tell as much as all
_NOT_DATA = (type, ModuleType, FunctionType, FrameType)  # through these, all of Python can be reached
_RESEEDING = frozenset({"seed", "setstate", "set_state"})


class Inside(NamedTuple):
    """The sources of random numbers in a parameter."""

    renewable: list[Any]
    repeating: set[str]  # the names of the classes of those that every copy starts at the same number


def inside(value: Any, memo: dict[int, Any]) -> Inside:
    """Found by making a deep copy, so that they come in the same order in every process."""
    copy.deepcopy(value, memo)
    copied = memo.get(id(memo), ())
    generators = [item for item in copied if isinstance(item, GENERATORS)]
    # The bit generator inside a Generator is renewed with it, and so is its SeedSequence.
    parts = {id(_bits(item)) for item in generators if _bits(item) is not item}
    parts |= {id(getattr(_bits(item), "seed_seq", None)) for item in generators}
    known = parts | set(map(id, generators))
    repeating = {type(item).__name__ for item in copied if id(item) not in known and _repeats(item, known)}
    return Inside([item for item in generators if id(item) not in parts], repeating)


def _repeats(item: Any, renewed: set[int]) -> bool:
    if isinstance(item, np.random.SeedSequence) or type(item).__module__ == "scipy.stats._qmc":
        return True
    copies_itself = hasattr(item, "__deepcopy__") and objects.is_definition(type(item))
    return copies_itself and any(id(one) not in renewed for one in survey(item, objects.Reducer()).generators)


def seed_sequences(value: Any) -> set[str]:
    """The entropy of each SeedSequence that it holds, but for those of its generators."""
    found, seen, waiting = set(), {id(value)}, [value]
    for item in waiting:  # it grows on the way
        if isinstance(item, np.random.SeedSequence):
            found.add(str(item.entropy))
        elif not isinstance(item, (*GENERATORS, *_NOT_DATA)):
            waiting += (new := [part for part in gc.get_referents(item) if id(part) not in seen])
            seen.update(map(id, new))
    return found


def _bits(generator: Any) -> Any:
    return getattr(generator, "_bit_generator", generator)


def renewed(generator: Any, seed: np.random.SeedSequence) -> Any:
    """A generator of the same kind, on the stream of this seed."""
    if isinstance(generator, random.Random):
        made = copy.deepcopy(generator) if type(generator) is not random.Random else random.Random(0)
        made.seed(int.from_bytes(seed.generate_state(4).astype("<u4").tobytes(), "little"))
        return made
    bits = type(_bits(generator))(seed)
    if isinstance(generator, np.random.BitGenerator):
        return bits
    base: Any = np.random.Generator if isinstance(generator, np.random.Generator) else np.random.RandomState
    made = base.__new__(type(generator))
    base.__init__(made, bits)
    getattr(made, "__dict__", {}).update(copy.deepcopy(getattr(generator, "__dict__", {})))
    return made


class Outsiders:
    """The generators that the model can reach and the seed does not control.

    A variable that is one is reported outright. One inside an object may be idle, as a SciPy
    distribution's is when it is given ``random_state``, so it is reported if it moves.
    """

    def __init__(self, reach: Reach) -> None:
        holding = [variable for variable in reach.variables if variable.contents.generators]
        replaced = writes.assigned(reach) if holding else set()
        holding = [variable for variable in holding if variable.place not in replaced]
        self._plain = [v for v in holding if v.holder is not None and isinstance(v.value, GENERATORS)]
        nested = [v for v in holding if v not in self._plain and not reach.names & _RESEEDING]
        self._before = {variable: _states(variable.contents.generators) for variable in nested}

    def warnings(self) -> list[str]:
        moved = [v for v, before in self._before.items() if _states(v.contents.generators) != before]
        which = [f"the generator {v.name!r} from outside itself" for v in self._plain]
        which += [f"a generator in {variable.label}" for variable in _named_best(moved)]
        return [
            f"The model uses {one}, which the seed does not control: the run cannot be repeated, and workers "
            "may duplicate each other's numbers. Draw from its own `rng`."
            for one in which
        ]


def _named_best(variables: list[Variable]) -> Iterable[Variable]:
    """The first that holds each generator."""
    return {id(v.contents.generators[0]): v for v in reversed(variables)}.values()


def _states(generators: list[Any]) -> bytes:
    watched = (g for g in generators[:_MOST_WATCHED] if not isinstance(g, random.SystemRandom))
    return pickle.dumps([g.getstate() if isinstance(g, random.Random) else _bits(g).state for g in watched])
