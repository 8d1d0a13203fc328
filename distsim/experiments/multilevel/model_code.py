"""This module reads a multilevel model's code for mistakes that its levels are too noisy to show.

If fine and coarse are swapped, or the level is ignored, the estimate is off by about the bias of the coarsest
level. That is often far less than the error with which the levels can be seen to telescope, but still more
than the interval. The names in the model's code show both mistakes at no cost.
"""

import dis
import re
from functools import lru_cache
from itertools import groupby, pairwise
from types import CodeType

from distsim._types import UserFunction
from distsim.experiments.shared.effort_argument import EffortArgument

# These match names such as s_fine, finePayoff, x_f and Pf.
_NAME_PATTERNS = {
    "fine": re.compile(r"(?<![a-z])fine|Fine|_f$|^[A-Za-z]f$"),
    "coarse": re.compile(r"(?<![a-z])coarse|Coarse|_c$|^[A-Za-z]c$"),
}


def code_warnings(function: UserFunction, argument: EffortArgument) -> tuple[str, ...]:
    """Return a warning for each mistake that the function's bytecode shows."""
    warnings = []
    if argument.is_ignored:
        warnings.append(
            f"{argument.label} never reads its second argument, {argument.name!r}, so every level is the "
            "same simulation, and the interval leaves out its bias. Let the level set the step, as in "
            f"2 ** {argument.name} steps. For a model that has no bias, use Replications."
        )
    code = getattr(getattr(function, "py_func", function), "__code__", None)
    if code and _returns_coarse_first(code):
        warnings.append(
            f"By the names in its code, {argument.label} returns (coarse, fine). If so, every level's "
            "correction has the wrong sign, and the estimate is wrong. Return (fine, coarse)."
        )
    return tuple(warnings)


@lru_cache(maxsize=64)
def _returns_coarse_first(code: CodeType) -> bool:
    """Return whether some ``return a, b`` names coarse variables first, and then only fine ones."""
    if not any(_NAME_PATTERNS["coarse"].search(name) for name in code.co_varnames):
        return False
    instructions = list(dis.get_instructions(code))
    for pair, following in pairwise(instructions):
        if (pair.opname, pair.arg, following.opname) != ("BUILD_TUPLE", 2, "RETURN_VALUE"):
            continue
        # The instructions of the pair lie within its place in the source, and end where it is built.
        start = _source_start(pair)
        loads = [
            step.argval
            for step in instructions
            if "LOAD_FAST" in step.opname and step.offset < pair.offset and _source_start(step) >= start
        ]
        # Python 3.13 loads two locals in one instruction.
        names = [name for loaded in loads for name in (loaded if isinstance(loaded, tuple) else [loaded])]
        roles = [role for name in names for role, pattern in _NAME_PATTERNS.items() if pattern.search(name)]
        if [role for role, _ in groupby(roles)] == ["coarse", "fine"]:
            return True
    return False


def _source_start(instruction: dis.Instruction) -> tuple[int, int]:
    """Return the line and the column at which the instruction's expression starts, or zeros."""
    positions = instruction.positions
    return (positions.lineno or 0, positions.col_offset or 0) if positions else (0, 0)
