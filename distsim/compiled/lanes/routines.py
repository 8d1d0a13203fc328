"""The types of vectors, and small LLVM functions for what the processor has no one instruction for."""

from collections.abc import Sequence

from distsim.compiled import ziggurat
from distsim.compiled.lanes import functions

# Two registers or more for each value hide the wait for one step's result. With more lanes, hardly a step
# would pass without a rejected draw in one of them, and more would idle in a masked loop.
WIDTH = 16
MASK, MASK_BITS = f"<{WIDTH} x i1>", f"i{WIDTH}"
_STATE = range(4)  # the words of a generator that a redraw changes


def wide(kind: str) -> str:
    """Of a number, or of a structure of numbers."""
    vectors = ", ".join(f"<{WIDTH} x {member.strip()}>" for member in kind.strip("{}").split(","))
    return f"{{{vectors}}}" if kind.startswith("{") else vectors


class Routines:
    """Each method returns a function's name, and keeps its code."""

    def __init__(self, converts_integers: bool) -> None:
        self.converts_integers = converts_integers  # whether one instruction makes doubles of 64-bit ones
        self._code = {"cttz": f"declare {MASK_BITS} @llvm.cttz.{MASK_BITS}({MASK_BITS}, i1)"}

    def code(self) -> str:
        return "\n".join(self._code.values())

    def _define(self, name: str, returns: str, params: Sequence[str], lines: Sequence[str]) -> str:
        head = f"define internal {returns} @{name}({', '.join(params)}) {{"
        self._code[name] = "\n".join([head, *lines, "}"])
        return f"@{name}"

    def intrinsic(self, callee: str, returns: str, params: Sequence[str]) -> str:
        """LLVM's own vector form."""
        stem, _, element = callee.rpartition(".")
        name = f"{stem}.v{WIDTH}{element}"
        self._code[name] = f"declare {returns} @{name}({', '.join(params)})"
        return f"@{name}"

    def to_double(self, is_signed: bool) -> str:
        """Each half of a word goes into the digits of a large float, exactly. Only their sum is rounded."""
        words, doubles, sign = wide("i64"), wide("double"), 2**31 if is_signed else 0
        lines = [
            f"%low = and {words} %x, splat (i64 {2**32 - 1})",
            f"%high = lshr {words} %x, splat (i64 32)",
            f"%low.in = or {words} %low, splat (i64 {1023 + 52 << 52})",
            f"%high.in = xor {words} %high, splat (i64 {1023 + 84 << 52 | sign})",
            f"%low.float = bitcast {words} %low.in to {doubles}",
            f"%high.float = bitcast {words} %high.in to {doubles}",
            f"%upper = fsub {doubles} %high.float, splat (double {2**84 + 2**52 + (sign << 32)}.0)",
            f"%sum = fadd {doubles} %upper, %low.float",
            f"ret {doubles} %sum",
        ]
        return self._define(f"to_double.{is_signed}", doubles, [f"{words} %x"], lines)

    def gather(self, kind: str) -> str:
        """``(addresses, mask)``, by one load for each lane. The processors' own gathers are slower."""
        items, addresses = wide(kind), wide("ptr")
        self._code["nowhere"] = "@distsim.nowhere = internal constant i128 0"
        lines = [
            f"%each = alloca {addresses}",
            f"%safe = select {MASK} %mask, {addresses} %addresses, {addresses} splat (ptr @distsim.nowhere)",
            f"store volatile {addresses} %safe, ptr %each",  # or LLVM would extract each, which is slower
        ]
        for k in range(WIDTH):
            lines += [
                f"%place{k} = getelementptr ptr, ptr %each, i64 {k}",
                f"%address{k} = load volatile ptr, ptr %place{k}",
                f"%item{k} = load {kind}, ptr %address{k}, align 1",
                f"%items{k} = insertelement {items} {_before('%items', k)}, {kind} %item{k}, i64 {k}",
            ]
        lines += [f"ret {items} %items{WIDTH - 1}"]
        return self._define(f"gather.{kind}", items, [f"{addresses} %addresses", f"{MASK} %mask"], lines)

    def lane_by_lane(self, callee: str, returns: str, kinds: Sequence[str]) -> str:
        """``(*arguments, mask)``, by a call of the scalar function for each lane that is on."""
        params = [*(f"{wide(kind)} %given{k}" for k, kind in enumerate(kinds)), f"{MASK} %mask"]
        lines = _redraws(callee, returns) if callee in functions.REDRAWS else _calls(callee, returns, kinds)
        return self._define(f"lanes.{callee}", wide(returns), params, lines)


