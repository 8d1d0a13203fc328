"""What a code object reads, writes and imports, from its instructions. No source file is needed."""

import dis
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

Dotted = tuple[str, ...]  # a variable, and the attributes taken from it in turn

_GLOBAL_READS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_ATTRIBUTE_READS = ("LOAD_ATTR", "LOAD_METHOD")
_ATTRIBUTE_WRITES = ("STORE_ATTR", "DELETE_ATTR")
_ITEM_WRITES = ("STORE_SUBSCR", "DELETE_SUBSCR", "STORE_SLICE")
# The methods by which a list, dict, set or deque changes itself.
_MUTATORS = frozenset(
    {"append", "appendleft", "extend", "insert", "add", "update", "setdefault"}
    | {"pop", "popleft", "popitem", "remove", "discard", "clear"}
)
_PANDAS_VARIABLE = re.compile(r"@([A-Za-z_]\w*)")  # frame.query("age > @LIMIT") reads a global


class Import(NamedTuple):
    module: str  # with leading dots if it is relative
    members: tuple[str, ...]  # of `from module import ...`


class Write(NamedTuple):
    target: Dotted
    is_global: bool  # otherwise it starts from a local variable or a closure's
    in_place: bool = False  # what the target holds is changed, rather than replaced


class Usage(NamedTuple):
    """Of a code object and those nested in it. Sorted, so that it is the same on every Python."""

    reads: tuple[Dotted, ...]  # of globals
    writes: tuple[Write, ...]
    imports: tuple[Import, ...]
    names: frozenset[str]  # every global and attribute that it mentions
    strings: frozenset[str]


@lru_cache(maxsize=4096)
def usage(code: CodeType) -> Usage:
    reads: set[Dotted] = set()
    writes: set[Write] = set()
    imports: set[Import] = set()
    names: set[str] = set()
    strings: set[str] = set()
    for block in blocks(code):
        steps = [step for step in dis.get_instructions(block) if step.opname != "EXTENDED_ARG"]
        reads.update(_dotted(steps, k) for k, step in enumerate(steps) if step.opname in _GLOBAL_READS)
        writes.update(_writes(steps))
        imports.update(_imports(steps))
        names.update(block.co_names)
        strings.update(_strings(block.co_consts))
    if names & {"query", "eval"}:
        reads.update((name,) for text in strings for name in _PANDAS_VARIABLE.findall(text))
    return Usage(
        tuple(sorted(reads)),
        tuple(sorted(writes)),
        tuple(sorted(imports)),
        frozenset(names),
        frozenset(strings),
    )


def blocks(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from blocks(constant)


def _strings(constant: object) -> Iterator[str]:
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, tuple | frozenset):
        for item in constant:
            yield from _strings(item)


def _dotted(steps: Sequence[dis.Instruction], at: int) -> Dotted:
    variable = steps[at].argval
    path = [variable[-1] if isinstance(variable, tuple) else variable]  # 3.13 loads two locals in one step
    while steps[at + len(path)].opname in _ATTRIBUTE_READS:
        path.append(steps[at + len(path)].argval)
    return tuple(path)


def _start(step: dis.Instruction) -> tuple[int | None, int | None]:
    return (step.positions.lineno, step.positions.col_offset) if step.positions else (None, None)


def _writes(steps: Sequence[dis.Instruction]) -> Iterator[Write]:
    # The store of `a.b[k] += v` comes long after `a.b` is loaded, but starts at the same column.
    loaded: dict[tuple[int | None, int | None], Write] = {}
    last: Write | None = None
    after_last = -1
    for k, step in enumerate(steps):
        name = step.opname
        if name in ("STORE_GLOBAL", "DELETE_GLOBAL", "STORE_DEREF"):
            yield Write((step.argval,), name != "STORE_DEREF")
        elif name in _GLOBAL_READS or name == "LOAD_DEREF" or "LOAD_FAST" in name:
            last = Write(_dotted(steps, k), name in _GLOBAL_READS)
            after_last = k + len(last.target)
            loaded[_start(steps[after_last - 1])] = last
            if len(last.target) > 1 and last.target[-1] in _MUTATORS:
                yield last._replace(target=last.target[:-1], in_place=True)
        elif k >= after_last and _changes_its_object(step) and _start(step) in loaded:
            yield loaded[_start(step)]._replace(in_place=True)  # a[k] = v, or a[k].append(v)
        elif name in _ATTRIBUTE_WRITES and (owner := last if k == after_last else loaded.get(_start(step))):
            yield owner._replace(target=(*owner.target, step.argval))


def _changes_its_object(step: dis.Instruction) -> bool:
    return step.opname in _ITEM_WRITES or (step.opname in _ATTRIBUTE_READS and step.argval in _MUTATORS)


def _imports(steps: Sequence[dis.Instruction]) -> Iterator[Import]:
    for k, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            level, members = steps[k - 2].argval, steps[k - 1].argval
            yield Import("." * level + step.argval, tuple(members or ()))
