"""This module does divergence analysis: it finds what may differ between the SIMD lanes of one group.

A value is varying if it may differ between lanes. Any other, such as a parameter or the counter of a fixed
loop, is uniform: it stays a scalar, and a branch on it stays a branch. A branch on a varying value is
divergent, and the blocks from there to the point where all lanes meet again must run under a mask.

The analysis starts from the lane's own number, and spreads these properties until nothing changes.
"""

from distsim.compiled.lanes import callees
from distsim.compiled.lanes.control_flow import IRREGULAR_LOOPS, ControlFlow
from distsim.compiled.lanes.parsing import Instruction, LlvmValue, NotVectorizable


class Divergence:
    """The varying values, divergent branches and masked blocks of one function."""

    def __init__(self, flow: ControlFlow) -> None:
        self._flow = flow
        self._varying: set[str] = set()  # the names of the values
        self.divergent_blocks: set[str] = set()  # those at whose end the lanes may go different ways
        self.masked_blocks: set[str] = set()  # those that only some of the lanes may enter
        while self._propagate():
            pass
        self._check_loop_exits()

    def varies(self, value: LlvmValue) -> bool:
        """Return whether a value may differ between lanes."""
        return value.text in self._varying

    def _propagate(self) -> bool:
        """Make one pass over the function, and return whether it found anything new."""
        flow = self._flow
        count_before = len(self._varying) + len(self.divergent_blocks)
        for block, instruction in flow.instructions():
            if instruction.result.text and self._has_varying_result(block, instruction):
                self._varying.add(instruction.result.text)
        for block in flow.successors.keys() - self.divergent_blocks:
            condition = flow.blocks[block].condition
            if condition and self.varies(condition) and len(flow.successors[block]) > 1:
                self.divergent_blocks.add(block)
                self.masked_blocks |= flow.divergent_region(block)
        return len(self._varying) + len(self.divergent_blocks) > count_before

    def _has_varying_result(self, block: str, instruction: Instruction) -> bool:
        if instruction.callee in callees.LANE_IDENTITIES or any(map(self.varies, instruction.operands)):
            return True
        return instruction.opcode == "phi" and not self._lanes_arrive_together(block)

    def _lanes_arrive_together(self, block: str) -> bool:
        """Return whether the lanes in a block all came by one edge, and at one time."""
        sources = self._flow.predecessors[block]
        if block in self._flow.loops and len(sources) == 2:
            return True  # the lanes that are still in a loop are all in the same iteration
        return self.masked_blocks.isdisjoint(sources) and self.divergent_blocks.isdisjoint(sources)

    def _check_loop_exits(self) -> None:
        """Reject a value that is defined in a masked loop and used outside it, except by a phi at its exit.

        Lanes leave such a loop in different iterations, and only a phi keeps each lane's last value.
        """
        flow = self._flow
        defining_block = {instruction.result.text: block for block, instruction in flow.instructions()}
        uses = [(block, flow.blocks[block].condition) for block in flow.order]
        for block, instruction in flow.instructions():
            # A phi's operand counts as used in the block that it comes from.
            using_blocks = instruction.sources or [block] * len(instruction.operands)
            uses += zip(using_blocks, instruction.operands, strict=True)
        for header in self.masked_blocks.intersection(flow.loops):
            loop_blocks = flow.loops[header].blocks
            for block, value in uses:
                is_outside = block in flow.successors and block not in loop_blocks
                if is_outside and value and defining_block.get(value.text) in loop_blocks:
                    raise NotVectorizable(IRREGULAR_LOOPS)
