from collections import deque

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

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


@given(trees)
def test_plain_data_comes_back(tree):
    assert checkpoints.Checkpoint(checkpoints.dumps({}, tree, ())).tree(()) == tree


@given(st.integers(0, 10**6), st.integers(1, 255))
def test_a_changed_byte_is_noticed_or_harmless(place, change):
    data = bytearray(checkpoints.dumps({"n": 3}, np.arange(50.0), ()))
    data[place % len(data)] ^= change
    try:
        found = checkpoints.Checkpoint(bytes(data))
    except checkpoints.DAMAGE:
        return
    assert found.header == {"n": 3} and list(found.tree(())) == list(range(50))


def test_nothing_is_pickled():
    with pytest.raises(checkpoints.Unsavable):
        checkpoints.dumps({}, [print], ())
