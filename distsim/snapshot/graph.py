"""Build the snapshot: the graph of all the code and values that a model can reach.

The graph has two kinds of node. A *definition* (a function, class or module of the user's) points to the
*variables* that it uses, such as globals, attributes and closure cells. A variable points to the definitions
that its value holds. A breadth-first search from the model then finds all that the model depends on. The
search stops at libraries, which a worker imports for itself. A *root* is a value from which a search starts,
such as the model or one of its parameters.
"""

import enum
import importlib.util
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import CellType, FunctionType, GetSetDescriptorType, MemberDescriptorType, ModuleType
from typing import Any

from distsim.snapshot import bytecode, modules, numba_objects
from distsim.snapshot.bytecode import ImportStatement
from distsim.snapshot.contents import ValueContents, scan
from distsim.snapshot.modules import Namespace
from distsim.snapshot.objects import Definition, SnapshotReducer

ABSENT = object()  # the value of a variable that is not set

_REFLECTION_NAMES = frozenset({"globals", "eval", "exec", "__globals__"})  # these can reach any global
_IMPORTER_NAMES = frozenset({"import_module", "__import__"})  # these, like sys.modules, can reach any module
_SET_AT_CLASS_CREATION = frozenset({"__module__", "__slots__", "__slotnames__", "_abc_impl"})


@dataclass(eq=False)
class Variable:
    """A global, an attribute, a closure's cell or a function's defaults, with the value that it held."""

    # The globals dict, class, enum member, cell or function that has the variable. It is None for a value
    # with no such place: a root of the search, or a module that is used as a whole.
    holder: object
    name: str
    value: Any
    label: str  # what messages call the variable
    contents: ValueContents = field(default_factory=ValueContents)

    @property
    def place(self) -> tuple[int, str]:
        """Return the key that identifies the variable: its holder's id, and its name."""
        return id(self.holder), self.name


@dataclass
class ReachableSet:
    """The part of a snapshot that some roots can reach. The dicts keep the order in which it was found."""

    variables: dict[Variable, None] = field(default_factory=dict)
    definitions: dict[int, Definition] = field(default_factory=dict)  # by id
    names: set[str] = field(default_factory=set)  # the globals and attributes that the code mentions
    strings: set[str] = field(default_factory=set)  # the string literals in the code
    # The members of modules that the code uses as values, as in getattr(config, name).
    module_members: dict[Variable, None] = field(default_factory=dict)
    # The globals that are open to reflection, as in globals()[name].
    reflected: dict[Variable, None] = field(default_factory=dict)

    def possibly_reached(self) -> list[Variable]:
        """Return the variables that the code could reach only through a name that it computes."""
        candidates = self.module_members | self.reflected
        return [variable for variable in candidates if variable not in self.variables]

    def functions(self) -> Iterator[FunctionType]:
        """Yield the definitions that are functions."""
        return (item for item in self.definitions.values() if isinstance(item, FunctionType))

    def namespaces(self) -> list[Namespace]:
        """Return the globals of each user module, script or notebook that is involved."""
        definitions = self.definitions.values()
        class_modules = [sys.modules.get(item.__module__) for item in definitions if isinstance(item, type)]
        namespaces = [function.__globals__ for function in self.functions()]
        namespaces += [vars(item) for item in definitions if isinstance(item, ModuleType)]
        namespaces += [variable.holder for variable in self.variables if isinstance(variable.holder, dict)]
        namespaces += [vars(module) for module in class_modules if module]
        distinct = {id(namespace): namespace for namespace in namespaces}
        return [namespace for namespace in distinct.values() if not modules.is_library_namespace(namespace)]

    def folders(self) -> list[Path]:
        """Return the folders of the user's source files. The model's own comes first."""
        files = [namespace.get("__file__") for namespace in self.namespaces()]
        folders = [Path(file).absolute().parent for file in files if modules.is_user_path(file)]
        return list(dict.fromkeys(folders))


