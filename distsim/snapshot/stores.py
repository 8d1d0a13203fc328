"""Find what a function stores and reads, and under which conditions, from its bytecode.

A *store* is an assignment to a global, an attribute or an item, or a call such as ``setattr`` or ``update``.
It *accumulates* if its new value builds on the old, as in ``calls += 1`` and ``log.append(x)``. Unlike
``bytecode``, this module follows constant keys, so that it can tell the entries of one dict apart.
"""

import dis
from bisect import bisect_left
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

from distsim.snapshot import bytecode
from distsim.snapshot.bytecode import ATTRIBUTE_READS, source_position

# A variable's name, followed by the attributes and constant keys that are taken from it. The name of a local
# variable has the prefix LOCAL.
AccessPath = tuple[str | int, ...]
LOCAL = "<local>"
SELF = f"{LOCAL}self"

_GROWING_METHODS = frozenset({"append", "appendleft", "extend", "insert", "add", "setdefault"})
_CHANGING_METHODS = frozenset({"update", "pop", "popleft", "popitem", "remove", "discard", "clear", "fill"})
_CHOOSING_CALLS = ("get", "getattr", "replace", "evolve")
_VARIABLE_READS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF")


class Store(NamedTuple):
    """One store, to the key ``key`` of the object at ``holder`` or of something inside that object."""

    holder: AccessPath  # empty for a global or a closure's variable
    key: str | int | None  # None if it is computed
    form: str  # "attribute", "item" or "method"
    accumulates: bool = False
    sources: frozenset[AccessPath] = frozenset()  # what the value is computed from

    @property
    def sets_attribute(self) -> bool:
        """Return whether it sets an attribute, either directly or as an item of a ``__dict__``."""
        return self.form == "attribute" or self.holder[-1] in ("__dict__", "vars")

    @property
    def path(self) -> AccessPath:
        return self.holder if self.key is None else (*self.holder, self.key)


class CodeRegion(NamedTuple):
    """The stores and reads of a part of a function, with what is read by the condition that it is under."""

    stores: frozenset[Store] = frozenset()
    reads: frozenset[AccessPath] = frozenset()
    tested: frozenset[AccessPath] = frozenset()  # empty if that is not known, as for an exception handler
    operators: frozenset[object] = frozenset()  # the condition's, such as "!=". That of `hasattr` is "in"


class CodeStores(NamedTuple):
    """The analysis of a code object, with the functions that are nested in it."""

    whole: CodeRegion = CodeRegion()
    always: CodeRegion = CodeRegion()  # the part that is under no condition, and in no loop or `try`
    branches: tuple[CodeRegion, ...] = ()
    read_names: frozenset[object] = frozenset()  # the variables, attributes and constants that it reads
    is_understood: bool = True


@lru_cache(maxsize=4096)
def analyze(code: CodeType) -> CodeStores:
    """Return what the code stores and reads, and under which conditions."""
    try:
        scans = [_BlockScan(block, code.co_freevars) for block in bytecode.walk_code(code)]
    except (LookupError, TypeError, ValueError):  # a later Python, or code without its columns
        return CodeStores(is_understood=False)
    stores = frozenset(store for scan in scans for store in scan.stores.values())
    reads = frozenset(path for scan in scans for path in scan.reads.values())
    branches = tuple(branch for scan in scans for branch in scan.branches)
    names = frozenset().union(*(scan.names for scan in scans))
    return CodeStores(CodeRegion(stores, reads), scans[0].always, branches, names)


def is_local(path: AccessPath) -> bool:
    """Return whether a path starts from a local variable, so that it could lead to any object."""
    return bool(path) and str(path[0]).startswith(LOCAL)


