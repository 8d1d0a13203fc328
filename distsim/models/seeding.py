"""Check from a model's bytecode that its replications get different seeds.

If a model reduces its seed to one of k values, as in ``seed % 1000``, then n replications share their random
numbers in groups, and the variance of their mean is up to 1 + (n - 1) / k times what the interval assumes. If
it seeds a global generator with a constant, every replication gets the same numbers from that generator.
Neither shows in the outputs, since a sound model may also have few distinct values.
"""

import dis
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from types import CodeType, FunctionType, ModuleType
from typing import NamedTuple

from distsim.models.state_access import StateAccess
from distsim.snapshot import bytecode
from distsim.snapshot.graph import ReachableSet
from distsim.snapshot.stores import LOCAL, AccessPath
from distsim.snapshot.targets import follow

_SEED_COUNT = 2**32  # the seeds that distsim gives
_MAX_REPLICATIONS_PER_SEED = 0.1  # at this n / k, a 95% interval covers 93.8%
_SEEDING_CALLS = frozenset({"seed", "default_rng", "Random", "RandomState", "SeedSequence", "manual_seed"})
# A reduced seed is a fault only if it seeds something, which may be another program.
USES_OF_A_SEED = _SEEDING_CALLS | {"random_state", "subprocess", "Popen", "check_output", "system"}

Instructions = Sequence[dis.Instruction]


class _SeedingCall(NamedTuple):
    """A call such as ``np.random.seed(x)``, with the instructions that compute its arguments."""

    path: AccessPath
    arguments: Instructions


def warnings(
    access: StateAccess, reachable: ReachableSet, model: object, n: int, has_listed_seeds: bool
) -> Iterator[str]:
    """Yield a warning for each way in which n replications of the model would share their random numbers."""
    if not access.is_understood:
        return
    words = frozenset(reachable.names | reachable.strings)
    calls = [(caller, call) for caller in access.code for call in _seeding_calls(caller.__code__)]
    counts = [_drawn_seed_count(caller, call.arguments) for caller, call in calls]
    function = getattr(model, "py_func", model)
    if isinstance(function, FunctionType) and function in access.code and _is_seeded(function):
        if words.isdisjoint({"setstate", "set_state"}):  # or else the model may put the generator back
            yield from _constant_seed_warnings(access, function, calls, words)
        if not has_listed_seeds:
            counts.append(_reduced_seed_count(function))
    count = min(counts, default=_SEED_COUNT)
    if count < _SEED_COUNT / 2 and n - 1 > _MAX_REPLICATIONS_PER_SEED * count:
        yield (
            f"The model makes a seed that has only {count:,} possible values, so its {n:,} replications "
            "repeat each other's random numbers, and the interval is too narrow. Unless that is meant, "
            "use the whole `seed`, or `seed % (2**31 - 1)`, or rng.integers(2**31 - 1)."
        )


def _constant_seed_warnings(
    access: StateAccess,
    model: FunctionType,
    calls: list[tuple[FunctionType, _SeedingCall]],
    words: frozenset[str],
) -> Iterator[str]:
    """Yield a warning if a seeded model seeds a module's generator with a constant, and never otherwise."""
    reads_seed = (f"{LOCAL}seed",) in {path[:1] for path in access.code[model].whole.reads}
    constant_names = set()
    for caller, (path, arguments) in calls:
        along = follow(caller, path[:-1]) if path[1:] and path[-1] == "seed" else []
        is_called = caller is model or caller.__name__ in words or caller.__name__ == "__init__"
        if not (is_called and along and isinstance(along[-1], ModuleType)):
            continue
        is_conditional = any(path in branch.reads for branch in access.code[caller].branches)
        is_computed = any("CALL" in item.opname or (reads_seed and _is_variable(item)) for item in arguments)
        may_follow_seed = is_computed or (reads_seed and _reads_assigned(access, arguments))
        if is_conditional or may_follow_seed or not arguments:
            return
        constant_names.add(".".join(map(str, path)))
    for name in sorted(constant_names):
        yield (
            f"The model calls {name} with a value that does not depend on `seed`, so every replication gets "
            "the same numbers from that generator. Pass it `seed`. To build something fixed, use a generator "
            "of its own, such as np.random.default_rng(0)."
        )


def _is_seeded(function: FunctionType) -> bool:
    """Return whether the function's own first argument is ``seed``, as a decorator's wrapper's is not."""
    return function.__code__.co_varnames[:1] == ("seed",)


def _is_variable(instruction: dis.Instruction) -> bool:
    """Return whether the instruction reads a local variable, or one of a closure."""
    return "LOAD_FAST" in instruction.opname or instruction.opname == "LOAD_DEREF"


