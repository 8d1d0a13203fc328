"""This module defines the vector types of SIMD lanes, and writes small LLVM helper functions for them.

The helpers do what the processor has no good instruction for: convert 64-bit integers, load from a different
address in each lane, and call a scalar function for each lane. A mask has a bit for each lane, which is set
if the lane is active. Types and code are LLVM's text.
"""

from collections.abc import Sequence

from distsim.compiled import ziggurat
from distsim.compiled.lanes import callees

# With 16 lanes, each value fills two or more registers, which hides the latency of each instruction. With
# more lanes, nearly every draw would take the ziggurat's slow path in one of them, and more of them would sit
# idle in a loop that the others have not finished.
LANE_COUNT = 16
MASK_TYPE = f"<{LANE_COUNT} x i1>"
MASK_INT = f"i{LANE_COUNT}"  # the type of a mask's bits as one integer
_STATE_WORDS = range(4)  # the words of SFC64's state that a draw changes
_Lines = list[str]  # of LLVM code


def vector_type(scalar_type: str) -> str:
    """Return the type that holds a number for each lane. A structure becomes a structure of such vectors."""
    members = scalar_type.strip("{}").split(",")
    vectors = ", ".join(f"<{LANE_COUNT} x {member.strip()}>" for member in members)
    return f"{{{vectors}}}" if scalar_type.startswith("{") else vectors


class VectorRoutines:
    """The helper functions that one kernel needs. A method records a helper, and returns its name."""

    def __init__(self, has_int64_to_double: bool) -> None:
        self.has_int64_to_double = has_int64_to_double  # true if the processor converts such vectors itself
        self._code = {"cttz": f"declare {MASK_INT} @llvm.cttz.{MASK_INT}({MASK_INT}, i1)"}

    def code(self) -> str:
        """Return the text of all the helpers that have been asked for."""
        return "\n".join(self._code.values())

    def _define(self, name: str, result_type: str, params: Sequence[str], lines: Sequence[str]) -> str:
        head = f"define internal {result_type} @{name}({', '.join(params)}) {{"
        self._code[name] = "\n".join([head, *lines, "}"])
        return f"@{name}"

    def intrinsic(self, callee: str, result_type: str, param_types: Sequence[str]) -> str:
        """Declare the vector form of one of LLVM's own functions, such as ``llvm.sqrt.v16f64``."""
        stem, _, element = callee.rpartition(".")
        name = f"{stem}.v{LANE_COUNT}{element}"
        self._code[name] = f"declare {result_type} @{name}({', '.join(param_types)})"
        return f"@{name}"

    def int64_to_double(self, is_signed: bool) -> str:
        """Define the conversion of 64-bit integers to floats, which AVX2 lacks.

        The low half of each integer becomes the mantissa of 2**52, and the high half that of 2**84. Taking
        those powers away again is exact, so only the sum of the halves is rounded, as in a scalar conversion.
        """
        words, doubles = vector_type("i64"), vector_type("double")
        sign = 2**31 if is_signed else 0  # flipping this bit makes a signed high half unsigned
        bits_of_2_52, bits_of_2_84 = (1023 + 52) << 52, (1023 + 84) << 52
        lines = [
            f"%low = and {words} %x, splat (i64 {2**32 - 1})",
            f"%high = lshr {words} %x, splat (i64 32)",
            f"%low.in = or {words} %low, splat (i64 {bits_of_2_52})",
            f"%high.in = xor {words} %high, splat (i64 {bits_of_2_84 | sign})",
            f"%low.float = bitcast {words} %low.in to {doubles}",
            f"%high.float = bitcast {words} %high.in to {doubles}",
            f"%upper = fsub {doubles} %high.float, splat (double {2**84 + 2**52 + (sign << 32)}.0)",
            f"%sum = fadd {doubles} %upper, %low.float",
            f"ret {doubles} %sum",
        ]
        return self._define(f"to_double.{is_signed}", doubles, [f"{words} %x"], lines)

    def gather(self, item_type: str) -> str:
        """Define ``gather(addresses, mask)``, which loads an item for each lane.

        It makes 16 scalar loads, since the processors' own gather instructions are slower. An inactive lane
        reads a dummy constant.
        """
        items, pointers = vector_type(item_type), vector_type("ptr")
        dummies = f"{pointers} splat (ptr @distsim.nowhere)"
        self._code["nowhere"] = "@distsim.nowhere = internal constant i128 0"
        lines = [
            f"%each = alloca {pointers}",
            f"%safe = select {MASK_TYPE} %mask, {pointers} %addresses, {dummies}",
            f"store volatile {pointers} %safe, ptr %each",  # or LLVM would extract each, which is slower
        ]
        for k in range(LANE_COUNT):
            lines += [
                f"%place{k} = getelementptr ptr, ptr %each, i64 {k}",
                f"%address{k} = load volatile ptr, ptr %place{k}",
                f"%item{k} = load {item_type}, ptr %address{k}, align 1",
                f"%items{k} = insertelement {items} {_previous('%items', k)}, {item_type} %item{k}, i64 {k}",
            ]
        lines += [f"ret {items} %items{LANE_COUNT - 1}"]
        params = [f"{pointers} %addresses", f"{MASK_TYPE} %mask"]
        return self._define(f"gather.{item_type}", items, params, lines)

    def call_per_lane(self, callee: str, result_type: str, arg_types: Sequence[str]) -> str:
        """Define a function of ``(*vectors, mask)`` that calls a scalar function for each active lane."""
        params = [f"{vector_type(arg_type)} %given{k}" for k, arg_type in enumerate(arg_types)]
        params.append(f"{MASK_TYPE} %mask")
        if callee in callees.SLOW_DRAWS:
            lines = _slow_draw_per_lane(callee, result_type)
        else:
            lines = _plain_call_per_lane(callee, result_type, arg_types)
        return self._define(f"lanes.{callee}", vector_type(result_type), params, lines)


