"""The functions that a model may call on lanes, by how each gets its vector form."""

import re

from distsim.compiled import ziggurat
from distsim.compiled.lanes import library

# What `replication.py` calls to learn its place, and to hand over an output.
LANE, INDEX, OUTPUT = "distsim.lane", "distsim.index", "distsim.output"
BY_LANE = (LANE, INDEX)
# For each draw that the ziggurat may reject: from the four words of a state, the draw and the next state.
REDRAWS = {f"{symbol}.of_words": symbol for symbol in ziggurat.WHOLE_DRAWS}
WRITES = "it writes to an array or to other memory"

# Their results are exactly defined, so LLVM's vector forms give the same bits.
_EXACT = re.compile(
    r"llvm\.(sqrt|fabs|floor|ceil|trunc|rint|nearbyint|round|roundeven|copysign|fma|m(in|ax)(num|imum)"
    r"|is\.fpclass|[su]m(in|ax)|abs|fsh[lr]|ctpop|ct[lt]z|bswap|bitreverse|[su](add|sub)\.sat"
    r"|[su](add|sub|mul)\.with\.overflow)\.[fi]\d+"
)
_PURE = re.compile(r"llvm\.(vector\.reduce\..*|[su]cmp\..*)|memcmp|bcmp")  # of values that all lanes share
# Hints; and counts of references, which can only be to the arguments, since lanes allocate nothing.
_IDLE = re.compile(r"llvm\.(assume|lifetime\..*|experimental\.noalias\..*|dbg\..*)|NRT_(in|de)cref")


def is_exact(callee: str) -> bool:
    return bool(_EXACT.fullmatch(callee))


def is_by_lane(callee: str) -> bool:
    return callee in REDRAWS or callee.startswith(library.HIDDEN)


def is_idle(callee: str) -> bool:
    return bool(_IDLE.fullmatch(callee))


def obstacle(callee: str) -> str | None:
    """Why lanes cannot call it."""
    if callee in (*BY_LANE, OUTPUT) or is_by_lane(callee):
        return None
    if is_exact(callee) or is_idle(callee) or _PURE.fullmatch(callee):
        return None
    if callee.startswith(("NRT_", "numba_list", "numba_dict")):
        return "it or one of its draws makes an array, a list or a dict"
    if callee.startswith("llvm.mem"):
        return WRITES
    if callee.startswith("numba_get_") and "random" in callee:
        return "it draws from a global generator"
    return "it calls code that has no vector form"