class Snapshot:
    """The graph of definitions and variables, built as far as it has been searched.

    Each variable is read once, when it is first reached. So search from every root before the model runs.
    """

    def __init__(self) -> None:
        self.reducer = SnapshotReducer()
        self._variables: dict[tuple[int, str], Variable] = {}
        self._roots: dict[int, Variable] = {}
        # By a definition's id. The definition is kept too, so that its id is not used again.
        self._variables_by_definition: dict[int, tuple[Definition, list[Variable]]] = {}

    def root(self, value: object, label: str = "the model") -> Variable:
        """Return a variable that holds this value, to search from. It keeps the first label that it gets."""
        if id(value) not in self._roots:
            self._roots[id(value)] = Variable(None, "", value, label, scan(value, self.reducer))
        return self._roots[id(value)]

    def variable_to_blame(self, unsendable: Variable) -> Variable:
        """Return the variable to name in the error about one that cannot be sent to a worker.

        For a root, that is the earliest root that cannot be sent, whose label names a single parameter.
        """
        if unsendable.holder is not None:
            return unsendable
        return next((root for root in self._roots.values() if root.contents.pickle_error), unsendable)

    def reachable_from(self, roots: Iterable[Variable], whole_modules: bool = False) -> ReachableSet:
        """Return all that can be reached from the roots.

        A member of a module that is used as a value counts if the code mentions its name, even in a string.
        With ``whole_modules``, so does every variable that a computed name could reach.
        """
        reachable = ReachableSet()
        queue = list(roots)
        while queue:
            for variable in queue:  # the queue grows during the loop
                if variable not in reachable.variables:
                    reachable.variables[variable] = None
                    queue += self._follow(variable, reachable)
            mentioned = reachable.names | reachable.strings
            queue = [
                member
                for member in reachable.possibly_reached()
                if whole_modules or (member in reachable.module_members and member.name in mentioned)
            ]
        return reachable

    def _follow(self, variable: Variable, reachable: ReachableSet) -> Iterator[Variable]:
        """Add the new definitions in a variable's value to ``reachable``, and yield their variables."""
        for definition in variable.contents.definitions:
            if id(definition) in reachable.definitions:
                continue
            reachable.definitions[id(definition)] = definition
            if isinstance(definition, ModuleType):
                reachable.module_members.update(dict.fromkeys(self.variables_of(definition)))
                continue
            yield from self.variables_of(definition)
            if isinstance(definition, type) or modules.is_library_namespace(definition.__globals__):
                continue
            usage = bytecode.usage(definition.__code__)
            reachable.names |= usage.names
            reachable.strings |= usage.strings
            for namespace in _namespaces_open_to_reflection(definition, usage):
                reachable.reflected.update(dict.fromkeys(self._module_variables(namespace)))

    def variables_of(self, definition: Definition) -> list[Variable]:
        """Return a module's members, a class's attributes, or the variables that a function uses."""
        if id(definition) not in self._variables_by_definition:
            if isinstance(definition, ModuleType):
                variables = self._module_variables(vars(definition))
            elif isinstance(definition, type):
                variables = self._class_variables(definition)
            else:
                variables = self._function_variables(definition)
            self._variables_by_definition[id(definition)] = definition, list(dict.fromkeys(variables))
        return self._variables_by_definition[id(definition)][1]

    def _variable(self, holder: object, name: str, value: object, label: str) -> Variable:
        """Return the variable at this place, and scan its value if the place is new.

        A global that holds a module is not scanned, since only the members that the code uses are reached.
        """
        place = id(holder), name
        if place not in self._variables:
            self._variables[place] = Variable(holder, name, value, label)
            is_global_module = isinstance(holder, dict) and isinstance(value, ModuleType)
            if value is not ABSENT and not is_global_module:
                self._variables[place].contents = scan(value, self.reducer)
        return self._variables[place]

    def _global(self, namespace: Namespace, name: str) -> Variable:
        label = f"the global `{name}` in {modules.namespace_label(namespace)}"
        return self._variable(namespace, name, namespace.get(name, ABSENT), label)

    def _whole_module(self, module: ModuleType, name: str) -> Variable:
        """Return the variable for a module that the code uses as a value, and so may take any member of."""
        place = id(module), name
        if place not in self._variables:
            contents = ValueContents([module] if modules.is_user_module(module) else [])
            self._variables[place] = Variable(None, name, module, f"the module `{name}`", contents)
        return self._variables[place]

    def _module_variables(self, namespace: Namespace) -> Iterator[Variable]:
        """Yield every global whose name does not start with two underscores."""
        for name in sorted(name for name in namespace if isinstance(name, str) and not name.startswith("__")):
            member = self._global(namespace, name)
            yield member
            if modules.is_user_module(member.value):
                yield self._whole_module(member.value, name)

    def _class_variables(self, cls: type) -> Iterator[Variable]:
        """Yield a class's metaclass and bases, its attributes and, for an enum, those of its members."""
        module = sys.modules.get(cls.__module__)
        where = f" in {modules.namespace_label(vars(module))}" if module else ""
        yield self._variable(cls, "__bases__", (type(cls), *cls.__bases__), f"the class `{cls.__name__}`")
        members = enum_members(cls)
        for name, value in sorted(vars(cls).items()):
            is_slot = isinstance(value, MemberDescriptorType | GetSetDescriptorType)
            is_made_by_enum = isinstance(cls, enum.EnumType) and (name in members or _is_enum_internal(name))
            if not (is_slot or is_made_by_enum or name in _SET_AT_CLASS_CREATION):
                yield self._variable(cls, name, value, f"the attribute `{cls.__name__}.{name}`{where}")
        for member in members.values():
            for name, value in sorted(vars(member).items()):
                if name == "_value_" or not (_is_enum_internal(name) or name == "__objclass__"):
                    yield self._variable(member, name, value, f"`{cls.__name__}.{member.name}`{where}")

    def _function_variables(self, function: FunctionType) -> Iterator[Variable]:
        """Yield a function's closure, defaults and attributes, and what its code reads and imports."""
        namespace = function.__globals__
        owner = f"`{function.__name__}` in {modules.namespace_label(namespace)}"
        for name, cell in closure_cells(function).items():
            yield self._variable(cell, name, cell_contents(cell), f"the variable `{name}` of {owner}")
        for name in ("__defaults__", "__kwdefaults__"):
            yield self._variable(function, name, getattr(function, name), f"a default argument of {owner}")
        for name, value in sorted(vars(function).items()):
            yield self._variable(function, name, value, f"the attribute `{name}` of {owner}")
        if modules.is_library_namespace(namespace):
            return  # it is a library's wrapper around a function of the user's
        usage = bytecode.usage(function.__code__)
        for dotted_name in usage.reads:
            yield from self._variables_along(namespace, dotted_name)
        for statement in usage.imports:
            yield from self._imported_variables(namespace, statement)
        for overload in numba_objects.user_overloads(function):
            yield self.root(overload, f"the overload of {owner}")

    def _variables_along(self, namespace: Namespace, dotted_name: bytecode.DottedName) -> Iterator[Variable]:
        """Yield the variables that ``a.b.c`` passes through, up to the first that holds no module."""
        name, attributes = dotted_name[0], dotted_name[1:]
        value = namespace.get(name)
        if not modules.is_library_namespace(namespace):
            yield self._global(namespace, name)
            if name not in namespace and "__getattr__" in namespace:
                yield self._global(namespace, "__getattr__")
        elif isinstance(value, ModuleType):
            yield self._whole_module(value, name)  # such as scipy.stats, which `import scipy` may not load
        if not isinstance(value, ModuleType):
            return
        if attributes and attributes[0] != "__dict__":
            yield from self._variables_along(vars(value), attributes)
        else:
            yield self._whole_module(value, name)

    def _imported_variables(self, namespace: Namespace, statement: ImportStatement) -> Iterator[Variable]:
        """Yield the variables that an import inside a function reaches."""
        module = _import_user_module(statement.module, namespace.get("__package__"))
        if module is None:
            # A worker loads the same libraries beforehand, so that no call's timeout runs out on an import.
            for name in (statement.module, *(f"{statement.module}.{member}" for member in statement.members)):
                library = sys.modules.get(name)
                if modules.is_library_module(library):
                    yield self._whole_module(library, name)
        elif statement.members:
            for name in statement.members:
                if name not in vars(module):
                    _import_user_module(f"{module.__name__}.{name}", None)
                yield from self._variables_along(vars(module), (name,))
        else:
            top_package = statement.module.partition(".")[0]
            yield self._whole_module(sys.modules[top_package], top_package)
            yield self._whole_module(module, statement.module)


