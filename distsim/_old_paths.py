"""Keep importing the modules by which earlier releases named things in users' files.

A pickle names a class or a function by its module, and Numba's cache of a user's model is a pickle that names
the type of ``rng``. When such a thing moves, its old module goes into the table here.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "distsim.models.inline_rng": "distsim.compiled.inline_rng",
    "distsim.models.compiled.inline_rng": "distsim.compiled.inline_rng",
    "distsim.selection.select": "distsim.compare.selection.select",
    "distsim.studies.study": "distsim.compare.study.study",
    "distsim.studies.sweep": "distsim.compare.sweep.sweep",
}


class _Finder:
    """A finder and loader of the old modules. Python asks it last, for a module that it has not found."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        is_package = name.startswith("distsim.") and any(old.startswith(f"{name}.") for old in _MOVED)
        if name in _MOVED or is_package:
            return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None  # an ordinary empty module

    def exec_module(self, module: ModuleType) -> None:
        if new := _MOVED.get(module.__name__):
            public = {
                key: value for key, value in vars(import_module(new)).items() if not key.startswith("_")
            }
            vars(module).update(public)


def install() -> None:
    """Make the old modules importable."""
    sys.meta_path.append(_Finder())
