"""Bind a user's function to its parameters, in the form of model that suits it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from distsim.models.function_model import FunctionModel
from distsim.models.model import Model
from distsim.models.outputs import Undefined
from distsim.models.vectorized import VectorizedModel


def is_compiled(function: object) -> bool:
    options = getattr(function, "targetoptions", None)
    return hasattr(function, "py_func") and options is not None and not options.get("forceobj")


def bind(
    function: Callable[..., Any],
    params: Mapping[str, Any],
    leading: tuple[str, ...],
    names: Sequence[str] | None = None,
    timed: bool = False,
    undefined: Undefined = Undefined(),  # noqa: B008
) -> FunctionModel:
    """Bind a function whose first arguments are ``leading``, and whose outputs have these ``names``."""
    if is_compiled(function):
        from distsim.compiled.model import CompiledModel  # Numba is slow to import

        return CompiledModel(function, params, leading, names, timed, undefined)
    return FunctionModel(function, params, leading, names, timed, undefined)


def bind_replications(
    function: Callable[..., Any],
    params: Mapping[str, Any],
    vectorized: bool,
    names: Sequence[str] | None = None,
    timed: bool = False,
    undefined: Undefined = Undefined(),  # noqa: B008
) -> Model:
    """Bind ``model(rng, **params)``, or ``model(rng, size, **params)`` if it is vectorized."""
    if vectorized:
        return VectorizedModel(bind(function, params, ("rng", "size"), names, timed, undefined))
    return bind(function, params, ("rng",), names, timed, undefined)
