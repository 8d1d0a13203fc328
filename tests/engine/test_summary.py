from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distsim.engine.stages.sampler import RowRange, Sampler
from distsim.engine.stages.summary import MergeTree, SummaryLayout
from distsim.models.guard import Guard
from distsim.models.outputs import Rows

LAYOUT = SummaryLayout(2, ((0, 1),), (0, 1), ((0, (0.5, 0.9)),), max_batches=16, leaf_size=8)
DATA = np.random.default_rng(0).lognormal(size=(2, 900)) + np.array([[0], [1e6]])


class FixedDataSampler(Sampler):
    def rows(self, row_range, guard):
        return Rows(("a", "b"), DATA[:, row_range.start : row_range.stop].copy())


def summarised(edges):
    tree = MergeTree(LAYOUT)
    for start, stop in pairwise(edges):
        for part in FixedDataSampler(None)(RowRange(0, start, stop, None, layout=LAYOUT), Guard()):
            if part.node:
                tree.add_node(part.node)
            else:
                tree.add_rows(part.rows.data)
    summary = tree.summary()
    return [
        np.asarray(part).tobytes()
        for group in (summary.moments, summary.batches, *summary.sketches)
        for part in group
    ]


@pytest.mark.slow
@given(st.integers(1, 900), st.sets(st.integers(1, 899), max_size=12))
def test_a_summary_does_not_depend_on_how_the_range_is_split(end, cuts):
    assert summarised([0, *sorted(cut for cut in cuts if cut < end), end]) == summarised([0, end])


def test_a_long_task_returns_few_parts():
    parts = FixedDataSampler(None)(RowRange(0, 512, 896, None, layout=LAYOUT), Guard())
    assert [part.node.size for part in parts] == [32] * 12
