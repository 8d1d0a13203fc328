"""This module binds a user's function to its parameters, as a plain, vectorized or compiled model.

An outside program is a fourth form. All have the method ``Model.evaluate``, so a sampler need not know which
one it has.
"""

from collections.abc import Sequence

from distsim._types import Params, UserFunction
from distsim.models.function_model import FunctionModel
from distsim.models.model import Model
from distsim.models.outputs import UndefinedOutputs
from distsim.models.params import Signature
from distsim.models.programs.command_model import CommandModel
from distsim.models.programs.program import Program
from distsim.models.programs.signature import ProgramSignature
from distsim.models.vectorized import VectorizedModel


def is_compiled(function: object) -> bool:
    """Return whether Numba compiles this function, other than in object mode, without importing Numba."""
    options = getattr(function, "targetoptions", None)
    return hasattr(function, "py_func") and options is not None and not options.get("forceobj")


def model_signature(function: UserFunction, leading: tuple[str, ...]) -> Signature:
    """Return the signature of a function or a program that is given these arguments before its parameters."""
    if isinstance(function, Program):
        return ProgramSignature(function, leading)
    return Signature(function, leading)


def bind(
    function: UserFunction,
    params: Params,
    leading: tuple[str, ...],
    names: Sequence[str] | None = None,
    timed: bool = False,
    undefined: UndefinedOutputs = UndefinedOutputs(),  # noqa: B008
) -> FunctionModel:
    """Return a model that calls ``function(*leading, **params)``.

    ``leading`` names the positional arguments that the sampler supplies, such as ``("rng", "theta")``.
    ``names`` is the user's option ``outputs``. With ``timed``, each call's CPU time becomes a further output.
    ``undefined`` says which outputs a call may leave without a value.
    """
    if isinstance(function, Program):
        return CommandModel(function, params, leading, names, timed, undefined)
    if is_compiled(function):
        from distsim.compiled.model import CompiledModel  # Numba is slow to import

        return CompiledModel(function, params, leading, names, timed, undefined)
    return FunctionModel(function, params, leading, names, timed, undefined)


def bind_replications(
    function: UserFunction,
    params: Params,
    vectorized: bool,
    names: Sequence[str] | None = None,
    timed: bool = False,
    undefined: UndefinedOutputs = UndefinedOutputs(),  # noqa: B008
) -> Model:
    """Bind ``model(rng, **params)``, or ``model(rng, size, **params)`` if it is vectorized."""
    if vectorized:
        return VectorizedModel(bind(function, params, ("rng", "size"), names, timed, undefined))
    return bind(function, params, ("rng",), names, timed, undefined)
