"""Numba routines that fill tables of draws.

Numba is slow to import, and the first use on a machine compiles them. So they are reached through these
functions, and a sampler calls ``load`` before any clock starts.
"""

from functools import cache
from importlib import import_module
from types import ModuleType


@cache
def load_coordinates() -> ModuleType:
    return import_module("distsim.sampling.kernels.coordinates")


@cache
def load_inversion() -> ModuleType:
    return import_module("distsim.sampling.kernels.inversion")


def load() -> None:
    load_coordinates()
    load_inversion()
