"""The registry of kinds, which is the only code that looks anything up by a result's ``kind``.

A kind is a name in the ``runs`` table, such as "nested" or "sweep". It has a presenter, which says how its
results are printed and drawn. A kind of experiment also has a class, and readers for its keys in a job file.

Each kind registers itself with one of the two decorators here, when its module is imported. A name that is
not known yet makes the registry import the modules of ``experiments/`` and ``compare/`` until it appears, so
a new kind needs no entry anywhere else.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from distsim.experiments.shared.base import Experiment
    from distsim.inputs.job_values import ValueReader
    from distsim.results.presenter import AnyPresenter

ExperimentClass = TypeVar("ExperimentClass", bound="type[Experiment]")
PresenterClass = TypeVar("PresenterClass", bound="type[AnyPresenter]")

DEFAULT = "replications"

# A kind in one of these packages is a single module, or a folder that registers it in the module named here.
_REGISTERING_MODULES = {"distsim.experiments": "experiment", "distsim.compare": "presenter"}


@dataclass(frozen=True)
class Kind:
    """The presenter of one kind, and for an experiment its class and the readers of its job keys."""

    presenter: type[AnyPresenter]
    experiment: type[Experiment] | None = None
    # An option that TOML cannot express has a reader. The others are passed on as they are written.
    job_keys: Mapping[str, ValueReader] = field(default_factory=dict)


_registered: dict[str, Kind] = {}


def experiment(
    name: str, presenter: type[AnyPresenter], **job_keys: ValueReader
) -> Callable[[ExperimentClass], ExperimentClass]:
    """Return a decorator that registers a class of experiment. Its fields become its job keys."""

    def register(cls: ExperimentClass) -> ExperimentClass:
        cls._kind = name
        _registered[name] = Kind(presenter, cls, job_keys)
        return cls

    return register


def presenter(name: str) -> Callable[[PresenterClass], PresenterClass]:
    """Return a decorator that registers the presenter of a kind that is not an experiment, as a sweep is."""

    def register(cls: PresenterClass) -> PresenterClass:
        _registered[name] = Kind(cls)
        return cls

    return register


def find(name: str) -> Kind | None:
    """Return the kind of this name, or None if there is none."""
    modules = _registering_modules(likely=name.partition("_")[0])
    while name not in _registered and (module := next(modules, None)):
        import_module(module)
    return _registered.get(name)


def presenter_of(name: str) -> type[AnyPresenter]:
    """Return a kind's presenter. A kind that only a later release knows is shown as replications are."""
    kind = find(name) or find(DEFAULT)
    assert kind is not None
    return kind.presenter


def experiment_classes() -> dict[str, type[Experiment]]:
    """Return every class of experiment, by the name of its kind."""
    for module in _registering_modules():
        import_module(module)
    return {name: kind.experiment for name, kind in sorted(_registered.items()) if kind.experiment}


def _registering_modules(likely: str = "") -> Iterator[str]:
    """Yield the modules that may register a kind. The ``likely`` one comes first, to save imports."""
    children = [
        (child, package)
        for package in _REGISTERING_MODULES
        for child in pkgutil.iter_modules(import_module(package).__path__)
    ]
    for child, package in sorted(children, key=lambda pair: pair[0].name != likely):
        module = f"{package}.{child.name}"
        if not child.ispkg:
            yield module
        elif find_spec(inner := f"{module}.{_REGISTERING_MODULES[package]}"):
            yield inner
