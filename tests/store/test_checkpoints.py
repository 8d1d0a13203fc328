import threading
from collections import deque
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distsim
from distsim import InputError
from distsim.engine.chains import user_state
from distsim.store import checkpoints

leaves = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()
trees = st.recursive(
    leaves,
    lambda inner: (
        st.lists(inner)
        | st.tuples(inner, inner)
        | st.lists(inner).map(deque)
        | st.dictionaries(leaves, inner)
    ),
    max_leaves=12,
)


def stored_and_read(state, written_with=(), read_with=()):
    data = checkpoints.dumps({}, user_state.schema(written_with).encode(state))
    return user_state.schema(read_with).decode(checkpoints.loads(data).tree)


@given(trees)
def test_plain_data_comes_back(tree):
    assert stored_and_read(tree) == tree


@dataclass(slots=True)
class Stock:
    array: str


@dataclass
class Shop(Stock):
    level: np.float32


def test_the_users_own_objects_come_back_if_their_class_is_there():
    found = stored_and_read({"$array": Shop("a0", np.float32(2))}, [Shop], [Shop])
    assert found == {"$array": Shop("a0", 2)} and type(found["$array"].level) is np.float32
    with pytest.raises(InputError, match="holds a Shop"):
        stored_and_read(Shop("", 1), [Shop])


class Private:
    __slots__ = "__level"

    def __init__(self, level):
        self.__level = level


def test_a_private_slot_comes_back():
    assert stored_and_read(Private(3), [Private], [Private])._Private__level == 3


class Event:
    namesake = threading.Event

    count = 0


def counting(rng, state, n):
    state[0].count += n
    return rng.normal(size=n), state


def test_the_models_own_class_wins_over_an_imported_one(tmp_path):
    experiment = distsim.SteadyState(counting, [Event()])
    assert not distsim.run(experiment, n=1024, seed=1, out=tmp_path).warnings
    longer = distsim.run(experiment, n=2048, out=tmp_path, resume=True)
    assert longer.estimate == distsim.run(experiment, n=2048, seed=1).estimate


@given(st.integers(0, 10**6), st.integers(1, 255))
def test_a_changed_byte_is_noticed_or_harmless(place, change):
    data = bytearray(checkpoints.dumps({"n": 3}, np.arange(50.0)))
    data[place % len(data)] ^= change
    try:
        found = checkpoints.loads(bytes(data))
    except checkpoints.DAMAGE_ERRORS:
        return
    assert found.header == {"n": 3} and list(found.tree) == list(range(50))


def test_nothing_is_pickled():
    with pytest.raises(user_state.UnstorableStateError):
        stored_and_read([print])
