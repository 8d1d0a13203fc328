"""Which values may differ between lanes, and which blocks only some of the lanes may enter.

A value that cannot differ, such as a parameter or the counter of a fixed loop, stays a scalar, and a branch
on it stays a branch.
"""

from distsim.compiled.lanes import functions
from distsim.compiled.lanes.flow import TANGLED, Flow
from distsim.compiled.lanes.program import Instruction, Unsuitable, Value


class Divergence:
    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._varying: set[str] = set()
        self.parting: set[str] = set()  # the blocks whose lanes may take different ways
        self.masked: set[str] = set()
        while self._spread():
            pass
        self._refuse_loose_ends()

    def varies(self, value: Value) -> bool:
        return value.text in self._varying

    def _spread(self) -> bool:
        """One pass. True if it found more."""
        flow, before = self._flow, len(self._varying) + len(self.parting)
        for name, one in flow.instructions():
            if one.result.text and self._is_varying(name, one):
                self._varying.add(one.result.text)
        for name in flow.successors.keys() - self.parting:
            condition = flow.blocks[name].condition
            if condition and self.varies(condition) and len(flow.successors[name]) > 1:
                self.parting.add(name)
                self.masked |= flow.arms(name)
        return len(self._varying) + len(self.parting) > before

    def _is_varying(self, block: str, one: Instruction) -> bool:
        if one.callee in functions.BY_LANE or any(map(self.varies, one.operands)):
            return True
        return one.opcode == "phi" and not self._come_together(block)

    def _come_together(self, block: str) -> bool:
        """Whether the lanes in this block all came by one edge, and at one time."""
        sources = self._flow.predecessors[block]
        if block in self._flow.loops and len(sources) == 2:
            return True  # the lanes that are still in a loop are all in the same round
        return self.masked.isdisjoint(sources) and self.parting.isdisjoint(sources)

    def _refuse_loose_ends(self) -> None:
        """Lanes leave a masked loop in different rounds, so only a phi at its exit can take a value out."""
        flow = self._flow
        home = {one.result.text: name for name, one in flow.instructions()}
        uses = [(name, flow.blocks[name].condition) for name in flow.order]
        for name, one in flow.instructions():
            uses += zip(one.sources or [name] * len(one.operands), one.operands, strict=True)
        for loop in (flow.loops[header] for header in self.masked.intersection(flow.loops)):
            outside = (value for name, value in uses if name in flow.successors and name not in loop.blocks)
            if any(value and home.get(value.text) in loop.blocks for value in outside):
                raise Unsuitable(TANGLED)