class _BlockScan:
    """The reads, stores and conditions of one code object, each by the number of its instruction."""

    def __init__(self, block: CodeType, free_names: tuple[str, ...]) -> None:
        self._code = code = bytecode.plain_instructions(block)
        self._free_names = free_names  # any other cell lasts for only one call
        self.reads: dict[int, AccessPath] = {}
        self.stores: dict[int, Store] = {}
        self.names: set[object] = set()
        self._conditions: dict[int, CodeRegion] = {}
        # A store starts in the source where the read of its holder does. This maps that position to the
        # read's first instruction, and to the one after its last.
        self._reads_by_position: dict[object, tuple[int, int]] = {}
        self._sources: dict[object, set[AccessPath]] = {}  # what each local variable was computed from
        self._new_containers: set[AccessPath] = set()  # the local variables that are given a literal
        start = 0  # of the present statement or condition
        for k, instruction in enumerate(code):
            opname, name = instruction.opname, instruction.argval
            is_read_key = self._is_constant_key(k) and code[k + 1].opname != "STORE_SUBSCR"
            if is_read_key or opname in _VARIABLE_READS + ATTRIBUTE_READS:
                self.names.add(name)
            if opname.startswith("STORE_"):
                self._assign(k)
            elif opname in _VARIABLE_READS or opname.startswith("LOAD_FAST"):
                self._read(k)
            elif opname in ATTRIBUTE_READS and name in _GROWING_METHODS | _CHANGING_METHODS:
                holder = self._take_holder(k)[0]
                holder = holder[:-1] if holder[-1] == name else holder
                self.stores[k] = Store(holder, None, "method", name in _GROWING_METHODS)
            elif opname == "FOR_ITER" or ("JUMP" in opname and "IF" in opname):
                operators = frozenset(filter(None, map(_operator, code[start : k + 1])))
                self._conditions[k] = CodeRegion(tested=self._dependencies(start, k), operators=operators)
            is_walrus = opname.startswith("STORE_") and code[k - 1].opname == "COPY"
            if opname.startswith(("STORE_", "POP_", "RETURN_", "RAISE_")) and not is_walrus:
                start = k + 1
        self.stores = {k: s for k, s in self.stores.items() if s.holder not in self._new_containers}
        self.always, self.branches = self._regions(block)

    def _variable(self, k: int) -> str:
        """Return the first element of a path that starts with this instruction's variable."""
        opname, name = self._code[k].opname, self._code[k].argval
        is_free = "DEREF" in opname and name in self._free_names
        return str(name) if is_free or "GLOBAL" in opname or opname == "LOAD_NAME" else f"{LOCAL}{name}"

    def _is_constant_key(self, k: int) -> bool:
        is_constant = self._code[k].opname in ("LOAD_CONST", "LOAD_SMALL_INT")
        return is_constant and type(self._code[k].argval) in (str, int)

    def _read(self, start: int) -> None:
        """Record the path that starts at this instruction."""
        code, k = self._code, start + 1
        path: AccessPath = (self._variable(start),)
        while code[k].opname in ATTRIBUTE_READS or (self._is_constant_key(k) and _reads_item(code[k + 1])):
            path += (code[k].argval,)
            k += 1 if code[k].opname in ATTRIBUTE_READS else 2
        if self.reads.get(start - 1) == ("setattr",):
            self.stores[start] = Store(path, None, "attribute")
            return
        self.reads[start] = path
        # An attribute on a line of its own has a position of its own.
        self._reads_by_position |= {source_position(code[j]): (start, k) for j in (start, k - 1)}

    def _take_holder(self, k: int) -> tuple[AccessPath, int]:
        """Return the path that an instruction stores into, and where it ends. It no longer counts as read."""
        without_position = self._reads_by_position.get((None, None), (-1, k))
        start, end = self._reads_by_position.get(source_position(self._code[k]), without_position)
        return self.reads.pop(start, (LOCAL,)), end

    def _assign(self, k: int) -> None:
        """Record the assignment that this instruction makes."""
        code, opname = self._code, self._code[k].opname
        start = self._statement_start(k)
        if opname == "STORE_ATTR":
            store = Store(self._take_holder(k)[0], code[k].argval, "attribute")
        elif opname in ("STORE_SUBSCR", "STORE_SLICE"):
            holder, end = self._take_holder(k)
            has_key = self._is_constant_key(end) and code[end + 1].opname in ("STORE_SUBSCR", "COPY")
            store = Store(holder, code[end].argval if has_key else None, "item")
        elif is_local(variable := (self._variable(k),)):
            self._sources.setdefault(variable[0], set()).update(self._dependencies(start, k))
            if code[k - 1].opname.startswith("BUILD_"):
                self._new_containers.add(variable)
            return
        else:
            store = Store((), code[k].argval, "attribute")
        if code[k - 1].argrepr == "|=":  # this updates a dict in place
            store = Store(store.path, None, "method")
        sources = self._dependencies(start, k)
        self.stores[k] = store._replace(accumulates=self._accumulates(store, start, k), sources=sources)

    def _statement_start(self, k: int) -> int:
        """Return the first instruction of an assignment, whose target comes first in the source."""
        target: tuple[object, ...] = source_position(self._code[k])
        if target[0] is None:
            return k
        if target[1] is None:
            raise ValueError("The code has no columns.")
        while k and ((position := source_position(self._code[k - 1]))[1] is None or position >= target):
            k -= 1
        return k

    def _accumulates(self, store: Store, start: int, k: int) -> bool:
        """Return whether the statement builds on the value that it replaces."""
        statement = self._code[start:k]
        if store.holder and statement and statement[-1].opname == "SWAP":  # as in `g.calls += 1`
            return True
        if any(store.path in self._conditions[j].tested for j in range(start, k) if j in self._conditions):
            return True  # as in `g.table = g.table or load()`
        if store.path not in self._dependencies(start, k):
            return False
        if any(item.opname == "BINARY_OP" and item.argrepr not in ("|", "|=", "[]") for item in statement):
            return True
        # None of `given.get("x", g.x)`, `x or g.x` and `replace(CONFIG, **given)` builds on the old value.
        chooses = any("JUMP" in i.opname or i.opname.startswith(("DICT_", "BINARY_OP")) for i in statement)
        return not (chooses or any(path[-1] in _CHOOSING_CALLS for path in self._dependencies(start, k)))

    def _dependencies(self, start: int, stop: int) -> frozenset[AccessPath]:
        """Return the paths that these instructions read, directly or through local variables.

        A string among them may be a key of any path, as in ``hasattr(g, "table")`` or ``"table" in cache``.
        """
        paths = {self.reads[k] for k in range(start, stop) if k in self.reads}
        paths |= {path[:-1] for path in paths if path[-1] == "get" and len(path) > 1}
        keys = [self._code[k].argval for k in range(start, stop) if self._is_constant_key(k)]
        strings = {key for key in keys if isinstance(key, str)}
        paths |= {(*path, *strings) for path in paths if len(strings) == 1}
        return frozenset(paths).union(*(self._sources.get(path[0], ()) for path in paths))

    def _regions(self, block: CodeType) -> tuple[CodeRegion, list[CodeRegion]]:
        """Return the code that always runs, and that under each condition, loop or exception handler.

        Code is under a condition if only one of its two outcomes leads there, without going round a loop.
        Each set of instructions is held as the bits of an integer.
        """
        code, offsets = self._code, [instruction.offset for instruction in self._code]
        ahead = [0] * (len(code) + 1)  # the instructions to which each one leads
        under: dict[int, int] = {}  # those under each condition
        raises = optional = 0
        for entry in vars(dis.Bytecode(block))["exception_entries"]:  # an exception may skip a part of these
            optional |= (1 << bisect_left(offsets, entry.end)) - (1 << bisect_left(offsets, entry.start))
        for k, instruction in reversed(list(enumerate(code))):
            opname = instruction.opname
            target = bisect_left(offsets, instruction.argval) if instruction.opcode in dis.hasjrel else k
            jumped = ahead[target] if target > k else 0
            is_end = opname in ("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE")
            following = 0 if is_end or (opname.startswith("JUMP") and "IF" not in opname) else ahead[k + 1]
            ahead[k] = 1 << k | jumped | following
            if opname == "RAISE_VARARGS" or (following and not jumped and raises >> (k + 1) & 1):
                raises |= 1 << k  # it leads straight to a `raise`
            if k in self._conditions and not (raises >> (k + 1) | raises >> target) & 1:
                under[k] = following & ~jumped if opname == "FOR_ITER" else following ^ jumped
                for inner in [j for j in under if under[k] >> j & 1]:  # as in `if a or b`
                    under[k] |= under[inner]
                optional |= under[k]
        branches = [self._region(bits, self._conditions[k]) for k, bits in under.items()]
        return self._region(ahead[0] & ~optional), [*branches, self._region(~ahead[0])]

    def _region(self, bits: int, condition: CodeRegion = CodeRegion()) -> CodeRegion:  # noqa: B008
        stores = frozenset(store for k, store in self.stores.items() if bits >> k & 1)
        reads = frozenset(path for k, path in self.reads.items() if bits >> k & 1)
        return condition._replace(stores=stores, reads=reads)


def _operator(instruction: dis.Instruction) -> object:
    """Return the comparison that an instruction makes, "for" if it is a loop, or else None."""
    if instruction.opname == "FOR_ITER":
        return "for"
    if instruction.opname == "CONTAINS_OP" or instruction.argval == "hasattr":
        return "in"
    return instruction.argval if instruction.opname == "COMPARE_OP" else None


def _reads_item(instruction: dis.Instruction) -> bool:
    """Return whether the instruction is ``a[k]``, which is a binary operation from Python 3.14."""
    return instruction.opname == "BINARY_SUBSCR" or instruction.argrepr == "[]"
