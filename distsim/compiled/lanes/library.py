"""Calls of the C library's mathematics, kept exactly as the scalar path makes them.

While LLVM optimises, ``@llvm.log.f64`` is ``@hidden.llvm.log.f64``, of which it knows nothing. The name is
put back just before machine code is made.
"""

import re

from distsim.compiled.lanes.program import Unsuitable

# The C library rounds these in its own way, so each lane calls it.
_ROUNDED = (
    r"exp|exp2|exp10|expm1|log|log2|log10|log1p|pow|powi|a?(?:sin|cos|tan)h?|atan2|sincos|hypot|cbrt|erfc?"
    r"|[lt]?gamma|fmod|remainder|ldexp|nextafter"
)
_BY_C_NAME = "sqrt|rint|round|floor|ceil|trunc"  # under LLVM's names, they have exact vector forms
_LIBRARY = (
    rf"llvm\.(?:{_ROUNDED})(?:\.[fi]\d+)+|(?:numba_)?(?:{_ROUNDED}|{_BY_C_NAME})f?|_?hypotf?|atan2_fixed"
)
_FAST_MATH = re.compile(r"= (?:tail )?\w+ (?:nnan |ninf )*(?:fast|reassoc|contract|arcp|afn|nsz) ")
HIDDEN = "hidden."
_TRIGONOMETRY = re.compile(rf"@{HIDDEN}llvm\.(?P<name>sin|cos)\.f(32|64)\(\w+ (?P<angle>%[^)]+)\)")
_SINES_AND_COSINES = [
    (name, *kind) for name in ("sin", "cos") for kind in (("f64", "double"), ("f32", "float"))
]
EXP = f"@{HIDDEN}llvm.exp.f64("


def hide(code: str) -> str:
    """Rename the library's functions, so that LLVM leaves their calls as the scalar path makes them.

    Once a helper is inlined, it could turn ``pow(x, 2)`` into ``x * x``, which may round another way.
    """
    hidden = re.sub(rf"@({_LIBRARY})\(", rf"@{HIDDEN}\1(", code)
    return (
        "\n\n".join(map(_with_pairs_marked, hidden.split("\n\n")))
        + "\n"
        + "\n".join(
            f"declare {real} @{HIDDEN}paired.{name}.{suffix}({real}) nounwind willreturn memory(none)"
            for name, suffix, real in _SINES_AND_COSINES
        )
    )


def _with_pairs_marked(block: str) -> str:
    """For a sine and a cosine of one angle in one block, LLVM calls ``sincos``, which may round otherwise."""
    angles = [
        {call["angle"] for call in _TRIGONOMETRY.finditer(block) if call["name"] == name}
        for name in ("sin", "cos")
    ]
    paired = set.intersection(*angles)
    return _TRIGONOMETRY.sub(
        lambda call: call[0].replace(".llvm.", ".paired.") if call["angle"] in paired else call[0], block
    )


def reveal(code: str) -> str:
    """Sines and cosines stay behind functions of their own, so that they pair up exactly as they did."""
    code = re.sub(
        rf"^declare .*@{HIDDEN}(llvm|paired)\.(sin|cos)\.f(32|64)\(.*", "", code, flags=re.MULTILINE
    )
    lines = [re.sub(rf"@{HIDDEN}(?!(llvm|paired)\.(sin|cos)\.f(32|64)\()", "@", code)]
    for name, suffix, real in _SINES_AND_COSINES:
        other = "cos" if name == "sin" else "sin"
        own = f"%own = call {real} @llvm.{name}.{suffix}({real} %x)"
        lines += [
            f"declare {real} @llvm.{name}.{suffix}({real})",
            f"define internal {real} @{HIDDEN}llvm.{name}.{suffix}({real} %x) {{\n{own}\nret {real} %own\n}}",
            f"define internal {real} @{HIDDEN}paired.{name}.{suffix}({real} %x) {{",
            f"%kept = alloca {real}\n{own}",
            f"%other = call {real} @llvm.{other}.{suffix}({real} %x)",
            f"store volatile {real} %other, ptr %kept\nret {real} %own\n}}",
        ]
    return "\n".join(lines)


def refuse_fast_math(code: str) -> None:
    if _FAST_MATH.search(code):
        raise Unsuitable(
            "it or a function that it calls has fastmath, under which lanes would give other bits"
        )
