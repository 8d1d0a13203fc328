"""This module makes SIMD lanes call the C mathematics library (libm) exactly as the model's scalar code does.

A replication must have the same bits in a lane as when it is made alone, but LLVM rewrites calls that it
recognises. Once a helper is inlined, it could turn ``pow(x, 2)`` into ``x * x``, which may round differently.
So while LLVM optimises, ``@llvm.log.f64`` is renamed ``@hidden.llvm.log.f64``, of which it knows nothing. The
names are restored just before the machine code is made.

LLVM also merges the sine and the cosine of one angle in one basic block into a call of ``sincos``, which may
round differently too. Lanes must merge the same pairs as the scalar code does, and no others.
"""

import re

from distsim.compiled.lanes.parsing import NotVectorizable

HIDDEN_PREFIX = "hidden."
HIDDEN_EXP_CALL = f"@{HIDDEN_PREFIX}llvm.exp.f64("

# Each C library rounds these functions in its own way, so each lane must call the library.
_INEXACT_NAMES = (
    r"exp|exp2|exp10|expm1|log|log2|log10|log1p|pow|powi|a?(?:sin|cos|tan)h?|atan2|sincos|hypot|cbrt|erfc?"
    r"|[lt]?gamma|fmod|remainder|ldexp|nextafter"
)
# These are hidden only under their C names. Under LLVM's names, they have exact vector forms.
_EXACT_NAMES = "sqrt|rint|round|floor|ceil|trunc"
_LIBM_SYMBOL = (
    rf"llvm\.(?:{_INEXACT_NAMES})(?:\.[fi]\d+)+|(?:numba_)?(?:{_INEXACT_NAMES}|{_EXACT_NAMES})f?"
    r"|_?hypotf?|atan2_fixed"
)
_FAST_MATH = re.compile(r"= (?:tail )?\w+ (?:nnan |ninf )*(?:fast|reassoc|contract|arcp|afn|nsz) ")
_SIN_COS_CALL = re.compile(rf"@{HIDDEN_PREFIX}llvm\.(?P<name>sin|cos)\.f(32|64)\(\w+ (?P<angle>%[^)]+)\)")
_SIN_COS_VARIANTS = [
    (name, suffix, real) for name in ("sin", "cos") for suffix, real in (("f64", "double"), ("f32", "float"))
]


def hide(code: str) -> str:
    """Rename the C library's functions in a module's text, so that LLVM leaves their calls alone."""
    renamed = re.sub(rf"@({_LIBM_SYMBOL})\(", rf"@{HIDDEN_PREFIX}\1(", code)
    blocks = map(_mark_sincos_pairs, renamed.split("\n\n"))
    declarations = (
        f"declare {real} @{HIDDEN_PREFIX}paired.{name}.{suffix}({real}) nounwind willreturn memory(none)"
        for name, suffix, real in _SIN_COS_VARIANTS
    )
    return "\n".join(["\n\n".join(blocks), *declarations])


def _mark_sincos_pairs(block: str) -> str:
    """Rename a basic block's sines and cosines that share an angle, as ``hidden.paired.sin`` and so on."""
    calls = list(_SIN_COS_CALL.finditer(block))
    sine_angles = {call["angle"] for call in calls if call["name"] == "sin"}
    cosine_angles = {call["angle"] for call in calls if call["name"] == "cos"}

    def mark(call: re.Match[str]) -> str:
        is_paired = call["angle"] in sine_angles and call["angle"] in cosine_angles
        return call[0].replace(".llvm.", ".paired.") if is_paired else call[0]

    return _SIN_COS_CALL.sub(mark, block)


def reveal(code: str) -> str:
    """Restore the names that ``hide`` changed, in the text of an optimised module.

    Sines and cosines stay behind wrapper functions, so that no new pairs form. The wrapper of a paired call
    also computes the other function, and stores it as volatile, so that LLVM calls ``sincos`` for it.
    """
    sin_or_cos = r"(llvm|paired)\.(sin|cos)\.f(32|64)\("
    code = re.sub(rf"^declare .*@{HIDDEN_PREFIX}{sin_or_cos}.*", "", code, flags=re.MULTILINE)
    lines = [re.sub(rf"@{HIDDEN_PREFIX}(?!{sin_or_cos})", "@", code)]
    for name, suffix, real in _SIN_COS_VARIANTS:
        other = "cos" if name == "sin" else "sin"
        call = f"%own = call {real} @llvm.{name}.{suffix}({real} %x)"
        define = f"define internal {real} @{HIDDEN_PREFIX}"
        lines += [
            f"declare {real} @llvm.{name}.{suffix}({real})",
            f"{define}llvm.{name}.{suffix}({real} %x) {{\n{call}\nret {real} %own\n}}",
            f"{define}paired.{name}.{suffix}({real} %x) {{",
            f"%kept = alloca {real}\n{call}",
            f"%other = call {real} @llvm.{other}.{suffix}({real} %x)",
            f"store volatile {real} %other, ptr %kept\nret {real} %own\n}}",
        ]
    return "\n".join(lines)


def check_no_fast_math(code: str) -> None:
    """Raise NotVectorizable if the code lets LLVM reorder or fuse floating-point operations."""
    if _FAST_MATH.search(code):
        raise NotVectorizable(
            "it or a function that it calls has fastmath, under which lanes would give other bits"
        )
