"""The real driver against simulated workers, on a virtual clock. Every figure printed is simulated.

The driver's own time (planning, merging, looking) is measured as it happens and added to the clock, as
are the costs of sending and receiving a task, directly and through a relay, measured first on a real Ray.
Usage: python -m benchmarks.scale
"""

import heapq
import time
from collections import deque
from functools import cache
from itertools import count
from typing import NamedTuple
from unittest import mock

import numpy as np

import distsim
from distsim.engine.driver import Driver
from distsim.engine.executors import capacity, on_ray, relays
from distsim.engine.executors.base import CompletedTask, Executor, Placement, run_task
from distsim.engine.executors.shipping import Workload
from distsim.engine.rule import StoppingRule
from distsim.engine.runner import RunContext
from distsim.engine.stages.runner import StagedProcedure
from distsim.engine.stages.sampler import ResultPart, Sampler
from distsim.engine.stages.summary import MergeTreeNode
from distsim.models.outputs import Rows
from distsim.models.recording import CallReport
from distsim.snapshot.graph import Snapshot

LATENCY = 0.005  # each way


class Costs(NamedTuple):
    """In seconds."""

    call: float  # of Ray, to whoever makes it: the inverse of the rate at which one process moves empty tasks
    relayed: float  # of the driver, for each task that a relay moves


def measured() -> Costs:
    experiment = distsim.Replications(lambda rng: rng.random())
    runner = experiment._procedure().runner(RunContext(StoppingRule(n=1), 1))
    kernel = runner.sampler
    runner.start()
    task, executor = (
        runner.next_task(1, 1),
        on_ray.RayExecutor(Placement(), "local", Workload([kernel], Snapshot()), capacity.cores()),
    )

    def each(clock):
        for tasks in (200, 3000):
            began, done = clock(), 0
            for _ in range(tasks):
                executor.submit(kernel, task)
            while done < tasks:
                done += len(executor.wait(1))
        return (clock() - began) / tasks

    try:
        while not executor.ready():
            time.sleep(0.05)
        call = each(time.perf_counter)
        with mock.patch.object(relays, "FEWEST_SLOTS", 1):
            return Costs(call, each(time.process_time))
    finally:
        executor.close()


