"""The snapshot: a graph from functions, classes and modules to the variables that they can reach."""

import enum
import importlib.util
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import FunctionType, GetSetDescriptorType, MemberDescriptorType, ModuleType
from typing import Any

from distsim.snapshot import bytecode, modules, objects
from distsim.snapshot.contents import Contents, survey
from distsim.snapshot.modules import Namespace

ABSENT: Any = object()  # the value of a variable that is not set

_REFLECTION = frozenset({"globals", "eval", "exec", "__globals__"})  # these can reach any global
_IMPORTERS = frozenset({"import_module", "__import__"})  # and these, like sys.modules, any module
_MADE_WITH_THE_CLASS = frozenset({"__module__", "__slots__", "__slotnames__", "_abc_impl"})


@dataclass(eq=False)
class Variable:
    """A global, a class attribute, a closure's cell or a function's defaults, and what it holds."""

    holder: Any  # a namespace, a class, a cell, a function, or None for a value that has no such place
    name: str
    value: Any
    label: str  # for messages
    contents: Contents = field(default_factory=Contents)

    @property
    def place(self) -> tuple[int, str]:
        return id(self.holder), self.name


@dataclass
class Reach:
    """All that some values can reach, in the order found."""

    variables: dict[Variable, None] = field(default_factory=dict)
    definitions: dict[int, Any] = field(default_factory=dict)
    names: set[str] = field(default_factory=set)  # the globals and attributes that the code mentions
    strings: set[str] = field(default_factory=set)
    # What only a computed name could reach: in modules that the code holds as values, and by reflection.
    unmentioned: dict[Variable, None] = field(default_factory=dict)
    reflected: dict[Variable, None] = field(default_factory=dict)

    def perhaps(self) -> list[Variable]:
        return [variable for variable in self.unmentioned | self.reflected if variable not in self.variables]

    def functions(self) -> Iterator[FunctionType]:
        return (item for item in self.definitions.values() if isinstance(item, FunctionType))

    def namespaces(self) -> list[Namespace]:
        held = [vars(item) for item in self.definitions.values() if isinstance(item, ModuleType)]
        homes = [sys.modules.get(k.__module__) for k in self.definitions.values() if isinstance(k, type)]
        found = [function.__globals__ for function in self.functions()] + held
        found += [variable.holder for variable in self.variables if isinstance(variable.holder, dict)]
        found += [vars(module) for module in homes if module]
        distinct = {id(namespace): namespace for namespace in found}
        return [namespace for namespace in distinct.values() if not modules.is_librarys(namespace)]

    def folders(self) -> list[Path]:
        """Of the user's files. The model's own comes first."""
        files = [namespace.get("__file__") for namespace in self.namespaces()]
        own = (Path(file).absolute() for file in files if modules.is_users_path(file) and file)
        return list(dict.fromkeys(file.parent for file in own))


