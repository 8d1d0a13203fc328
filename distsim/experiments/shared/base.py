"""What every experiment has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar, Self

from distsim.engine.runner import Procedure
from distsim.errors import InputError
from distsim.inputs import checks


@dataclass(frozen=True)
class Experiment(ABC):
    """An estimate that improves as cost is spent."""

    _: KW_ONLY
    params: Mapping[str, Any] | None = None

    _kind: ClassVar[str]  # `kinds.experiment` sets it

    def __post_init__(self) -> None:
        checks.function(self._function_name(), self._function)
        self._set("params", checks.mapping("params", self.params, '{"servers": 3}'))
        if (outputs := getattr(self, "outputs", None)) is not None:
            self._set("outputs", checks.names("outputs", outputs))
        if hasattr(self, "chains"):
            self._set("chains", checks.count("chains", self.chains))
        self._check()

    @classmethod
    def _function_name(cls) -> str:
        return next(field.name for field in fields(cls) if not field.kw_only)

    @property
    def _function(self) -> Callable[..., Any]:
        function: Callable[..., Any] = getattr(self, self._function_name())
        return function

    @property
    def _params(self) -> Mapping[str, Any]:
        return self.params or {}

    def _with_params(self, more: Mapping[str, Any]) -> Self:
        made = object.__new__(type(self))  # the other options have been checked
        vars(made).update(vars(self), params={**self._params, **more})
        return made

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check(self) -> None:  # noqa: B027
        """Refuse bad options, and put the rest in their standard form."""

    @abstractmethod
    def _procedure(self) -> Procedure:
        """Its sampler and its estimator. Any number of runs may share them."""


def check_cost(cost: object) -> None:
    if cost is not None and not isinstance(cost, str):
        raise InputError(
            f'cost must name an output, or be "cpu", not {cost!r}. Return the cost from the model.'
        )
