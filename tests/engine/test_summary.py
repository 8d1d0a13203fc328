from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distsim.engine.stages.sampler import Sampler, Span
from distsim.engine.stages.summary import Layout, MergeTree
from distsim.models.guard import Guard
from distsim.models.outputs import Rows

LAYOUT = Layout(2, ((0, 1),), (0, 1), ((0, (0.5, 0.9)),), most_batches=16, leaf=8)
DATA = np.random.default_rng(0).lognormal(size=(2, 900)) + np.array([[0], [1e6]])


class FixedDataSampler(Sampler):
    def rows(self, span, guard):
        return Rows(("a", "b"), DATA[:, span.start : span.stop].copy())


def summarised(edges):
    tree = MergeTree(LAYOUT)
    for start, stop in pairwise(edges):
        for part in FixedDataSampler(None)(Span(0, start, stop, None, layout=LAYOUT), Guard()):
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
    parts = FixedDataSampler(None)(Span(0, 512, 896, None, layout=LAYOUT), Guard())
    assert [part.node.size for part in parts] == [32] * 12