class Snapshot:
    """Each variable is read once, when it is first reached. So reach for all before the model runs."""

    def __init__(self) -> None:
        self.reducer = objects.Reducer()
        self._variables: dict[tuple[int, str], Variable] = {}
        self._roots: dict[int, Variable] = {}
        self._of_definition: dict[int, tuple[Any, list[Variable]]] = {}

    def root(self, value: Any, label: str = "the model") -> Variable:
        """A value to start from. It keeps the first label that it is given."""
        if id(value) not in self._roots:
            self._roots[id(value)] = Variable(None, "", value, label, survey(value, self.reducer))
        return self._roots[id(value)]

    def culprit(self, variable: Variable) -> Variable:
        """Of a root that cannot travel, the first root that cannot: it names a single parameter."""
        blocked = (root for root in self._roots.values() if root.contents.obstacle)
        return variable if variable.holder is not None else next(blocked, variable)

    def reach(self, roots: Iterable[Variable], whole_modules: bool = False) -> Reach:
        found, waiting = Reach(), list(roots)
        while waiting:
            for variable in waiting:  # it grows on the way
                if variable not in found.variables:
                    found.variables[variable] = None
                    waiting += self._follow(variable, found)
            mentioned = found.names | found.strings
            waiting = [
                member
                for member in found.perhaps()
                if whole_modules or (member in found.unmentioned and member.name in mentioned)
            ]
        return found

    def _follow(self, variable: Variable, found: Reach) -> Iterator[Variable]:
        for definition in variable.contents.definitions:
            if id(definition) in found.definitions:
                continue
            found.definitions[id(definition)] = definition
            if isinstance(definition, ModuleType):
                found.unmentioned.update(dict.fromkeys(self.variables_of(definition)))
                continue
            yield from self.variables_of(definition)
            if isinstance(definition, FunctionType) and not modules.is_librarys(definition.__globals__):
                used = bytecode.usage(definition.__code__)
                found.names |= used.names
                found.strings |= used.strings
                for namespace in _open_to(definition, used):
                    found.reflected.update(dict.fromkeys(self._members(namespace)))

    def variables_of(self, definition: Any) -> list[Variable]:
        if id(definition) not in self._of_definition:
            if isinstance(definition, ModuleType):
                own = self._members(vars(definition))
            elif isinstance(definition, type):
                own = self._attributes(definition)
            else:
                own = self._used_by(definition)
            self._of_definition[id(definition)] = definition, list(dict.fromkeys(own))
        return self._of_definition[id(definition)][1]

    def _variable(self, holder: Any, name: str, value: Any, label: str) -> Variable:
        if (id(holder), name) not in self._variables:
            variable = self._variables[id(holder), name] = Variable(holder, name, value, label)
            if value is not ABSENT and not (isinstance(holder, dict) and isinstance(value, ModuleType)):
                variable.contents = survey(value, self.reducer)
        return self._variables[id(holder), name]

    def _global(self, namespace: Namespace, name: str) -> Variable:
        """If it holds a module, what is reached in there depends on the use, and is left to the caller."""
        label = f"the global `{name}` in {modules.title(namespace)}"
        return self._variable(namespace, name, namespace.get(name, ABSENT), label)

    def _members(self, namespace: Namespace) -> Iterator[Variable]:
        for name in sorted(name for name in namespace if isinstance(name, str) and not name.startswith("__")):
            yield (member := self._global(namespace, name))
            if modules.is_users(member.value):
                yield self._whole(member.value, name)

    def _whole(self, module: ModuleType, name: str) -> Variable:
        """A module that the code uses as a value, so that any member of it may be reached."""
        if (id(module), name) not in self._variables:
            contents = Contents([module] if modules.is_users(module) else [])
            self._variables[id(module), name] = Variable(None, name, module, f"the module `{name}`", contents)
        return self._variables[id(module), name]

    def _attributes(self, kind: type) -> Iterator[Variable]:
        home = sys.modules.get(kind.__module__)
        where = f" in {modules.title(vars(home))}" if home else ""
        yield self._variable(kind, "__bases__", (type(kind), *kind.__bases__), f"the class `{kind.__name__}`")
        members: Any = kind.__members__ if isinstance(kind, enum.EnumType) else {}
        for name, value in sorted(vars(kind).items()):
            slot = isinstance(value, MemberDescriptorType | GetSetDescriptorType)
            of_enum = isinstance(kind, enum.EnumType) and (name in members or _is_enums_own(name))
            if not (slot or of_enum or name in _MADE_WITH_THE_CLASS):
                yield self._variable(kind, name, value, f"the attribute `{kind.__name__}.{name}`{where}")
        for member in members.values():
            for name, value in sorted(vars(member).items()):
                if name == "_value_" or not (_is_enums_own(name) or name == "__objclass__"):
                    yield self._variable(member, name, value, f"`{kind.__name__}.{member.name}`{where}")

    def _used_by(self, function: FunctionType) -> Iterator[Variable]:
        code, namespace = function.__code__, function.__globals__
        owner = f"`{function.__name__}` in {modules.title(namespace)}"
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            yield self._variable(cell, name, cell_contents(cell), f"the variable `{name}` of {owner}")
        for name in ("__defaults__", "__kwdefaults__"):
            yield self._variable(function, name, getattr(function, name), f"a default argument of {owner}")
        for name, value in sorted(vars(function).items()):
            yield self._variable(function, name, value, f"the attribute `{name}` of {owner}")
        if modules.is_librarys(namespace):
            return  # a library's wrapper around a function of the user's
        used = bytecode.usage(code)
        for path in used.reads:
            yield from self._along(namespace, path)
        for statement in used.imports:
            yield from self._imported(namespace, statement)
        for overload in objects.overloads_of(function):
            yield self.root(overload, f"the overload of {owner}")

    def _along(self, namespace: Namespace, path: bytecode.Dotted) -> Iterator[Variable]:
        """The variables that ``a.b.c`` passes through, as far as they are modules."""
        name, rest = path[0], path[1:]
        value = namespace.get(name)
        if not modules.is_librarys(namespace):
            yield self._global(namespace, name)
            if name not in namespace and "__getattr__" in namespace:
                yield self._global(namespace, "__getattr__")
        elif isinstance(value, ModuleType):
            yield self._whole(value, name)  # such as scipy.stats, which `import scipy` may not load
        if not isinstance(value, ModuleType):
            return
        if rest and rest[0] != "__dict__":
            yield from self._along(vars(value), rest)
        else:
            yield self._whole(value, name)

    def _imported(self, namespace: Namespace, statement: bytecode.Import) -> Iterator[Variable]:
        if (module := _users_import(statement.module, namespace.get("__package__"))) is None:
            yield from self._loaded_libraries(statement)
            return
        if statement.members:
            for name in statement.members:
                if name not in vars(module):
                    _users_import(f"{module.__name__}.{name}", None)
                yield from self._along(vars(module), (name,))
        else:
            first = statement.module.partition(".")[0]
            yield self._whole(sys.modules[first], first)
            yield self._whole(module, statement.module)

    def _loaded_libraries(self, statement: bytecode.Import) -> Iterator[Variable]:
        """A worker loads them beforehand too, so that no call's timeout runs out on an import."""
        for name in (statement.module, *(f"{statement.module}.{member}" for member in statement.members)):
            if modules.is_library(module := sys.modules.get(name)) and module:
                yield self._whole(module, name)


def _open_to(function: FunctionType, used: bytecode.Usage) -> Iterator[Namespace]:
    """Where its code may look up a name that it computes."""
    any_module = used.names & _IMPORTERS or used.names >= {"sys", "modules"}
    if any_module or used.names & _REFLECTION:
        yield function.__globals__
    for name, module in sorted(sys.modules.copy().items()) if any_module else ():
        if (
            modules.users_file(module)
            and modules.is_users(module)
            and (module.__name__ != "__main__" or name in used.strings)
        ):
            yield vars(module)


def cell_contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return ABSENT


def _is_enums_own(name: str) -> bool:
    sunder = name[0] == name[-1] == "_" and name[:2] != "__"
    return (sunder and name != "_missing_") or name in ("__new__", "__new_member__")


def _users_import(name: str, package: str | None) -> ModuleType | None:
    """A module of the user's that a function imports. It is loaded now, so that there is one version."""
    with suppress(Exception, SystemExit):  # the model will meet the same error, if it gets there
        name = importlib.util.resolve_name(name, package)
        if name not in sys.modules and modules.would_be_users(name.partition(".")[0]):
            importlib.import_module(name)
        return sys.modules[name] if modules.is_users(sys.modules[name]) else None
    return None
