"""This package has the Numba kernels (compiled array routines) that fill tables of draws.

Numba is slow to import, and the first use on a machine compiles the kernels. So other modules reach them
through the functions here, and a sampler calls ``load`` before any of its work is timed.
"""

from functools import cache
from importlib import import_module
from types import ModuleType


@cache
def load_coordinates() -> ModuleType:
    """Import and return the module that makes Sobol points and antithetic pairs."""
    return import_module("distsim.sampling.kernels.coordinates")


@cache
def load_inversion() -> ModuleType:
    """Import and return the module that turns uniforms into normal and exponential draws."""
    return import_module("distsim.sampling.kernels.inversion")


def load() -> None:
    """Import all the kernels, which compiles any that are not in Numba's disk cache."""
    load_coordinates()
    load_inversion()