class Canned(Sampler):
    """Returns what a real worker would, in form and size, without making a billion rows."""

    def __init__(self) -> None:
        super().__init__(None)
        self.values = np.random.default_rng(1).normal(size=(1, 2**16))
        self.node = cache(self._node)

    def rows(self, row_range, guard):
        return Rows(("value",), self.values[:, : row_range.stop - row_range.start])

    def _node(self, layout, size):
        if size == layout.leaf_size:
            return MergeTreeNode(size, layout.reduce(0, self.values[:, :size]))
        return MergeTreeNode(size, layout.merge(*[self.node(layout, size // 2).summary] * 2))

    def __call__(self, work, guard):
        parts, at, layout = [], work.start, work.layout
        while at < work.stop:
            size = min(at & -at, 1 << (work.stop - at).bit_length() - 1, 1 << max(at.bit_length() - 5, 0))
            if layout and size >= layout.leaf_size:
                parts.append(ResultPart(Rows(("value",), np.empty((1, 0))), self.node(layout, size)))
            else:
                size = min((at // 2**16 + 1) * 2**16, work.stop) - at
                parts.append(ResultPart(self.rows(work._replace(start=at, stop=at + size), guard)))
            at += size
        return parts


class Simulated(Executor):
    """A replication's time is lognormal with sigma 1.5; a task's is also scaled by Pareto(3) noise."""

    name = "simulated"

    def __init__(self, cores: int, each: float, costs: Costs) -> None:
        super().__init__()
        self.relays_free_at, self.exchanged = [0.0] * relays.needed(cores), 0.0
        self.slots, self.nodes = cores, -(-cores // 64)
        self.task_seconds = on_ray.task_seconds(cores, bool(self.relays_free_at))
        self.each, self.costs, self.rng = each, costs, np.random.default_rng(1)
        self.overhead = costs.relayed if self.relays_free_at else costs.call
        # An order, and then its outcome, each wait a whole exchange: the most that they can.
        self.latency = LATENCY + (LATENCY + relays.EXCHANGE_SECONDS if self.relays_free_at else 0.0)
        self.clock, self.left = 0.0, time.thread_time()
        self.running, self.waiting, self.tickets = [], deque(), count()
        self.seconds, self.cancelled, self.drawn, self.slowest = {}, set(), {}, {}

    @property
    def max_in_flight(self):
        return on_ray.max_in_flight(self.slots)

    def now(self):
        self.clock += time.thread_time() - self.left
        self.left = time.thread_time()
        return self.clock

    def submit(self, kernel, task, spread=False):
        self.clock = self.now() + self.overhead / 2
        units, span = int(task.size), task.work[1:3]
        if span not in self.drawn:  # a copy repeats the same replications, but not the machine's noise
            drawn = self.rng.lognormal(-1.125, 1.5, min(units, 2000))
            self.drawn[span] = self.each * (units + (drawn.mean() - 1) * (units * len(drawn)) ** 0.5)
            self.slowest[span[0]] = self.each * drawn.max()
        seconds = self.drawn[span] * (1 + self.rng.pareto(3)) / 1.5
        ticket = next(self.tickets)
        self.waiting.append((ticket, self._arrival(ticket), seconds, kernel, task))
        self._start(self.clock)
        self.left = time.thread_time()
        return ticket

    def _arrival(self, ticket):
        """A relay starts one task at a time."""
        at, free_at = self.clock + self.latency, self.relays_free_at
        if free_at:
            at = free_at[ticket % len(free_at)] = max(at, free_at[ticket % len(free_at)]) + self.costs.call
        return at

    def _start(self, at):
        while self.waiting and len(self.running) < self.slots:
            ticket, arrived, seconds, kernel, task = self.waiting.popleft()
            heapq.heappush(self.running, (max(at, arrived) + seconds, ticket, seconds, kernel, task))

    def wait(self, seconds):
        self.clock = max(
            self.now(),
            min(self.clock + seconds, self.running[0][0] + self.latency if self.running else np.inf),
        )
        if self.clock - self.exchanged >= relays.EXCHANGE_SECONDS:
            self.exchanged, self.clock = self.clock, self.clock + len(self.relays_free_at) * self.costs.call
        ended, until = [], self.clock
        while self.running and self.running[0][0] + self.latency <= until:
            at, ticket, took, kernel, task = heapq.heappop(self.running)
            self._start(at)
            self.clock += self.overhead / 2
            if ticket not in self.cancelled:
                self.seconds.setdefault(task.work[1:3], took)
                calls = CallReport(count=int(task.size), seconds=took) if task.calls else None
                ended.append((ticket, CompletedTask(run_task(kernel, task).result, took, calls=calls)))
        self.left = time.thread_time()
        return ended

    def cancel(self, ticket):
        self.cancelled.add(ticket)  # as on Ray, it runs to its end


class Busy(NamedTuple):
    """The share of the cores' time, from start to end, that went into replications that counted."""

    share: float
    # If each replication began at once in its turn, on the fastest machine: the slowest must still end.
    ceiling: float


def busy(cores: int, each: float, costs: Costs, tolerance: bool = False, seconds: float = 600.0) -> Busy:
    n = int(cores * seconds / each)
    rule = StoppingRule(atol=1.96 / n**0.5) if tolerance else StoppingRule(n=n)
    estimator = distsim.Replications(lambda rng: 0)._procedure().estimator
    runner = StagedProcedure(Canned(), estimator).runner(RunContext(rule, 1, traced=True))
    runner.start()
    executor = Simulated(cores, each, costs)
    Driver(executor).run([runner], lambda driver: None)
    done = runner.progress().done
    counted = sum(took for (start, _), took in executor.seconds.items() if start < done)
    ends = (start * each / cores + took / 1.5 for start, took in executor.slowest.items() if start < done)
    return Busy(counted / (cores * executor.clock), min(done * each / cores / max(ends), 1.0))


if __name__ == "__main__":
    costs = measured()
    print(f"Measured: {costs.call * 1e3:.2f} ms a task, or {costs.relayed * 1e3:.2f} ms if relayed.")
    print("Simulated share of cores busy (and its ceiling), ten-minute job:")
    print(f"{'replication':>12}{'stop':>11}{100:>16}{1000:>16}{10_000:>16}")
    for mean, stop in ((1e-2, "count"), (1e-2, "tolerance"), (0.1, "count")):
        shares = (busy(cores, mean, costs, stop == "tolerance") for cores in (100, 1000, 10_000))
        print(
            f"{mean:10g} s{stop:>11}" + "".join("{:8.1%} ({:.1%})".format(*one) for one in shares), flush=True
        )
