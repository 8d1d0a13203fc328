"""This module reads, from a function's bytecode, mistakes in its use of the arguments that distsim supplies.

A recursion, a derivative and a long series all call ``function(rng, x, ...)``, where x is theta or the state.
Their results look precise even if the function fixes its own seed, rounds theta, or drops its state. Only the
function's own code is read, and only the plain forms of each mistake are found, so that no sound model is
blamed. The model is never called.
"""

import dis
import inspect
from functools import lru_cache
from types import CodeType, FunctionType
from typing import NamedTuple

from distsim.models.function_model import FunctionModel
from distsim.stats import Array

_SEEDING = ("default_rng", "RandomState", "Random", "seed")
_ROUNDING = ("int", "round", "rint", "floor", "ceil")
_MAX_COARSE_THETA = (
    100  # beyond this, differences usually span several whole numbers, so rounding is harmless
)
_INDIRECT_READS = frozenset({"locals", "vars", "eval", "exec"})
_IGNORED = ("EXTENDED_ARG", "PRECALL", "PUSH_NULL", "NOP", "RESUME")


class _Step(NamedTuple):
    """One instruction, in a form that is the same in every version of Python."""

    action: str  # "read" or "write" for a local variable, "constant", or else the instruction's own name
    argument: object


class _ArgumentUse(NamedTuple):
    """The things that a function surely does with its first two arguments."""

    fixes_seed: bool = False  # it ignores the first, and always seeds a generator with a constant
    ignores_second: bool = False
    rounds_second: bool = False  # it uses the second only as a whole number
    returns_second: bool = False  # it returns a pair that ends with the second, which it never assigns


def seed_warnings(model: FunctionModel) -> list[str]:
    """Return a warning if the model draws the same random numbers in every call."""
    if model.signature.seeded or not _use_by(model).fixes_seed:
        return []
    return [
        f"{model.signature.label} fixes a seed of its own, so every call repeats the same random numbers, "
        f"and the interval leaves out their error. Draw from its argument {model.signature.supplied[0]!r}."
    ]


def theta_warnings(model: FunctionModel, theta: Array, option: str) -> list[str]:
    """Return the warnings about ``model(rng, theta)``. ``option`` is the keyword that gave this theta."""
    signature, warnings = model.signature, seed_warnings(model)
    if len(signature.supplied) < 2:
        return warnings
    name = signature.supplied[1]
    if _use_by(model).rounds_second and abs(theta[0]) < _MAX_COARSE_THETA:
        warnings.append(
            f"{signature.label} rounds {name!r} to a whole number, so its mean is a step function, which has "
            "no slope to follow. Compare whole values with sweep or select instead."
        )
    if meant := _parameter_meant(model, theta):
        warnings.append(
            f"{option}={theta[0]:g} is passed to {name!r}, the second parameter of {signature.label}, "
            f"but is the default of {meant!r}. If you mean that one, move it to second place."
        )
    return warnings


def _parameter_meant(model: FunctionModel, theta: Array) -> str | None:
    """Return a later parameter whose default is theta, if the second has another number as its default."""
    function = _plain_function(model)
    # The values 0 and 1 are the defaults of too many parameters to mean anything.
    if not (function and function.__defaults__) or len(theta) > 1 or theta[0] in (0, 1):
        return None
    _, second, *later = inspect.signature(function).parameters.values()
    if not isinstance(second.default, int | float) or second.default == theta[0]:
        return None
    numeric = (parameter for parameter in later if isinstance(parameter.default, int | float))
    return next((parameter.name for parameter in numeric if parameter.default == theta[0]), None)


def describe_lost_state(model: FunctionModel, start: object) -> str | None:
    """Return how a process fails to carry its state from one call to the next, or None if it may do so."""
    use, signature = _use_by(model), model.signature
    if use.ignores_second:
        return f"{signature.label} never reads its state {signature.supplied[1]!r}"
    parts = start if isinstance(start, tuple) else (start,)
    if use.returns_second and all(isinstance(part, int | float | str | None) for part in parts):
        return f"{signature.label} returns its state {signature.supplied[1]!r} unchanged"
    return None


def _plain_function(model: FunctionModel) -> FunctionType | None:
    """Return the model's Python function, or None if its own code may not be all that sees the arguments."""
    function = getattr(model.function, "py_func", model.function)
    if not isinstance(function, FunctionType) or hasattr(function, "__wrapped__"):
        return None
    return function if function.__code__.co_argcount >= 2 else None


def _use_by(model: FunctionModel) -> _ArgumentUse:
    """Return what the model surely does with its first two arguments."""
    function = _plain_function(model)
    return _read_use(function.__code__) if function else _ArgumentUse()


@lru_cache(maxsize=64)
def _read_use(code: CodeType) -> _ArgumentUse:
    """Return what this code surely does with its first two arguments."""
    if _INDIRECT_READS.intersection(code.co_names):
        return _ArgumentUse()
    steps = _steps(code)
    first, second = code.co_varnames[:2]

    def is_sole_argument(k: int, functions: tuple[str, ...]) -> bool:
        return steps[k - 1].argument in functions and steps[k + 1] == ("CALL", 1)

    first_branch = next((k for k, step in enumerate(steps) if "JUMP" in step.action), len(steps))
    constants = (k for k in range(first_branch) if steps[k].action == "constant")
    seeds = [k for k in constants if isinstance(steps[k].argument, int) and is_sole_argument(k, _SEEDING)]
    fixes_seed = bool(seeds) and ("read", first) not in steps and first not in code.co_cellvars
    if second in code.co_cellvars:  # a nested function may do anything with it
        return _ArgumentUse(fixes_seed)

    reads = [k for k, step in enumerate(steps) if step == ("read", second)]
    writes = [k for k, step in enumerate(steps) if step == ("write", second)]
    if writes and writes[0] < first_branch:  # later reads see the new value
        reads = [k for k in reads if k < writes[0]]
    returns = [k for k, step in enumerate(steps) if step.action == "RETURN_VALUE"]
    returned_pair = [("read", second), ("BUILD_TUPLE", 2)]
    return _ArgumentUse(
        fixes_seed,
        ignores_second=not reads,
        rounds_second=bool(reads) and all(is_sole_argument(k, _ROUNDING) for k in reads),
        returns_second=not writes and all(steps[k - 2 : k] == returned_pair for k in returns),
    )


def _steps(code: CodeType) -> list[_Step]:
    """Return the instructions of the code. One that reads or writes two variables at once becomes two."""
    steps = []
    for instruction in dis.get_instructions(code):
        opname, argument = instruction.opname, instruction.argval
        if instruction.is_jump_target:
            steps.append(_Step("JUMP_TARGET", None))
        if "_FAST" in opname:
            verbs = [word for word in opname.split("_") if word in ("LOAD", "STORE", "DELETE")]
            names = argument if isinstance(argument, tuple) else (argument,)
            for verb, name in zip(verbs, names, strict=False):
                steps.append(_Step("read" if verb == "LOAD" else "write", name))
        elif opname in ("LOAD_CONST", "LOAD_SMALL_INT"):
            steps.append(_Step("constant", argument))
        elif opname not in _IGNORED:
            steps.append(_Step(opname, argument))
    return steps
