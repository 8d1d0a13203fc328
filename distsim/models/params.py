"""Check a model's parameters against its signature, and give each call its own copy of them.

If a call could change a parameter, one replication would leak into the next, and the results would depend on
how the work was divided. So each call gets the constants as they are and a copy of all else, except for the
large parts that ``sharing.py`` can share safely.

A sweep binds one model to many scenarios, which mostly have the same parameters. So what is prepared for one
scenario is kept in a cache, the *pool*, for the others.
"""

import copy
import inspect
import re
import traceback
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import is_dataclass
from typing import Any, TypeVar

import numpy as np

from distsim._types import UserFunction
from distsim.errors import InputError
from distsim.inputs import checks
from distsim.models import generators
from distsim.models.parameter_structure import Memo, is_constant
from distsim.models.sharing import SharedParts
from distsim.sampling.streams import Streams
from distsim.snapshot import objects
from distsim.snapshot.contents import SCALAR_TYPES, scan
from distsim.snapshot.objects import GENERATOR_TYPES

T = TypeVar("T")

_SEED_SEQUENCE = np.random.SeedSequence.__name__
_POSITIONAL_KINDS = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_COMPARED_ERROR_LENGTH = 200  # characters; a judgement of how much of a message tells two errors apart

_pool: ContextVar[dict[Any, Any] | None] = ContextVar("prepared", default=None)


@contextmanager
def pooled(pool: dict[Any, Any] | None = None) -> Iterator[None]:
    """Let the scenarios that are built in this block share a pool, which is a new one by default."""
    token = _pool.set({} if pool is None else pool)
    try:
        yield
    finally:
        _pool.reset(token)


def make_once_per_pool(key: Hashable, make: Callable[[], T]) -> T:
    """Return the pool's object for this key, making it if need be. Outside ``pooled``, always make one."""
    pool = _pool.get()
    if pool is None:
        return make()
    if key not in pool:
        pool[key] = make()
    prepared: T = pool[key]
    return prepared


def name_of(function: object) -> str:
    """Return the name that messages use for a function, a partial or a callable object."""
    function = getattr(function, "func", function)
    return str(getattr(function, "__name__", type(function).__name__))


