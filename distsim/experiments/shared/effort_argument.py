"""This module reads what a function's signature and bytecode say about its second argument.

``Nested``, ``Limit`` and ``Multilevel`` pass an effort there by position, whatever the parameter is called.
An ordinary model has one of its own parameters in that place, such as a number of beds, which is then
overwritten. A name and a default are only hints, so each experiment weighs them against what its run shows.
"""

import inspect
import re
from functools import cached_property, lru_cache
from math import nan
from numbers import Real
from types import CodeType

from distsim._types import UserFunction
from distsim.models.params import Signature
from distsim.snapshot.bytecode import single_instructions
from distsim.stats import Array

# These lists are judgements, of words in the singular. The first has those that mean nothing but an effort.
_EFFORT_WORDS = frozenset(
    """effort inner refinement resolution step timestep path sample draw rep replication replicate repeat
    iteration iter sweep sim simulation""".split()  # noqa: SIM905
)
# These count something that a run may average over, but that may also define the model.
_COUNT_WORDS = frozenset(
    """t n m i j l ell index count size length horizon duration time runtime tmax until end work budget level
    depth term order period cycle batch batche run trial scenario episode round tick second minute hour day
    week month quarter year patient customer caller arrival job event claim ob observation cohort people
    person individual subject live policie point node cell grid mesh bin particle""".split()  # noqa: SIM905
)
# These name a resource or a constant of the model.
_PARAMETER_WORDS = frozenset(
    """c q bed server staff nurse doctor machine worker teller agent cashier clerk operator crew lane berth
    dock room truck vehicle ambulance fleet spare capacity buffer stock inventory quantity reorder up lead
    rate price cost threshold limit strike dose load mean scale sigma mu alpha beta""".split()  # noqa: SIM905
)
_MAX_SMALL_DEFAULT = 30  # a judgement: few runs average over so little, and most counts of resources are less
# The variance of an average falls like t ** -decay with a decay of 1, and that of a step function of it with
# 1/2. A quantity that is divided by t, as a load is by its servers, has 2. These limits lie between those.
MIN_DECAY, MAX_DECAY = 0.4, 1.75


def is_like_average(decays: Array) -> bool:
    """Return whether any of these decays of a variance is about that of an average."""
    return bool(((decays > MIN_DECAY) & (decays < MAX_DECAY)).any())


class EffortArgument:
    """The parameter of ``function`` that receives the effort. The docs call it ``standard_name``."""

    def __init__(self, function: UserFunction, signature: Signature, standard_name: str) -> None:
        self._function = getattr(function, "py_func", function)
        self._supplied = signature.supplied
        self.label = signature.label
        self.standard_name = standard_name
        self.name = signature.supplied[1] if len(signature.supplied) > 1 else standard_name

    @cached_property
    def _words(self) -> set[str]:
        """Return the words of the name, in the singular: "nPaths", "npaths" and "n_paths" all give path."""
        words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", re.sub(r"^[nN]_|^n(?=[A-Z])", "", self.name))
        return {re.sub(r"^n(um)?(?=step|path|sim|rep|samp|iter|obs)|s$", "", word.lower()) for word in words}

    @cached_property
    def default(self) -> float | None:
        """Return the default as a number, NaN for one that is no number, or None if there is none."""
        parameter = inspect.signature(self._function).parameters.get(self.name)
        if parameter is None or parameter.default is None or parameter.default is parameter.empty:
            return None
        is_number = isinstance(parameter.default, Real) and not isinstance(parameter.default, bool)
        return float(parameter.default) if is_number else nan

    @property
    def is_named_as_effort(self) -> bool:
        """Return whether the name leaves no doubt that the parameter is meant for the effort."""
        if self.name == self.standard_name:
            return True
        return bool(self._words & _EFFORT_WORDS) and not self._words & _PARAMETER_WORDS

    @property
    def is_named_as_count(self) -> bool:
        """Return whether the name is that of something which a longer run would have more of."""
        return bool(self._words & _COUNT_WORDS) and not self._words & _PARAMETER_WORDS

    @property
    def looks_like_model_parameter(self) -> bool:
        """Return whether the function uses the parameter, and its name or its default is unlike an effort."""
        if self.is_named_as_effort:
            return False
        default = self.default
        is_no_count = default is not None and not (default >= 0 and default.is_integer())
        return bool(is_no_count or self._words & _PARAMETER_WORDS) and not self.is_ignored

    @property
    def has_small_default(self) -> bool:
        """Return whether the function uses the parameter, and it has an unknown name and a small default."""
        if self.is_named_as_effort or self.is_named_as_count or self.default is None:
            return False
        return self.default <= _MAX_SMALL_DEFAULT and not self.is_ignored

    @cached_property
    def is_ignored(self) -> bool:
        """Return whether the bytecode shows that the function never reads the parameter."""
        return _never_reads(getattr(self._function, "__code__", None), self.name)

    @cached_property
    def may_draw(self) -> bool:
        """Return whether the function may draw random numbers: it reads its `rng`, or it is seeded."""
        code = getattr(self._function, "__code__", None)
        if code is None or not self._supplied or "random" in code.co_names:
            return True
        return not _never_reads(code, self._supplied[0])

    def warning(self, role: str, finding: str) -> str:
        """Return the warning that the parameter is overwritten. ``role`` says what is passed in its place."""
        name, standard = self.name, self.standard_name
        return (
            f"{self.label} gets {role} as its second argument, {name!r}, but {finding}. If {name!r} is one "
            "of the model's own parameters, it is overwritten, and the estimates are wrong: write "
            f"{self.label}(rng, {standard}, {name}, ...), or use Replications for a model of fixed size. If "
            f"it is meant for {standard}, call it {standard}."
        )


@lru_cache(maxsize=64)
def _never_reads(code: CodeType | None, name: str) -> bool:
    """Return whether the code has this positional parameter, and neither it nor a closure can read it."""
    if code is None or name not in code.co_varnames[: code.co_argcount]:  # as in a decorator's wrapper
        return False
    if name in code.co_cellvars or {"locals", "vars", "eval"} & set(code.co_names):
        return False
    return not any("LOAD_FAST" in step.opname and step.argval == name for step in single_instructions(code))
