"""Which path a user's function takes: Python's, or the compiled one."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from distsim.models.model import Model
from distsim.models.outputs import Undefined


def is_compiled(function: Any) -> bool:
    options = getattr(function, "targetoptions", None)
    return hasattr(function, "py_func") and options is not None and not options.get("forceobj")


def bind(
    function: Callable[..., Any],
    params: Mapping[str, Any],
    leading: tuple[str, ...],
    names: Sequence[str] | None = None,
    timed: bool = False,
    undefined: Undefined = Undefined(),  # noqa: B008
) -> Model:
    if is_compiled(function):
        from distsim.compiled.model import CompiledModel  # Numba is slow to import

        return CompiledModel(function, params, leading, names, timed, undefined)
    return Model(function, params, leading, names, timed, undefined)
