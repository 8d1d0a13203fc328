"""Share the large parts of a parameter between calls, until one of the calls writes to them.

Every call must find its parameters as the user gave them, but a deep copy of a large one can take longer than
the call. So the calls share one private copy, and never get the user's own object. The first write to it may
go ahead, since that call found the data untouched. Later calls then get full copies. ``parameter_structure``
decides which parts are large. The small outer part, its *shell*, is deep-copied for each call, with a memo
that makes ``copy.deepcopy`` put the shared parts into the copy.

A write is detected in one of three ways:

- Lists, dicts and sets are replaced by subclasses whose methods report a write.
- Other objects are compared with their earlier state before each call.
- Arrays are read-only, so a write is an error, and the call is made again on a copy. Some C code ignores that
  flag, so arrays are also compared with the originals after calls 1, 2, 4, 8 and so on.
"""

import copy
import gc
import inspect
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from distsim.models import parameter_structure
from distsim.models.parameter_structure import COLLECTION_TYPES, Memo, is_constant, is_immutable
from distsim.snapshot import bytecode, jit, modules
from distsim.snapshot.contents import SCALAR_TYPES
from distsim.snapshot.graph import Snapshot
from distsim.snapshot.objects import Reduction
from distsim.stats import Array

# If a whole parameter is an array larger than this (64 MB), calls get a read-only view of it. The size is a
# judgement, which trades the memory of a copy in each worker against catching a write by C code.
_MAX_PRIVATE_ARRAY_BYTES = 2**26
_WRITING_METHODS: dict[type, str] = {
    list: "__setitem__ __delitem__ __iadd__ __imul__ append extend insert pop remove clear sort reverse",
    dict: "__setitem__ __delitem__ __ior__ update setdefault pop popitem clear",
    set: "__ior__ __iand__ __isub__ __ixor__ add discard remove pop clear update difference_update "
    "intersection_update symmetric_difference_update",
}
# Code that uses these names could tell a subclass from a list or dict, or write to one without its methods.
_BYPASSING_NAMES = frozenset(
    {"type", "__class__", "heapq", "heappush", "heappop", "heapify", "heapreplace", "heappushpop"}
)


def read_only(array: Array) -> Array:
    """Return a view of the array that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


class _WriteRisks(NamedTuple):
    """The ways in which a model's code could defeat the cheap methods of detecting a write."""

    bypasses_subclasses: bool  # if so, lists, dicts and sets are compared before each call
    ignores_read_only: bool  # as np.add.at does; if so, arrays are compared before each call


def _find_write_risks(function: object, classes: Iterable[type]) -> _WriteRisks:
    """Inspect the code that a model can reach, with the methods of the ``classes`` in its parameter."""
    snapshot = Snapshot()
    reachable = snapshot.reachable_from([snapshot.root(function), snapshot.root([*classes])])
    usages = [
        bytecode.usage(item.__code__)
        for item in reachable.functions()
        if not item.__code__.co_qualname.startswith("__create_fn__")  # a dataclass's generated method
        and not modules.is_library_namespace(item.__globals__)
    ]
    values = [variable.value for variable in reachable.variables]
    uses_heapq = any(inspect.isbuiltin(value) and value.__module__ == "_heapq" for value in values)
    uses_numba = bool(jit.dispatchers(reachable))
    uses_bypassing_name = any(usage.names & _BYPASSING_NAMES for usage in usages)
    uses_ufunc_at = any(_is_ufunc_at(name) for usage in usages for name in usage.reads)
    return _WriteRisks(uses_heapq or uses_numba or uses_bypassing_name, uses_ufunc_at)


def _is_ufunc_at(name: bytecode.DottedName) -> bool:
    """Return whether a dotted name is the ``at`` method of a NumPy ufunc, as ``np.add.at`` is."""
    return len(name) > 1 and name[-1] == "at" and isinstance(getattr(np, name[-2], None), np.ufunc)