def _reads_assigned(access: StateAccess, arguments: Instructions) -> bool:
    """Return whether the arguments read shared state that the model may have set from its seed."""
    return bool(access.writes) and any(item.opname == "LOAD_GLOBAL" for item in arguments)


@lru_cache(maxsize=4096)
def _seeding_calls(code: CodeType) -> list[_SeedingCall]:
    """Return the calls that seed a generator, in a function and in those nested in it."""
    calls = []
    for block in bytecode.walk_code(code):
        instructions = bytecode.plain_instructions(block)
        for k, instruction in enumerate(instructions):
            is_name = instruction.opname in ("LOAD_GLOBAL", *bytecode.ATTRIBUTE_READS)
            arguments = (
                _arguments(instructions, k) if is_name and instruction.argval in _SEEDING_CALLS else None
            )
            if arguments is None:
                continue
            start = k
            while instructions[start].opname in bytecode.ATTRIBUTE_READS:
                start -= 1
            path = tuple(item.argval for item in instructions[start : k + 1])
            if instructions[start].opname != "LOAD_GLOBAL":
                path = (LOCAL, *path)
            calls.append(_SeedingCall(path, _with_locals_expanded(arguments, instructions[:k])))
    return calls


def _with_locals_expanded(arguments: Instructions, earlier: Instructions) -> Instructions:
    """Return the instructions that compute a lone local variable, if one plain statement has assigned it."""
    ends = [k for k, item in enumerate(earlier) if item.opname.startswith(("STORE_", "POP_", "RESUME"))]
    if len(arguments) != 1 or not _is_variable(arguments[0]):
        return arguments
    statements = [earlier[j + 1 : k] for j, k in pairwise(ends) if earlier[k].argval == arguments[0].argval]
    is_plain = len(statements) == 1 and not any("JUMP" in item.opname for item in earlier)
    return statements[0] if is_plain else arguments


def _arguments(instructions: Instructions, k: int) -> Instructions | None:
    """Return the instructions of the arguments if what instruction ``k`` loads is called, or else None."""
    start = bytecode.source_position(instructions[k])
    for j in range(k + 1, len(instructions)):
        if instructions[j].opname.startswith("CALL") and bytecode.source_position(instructions[j]) == start:
            return instructions[k + 1 : j]
    return None


def _integer(function: FunctionType, instruction: dis.Instruction) -> int | None:
    """Return the whole number that an instruction loads, as a constant or from a global."""
    value = None
    if instruction.opname in ("LOAD_CONST", "LOAD_SMALL_INT"):
        value = instruction.argval
    elif instruction.opname == "LOAD_GLOBAL":
        value = function.__globals__.get(instruction.argval)
    return int(value) if type(value) is int or (type(value) is float and value.is_integer()) else None


def _drawn_seed_count(function: FunctionType, arguments: Instructions) -> int:
    """Return the number of values of a seed such as ``int(rng.integers(1000))``, or a large number."""
    names = [item.argval for item in arguments]
    for k, name in enumerate(names):
        bounds = _arguments(arguments, k) if name in ("integers", "randint") else None
        if bounds and sum(map(_is_variable, arguments)) <= 1 and len(bounds) <= 2:
            low, high = [0, *(_integer(function, item) for item in bounds)][-2:]
            if low is not None and high is not None and high > low:
                return high - low
    return _SEED_COUNT


def _reduced_seed_count(model: FunctionType) -> int:
    """Return the number of values that are left of ``seed``, if every use of it reduces it by a constant."""
    count = 1
    for block in bytecode.walk_code(model.__code__):
        instructions = bytecode.plain_instructions(block)
        for k, instruction in enumerate(instructions):
            if instruction.argval != "seed":
                continue
            if instruction.opname in ("STORE_FAST", "STORE_DEREF") and block is model.__code__:
                return count if count > 1 else _SEED_COUNT  # as after `seed %= 1000`
            if not _is_variable(instruction):
                continue
            operand, operator, use = (*instructions[k + 1 : k + 4], instruction, instruction)[:3]
            number = _integer(model, operand)
            is_choice = use.opname in ("BINARY_SUBSCR", "COMPARE_OP") or "JUMP" in use.opname
            if not number or number < 0 or is_choice:
                return _SEED_COUNT
            left = {
                "%": number,
                "&": 2 ** number.bit_count(),
                "//": _SEED_COUNT // number,
                ">>": _SEED_COUNT >> min(number, 32),
            }
            count *= left.get(operator.argrepr.removesuffix("="), _SEED_COUNT)
    return count if count > 1 else _SEED_COUNT