def _before(name: str, k: int) -> str:
    return f"{name}{k - 1}" if k else "poison"


def _each_lane(kinds: Sequence[str], slots: list[str], body: list[str], end: list[str]) -> list[str]:
    """A loop over the lanes that are on, of which there must be one. The body gets that lane's arguments."""
    start, arguments = list[str](), list[str]()
    for k, kind in enumerate(kinds):
        start += [f"%in{k} = alloca {wide(kind)}", f"store {wide(kind)} %given{k}, ptr %in{k}"]
        arguments += [f"%from{k} = getelementptr {kind}, ptr %in{k}, {MASK_BITS} %lane"]
        arguments += [f"%argument{k} = load {kind}, ptr %from{k}"]
    return [
        "start:",
        *sorted([*slots, *start], key=lambda line: "alloca" not in line),  # or they would grow the stack
        f"%on = bitcast {MASK} %mask to {MASK_BITS}",
        "br label %next",
        "next:",
        f"%left = phi {MASK_BITS} [%on, %start], [%rest, %next]",
        f"%lane = call {MASK_BITS} @llvm.cttz.{MASK_BITS}({MASK_BITS} %left, i1 true)",
        f"%less = sub {MASK_BITS} %left, 1",
        f"%rest = and {MASK_BITS} %left, %less",
        *arguments,
        *body,
        f"%is_done = icmp eq {MASK_BITS} %rest, 0",
        "br i1 %is_done, label %end, label %next",
        "end:",
        *end,
    ]


def _calls(callee: str, returns: str, kinds: Sequence[str]) -> list[str]:
    arguments = ", ".join(f"{kind} %argument{k}" for k, kind in enumerate(kinds))
    body = [
        f"%made = call {returns} @{callee}({arguments})",
        f"%to = getelementptr {returns}, ptr %out, {MASK_BITS} %lane",
        f"store {returns} %made, ptr %to",
    ]
    end = [f"%all = load {wide(returns)}, ptr %out", f"ret {wide(returns)} %all"]
    return _each_lane(kinds, [f"%out = alloca {wide(returns)}"], body, end)


def _redraws(callee: str, returns: str) -> list[str]:
    """The results are blended in. A vector that is loaded just after one lane was stored must wait long."""
    routine = ziggurat.WHOLE_DRAWS[functions.REDRAWS[callee]].native_name
    slots, end = ["%state = alloca [4 x i64]"], list[str]()
    body = [f"%word{k} = getelementptr i64, ptr %state, i64 {k}" for k in _STATE]
    body += [f"store i64 %argument{k}, ptr %word{k}" for k in _STATE]
    body += [f'%made0 = call double @"{routine}"(ptr %state)']
    body += [f"%made{k + 1} = load i64, ptr %word{k}" for k in _STATE]
    body += [f"%own_bit = xor {MASK_BITS} %left, %rest", f"%own = bitcast {MASK_BITS} %own_bit to {MASK}"]
    for k, kind in enumerate(["double", *["i64"] * len(_STATE)]):
        vector = wide(kind)
        slots += [f"%out{k} = alloca {vector}", f"store {vector} undef, ptr %out{k}"]
        body += [
            f"%one{k} = insertelement {vector} poison, {kind} %made{k}, i64 0",
            f"%spread{k} = shufflevector {vector} %one{k}, {vector} poison, {wide('i32')} zeroinitializer",
            f"%others{k} = load {vector}, ptr %out{k}",
            f"%all{k} = select {MASK} %own, {vector} %spread{k}, {vector} %others{k}",
            f"store {vector} %all{k}, ptr %out{k}",
        ]
        end += [f"%whole{k} = insertvalue {wide(returns)} {_before('%whole', k)}, {vector} %all{k}, {k}"]
    return _each_lane(["i64"] * len(_STATE), slots, body, [*end, f"ret {wide(returns)} %whole{len(_STATE)}"])
