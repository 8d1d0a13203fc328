"""Parameters, handed to each call so that nothing leaks from one replication into the next."""

import copy
import inspect
import re
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import is_dataclass
from typing import Any, TypeVar

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.models import generators
from distsim.models.anatomy import Memo, is_constant
from distsim.models.sharing import Shared
from distsim.sampling.streams import Streams
from distsim.snapshot import objects
from distsim.snapshot.contents import ATOMS, survey
from distsim.snapshot.objects import GENERATORS

T = TypeVar("T")

_SEED_SEQUENCE = np.random.SeedSequence.__name__
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_prepared: ContextVar[dict[tuple[Any, ...], Any] | None] = ContextVar("prepared", default=None)


def name_of(function: Any) -> str:
    function = getattr(function, "func", function)
    return str(getattr(function, "__name__", type(function).__name__))


def is_distribution(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.stats")


class Signature:
    """How a function is called: ``leading`` arguments by position, and the rest by name."""

    def __init__(self, function: Callable[..., Any], leading: tuple[str, ...]) -> None:
        self._function, self.label = function, name_of(function)  # held, since its id is a key of the pool
        try:
            every = list(inspect.signature(getattr(function, "py_func", function)).parameters.values())
        except (TypeError, ValueError):
            raise InputError(f"The parameters of {self.label} have no names. Wrap it in a def.") from None
        first = [p for p in every if p.kind in _POSITIONAL][: len(leading)]
        if len(first) < len(leading) and not any(p.kind is p.VAR_POSITIONAL for p in every):
            raise InputError(
                f"{self.label} is called as {self.label}({', '.join(leading)}, **params), but takes "
                f"{len(first)} positional argument(s). Add the missing ones."
            )
        self.seeded = bool(first) and leading[0] == "rng" and first[0].name == "seed"
        self.takes_any = any(p.kind is p.VAR_KEYWORD for p in every)
        rest = [p for p in every[len(first) :] if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        self.names = [p.name for p in rest]
        self.defaults = {p.name: p.default for p in rest if p.default is not p.empty}
        self.leading = ", ".join(leading)
        self.supplied = [p.name for p in first]

    def check(self, params: Mapping[str, Any], varying: Iterable[str] = ()) -> None:
        given = [*params, *varying]
        for name in given:
            if name in self.supplied:
                raise InputError(
                    f"distsim supplies {name!r}, as one of the first arguments of "
                    f"{self.label}({self.leading}, ...). Leave it out of params, or move it after those."
                )
        if not self.takes_any:
            checks.known(given, self.names, f"parameter of {self.label}:")
        if missing := [name for name in self.names if name not in given and name not in self.defaults]:
            raise InputError(f"{self.label} needs a value for {checks.listing(missing)}. Add it to params.")
        for name, value in params.items():
            if isinstance(value, GENERATORS):
                raise InputError(
                    f"The parameter {name!r} is a random generator, so every replication would draw the "
                    "same numbers from it. Use the model's `rng`, or rng.spawn(k) for several streams."
                )


def has_state(default: Any) -> bool:
    """Whether a default could carry something from one call to the next. A bare sentinel cannot."""
    if is_constant(default) or isinstance(default, GENERATORS):
        return False
    try:
        stateful = isinstance(default, list | dict | set | deque | np.ndarray) or getattr(
            default, "__dict__", None
        )
        return bool(stateful or is_dataclass(default)) and deep_copy(default) is not default
    except Exception:  # such as a file
        return False


@contextmanager
def pooled(pool: dict[tuple[Any, ...], Any] | None = None) -> Iterator[None]:
    """Meanwhile, the scenarios of one experiment share what they can, such as the copy of a parameter."""
    token = _prepared.set({} if pool is None else pool)
    try:
        yield
    finally:
        _prepared.reset(token)


def one_for_the_pool(key: tuple[Any, ...], make: Callable[[], T]) -> T:
    if (pool := _prepared.get()) is None:
        return make()
    if key not in pool:
        pool[key] = make()
    made: T = pool[key]
    return made


def signature_of(function: Callable[..., Any], leading: tuple[str, ...]) -> Signature:
    return one_for_the_pool((id(function), leading), lambda: Signature(function, leading))


class _Mutable:
    """One parameter that a call could change."""

    def __init__(self, value: Any, function: Any) -> None:
        self._value, self._function = value, function  # held, since their ids are the pool's key
        self._last_copy: Any = None
        self._is_reseeded: bool | None = None
        self._shallow = _shallow_copier(value)
        objects.mend_pickling()
        self.shared = Shared(value, function)
        if self._shallow and self.shared.is_watched:
            self.shared.written = True  # a shallow copy is quicker than the comparison
        try:
            self.generators, self.repeating = generators.inside(value, _memo() | self.shared.entries())
        except Exception:
            self.shared.written = True  # an object may write to its parts as it is copied
            self.generators, self.repeating = generators.inside(value, _memo())

    def fresh(self, name: str, streams: Streams, index: int, sharing: bool) -> Any:
        memo = self.shared.memo() if sharing else {}
        if self._shallow and not memo:
            return self._shallow(self._value)
        own = Streams(streams.seed, f"{streams.purpose}/parameter {name}")
        for k, generator in enumerate(self.generators):
            memo[id(generator)] = generators.renewed(generator, own.sequence(int(index), k))
        made = copy.deepcopy(self._value, _memo() | memo)
        if _SEED_SEQUENCE in self.repeating and self._is_reseeded is None:
            self._last_copy = made
        return made

    def is_reseeded(self) -> bool:
        """Whether a call put other seeds in the place of all the SeedSequences in its copy."""
        if self._is_reseeded is None and (last := self._last_copy) is not None:
            before, now = map(generators.seed_sequences, (self._value, last))
            self._is_reseeded, self._last_copy = bool(before and now) and not before & now, None
        return bool(self._is_reseeded)


def _shallow_copier(value: Any) -> Callable[[Any], Any] | None:
    """Where that is as good as a deep copy."""
    if type(value) is np.ndarray and value.dtype != object:
        return np.copy
    if type(value) not in (list, dict, set):
        return None
    items = tuple(value.values() if isinstance(value, dict) else value)
    flat = ATOMS.issuperset(map(type, items)) or (is_constant(items) and not has_generator(items))
    return type(value).copy if flat else None


def has_generator(value: Any) -> bool:
    return bool(survey(value, objects.Reducer()).generators)


def _is_given_as_it_is(value: Any) -> bool:
    if type(value) in ATOMS:
        return True
    if is_distribution(value) and not hasattr(value, "rvs"):
        return True  # such as a Sobol sequence, of which every copy would give the first point
    return (is_constant(value) or is_distribution(value)) and not has_generator(value)


class Params:
    """Constants are shared, and so is what is large until the model writes to it. The rest is copied.

    A generator inside a parameter is put on a stream of its own in each call.
    """

    def __init__(self, values: Mapping[str, Any], function: Any) -> None:
        self.constant = {name: value for name, value in values.items() if _is_given_as_it_is(value)}
        self.mutable = {k: _prepare(k, v, function) for k, v in values.items() if k not in self.constant}
        self.has_generators = any(one.generators for one in self.mutable.values())
        self._suspect: Any = None  # the symptom for which sharing has stopped
        self._cleared: set[Any] = set()  # those that copies did not cure

    def notes(self) -> Iterator[str]:
        for name, one in self.mutable.items():
            for kind in one.repeating - ({_SEED_SEQUENCE} if one.is_reseeded() else set()):
                yield (
                    f"The parameter {name!r} holds a {kind}, from which every replication gets the same "
                    "numbers. Unless that is meant, draw from the model's `rng`, or from rng.spawn(k)."
                )
            if one.shared.leaked:
                yield (
                    f"The model wrote to a read-only array in the parameter {name!r}, and later replications "
                    "may have seen the change. Copy the array in the model before you write to it."
                )

    @property
    def is_sharing(self) -> bool:
        return self._suspect is None and any(one.shared for one in self.mutable.values())

    def fresh(self, streams: Streams, index: int) -> dict[str, Any]:
        """For the call on this stream."""
        sharing = self._suspect is None
        return self.constant | {k: one.fresh(k, streams, index, sharing) for k, one in self.mutable.items()}

    def start_copying(self, error: BaseException) -> bool:
        """Whether to make a failed call again, on copies: it may have written to a read-only array.

        If it then fails in the same way, sharing was not the cause, and goes on.
        """
        if not isinstance(error, Exception) or (self._suspect is None and not self.is_sharing):
            return False
        frames = [(frame.f_code, line) for frame, line in traceback.walk_tb(error.__traceback__)]
        symptom = type(error), re.sub(r"[\d.]+", "", str(error))[:200], *frames[-1:]
        if self._suspect is None and symptom not in self._cleared:
            self._suspect = symptom
            return True
        if symptom == self._suspect:
            self._cleared.add(symptom)
            self._suspect = None
        return False


def _prepare(name: str, value: Any, function: Any) -> _Mutable:
    try:
        return one_for_the_pool((id(value), id(function)), lambda: _Mutable(value, function))
    except Exception as error:
        raise InputError(
            f"The parameter {name!r} cannot be copied for each replication or sent to a "
            f"worker ({error}). Pass plain data, and open files or locks inside the model."
        ) from error


def _memo() -> Memo:
    # A private copy of a global generator would give every replication the same numbers, unseen.
    return {id(generator): generator for generator in objects.global_generators()}


def deep_copy(value: Any) -> Any:
    return copy.deepcopy(value, _memo())
