"""Which tasks are copied after a node is lost."""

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


def test_a_slow_call_that_waited_for_a_lost_node_has_time_to_run_on_another():
    cluster = SimpleNamespace(nodes=2, slots=4, most_slots_on_a_node=2, now=lambda: 0.0)
    finder = StragglerFinder(cluster)
    queue = SimpleNamespace(is_slow=True, sizer=SimpleNamespace(tasks_timed=9, seconds_for=lambda size: 1.0))
    tasks = [Mock(queue=queue, submitted_at=0.0, copies=0, is_abandoned=False, tickets=[k]) for k in range(8)]
    cluster.nodes, cluster.slots = 1, 2
    for now, is_copied in ((15.0, False), (20.0, False), (30.0, True)):  # eight calls take two slots 4 s
        cluster.now = lambda now=now: now
        assert bool(list(finder.overdue(tasks))) == is_copied