class Signature:
    """The parameters of a user's function, which is called as ``function(*leading, **params)``.

    ``leading`` has distsim's names for the positional arguments that it supplies, such as ("rng", "size").
    """

    is_program = False  # whether the model is an outside program
    may_ignore_supplied = False  # whether a program may do without what is supplied besides its seed

    def __init__(self, function: UserFunction, leading: tuple[str, ...]) -> None:
        self._function = function  # kept alive, since its id is a key of the pool
        self.leading = ", ".join(leading)  # for messages
        self.label = name_of(function)
        try:
            parameters = list(inspect.signature(getattr(function, "py_func", function)).parameters.values())
        except (TypeError, ValueError):
            raise InputError(f"The parameters of {self.label} have no names. Wrap it in a def.") from None
        supplied = [p for p in parameters if p.kind in _POSITIONAL_KINDS][: len(leading)]
        if len(supplied) < len(leading) and not any(p.kind is p.VAR_POSITIONAL for p in parameters):
            raise InputError(
                f"{self.label} is called as {self.label}({self.leading}, **params), but takes "
                f"{len(supplied)} positional argument(s). Add the missing ones."
            )
        others = [p for p in parameters[len(supplied) :] if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        self.supplied = [p.name for p in supplied]  # the function's own names for the leading arguments
        self.names = [p.name for p in others]  # the parameters that the user can set
        self.defaults: dict[str, Any] = {p.name: p.default for p in others if p.default is not p.empty}
        self.takes_kwargs = any(p.kind is p.VAR_KEYWORD for p in parameters)  # whether it has **kwargs
        # Whether it takes an integer seed in the place of a generator.
        self.seeded = bool(supplied) and leading[0] == "rng" and supplied[0].name == "seed"

    def check(self, params: Mapping[str, object], varying: Iterable[str] = ()) -> None:
        """Raise ``InputError`` unless these fixed ``params`` and ``varying`` names make a valid call."""
        names = [*params, *varying]
        for name in names:
            if name in self.supplied:
                raise InputError(
                    f"distsim supplies {name!r}, as one of the first arguments of "
                    f"{self.label}({self.leading}, ...). Leave it out of params, or move it after those."
                )
        if not self.takes_kwargs:
            checks.require_known(names, self.names, f"parameter of {self.label}:")
        if missing := [name for name in self.names if name not in names and name not in self.defaults]:
            missing_names = checks.quoted_list(missing)
            raise InputError(f"{self.label} needs a value for {missing_names}. Add it to params.")
        for name, value in params.items():
            if isinstance(value, GENERATOR_TYPES):
                raise InputError(
                    f"The parameter {name!r} is a random generator, so every replication would draw the "
                    "same numbers from it. Use the model's `rng`, or rng.spawn(k) for several streams."
                )


def signature_of(function: UserFunction, leading: tuple[str, ...]) -> Signature:
    """Return a function's signature, which is inspected only once for all the scenarios of a pool."""
    return make_once_per_pool((id(function), leading), lambda: Signature(function, leading))


class ParameterCopier:
    """The source of each call's parameter values.

    Constants are passed as they are. Large parts are shared until the model writes to them, and the rest is
    copied. A generator inside a parameter is put on a stream of its own in each call.
    """

    def __init__(self, values: Mapping[str, object], function: UserFunction) -> None:
        self.constant = {name: value for name, value in values.items() if _needs_no_copy(value)}
        others = {name: value for name, value in values.items() if name not in self.constant}
        self.mutable = {name: _prepare_mutable(name, value, function) for name, value in others.items()}
        self.has_generators = any(parameter.generators for parameter in self.mutable.values())
        self._suspect_error: Hashable = None  # the error for which sharing is suspended, if it is
        self._unrelated_errors: set[Hashable] = set()  # the errors that also occurred without sharing

    @property
    def is_sharing(self) -> bool:
        """Return whether the next call will share any part of a parameter."""
        may_share = self._suspect_error is None
        return may_share and any(parameter.shared.is_active for parameter in self.mutable.values())

    def values_for_call(self, streams: Streams, index: int) -> dict[str, object]:
        """Return the parameter values for the call on stream ``index``."""
        may_share = self._suspect_error is None
        return self.constant | {
            name: parameter.copy_for_call(name, streams, index, may_share)
            for name, parameter in self.mutable.items()
        }

    def should_retry_on_copies(self, error: BaseException) -> bool:
        """Return whether to retry a failed call on full copies, as it may have written to a read-only array.

        If so, sharing is suspended. If the retry fails in the same way, sharing was not the cause. It then
        resumes, and that error is not retried again.
        """
        if not isinstance(error, Exception) or (self._suspect_error is None and not self.is_sharing):
            return False
        key = _error_key(error)
        if self._suspect_error is None and key not in self._unrelated_errors:
            self._suspect_error = key
            return True
        if key == self._suspect_error:
            self._unrelated_errors.add(key)
            self._suspect_error = None
        return False

    def notes(self) -> Iterator[str]:
        """Yield a warning for each parameter through which replications may depend on each other."""
        for name, parameter in self.mutable.items():
            harmless = {_SEED_SEQUENCE} if parameter.is_reseeded_by_model() else set()
            for class_name in parameter.repeating - harmless:
                yield (
                    f"The parameter {name!r} holds a {class_name}, from which every replication gets the "
                    "same numbers. Unless that is meant, draw from the model's `rng`, or from rng.spawn(k)."
                )
            if parameter.shared.write_was_seen_late:
                yield (
                    f"The model wrote to a read-only array in the parameter {name!r}, and later replications "
                    "may have seen the change. Copy the array in the model before you write to it."
                )


def _error_key(error: Exception) -> Hashable:
    """Return what two occurrences of one error share: its class, its text without numbers, and its line."""
    text = re.sub(r"[\d.]+", "", str(error))[:_COMPARED_ERROR_LENGTH]
    lines = [(frame.f_code, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    return type(error), text, *lines[-1:]


class _MutableParameter:
    """One parameter that a call could change, prepared so that copies of it are quick to make."""

    def __init__(self, value: object, function: UserFunction) -> None:
        self._value = value
        self._function = function  # kept alive, since its id is a key of the pool
        self._shallow_copy = _shallow_copier(value)
        self._is_reseeded: bool | None = None  # the answer of is_reseeded_by_model, once it is known
        self._last_copy: object = None  # the latest call's copy, kept until then
        objects.fix_scipy_pickling()
        self.shared = SharedParts(value, function)
        if self._shallow_copy and self.shared.compares_each_call:
            self.shared.is_stopped = True  # a shallow copy is quicker than the comparison
        try:
            sources = generators.find_in_parameter(value, _base_memo() | self.shared.memo())
        except Exception:
            self.shared.is_stopped = True  # an object may write to its parts as it is copied
            sources = generators.find_in_parameter(value, _base_memo())
        # `repeating` has the class names of the sources that give every copy the same numbers.
        self.generators, self.repeating = sources

    def copy_for_call(self, name: str, streams: Streams, index: int, may_share: bool) -> object:
        """Return the value for the call on stream ``index``, with each generator in it on a new stream."""
        memo = self.shared.memo_for_next_call() if may_share else {}
        if self._shallow_copy and not memo:
            return self._shallow_copy(self._value)
        parameter_streams = Streams(streams.seed, f"{streams.purpose}/parameter {name}")
        for k, generator in enumerate(self.generators):
            seed = parameter_streams.seed_sequence(int(index), k)
            memo[id(generator)] = generators.reseeded_copy(generator, seed)
        value = copy.deepcopy(self._value, _base_memo() | memo)
        if _SEED_SEQUENCE in self.repeating and self._is_reseeded is None:
            self._last_copy = value
        return value

    def is_reseeded_by_model(self) -> bool:
        """Return whether a call replaced all the SeedSequences in its copy, so that they do no harm."""
        if self._is_reseeded is None and self._last_copy is not None:
            before = generators.seed_entropies(self._value)
            after = generators.seed_entropies(self._last_copy)
            self._is_reseeded = bool(before and after) and before.isdisjoint(after)
            self._last_copy = None
        return bool(self._is_reseeded)


def _prepare_mutable(name: str, value: object, function: UserFunction) -> _MutableParameter:
    """Prepare a parameter once for the pool, and raise ``InputError`` if it cannot be copied."""
    try:
        return make_once_per_pool((id(value), id(function)), lambda: _MutableParameter(value, function))
    except Exception as error:
        raise InputError(
            f"The parameter {name!r} cannot be copied for each replication or sent to a "
            f"worker ({error}). Pass plain data, and open files or locks inside the model."
        ) from error


def _shallow_copier(value: Any) -> Callable[..., object] | None:
    """Return a function that makes a shallow copy, if for this value that is as good as a deep one."""
    if type(value) is np.ndarray and value.dtype != object:
        return np.copy
    if type(value) not in (list, dict, set):
        return None
    items = tuple(value.values() if isinstance(value, dict) else value)
    is_flat = SCALAR_TYPES.issuperset(map(type, items)) or (is_constant(items) and not has_generator(items))
    return type(value).copy if is_flat else None


def _needs_no_copy(value: object) -> bool:
    """Return whether every call can be given this very object."""
    if type(value) in SCALAR_TYPES:
        return True
    if is_distribution(value) and not hasattr(value, "rvs"):
        return True  # such as SciPy's Sobol engine; if it were copied, every call would get its first point
    return (is_constant(value) or is_distribution(value)) and not has_generator(value)


def is_distribution(value: object) -> bool:
    """Return whether the value is an object from ``scipy.stats``, without importing that package."""
    return type(value).__module__.startswith("scipy.stats")


def has_generator(value: object) -> bool:
    """Return whether the value holds a random generator, other than a global one, at any depth."""
    return bool(scan(value, objects.SnapshotReducer()).generators)


def is_mutable_default(default: object) -> bool:
    """Return whether a default argument could carry state between calls. A bare sentinel cannot."""
    if is_constant(default) or isinstance(default, GENERATOR_TYPES):
        return False
    try:
        is_container = isinstance(default, list | dict | set | deque | np.ndarray)
        has_state = is_container or bool(getattr(default, "__dict__", None)) or is_dataclass(default)
        return has_state and deep_copy(default) is not default
    except Exception:  # it cannot be copied, as a file cannot
        return False


def _base_memo() -> Memo:
    """Return a memo that keeps ``copy.deepcopy`` from copying the global generators.

    A private copy of one would give every replication the same numbers, with no warning.
    """
    return {id(generator): generator for generator in objects.global_generators()}


def deep_copy(value: T) -> T:
    """Return a deep copy that still refers to the global generators, and not to copies of them."""
    return copy.deepcopy(value, _base_memo())
