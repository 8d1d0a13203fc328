"""Which tasks are copied after a node is lost, while no call has yet shown how long one takes."""

from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from distsim.engine.stragglers import StragglerFinder


@pytest.mark.parametrize(("in_flight", "copied"), [(3, 3), (16, 0)])
def test_first_calls_are_copied_only_if_all_may_have_been_on_that_node(in_flight, copied):
    cluster = SimpleNamespace(nodes=4, slots=8, most_slots_on_a_node=2, now=lambda: 0.0)
    finder = StragglerFinder(cluster)
    queue = SimpleNamespace(is_slow=False, sizer=SimpleNamespace(tasks_timed=0))
    tasks = [
        Mock(queue=queue, submitted_at=0.0, copies=0, is_abandoned=False, tickets=[k])
        for k in range(in_flight)
    ]
    cluster.now = lambda: 3000.0
    assert not list(finder.overdue(tasks))
    cluster.nodes, cluster.slots, cluster.now = 3, 6, lambda: 3600.0
    assert len(list(finder.overdue(tasks))) == copied
