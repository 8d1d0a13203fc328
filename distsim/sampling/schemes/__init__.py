"""The values of ``Replications(sampling=...)``. A new scheme is a module here, and its name in this list."""

from importlib import import_module

from distsim.sampling.schemes.base import Scheme

NAMES = ("independent", "antithetic", "sobol")


def named(name: str) -> Scheme:
    scheme: Scheme = import_module(f"{__name__}.{name}").SCHEME
    return scheme