class SharedParts:
    """The private copy of one parameter's large parts, if it has any, and the checks for a write to them."""

    def __init__(self, value: object, function: object) -> None:
        self.is_stopped = False  # whether sharing has ended, as it does at the first write
        self.write_was_seen_late = False  # whether other calls may have run between a write and its detection
        self._call_count = 0
        self._compares_arrays_each_call = False
        self._memo: Memo = {}  # the private copies of the objects that the shell refers to
        self._arrays: list[tuple[Array, Array]] = []  # each private array, with the user's original
        self._compared: list[object] = []  # the private objects that are compared before each call
        shell, shareable = parameter_structure.divide(value)
        frames = filter(parameter_structure.is_shareable_frame, shell)
        self._frames = {id(frame): _read_only_frame(frame) for frame in frames}
        if parameter_structure.is_worth_sharing(shareable):
            self._copy_shareable(value, shell, shareable, function)

        # The compared objects are grouped once here, so that _read_state needs no loop in Python.
        self._dicts = [x if isinstance(x, dict) else getattr(x, "__dict__", {}) for x in self._compared]
        self._non_dicts = [item for item in self._compared if not isinstance(item, dict)]
        self._sized: list[Any] = [item for item in self._non_dicts if type(item) in COLLECTION_TYPES]
        self._sized += self._dicts
        self._initial_state = self._read_state()

    @property
    def is_active(self) -> bool:
        """Return whether anything is being shared."""
        return bool(self._memo or self._frames) and not self.is_stopped

    @property
    def compares_each_call(self) -> bool:
        """Return whether each call pays for a comparison."""
        return bool(self._compared or (self._arrays and self._compares_arrays_each_call))

    def memo_for_next_call(self) -> Memo:
        """Check for a write by the earlier calls, and return the memo for the next call's deep copy."""
        if self._compared and self.is_active and not self._is_state_unchanged():
            self.is_stopped = True
        is_due = self._compares_arrays_each_call or self._call_count.bit_count() == 1  # a power of two
        if is_due and self.is_active and self._has_changed_array():
            self.is_stopped = True
            # Calls 1 and 2 are each followed by a comparison, so a write by either is seen at once.
            self.write_was_seen_late = self._call_count > 2 and not self._compares_arrays_each_call
        self._call_count += 1
        return self.memo()

    def memo(self) -> Memo:
        """Return a memo that makes ``copy.deepcopy`` use the shared parts instead of copying them."""
        if not self.is_active:
            return {}
        # A shallow copy of a frame suffices, since pandas copies a column when it is written to.
        return self._memo | {key: frame.copy(deep=False) for key, frame in self._frames.items()}

    def _copy_shareable(self, value: object, shell: list[object], shareable: Memo, function: object) -> None:
        """Copy the shareable objects into forms in which a write by this function can be detected."""
        risks = _find_write_risks(function, set(map(type, chain(shell, shareable.values()))))
        self._compares_arrays_each_call = risks.ignores_read_only
        reporting_classes = {}
        if not risks.bypasses_subclasses:
            reporting_classes = {cls: self._reporting_subclass(cls) for cls in _WRITING_METHODS}

        # The containers are made empty and filled afterwards, since they may refer to each other.
        containers = {key: item for key, item in shareable.items() if type(item) in _WRITING_METHODS}
        memo = {key: reporting_classes.get(type(item), type(item))() for key, item in containers.items()}
        for key, item in shareable.items():
            if type(item) is np.ndarray:
                memo[key] = self._shared_array(item, is_whole_parameter=item is value)
        for key, item in containers.items():
            _fill_container(memo[key], item, memo, is_whole_parameter=item is value)
        copies = {key: _private_copy(item, memo) for key, item in shareable.items()}

        reporting = tuple(reporting_classes.values())
        unreported = [item for item in copies.values() if type(item) not in reporting]
        self._compared = [item for item in unreported if not is_immutable(item)]
        entry_points = [value, *chain.from_iterable(map(parameter_structure.shell_children, shell))]
        self._memo = {id(item): copies[id(item)] for item in entry_points if id(item) in copies}

    def _shared_array(self, original: Array, is_whole_parameter: bool) -> Array:
        """Return the read-only array that calls get in the place of the user's: as a rule, a copy."""
        # A copy of a strided array has another layout, which can change the last bits of a sum.
        is_better_not_copied = original.nbytes > _MAX_PRIVATE_ARRAY_BYTES or not original.flags.forc
        if is_whole_parameter and is_better_not_copied and not self._compares_arrays_each_call:
            return read_only(original)
        private = read_only(np.copy(original))
        self._arrays.append((private, original))
        return private

    def _reporting_subclass(self, base: type) -> type:
        """Return a subclass of list, dict or set that stops the sharing when it is written to."""

        def reporting(method: Callable[..., object]) -> Callable[..., object]:
            def write(*arguments: object, **keywords: object) -> object:
                self.is_stopped = True
                return method(*arguments, **keywords)

            return write

        methods = {name: reporting(getattr(base, name)) for name in _WRITING_METHODS[base].split()}
        methods["__repr__"] = lambda container: repr(base(container))
        methods["__reduce_ex__"] = _reduce_to_base
        return type(base.__name__, (base,), {**methods, "__slots__": ()})

    def _read_state(self) -> list[list[object]]:
        """Return what the compared objects hold, in lists, whose ``==`` is very quick on identical items."""
        if not self._compared:
            return []
        keys = chain.from_iterable(self._dicts)
        values = chain.from_iterable(map(dict.values, self._dicts))
        return [[*map(len, self._sized)], [*keys], [*values], gc.get_referents(*self._non_dicts)]

    def _is_state_unchanged(self) -> bool:
        try:
            return self._read_state() == self._initial_state
        except Exception:  # there is a new item, such as an array, that cannot be compared
            return False

    def _has_changed_array(self) -> bool:
        return any(private.tobytes() != original.tobytes() for private, original in self._arrays)


