"""Find what a function stores and reads, and under which conditions, from its bytecode.

A *store* is an assignment to a global, an attribute or an item, or a call such as ``setattr`` or ``update``.
It *accumulates* if its new value builds on the old, as in ``calls += 1`` and ``log.append(x)``. Unlike
``bytecode``, this module follows constant keys, so that it can tell the entries of one dict apart.
"""

import dis
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

from distsim.snapshot import bytecode

# A variable's name, followed by the attributes and constant keys that are taken from it. The name of a local
# variable has the prefix LOCAL.
AccessPath = tuple[str | int, ...]
LOCAL = "<local>"
SELF = f"{LOCAL}self"

_GROWING_METHODS = frozenset({"append", "appendleft", "extend", "insert", "add", "setdefault"})
_CHANGING_METHODS = frozenset({"update", "pop", "popleft", "popitem", "remove", "discard", "clear", "fill"})
_CHOOSING_CALLS = ("get", "getattr", "replace", "evolve")
_VARIABLE_READS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF")
_ATTRIBUTE_READS = ("LOAD_ATTR", "LOAD_METHOD")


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
    """The stores and reads of a whole function, or of the branches under one condition."""

    stores: frozenset[Store]
    reads: frozenset[AccessPath]
    tested: frozenset[AccessPath] | None = None  # what the condition reads; None for an exception handler


class CodeStores(NamedTuple):
    """The analysis of a code object, with the functions that are nested in it."""

    whole: CodeRegion
    branches: tuple[CodeRegion, ...]
    read_names: frozenset[object]  # the variables, attributes and constants that it reads


@lru_cache(maxsize=4096)
def analyze(code: CodeType) -> CodeStores:
    """Return what the code stores and reads, and under which conditions."""
    scans = [_BlockScan(block, code.co_freevars) for block in bytecode.walk_code(code)]
    stores = frozenset(store for scan in scans for store in scan.stores.values())
    reads = frozenset(path for scan in scans for path in scan.reads.values())
    branches = tuple(branch for scan in scans for branch in scan.branches())
    return CodeStores(CodeRegion(stores, reads), branches, frozenset().union(*(s.names for s in scans)))


def is_local(path: AccessPath) -> bool:
    """Return whether a path starts from a local variable, so that it could lead to any object."""
    return bool(path) and str(path[0]).startswith(LOCAL)


