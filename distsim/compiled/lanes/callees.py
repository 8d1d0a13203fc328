"""This module sorts the functions that a model's LLVM code calls by how SIMD lanes can call them.

A function may have an exact vector form, be called once for each lane, or be left out. Any other is an
obstacle: if a lane reaches it, the whole group of 16 replications is made again, one at a time.
"""

import re

from distsim.compiled import ziggurat
from distsim.compiled.lanes import libm

# The scalar function that `replication` builds calls these placeholders, and `widening` replaces them.
LANE = "distsim.lane"  # returns the lane's number
INDEX = "distsim.index"  # loads the index of the lane's stream from an array
OUTPUT = "distsim.output"  # stores one of the lane's outputs
LANE_IDENTITIES = (LANE, INDEX)  # all differences between lanes start from these
# Each slow path of the ziggurat method has a placeholder too, which maps the four words of a generator's
# state to the draw and the next state. This gives the slow path's symbol for each placeholder.
SLOW_DRAWS = {f"{symbol}.of_words": symbol for symbol in ziggurat.SLOW_PATHS}

WRITES_MEMORY = "it writes to an array or to other memory"

_EXACT = re.compile(
    r"llvm\.(sqrt|fabs|floor|ceil|trunc|rint|nearbyint|round|roundeven|copysign|fma|m(in|ax)(num|imum)"
    r"|is\.fpclass|[su]m(in|ax)|abs|fsh[lr]|ctpop|ct[lt]z|bswap|bitreverse|[su](add|sub)\.sat"
    r"|[su](add|sub|mul)\.with\.overflow)\.[fi]\d+"
)
# These have no side effects, and are allowed on values that all the lanes share.
_UNIFORM_ONLY = re.compile(r"llvm\.(vector\.reduce\..*|[su]cmp\..*)|memcmp|bcmp")
_IGNORABLE = re.compile(r"llvm\.(assume|lifetime\..*|experimental\.noalias\..*|dbg\..*)|NRT_(in|de)cref")


def has_exact_vector_form(callee: str) -> bool:
    """Return whether a function's result is exactly defined, so that LLVM's vector form has the same bits."""
    return bool(_EXACT.fullmatch(callee))


def is_called_per_lane(callee: str) -> bool:
    """Return whether each lane calls the scalar function: a ziggurat's slow path, or one from libm."""
    return callee in SLOW_DRAWS or callee.startswith(libm.HIDDEN_PREFIX)


def is_ignorable(callee: str) -> bool:
    """Return whether a call can be left out: a hint to the compiler, or a change to a reference count.

    Lanes allocate nothing, so the references can only be to the arguments, which Python keeps alive.
    """
    return bool(_IGNORABLE.fullmatch(callee))


def obstacle(callee: str) -> str | None:
    """Return why lanes cannot call a function, or None if they can."""
    if callee in (*LANE_IDENTITIES, OUTPUT) or is_called_per_lane(callee):
        return None
    if has_exact_vector_form(callee) or is_ignorable(callee) or _UNIFORM_ONLY.fullmatch(callee):
        return None
    if callee.startswith(("NRT_", "numba_list", "numba_dict")):
        return "it or one of its draws makes an array, a list or a dict"
    if callee.startswith("llvm.mem"):
        return WRITES_MEMORY
    if callee.startswith("numba_get_") and "random" in callee:
        return "it draws from a global generator"
    return "it calls code that has no vector form"
