"""The paths on which a replication can run to its end on lanes: their order, loops and meeting points."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from distsim.compiled.lanes import functions
from distsim.compiled.lanes.program import Block, Instruction, Unsuitable

Edges = Mapping[str, list[str]]

FAILS = "a replication failed"
TANGLED = "its loops are too tangled"
_WRITING = {"alloca", "store", "atomicrmw", "cmpxchg", "fence"}


class Loop(NamedTuple):
    latch: str  # the one block that goes back to the header
    blocks: frozenset[str]


class Flow:
    """A block is *live* if it has a vector form, and the end can be reached from it through such blocks."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks, self.entry = {block.name: block for block in blocks}, blocks[0].name
        self._obstacles = {block.name: _obstacle(block) for block in blocks}
        live = self._live()
        self.successors = {b: [t for t in dict.fromkeys(self.blocks[b].targets) if t in live] for b in live}
        self.predecessors = _reversed(self.successors)
        (end,) = (name for name in live if self.blocks[name].returns)
        self._after = _dominators(end, self.predecessors, self.successors)
        self.loops = self._loops()  # by header
        self.order = self._ordered()

    def _live(self) -> list[str]:
        edges = {name: [] if self._obstacles[name] else list(b.targets) for name, b in self.blocks.items()}
        ends = [name for name, block in self.blocks.items() if block.returns and not self._obstacles[name]]
        live = reached(ends, _reversed(edges)) & reached([self.entry], edges)
        if not live:
            raise Unsuitable(self.why_given_up(self.entry))
        return [name for name in self.blocks if name in live]

    def why_given_up(self, start: str) -> str:
        """For a block that is not live. One that leads to no end raises, whatever else it does."""
        edges = {name: list(block.targets) for name, block in self.blocks.items()}
        ahead = reached([start], edges)
        ending = reached([name for name in ahead if self.blocks[name].returns], _reversed(edges))
        found = [why for name, why in self._obstacles.items() if why and name in ahead & ending]
        return next((why for why in found if why != functions.WRITES), functions.WRITES if found else FAILS)

    def _loops(self) -> dict[str, Loop]:
        before, loops = _dominators(self.entry, self.successors, self.predecessors), dict[str, Loop]()
        for latch, targets in self.successors.items():
            for header in before[latch].intersection(targets):
                if header in loops or any(latch == loop.latch for loop in loops.values()):
                    raise Unsuitable(TANGLED)
                loops[header] = Loop(latch, frozenset({header, *reached([latch], self.predecessors, header)}))
        return loops

    def _ordered(self) -> list[str]:
        """Each block after all that lead to it, but for a loop's latch; and each loop in one piece."""
        waiting = {name: len(sources) - (name in self.loops) for name, sources in self.predecessors.items()}
        ready, order = [self.entry], list[str]()

        def urgency(name: str) -> tuple[int, bool]:
            open_loops = sum(name in loop.blocks for header, loop in self.loops.items() if header in order)
            # Of two arms, the first needs no mask on its results. That should be the one that is common.
            return open_loops, not any(functions.is_by_lane(one.callee) for one in self.blocks[name].body)

        while ready:
            order.append(name := max(ready, key=urgency))
            ready.remove(name)
            for target in self.successors[name]:
                waiting[target] -= 1
                if waiting[target] == 0:
                    ready.append(target)
        if len(order) < len(waiting):
            raise Unsuitable(TANGLED)
        return order

    def post_dominators(self, name: str) -> list[str]:
        """The blocks on every path from this one to the end, nearest first."""
        return sorted(self._after[name] - {name}, key=lambda other: -len(self._after[other]))

    def arms(self, name: str) -> set[str]:
        """The blocks that lanes which part at this one may enter, before all are in step again."""
        for meeting in self.post_dominators(name):
            arms = reached(self.successors[name], self.successors, meeting)
            # Lanes that go round a loop on their way would come to a block of that loop at different times.
            if not any(header in arms and meeting in loop.blocks for header, loop in self.loops.items()):
                return arms
        raise AssertionError("the last block is in no loop")

    def instructions(self) -> Iterator[tuple[str, Instruction]]:
        """With the block of each."""
        for name in self.order:
            yield from ((name, one) for one in (*self.blocks[name].phis, *self.blocks[name].body))


def _obstacle(block: Block) -> str | None:
    found = (functions.obstacle(one.callee) for one in block.body if one.opcode == "call")
    writes = any(one.opcode in _WRITING for one in block.body)
    return next(filter(None, found), functions.WRITES if writes else None)


def reached(starts: Iterable[str], edges: Edges, wall: str | None = None) -> set[str]:
    seen, todo = set[str](), list(starts)
    while todo:
        if (name := todo.pop()) != wall and name not in seen:
            seen.add(name)
            todo += edges[name]
    return seen


def _reversed(edges: Edges) -> dict[str, list[str]]:
    sources: dict[str, list[str]] = {name: [] for name in edges}
    for name, targets in edges.items():
        for target in targets:
            sources[target].append(name)
    return sources


def _dominators(root: str, onward: Edges, back: Edges) -> dict[str, set[str]]:
    """For each block, itself and those on every path to it from the root."""
    found, todo = {root: {root}}, list(onward[root])
    while todo:
        name = todo.pop(0)
        common = {name} | set.intersection(*(found[source] for source in back[name] if source in found))
        if common != found.get(name):
            found[name] = common
            todo += [target for target in onward[name] if target not in todo]
    return found
