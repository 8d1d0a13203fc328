"""Work out which type a model expects of each parameter, and which keywords it seems to ignore.

The type is that of the parameter's value in ``params``, or else of its default, or else of its annotation. If
the signature says nothing, as with ``**kwargs``, a field or parameter of the same name may say it in the code
that the model reaches. That code is searched only when the signature does not settle the question.
"""

import inspect
import re
import typing
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from enum import Enum
from functools import cached_property
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Annotated, ForwardRef, Literal, NamedTuple

import numpy as np

from distsim._types import Params, UserFunction
from distsim.inputs import similar_names
from distsim.models.parameter_uses import ModelCode, globals_of
from distsim.models.programs.program import Program

_EMPTY = inspect.Parameter.empty
_FALSE_OF = {"true": "false", "yes": "no", "on": "off", "t": "f", "y": "n", "enabled": "disabled"}
OPPOSITE_WORD = _FALSE_OF | {false: true for true, false in _FALSE_OF.items()}
_SWITCH_WORDS = {word: word in _FALSE_OF for word in OPPOSITE_WORD}
# The first entry that fits a class gives its type. The order matters, since a bool is an integer too.
_TYPES: list[tuple[type | UnionType, type]] = [
    (bool | np.bool_, bool),
    (Integral, int),
    (Real, float),
    (str, str),
    (tuple, tuple),
    (np.ndarray, np.ndarray),
    (Mapping, dict),
    (Sequence, list),
]


def switch_value(value: object) -> bool | None:
    """Return the bool that a word such as "no" stands for, or None for any other value."""
    return _SWITCH_WORDS.get(value.strip().lower()) if type(value) is str else None


class ExpectedType(NamedTuple):
    """The type that a model expects of one parameter."""

    # It is bool, int, float, str, tuple, list, dict, an array or an enum; or None if it is unknown or mixed.
    cls: type | None = None
    default: object = _EMPTY
    allows_none: bool = False
    is_annotated: bool = False  # whether an annotation gives this type, and no other but None
    takes_text: bool = False  # whether the annotation allows text, perhaps among other types

    @property
    def has_default(self) -> bool:
        return self.default is not _EMPTY


class ParameterTypes:
    """The expectations of one model, whose fixed parameters are ``params``."""

    def __init__(self, function: UserFunction, params: Params) -> None:
        self._function = function
        self._params = params
        self._parameters: dict[str, inspect.Parameter] = {}
        with suppress(TypeError, ValueError):  # `Signature` reports a function that has no signature
            self._parameters = dict(inspect.signature(getattr(function, "py_func", function)).parameters)
        self.names = [p.name for p in self._parameters.values() if p.kind is not p.VAR_KEYWORD]
        self.takes_kwargs = len(self.names) < len(self._parameters)
        self.is_program = isinstance(function, Program)
        if isinstance(function, Program):
            self.names = [placeholder.name for placeholder in function.placeholders]
            self.takes_kwargs = function.is_persistent
        self._expected: dict[str, ExpectedType] = {}

    @cached_property
    def code(self) -> ModelCode:
        """Return the code that the model and its fixed parameters reach."""
        values = [value for value in self._params.values() if type(value) is not str]
        return ModelCode(self._function, *values)

    def of(self, name: str) -> ExpectedType:
        """Return what the model expects of a parameter."""
        if name not in self._expected:
            self._expected[name] = self._infer(name)
        return self._expected[name]

    def _infer(self, name: str) -> ExpectedType:
        """Combine a parameter's value in ``params`` with its declaration in the signature, or elsewhere."""
        expected = ExpectedType()
        if self.is_program:  # it reads every value from text, so a word such as "no" is passed on as it is
            expected = ExpectedType(takes_text=True)
        elif name in self.names:
            function = getattr(self._function, "func", self._function)
            namespace = globals_of(inspect.unwrap(getattr(function, "py_func", function)))
            expected = _from_declaration(self._parameters[name], namespace)
        if name in self._params:
            value = self._params[name]
            allows_none = expected.allows_none or value is None
            cls = expected.cls
            if switch_value(value) is None:  # such a word may itself stand for a bool
                cls = _standard_type(type(value)) or cls
            expected = expected._replace(cls=cls, default=value, allows_none=allows_none)
        if expected.cls or expected.takes_text:
            return expected
        elsewhere = [_from_declaration(*declaration) for declaration in self.code.settings.get(name, ())]
        # A namesake may be another quantity, so of mere defaults, only True and False count.
        types = {other.cls for other in elsewhere if other.is_annotated or other.cls is bool}
        return expected._replace(
            cls=types.pop() if len(types) == 1 else None,
            allows_none=expected.allows_none or any(other.allows_none for other in elsewhere),
            is_annotated=any(other.is_annotated for other in elsewhere),
            takes_text=any(other.takes_text or other.cls is str for other in elsewhere),
        )

    def misspellings(self, names: Collection[str]) -> Iterator[str]:
        """Yield a warning for each name that ``**kwargs`` takes, if the code has only a similar one."""
        for name in names:
            if not self.takes_kwargs or name in self.names:
                continue
            code = self.code
            stem = re.sub(r"\d+$|(?<=_)[^_]+$", "", name)  # the code may build the name, as in f"rate_{k}"
            if name in code.settings or name in code.names or {name, stem} & code.strings:
                continue
            unset = (other for other in (*self.names, *code.settings) if other not in names)
            if similar := next((other for other in unset if similar_names.is_nearly(other, name)), None):
                yield (
                    f"The model takes any keyword, but its code never mentions {name!r}, so that value may "
                    f"have no effect. Did you mean {similar!r}?"
                )


def _from_declaration(parameter: inspect.Parameter, namespace: dict[str, object]) -> ExpectedType:
    """Return the type of a parameter's default, or else that of its annotation."""
    annotated = set(_annotated_classes(parameter.annotation, namespace))
    allows_none = NoneType in annotated or parameter.default is None
    types = {_standard_type(cls) for cls in annotated - {NoneType}}
    if types == {int, float}:
        types = {float}
    is_mixed_text = str in types and len(types) > 1
    cls = None if is_mixed_text else _standard_type(type(parameter.default))
    if cls is None and len(types) == 1:
        (cls,) = types
    return ExpectedType(cls, parameter.default, allows_none, cls is not None and types == {cls}, str in types)


def _annotated_classes(annotation: object, namespace: dict[str, object]) -> Iterator[type]:
    """Yield the classes that an annotation allows. One that cannot be evaluated allows ``object``."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if isinstance(annotation, str | ForwardRef):
        source = annotation if isinstance(annotation, str) else annotation.__forward_arg__
        try:  # this is the model's own code, which `typing.get_type_hints` would evaluate likewise
            yield from _annotated_classes(eval(source, vars(typing) | namespace), namespace)
        except Exception:
            yield object
    elif origin is Literal:
        yield from map(type, arguments)
    elif origin in (typing.Union, UnionType, Annotated):
        for argument in arguments[:1] if origin is Annotated else arguments:
            yield from _annotated_classes(argument, namespace)
    elif annotation is None:
        yield NoneType
    elif annotation is not _EMPTY:
        cls = origin or annotation
        yield cls if isinstance(cls, type) else object


def _standard_type(cls: type) -> type | None:
    """Return the type of ``ExpectedType.cls`` that stands for a class, or None if there is none."""
    if issubclass(cls, Enum):
        return cls
    return next((standard for bases, standard in _TYPES if issubclass(cls, bases)), None)
