"""Parallel replication of stochastic simulations, with intervals that cover.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from distsim import _old_paths
from distsim._version import __version__

if TYPE_CHECKING:
    from distsim.compare.selection.select import select
    from distsim.compare.study.study import study
    from distsim.compare.sweep.sweep import sweep
    from distsim.errors import ClusterError, InputError, ModelError, StoreError
    from distsim.experiments.derivative.experiment import Derivative
    from distsim.experiments.information.experiment import ValueOfInformation
    from distsim.experiments.limit import Limit
    from distsim.experiments.multilevel.experiment import Multilevel
    from distsim.experiments.nested.experiment import Nested
    from distsim.experiments.replications.experiment import Replications
    from distsim.experiments.rotation import Rotation
    from distsim.experiments.search.experiment import KieferWolfowitz, RobbinsMonro
    from distsim.experiments.sensitivity.experiment import Sensitivity
    from distsim.experiments.steady.experiment import SteadyState
    from distsim.models.programs.command import Command
    from distsim.results import Result, SelectionResult, StudyResult, SweepResult
    from distsim.results.loading import load
    from distsim.running.analyze import analyze
    from distsim.running.run import replay, run
    from distsim.stats.intervals import Estimate

__all__ = [
    "ClusterError",
    "Command",
    "Derivative",
    "Estimate",
    "InputError",
    "KieferWolfowitz",
    "Limit",
    "ModelError",
    "Multilevel",
    "Nested",
    "Replications",
    "Result",
    "RobbinsMonro",
    "Rotation",
    "SelectionResult",
    "Sensitivity",
    "SteadyState",
    "StoreError",
    "StudyResult",
    "SweepResult",
    "ValueOfInformation",
    "__version__",
    "analyze",
    "load",
    "replay",
    "run",
    "select",
    "study",
    "sweep",
]

_old_paths.install()

# Loaded on first use, so that `distsim --help` need not wait for NumPy.
_HOMES = {
    "errors": ("ClusterError", "InputError", "ModelError", "StoreError"),
    "experiments.derivative.experiment": ("Derivative",),
    "experiments.information.experiment": ("ValueOfInformation",),
    "experiments.limit": ("Limit",),
    "experiments.multilevel.experiment": ("Multilevel",),
    "experiments.nested.experiment": ("Nested",),
    "experiments.replications.experiment": ("Replications",),
    "experiments.rotation": ("Rotation",),
    "experiments.search.experiment": ("KieferWolfowitz", "RobbinsMonro"),
    "experiments.sensitivity.experiment": ("Sensitivity",),
    "experiments.steady.experiment": ("SteadyState",),
    "models.programs.command": ("Command",),
    "results": ("Result", "SelectionResult", "StudyResult", "SweepResult"),
    "results.loading": ("load",),
    "running.analyze": ("analyze",),
    "running.run": ("replay", "run"),
    "compare.selection.select": ("select",),
    "stats.intervals": ("Estimate",),
    "compare.study.study": ("study",),
    "compare.sweep.sweep": ("sweep",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = value = getattr(import_module(f"distsim.{home}"), name)
                return value
        raise AttributeError(f"module 'distsim' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
