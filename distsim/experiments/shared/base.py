"""This module defines the base class of all experiments, and checks the options that they have in common."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, fields
from functools import cache
from typing import ClassVar, Self

from distsim._types import Params, UserFunction
from distsim.engine.runner import Procedure
from distsim.errors import InputError
from distsim.inputs import checks
from distsim.models.programs.command import Command


@dataclass(frozen=True)
class Experiment(ABC):
    """A description of an estimate that improves as more cost is spent.

    A subclass is a frozen dataclass. Its first positional field is the user's function, and its other fields
    are its options. ``params`` holds the function's fixed arguments, by name. The methods have leading
    underscores because they are for the rest of distsim, and not for users.
    """

    _: KW_ONLY
    params: Params | None = None

    _kind: ClassVar[str]  # the name in the registry, which the decorator `kinds.experiment` sets
    # The options that are dicts of estimates, which kept rows suffice for, so that a resume may add to them.
    _addable_options: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        checks.function(self._function_name(), self._function)
        self._set("params", checks.mapping("params", self.params, '{"servers": 3}'))
        # Only some kinds have the next two options, but they mean the same in all that do.
        if (outputs := getattr(self, "outputs", None)) is not None:
            self._set("outputs", checks.names("outputs", outputs))
        if hasattr(self, "chains"):
            self._set("chains", checks.count("chains", self.chains))
        self._check()

    @classmethod
    @cache
    def _function_name(cls) -> str:
        """Return the name of the field that holds the user's function, such as ``model``."""
        return next(field.name for field in fields(cls) if not field.kw_only)

    @property
    def _function(self) -> UserFunction:
        function: UserFunction = getattr(self, self._function_name())
        return function

    @property
    def _params(self) -> Params:
        return self.params or {}

    def _with_params(self, overrides: Params) -> Self:
        """Return a copy with these parameters added or replaced, as for one scenario of a sweep."""
        copy = object.__new__(type(self))  # skips the checks, which the other options have already passed
        vars(copy).update(vars(self), params={**self._params, **overrides})
        return copy

    def _prepared(self) -> Self:
        """Return the experiment for a run that starts now. A command's files are read at this point."""
        if not isinstance(self._function, Command):
            return self
        copy = self._with_params({})
        copy._set(self._function_name(), self._function._prepare())
        return copy

    def _set(self, name: str, value: object) -> None:
        """Store the normalized value of an option, although the dataclass is frozen."""
        object.__setattr__(self, name, value)

    def _check(self) -> None:  # noqa: B027
        """Raise InputError for an invalid option, and normalize the valid ones with ``_set``."""

    @abstractmethod
    def _procedure(self) -> Procedure:
        """Return the sampler and the estimator of this experiment. Any number of runs may share them."""


def check_cost(cost: object) -> None:
    """Raise InputError unless the option ``cost`` is None or a string."""
    if cost is not None and not isinstance(cost, str):
        raise InputError(
            f'cost must name an output, or be "cpu", not {cost!r}. Return the cost from the model.'
        )
