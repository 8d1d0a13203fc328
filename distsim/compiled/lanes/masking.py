"""This module writes the control flow of the vector function, which makes one group of 16 replications.

A branch at which the SIMD lanes may go different ways is replaced by masks, a technique called if-conversion.
A mask has a bit for each lane. The blocks after such a branch run one after another, each under the mask of
the lanes that have reached it, and a masked loop repeats while any lane is in it. Blocks that all the lanes
enter together keep their jumps.

In ``y = a if x > 0 else b``, the first arm leaves ``a`` for all the lanes at the block where the arms meet.
The second blends ``b`` in under its mask. An arm that no lane enters is skipped.

Two kinds of stack slot pass this on between blocks. ``%block.mask`` has the lanes that wait at a masked
block, and ``%value.arriving`` has the values that they bring for one of its phi instructions.
"""

from distsim.compiled.lanes.control_flow import ControlFlow
from distsim.compiled.lanes.divergence import Divergence
from distsim.compiled.lanes.parsing import BasicBlock
from distsim.compiled.lanes.routines import MASK_TYPE, VectorRoutines
from distsim.compiled.lanes.widening import ALL_LANES, NO_LANES, Widener

FUNCTION_NAME = "group"


class GroupWriter:
    """The writer of the LLVM function ``group(words, first)``, which makes 16 calls from ``first`` on.

    That function returns 0 if it made the calls, or k if it abandoned them for ``abandon_reasons[k - 1]``.
    """

    def __init__(self, flow: ControlFlow, routines: VectorRoutines) -> None:
        self._flow = flow
        self._divergence = Divergence(flow)
        self._out = Widener(routines, self._divergence.varies)
        # This maps each masked block, in order, to the block at which all the lanes are together again.
        self._masked = {
            name: self._reconvergence(name) for name in flow.order if name in self._divergence.masked_blocks
        }
        self._reason_numbers: dict[str, int] = {}  # for each block at which the group is abandoned
        self.abandon_reasons: list[str] = []
        for name in flow.order:
            self._write_block(flow.blocks[name])

    def code(self) -> str:
        """Return the text of the function."""
        lines = [
            f"define internal i64 @{FUNCTION_NAME}(ptr %words, i64 %first) {{",
            *(f"{slot} = alloca {slot_type}" for slot, slot_type in self._out.slots.items()),
            *(f"store {MASK_TYPE} {NO_LANES}, ptr %{name}.mask" for name in self._masked),
            f"br label %{self._flow.entry}",
            *self._out.lines,
            *(f"{name}:\nret i64 {number}" for name, number in self._reason_numbers.items()),
        ]
        return "\n".join([*lines, "}"])

    def _reconvergence(self, name: str) -> str:
        """Return the first block after this one at which all the lanes are together again."""
        masked = self._divergence.masked_blocks
        return next(other for other in self._flow.post_dominators(name) if other not in masked)

    def _write_block(self, block: BasicBlock) -> None:
        """Write the vector form of a block: its phis, its instructions, and the way on from it."""
        out, name = self._out, block.name
        out.lines.append(f"{name}:")
        for phi in block.phis:
            phi_type = out.type_of(phi.result)
            arriving = f"{phi.result.text}.arriving"
            out.store(phi.result.text, phi_type, out.load(arriving, phi_type))
            out.store(arriving, phi_type, "poison")  # so that the next lanes are not blended with these
        mask = self._enter_masked_block(name) if name in self._masked else ALL_LANES
        for instruction in block.body:
            out.write(instruction, mask)
        self._write_abandon_checks(block, mask)
        if name in self._masked or name in self._divergence.divergent_blocks:
            self._write_masked_exit(block, mask)
        else:
            self._write_uniform_exit(block)

    def _enter_masked_block(self, name: str) -> str:
        """Take and return the mask of the lanes that wait at a block. If there are none, skip it."""
        out = self._out
        mask = out.load(f"%{name}.mask", MASK_TYPE)
        out.store(f"%{name}.mask", MASK_TYPE, NO_LANES)
        out.lines += [f"br i1 {out.any_lane(mask)}, label %{name}.body, label %{name}.end", f"{name}.body:"]
        return mask

    def _edge_mask(self, block: BasicBlock, target: str, mask: str) -> str:
        """Return the mask of the lanes, among those in ``mask``, that go from a block to this target."""
        if block.condition is None or len(set(block.targets)) == 1:
            return mask
        condition = self._out.as_vector(block.condition)
        if target != block.targets[0]:
            condition = self._out.emit(f"xor {MASK_TYPE} {condition}, {ALL_LANES}")
        return self._out.blend(mask, MASK_TYPE, condition, NO_LANES)

    def _write_abandon_checks(self, block: BasicBlock, mask: str) -> None:
        """Abandon the group if any lane goes from this block to one that lanes cannot run."""
        out = self._out
        for target in set(block.targets).difference(self._flow.successors):
            if target not in self._reason_numbers:
                self.abandon_reasons.append(self._flow.abandon_reason(target))
                self._reason_numbers[target] = len(self.abandon_reasons)
            is_taken = out.any_lane(self._edge_mask(block, target, mask))
            out.lines += [f"br i1 {is_taken}, label %{target}, label %{block.name}.on", f"{block.name}.on:"]

    def _send_lanes(self, source: str, target: str, mask: str) -> None:
        """Leave these lanes waiting at the target, with their values for its phis."""
        out = self._out
        for phi in self._flow.blocks[target].phis:
            phi_type = out.type_of(phi.result)
            arriving = f"{phi.result.text}.arriving"
            operand = phi.operands[phi.sources.index(source)]
            if not out.varies(phi.result):
                value = out.read(operand)
            elif mask == ALL_LANES or self._is_first_to_arrive(source, target):
                value = out.as_vector(operand)
            else:
                value = out.blend(mask, phi_type, out.as_vector(operand), out.load(arriving, phi_type))
            out.store(arriving, phi_type, value)
        if target in self._masked:
            waiting = out.load(f"%{target}.mask", MASK_TYPE)
            out.store(f"%{target}.mask", MASK_TYPE, out.emit(f"or {MASK_TYPE} {waiting}, {mask}"))

    def _is_first_to_arrive(self, source: str, target: str) -> bool:
        """Return whether no lanes can yet be waiting at the target, so that no values there must be kept."""
        flow = self._flow
        if any(source in loop.blocks and target not in loop.blocks for loop in flow.loops.values()):
            return False  # other lanes may have left the loop in earlier iterations
        is_latch = target in flow.loops and flow.loops[target].latch == source
        return is_latch or source == min(flow.predecessors[target], key=flow.order.index)

    def _write_uniform_exit(self, block: BasicBlock) -> None:
        """End a block from which all the lanes go the same way, with an ordinary branch or a return."""
        out, name = self._out, block.name
        targets = self._flow.successors[name]
        edges = [f"{name}.to.{target}" for target in targets]
        if block.condition and len(targets) == 2:
            out.lines.append(f"br i1 {out.read(block.condition)}, label %{edges[0]}, label %{edges[1]}")
        elif targets:
            out.lines.append(f"br label %{edges[0]}")
        else:
            out.lines.append("ret i64 0")
        for edge, target in zip(edges, targets, strict=True):
            out.lines.append(f"{edge}:")
            self._send_lanes(name, target, ALL_LANES)
            out.lines.append(f"br label %{target}")

    def _write_masked_exit(self, block: BasicBlock, mask: str) -> None:
        """Send each lane to its own target, and go on to the next block at which any lane may be waiting."""
        out, flow, name = self._out, self._flow, block.name
        targets = flow.successors[name]
        for target in targets:
            edge_mask = self._edge_mask(block, target, mask) if len(targets) > 1 else mask
            self._send_lanes(name, target, edge_mask)
        out.lines += [f"br label %{name}.end", f"{name}.end:"]
        meeting = self._reconvergence(name)
        later_blocks = flow.order[flow.order.index(name) + 1 :]
        following = next((other for other in later_blocks if self._masked.get(other) == meeting), meeting)
        header = next((header for header, loop in flow.loops.items() if loop.latch == name), None)
        if header:
            repeats = out.any_lane(out.load(f"%{header}.mask", MASK_TYPE))
            out.lines.append(f"br i1 {repeats}, label %{header}, label %{following}")
        else:
            out.lines.append(f"br label %{following}")