class _BlockScan:
    """The reads, stores and conditions of one code object, each by the number of its instruction."""

    def __init__(self, block: CodeType, free_names: tuple[str, ...]) -> None:
        self._code = code = [item for item in dis.get_instructions(block) if item.opname != "EXTENDED_ARG"]
        self._free_names = free_names  # any other cell lasts for only one call
        self.reads: dict[int, AccessPath] = {}
        self.stores: dict[int, Store] = {}
        self.names: set[object] = set()
        self._conditions: dict[int, set[AccessPath]] = {}
        # A store starts in the source where the read of its holder does. This maps that position to the
        # read's first instruction, and to the one after its last.
        self._reads_by_position: dict[object, tuple[int, int]] = {}
        self._sources: dict[object, set[AccessPath]] = {}  # what each local variable was computed from
        start = 0  # of the present statement or condition
        for k, instruction in enumerate(code):
            opname = instruction.opname
            is_read_key = self._is_constant_key(k) and code[k + 1].opname != "STORE_SUBSCR"
            if is_read_key or opname in _VARIABLE_READS + _ATTRIBUTE_READS:
                self.names.add(instruction.argval)
            if opname.startswith("STORE_"):
                self._assign(start, k)
            if opname in _VARIABLE_READS or "LOAD_FAST" in opname:
                self._read(k)
            elif opname in _ATTRIBUTE_READS and instruction.argval in _GROWING_METHODS | _CHANGING_METHODS:
                holder = self._take_holder(k)
                if holder[-1] == instruction.argval:
                    holder = holder[:-1]
                self.stores[k] = Store(holder, None, "method", instruction.argval in _GROWING_METHODS)
            elif "JUMP" in opname and "IF" in opname:
                self._conditions[k] = self._dependencies(start, k)
            if opname.startswith(("STORE_", "POP_")):
                start = k + 1

    def _variable(self, k: int, part: int = -1) -> str:
        """Return the first element of a path that starts with this instruction's variable."""
        opname, name = self._code[k].opname, self._code[k].argval
        if isinstance(name, tuple):  # Python 3.13 handles two locals in one instruction
            name = name[part]
        is_shared = (
            "GLOBAL" in opname or opname == "LOAD_NAME" or ("DEREF" in opname and name in self._free_names)
        )
        return str(name) if is_shared else f"{LOCAL}{name}"

    def _is_constant_key(self, k: int) -> bool:
        instruction = self._code[k]
        return instruction.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and type(instruction.argval) in (
            str,
            int,
        )

    def _read(self, start: int) -> None:
        """Record the path that starts at this instruction."""
        code, k = self._code, start + 1
        path: AccessPath = (self._variable(start),)
        while code[k].opname in _ATTRIBUTE_READS or (self._is_constant_key(k) and _reads_item(code[k + 1])):
            path += (code[k].argval,)
            k += 1 if code[k].opname in _ATTRIBUTE_READS else 2
        if self.reads.get(start - 1) == ("setattr",):
            self.stores[start] = Store(path, None, "attribute")
            return
        self.reads[start] = path
        # An attribute on a line of its own has a position of its own.
        self._reads_by_position |= {_position(code[j]): (start, k) for j in (start, k - 1)}

    def _take_holder(self, k: int) -> AccessPath:
        """Return the path to what this instruction stores into. That path then no longer counts as read."""
        start, _ = self._reads_by_position.get(_position(self._code[k]), (-1, -1))
        return self.reads.pop(start, (LOCAL,))

    def _assign(self, start: int, k: int) -> None:
        """Record the assignment of the statement that runs from ``start`` to instruction ``k``."""
        code, opname = self._code, self._code[k].opname
        if opname == "STORE_ATTR":
            store = Store(self._take_holder(k), code[k].argval, "attribute")
        elif opname in ("STORE_SUBSCR", "STORE_SLICE"):
            _, after = self._reads_by_position.get(_position(code[k]), (k, k))
            has_key = self._is_constant_key(after) and code[after + 1].opname in ("STORE_SUBSCR", "COPY")
            store = Store(self._take_holder(k), code[after].argval if has_key else None, "item")
        elif is_local((self._variable(k, 0),)):
            self._sources[self._variable(k, 0)] = self._dependencies(start, k)
            return
        else:
            store = Store((), code[k].argval, "attribute")
        if code[k - 1].argrepr == "|=":  # this updates a dict in place
            store = Store(store.path, None, "method")
        sources = frozenset(self._dependencies(start, k))
        self.stores[k] = store._replace(accumulates=self._accumulates(store, start, k), sources=sources)

    def _accumulates(self, store: Store, start: int, k: int) -> bool:
        """Return whether the statement builds on the value that it replaces."""
        statement = self._code[start:k]
        if store.holder and statement and statement[-1].opname == "SWAP":  # as in `g.calls += 1`
            return True
        read = self._paths_between(start, k)
        if any(item.opname == "BINARY_OP" and item.argrepr not in ("|", "|=", "[]") for item in statement):
            return store.path in self._dependencies(start, k)
        if store.path not in read:
            return False
        # None of `given.get("x", g.x)`, `x or g.x` and `replace(CONFIG, **given)` builds on the old value.
        chooses = any(item.opname.startswith(("JUMP", "DICT_", "BINARY_OP")) for item in statement)
        return not (chooses or store.key is None or any(path[-1] in _CHOOSING_CALLS for path in read))

    def _paths_between(self, start: int, stop: int) -> set[AccessPath]:
        """Return the paths that these instructions read.

        A string among them may be a key of any path, as in ``hasattr(g, "table")`` or ``"table" in cache``.
        """
        paths = {self.reads[k] for k in range(start, stop) if k in self.reads}
        paths |= {path[:-1] for path in paths if path[-1] == "get" and len(path) > 1}
        keys = [self._code[k].argval for k in range(start, stop) if self._is_constant_key(k)]
        strings = {key for key in keys if isinstance(key, str)}
        return paths | {(*path, *strings) for path in paths if len(strings) == 1}

    def _dependencies(self, start: int, stop: int) -> set[AccessPath]:
        """Return the paths that these instructions read, directly or through local variables."""
        paths = self._paths_between(start, stop)
        return paths.union(*(self._sources.get(path[0], ()) for path in paths if len(path) == 1))

    def branches(self) -> Iterator[CodeRegion]:
        """Yield the code under each condition, and each exception handler."""
        code = self._code
        numbers = {instruction.offset: k for k, instruction in enumerate(code)}

        def jump_target(k: int) -> int:
            return numbers.get(code[k].argval, numbers.get(code[k].argval + 2, k))  # past an EXTENDED_ARG

        for k, tested in self._conditions.items():
            stop = jump_target(k)
            is_handler = code[k - 1].opname == "CHECK_EXC_MATCH"
            if stop <= k:  # the end of a loop
                continue
            if code[stop - 1].opname.startswith("RETURN") and not is_handler:
                stop = len(code)  # the rest of the function is the other branch
            elif code[stop - 1].opname == "JUMP_FORWARD" and not is_handler:
                stop = jump_target(stop - 1)  # there is an `else`
            elif code[k].opname.endswith("OR_POP") or code[k - 1].opname == "COPY":
                stop += 2  # the store in `g.table = g.table or load()`
            stores = frozenset(store for j, store in self.stores.items() if k < j < stop)
            reads = frozenset(path for j, path in self.reads.items() if k < j < stop)
            yield CodeRegion(stores, reads, None if is_handler else frozenset(tested))


def _reads_item(instruction: dis.Instruction) -> bool:
    """Return whether the instruction is ``a[k]``, which is a binary operation from Python 3.14."""
    return instruction.opname == "BINARY_SUBSCR" or instruction.argrepr == "[]"


def _position(instruction: dis.Instruction) -> object:
    """Return where the instruction's expression starts in the source."""
    return instruction.positions and (instruction.positions.lineno, instruction.positions.col_offset)
