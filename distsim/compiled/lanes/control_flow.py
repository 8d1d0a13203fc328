"""This module analyses the control-flow graph of one replication, so that it can be run in SIMD lanes.

A basic block is live if it has a vector form, and lies on a path of such blocks from the entry to the return.
Only live blocks are kept. If any lane leaves them, its group of 16 replications is abandoned, and is made
again one replication at a time.

The terms are the usual ones of compilers. A block dominates another if it is on every path from the entry to
that block, and post-dominates it if it is on every path from that block to the return. A natural loop has a
header, which dominates its blocks, and a latch, which jumps back to the header. Blocks are known by name.
"""

from collections.abc import Container, Iterable, Iterator, Mapping
from typing import NamedTuple

from distsim.compiled.lanes import callees
from distsim.compiled.lanes.parsing import BasicBlock, Instruction, NotVectorizable

_Edges = Mapping[str, list[str]]  # for each block, those that it leads to

IRREGULAR_LOOPS = "its loops are too tangled"
_RAISES = "a replication failed"
_MEMORY_OPCODES = {"alloca", "store", "atomicrmw", "cmpxchg", "fence"}


class NaturalLoop(NamedTuple):
    """A loop with a single entry, its header, and a single jump back to that."""

    latch: str
    blocks: frozenset[str]  # including the header and the latch


class ControlFlow:
    """The graph of a function's live blocks, with its loops and an order in which to run the blocks."""

    def __init__(self, blocks: list[BasicBlock]) -> None:
        self.blocks = {block.name: block for block in blocks}  # all of them, live or not
        self.entry = blocks[0].name
        self._obstacles = {block.name: _obstacle(block) for block in blocks}
        live = self._on_way_to_return(self.entry, {name for name in self.blocks if not self._obstacles[name]})
        if not live:
            raise NotVectorizable(self.abandon_reason(self.entry))
        self.successors = {
            name: [target for target in dict.fromkeys(self.blocks[name].targets) if target in live]
            for name in live
        }
        self.predecessors = _reverse_edges(self.successors)
        (last,) = (name for name in live if self.blocks[name].returns)
        self._post_dominators = _dominators(last, self.predecessors, self.successors)
        self.loops = self._find_loops()  # by header
        self.order = self._topological_order()

    def _on_way_to_return(self, start: str, allowed: Container[str]) -> list[str]:
        """Return the blocks that lie on a path of allowed blocks from ``start`` to the return, in order."""
        edges = {name: list(block.targets) if name in allowed else [] for name, block in self.blocks.items()}
        returning = [name for name, block in self.blocks.items() if block.returns and name in allowed]
        on_path = _reachable([start], edges) & _reachable(returning, _reverse_edges(edges))
        return [name for name in self.blocks if name in on_path]

    def abandon_reason(self, start: str) -> str:
        """Return why lanes cannot go on from a block that is not live."""
        obstacles = [self._obstacles[name] for name in self._on_way_to_return(start, self.blocks)]
        reasons = list(filter(None, obstacles))
        if not reasons:  # a path that never returns raises an exception, whatever else it does
            return _RAISES
        # Prefer a specific reason, such as making an array, to the write to memory that comes with it.
        return next((reason for reason in reasons if reason != callees.WRITES_MEMORY), callees.WRITES_MEMORY)

    def _find_loops(self) -> dict[str, NaturalLoop]:
        """Return the natural loops by header. Two loops may share neither a header nor a latch."""
        dominators = _dominators(self.entry, self.successors, self.predecessors)
        loops: dict[str, NaturalLoop] = {}
        for latch, targets in self.successors.items():
            for header in dominators[latch].intersection(targets):
                if header in loops or any(latch == loop.latch for loop in loops.values()):
                    raise NotVectorizable(IRREGULAR_LOOPS)
                body = _reachable([latch], self.predecessors, barrier=header)
                loops[header] = NaturalLoop(latch, frozenset({header, *body}))
        return loops

    def _topological_order(self) -> list[str]:
        """Put each block after its predecessors, except for a loop's latch, and keep each loop together."""
        unplaced_sources = {name: len(sources) for name, sources in self.predecessors.items()}
        for header in self.loops:
            unplaced_sources[header] -= 1  # a header does not wait for its latch
        ready = [self.entry]
        order: list[str] = []

        def priority(name: str) -> tuple[int, bool]:
            open_loops = sum(name in loop.blocks for header, loop in self.loops.items() if header in order)
            # Finish the loops that have been entered first. Then take a branch's common arm before its rare
            # one, since the first arm needs no mask on its results. A call for each lane marks the rare arm.
            is_slow = any(callees.is_called_per_lane(step.callee) for step in self.blocks[name].body)
            return open_loops, not is_slow

        while ready:
            name = max(ready, key=priority)
            ready.remove(name)
            order.append(name)
            for target in self.successors[name]:
                unplaced_sources[target] -= 1
                if unplaced_sources[target] == 0:
                    ready.append(target)
        if len(order) < len(unplaced_sources):
            raise NotVectorizable(IRREGULAR_LOOPS)
        return order

    def post_dominators(self, name: str) -> list[str]:
        """Return the other blocks that lie on every path from this one to the return, nearest first."""
        others = self._post_dominators[name] - {name}
        return sorted(others, key=lambda other: -len(self._post_dominators[other]))

    def divergent_region(self, name: str) -> set[str]:
        """Return the blocks that lanes may enter between going different ways at this one and meeting."""
        for meeting in self.post_dominators(name):
            region = _reachable(self.successors[name], self.successors, barrier=meeting)
            # Lanes that go round a loop on their way would reach a block of that loop at different times.
            if not any(header in region and meeting in loop.blocks for header, loop in self.loops.items()):
                return region
        raise AssertionError("the last block is in no loop")

    def instructions(self) -> Iterator[tuple[str, Instruction]]:
        """Yield the instructions of the live blocks in order, each after the name of its block."""
        for name in self.order:
            for instruction in (*self.blocks[name].phis, *self.blocks[name].body):
                yield name, instruction


def _obstacle(block: BasicBlock) -> str | None:
    """Return why a block cannot run in lanes, or None if it can."""
    for instruction in block.body:
        if instruction.opcode == "call" and (reason := callees.obstacle(instruction.callee)):
            return reason
    if any(instruction.opcode in _MEMORY_OPCODES for instruction in block.body):
        return callees.WRITES_MEMORY
    return None


def _reachable(starts: Iterable[str], edges: _Edges, barrier: str | None = None) -> set[str]:
    """Return the starts and every block that can be reached from them, without entering ``barrier``."""
    seen: set[str] = set()
    pending = list(starts)
    while pending:
        name = pending.pop()
        if name != barrier and name not in seen:
            seen.add(name)
            pending += edges[name]
    return seen


def _reverse_edges(edges: _Edges) -> dict[str, list[str]]:
    """Return, for each block, those that lead to it."""
    sources: dict[str, list[str]] = {name: [] for name in edges}
    for name, targets in edges.items():
        for target in targets:
            sources[target].append(name)
    return sources


def _dominators(root: str, successors: _Edges, predecessors: _Edges) -> dict[str, set[str]]:
    """Return, for each block, itself and the blocks that lie on every path to it from the root."""
    dominators = {root: {root}}
    pending = list(successors[root])
    while pending:
        name = pending.pop(0)
        of_sources = [dominators[source] for source in predecessors[name] if source in dominators]
        common = {name} | set.intersection(*of_sources)
        if common != dominators.get(name):
            dominators[name] = common
            pending += [target for target in successors[name] if target not in pending]
    return dominators