def _reduce_to_base(container: Iterable[object], protocol: int) -> Reduction:
    """Reduce a reporting container, so that a copy or a pickle of it is a plain list, dict or set."""
    if isinstance(container, set):
        return set, (list(container),)
    if isinstance(container, dict):
        return dict, (), None, None, iter(container.items())
    return list, (), None, iter(container)


def _fill_container(container: Any, original: Any, memo: Memo, is_whole_parameter: bool) -> None:
    """Fill a private list, dict or set from the original, without reporting a write.

    It is filled just as an unshared copy would be, so that a set iterates in the same order either way. That
    copy is shallow for a whole parameter whose items are constants, and otherwise deep.
    """
    items = original
    if not SCALAR_TYPES.issuperset(map(type, gc.get_referents(original))):
        if type(original) is dict:
            items = [(_private_copy(key, memo), _private_copy(item, memo)) for key, item in original.items()]
        elif not (is_whole_parameter and is_constant(tuple(original))):
            items = [_private_copy(item, memo) for item in original]
    if type(original) is list:  # the base classes' methods report nothing
        list.extend(container, items)
    elif type(original) is dict:
        dict.update(container, items)
    else:
        set.update(container, items if is_whole_parameter else list(items))


def _private_copy(item: object, memo: Memo) -> object:
    """Return ``copy.deepcopy(item, memo)``, more quickly for a scalar or an object already in the memo."""
    if type(item) in SCALAR_TYPES:
        return item
    return memo[id(item)] if id(item) in memo else copy.deepcopy(item, memo)


def _read_only_frame(frame: Any) -> Any:
    """Return a copy of a pandas frame or Series to which even ``column.array[0] = 1`` cannot write."""
    private = frame.copy()
    for block in private._mgr.blocks:
        array = getattr(block.values, "_ndarray", block.values)
        if isinstance(array, np.ndarray):
            array.flags.writeable = False
    return private