def _namespaces_open_to_reflection(function: FunctionType, usage: bytecode.CodeUsage) -> Iterator[Namespace]:
    """Yield the globals in which the function may look up a name that it computes."""
    reaches_any_module = usage.names & _IMPORTER_NAMES or usage.names >= {"sys", "modules"}
    if reaches_any_module or usage.names & _REFLECTION_NAMES:
        yield function.__globals__
    if not reaches_any_module:
        return
    for name, module in sorted(sys.modules.copy().items()):
        is_user_file = modules.user_module_file(module) and modules.is_user_module(module)
        if is_user_file and (module.__name__ != "__main__" or name in usage.strings):
            yield vars(module)


def closure_cells(function: FunctionType) -> dict[str, CellType]:
    """Return the cells of a function's closure, by the names of their variables."""
    return dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))


def cell_contents(cell: CellType) -> object:
    """Return the value in a closure's cell, or ``ABSENT`` if it has not been assigned."""
    try:
        return cell.cell_contents
    except ValueError:
        return ABSENT


def enum_members(cls: type) -> dict[str, enum.Enum]:
    """Return an enum's members by name, aliases included. Any other class has none."""
    return dict(cls.__members__) if isinstance(cls, enum.EnumType) else {}


def _is_enum_internal(name: str) -> bool:
    """Return whether the ``enum`` module sets the attribute of this name itself, as it does ``_value_``."""
    is_sunder = name[0] == name[-1] == "_" and name[:2] != "__"  # a single underscore at each end
    return (is_sunder and name != "_missing_") or name in ("__new__", "__new_member__")


def _import_user_module(name: str, package: str | None) -> ModuleType | None:
    """Import and return a module if it is the user's, or else return None.

    It is loaded now, and not in a call of the model, so that the driver and the workers have one version.
    """
    with suppress(Exception, SystemExit):  # the model will meet the same error, if it gets there
        name = importlib.util.resolve_name(name, package)
        if name not in sys.modules and modules.is_user_module_name(name.partition(".")[0]):
            importlib.import_module(name)
        if modules.is_user_module(sys.modules[name]):
            return sys.modules[name]
    return None
