"""The function that makes one group of replications, with a mask in place of each branch that lanes part at.

Blocks that all lanes enter together keep their jumps. The others run one after another in the flow's order,
each under the mask of the lanes that have come to it, and a masked loop goes round while any lane is in it.

In ``y = a if x > 0 else b``, the first arm leaves ``a`` for all the lanes at the block where the arms meet.
The second blends ``b`` in under its mask. An arm that no lane enters is skipped.
"""

from distsim.compiled.lanes.divergence import Divergence
from distsim.compiled.lanes.flow import Flow
from distsim.compiled.lanes.program import Block
from distsim.compiled.lanes.routines import MASK, Routines
from distsim.compiled.lanes.widening import ALL, NONE, Widener

NAME = "group"


class Group:
    """``group(words, first)`` returns 0, or else one more than the place in ``reasons`` of why it gave up."""

    def __init__(self, flow: Flow, routines: Routines) -> None:
        self._flow, self._divergence = flow, Divergence(flow)
        self._out = Widener(routines, self._divergence.varies)
        self._masked = [name for name in flow.order if name in self._divergence.masked]
        self._meetings = {name: self._meeting(name) for name in self._masked}
        self._exits: dict[str, int] = {}  # by the block that is not live, the number of its reason
        self.reasons: list[str] = []
        for name in flow.order:
            self._block(flow.blocks[name])

    def code(self) -> str:
        return "\n".join(
            [
                f"define internal i64 @{NAME}(ptr %words, i64 %first) {{",
                *(f"{slot} = alloca {kind}" for slot, kind in self._out.slots.items()),
                *(f"store {MASK} {NONE}, ptr %{name}.mask" for name in self._masked),
                f"br label %{self._flow.entry}",
                *self._out.lines,
                *(f"{name}:\nret i64 {number}" for name, number in self._exits.items()),
                "}",
            ]
        )

    def _meeting(self, name: str) -> str:
        """Where all the lanes are together again."""
        return next(
            other for other in self._flow.post_dominators(name) if other not in self._divergence.masked
        )

    def _block(self, block: Block) -> None:
        out, name = self._out, block.name
        out.lines.append(f"{name}:")
        for phi in block.phis:
            kind, arriving = out.type_of(phi.result), f"{phi.result.text}.arriving"
            out.store(phi.result.text, kind, out.load(arriving, kind))
            out.store(arriving, kind, "poison")  # so that the next lanes to come are not blended with these
        mask = self._admit(name) if name in self._meetings else ALL
        for one in block.body:
            out.write(one, mask)
        self._give_up_if_any(block, mask)
        if name in self._meetings or name in self._divergence.parting:
            self._pass_on(block, mask)
        else:
            self._jump(block)

    def _admit(self, name: str) -> str:
        """The lanes that wait at a masked block. If there are none, it is skipped."""
        out = self._out
        mask = out.load(f"%{name}.mask", MASK)
        out.store(f"%{name}.mask", MASK, NONE)
        out.lines += [f"br i1 {out.has_any(mask)}, label %{name}.body, label %{name}.end", f"{name}.body:"]
        return mask

    def _taking(self, block: Block, target: str, mask: str) -> str:
        """The mask of the lanes that go from the block to this target."""
        if block.condition is None or len(set(block.targets)) == 1:
            return mask
        condition = self._out.vector(block.condition)
        if target != block.targets[0]:
            condition = self._out.add(f"xor {MASK} {condition}, {ALL}")
        return self._out.blend(mask, MASK, condition, NONE)

    def _give_up_if_any(self, block: Block, mask: str) -> None:
        out = self._out
        for target in set(block.targets).difference(self._flow.successors):
            if target not in self._exits:
                self.reasons.append(self._flow.why_given_up(target))
                self._exits[target] = len(self.reasons)
            is_taken = out.has_any(self._taking(block, target, mask))
            out.lines += [f"br i1 {is_taken}, label %{target}, label %{block.name}.on", f"{block.name}.on:"]

    def _arrive(self, source: str, target: str, mask: str) -> None:
        """Leave these lanes at the target, with the values for its phis."""
        out = self._out
        for phi in self._flow.blocks[target].phis:
            kind, arriving = out.type_of(phi.result), f"{phi.result.text}.arriving"
            value = phi.operands[phi.sources.index(source)]
            if not out.varies(phi.result):
                out.store(arriving, kind, out.as_it_is(value))
            elif mask == ALL or self._is_first_to_arrive(source, target):
                out.store(arriving, kind, out.vector(value))
            else:
                out.store(arriving, kind, out.blend(mask, kind, out.vector(value), out.load(arriving, kind)))
        if target in self._meetings:
            waiting = out.load(f"%{target}.mask", MASK)
            out.store(f"%{target}.mask", MASK, out.add(f"or {MASK} {waiting}, {mask}"))

    def _is_first_to_arrive(self, source: str, target: str) -> bool:
        """If so, no lanes wait there whose values must be kept."""
        flow = self._flow
        if any(source in loop.blocks and target not in loop.blocks for loop in flow.loops.values()):
            return False
        is_latch = target in flow.loops and flow.loops[target].latch == source
        return is_latch or source == min(flow.predecessors[target], key=flow.order.index)

    def _jump(self, block: Block) -> None:
        """All the lanes go the same way."""
        out, name, targets = self._out, block.name, self._flow.successors[block.name]
        edges = [f"{name}.to.{target}" for target in targets]
        if block.condition and len(targets) == 2:
            out.lines.append(f"br i1 {out.as_it_is(block.condition)}, label %{edges[0]}, label %{edges[1]}")
        else:
            out.lines.append(f"br label %{edges[0]}" if edges else "ret i64 0")
        for edge, target in zip(edges, targets, strict=True):
            out.lines.append(f"{edge}:")
            self._arrive(name, target, ALL)
            out.lines.append(f"br label %{target}")

    def _pass_on(self, block: Block, mask: str) -> None:
        """Leave each lane at its target, and go on to the next block that any lane may wait at."""
        out, flow, name = self._out, self._flow, block.name
        targets = flow.successors[name]
        for target in targets:
            self._arrive(name, target, self._taking(block, target, mask) if len(targets) > 1 else mask)
        out.lines += [f"br label %{name}.end", f"{name}.end:"]
        meeting, later = self._meeting(name), flow.order[flow.order.index(name) + 1 :]
        following = next((other for other in later if self._meetings.get(other) == meeting), meeting)
        if header := next((header for header, loop in flow.loops.items() if loop.latch == name), None):
            goes_round = out.has_any(out.load(f"%{header}.mask", MASK))
            out.lines.append(f"br i1 {goes_round}, label %{header}, label %{following}")
        else:
            out.lines.append(f"br label %{following}")