def _previous(name: str, k: int) -> str:
    """Return what step k inserts into, when a vector or a structure is built one element at a time."""
    return f"{name}{k - 1}" if k else "poison"


def _loop_over_lanes(arg_types: Sequence[str], setup: _Lines, body: _Lines, end: _Lines) -> _Lines:
    """Return the lines of a loop over the active lanes, of which there must be at least one.

    ``body`` may use ``%lane``, and that lane's ``%argument0``, ``%argument1`` and so on. ``%left`` has the
    bits of the lanes still to do, including this one, and ``%rest`` has those after it.
    """
    setup = list(setup)
    load_arguments = []
    for k, arg_type in enumerate(arg_types):
        vector = vector_type(arg_type)
        setup += [f"%in{k} = alloca {vector}", f"store {vector} %given{k}, ptr %in{k}"]
        load_arguments += [
            f"%from{k} = getelementptr {arg_type}, ptr %in{k}, {MASK_INT} %lane",
            f"%argument{k} = load {arg_type}, ptr %from{k}",
        ]
    setup.sort(key=lambda line: "alloca" not in line)  # allocas that did not come first would grow the stack
    return [
        "start:",
        *setup,
        f"%on = bitcast {MASK_TYPE} %mask to {MASK_INT}",
        "br label %next",
        "next:",
        f"%left = phi {MASK_INT} [%on, %start], [%rest, %next]",
        f"%lane = call {MASK_INT} @llvm.cttz.{MASK_INT}({MASK_INT} %left, i1 true)",
        f"%less = sub {MASK_INT} %left, 1",
        f"%rest = and {MASK_INT} %left, %less",
        *load_arguments,
        *body,
        f"%is_done = icmp eq {MASK_INT} %rest, 0",
        "br i1 %is_done, label %end, label %next",
        "end:",
        *end,
    ]


def _plain_call_per_lane(callee: str, result_type: str, arg_types: Sequence[str]) -> _Lines:
    """Return the lines that call a function for each active lane, and collect its results in memory."""
    results = vector_type(result_type)
    arguments = ", ".join(f"{arg_type} %argument{k}" for k, arg_type in enumerate(arg_types))
    body = [
        f"%made = call {result_type} @{callee}({arguments})",
        f"%to = getelementptr {result_type}, ptr %out, {MASK_INT} %lane",
        f"store {result_type} %made, ptr %to",
    ]
    end = [f"%all = load {results}, ptr %out", f"ret {results} %all"]
    return _loop_over_lanes(arg_types, [f"%out = alloca {results}"], body, end)


def _slow_draw_per_lane(placeholder: str, result_type: str) -> _Lines:
    """Return the lines that run a ziggurat's slow path for each active lane, giving a draw and a new state.

    Each lane's results are blended into whole vectors, because the processor stalls if it loads a vector just
    after one of its elements was stored.
    """
    slow_path = ziggurat.SLOW_PATHS[callees.SLOW_DRAWS[placeholder]].native_name
    results = vector_type(result_type)
    state_types = ["i64"] * len(_STATE_WORDS)
    setup = ["%state = alloca [4 x i64]"]
    body = [
        *(f"%word{k} = getelementptr i64, ptr %state, i64 {k}" for k in _STATE_WORDS),
        *(f"store i64 %argument{k}, ptr %word{k}" for k in _STATE_WORDS),
        f'%made0 = call double @"{slow_path}"(ptr %state)',
        *(f"%made{k + 1} = load i64, ptr %word{k}" for k in _STATE_WORDS),
        f"%own_bit = xor {MASK_INT} %left, %rest",
        f"%own = bitcast {MASK_INT} %own_bit to {MASK_TYPE}",  # the mask of this lane alone
    ]
    end = []
    shuffle_type = vector_type("i32")
    for k, item_type in enumerate(["double", *state_types]):
        vector = vector_type(item_type)
        setup += [f"%out{k} = alloca {vector}", f"store {vector} undef, ptr %out{k}"]
        body += [
            f"%one{k} = insertelement {vector} poison, {item_type} %made{k}, i64 0",
            f"%spread{k} = shufflevector {vector} %one{k}, {vector} poison, {shuffle_type} zeroinitializer",
            f"%others{k} = load {vector}, ptr %out{k}",
            f"%all{k} = select {MASK_TYPE} %own, {vector} %spread{k}, {vector} %others{k}",
            f"store {vector} %all{k}, ptr %out{k}",
        ]
        end.append(f"%whole{k} = insertvalue {results} {_previous('%whole', k)}, {vector} %all{k}, {k}")
    end.append(f"ret {results} %whole{len(_STATE_WORDS)}")
    return _loop_over_lanes(state_types, setup, body, end)
