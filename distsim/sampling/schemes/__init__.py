"""This package has a module for each sampling scheme, which is a value of ``Replications(sampling=...)``.

To add a scheme, write a module here that defines ``SCHEME``, and add the module's name to ``NAMES``.
"""

from importlib import import_module

from distsim.sampling.schemes.base import SamplingScheme

NAMES = ("independent", "antithetic", "sobol")


def by_name(name: str) -> SamplingScheme:
    """Import and return the scheme with this name."""
    scheme: SamplingScheme = import_module(f"{__name__}.{name}").SCHEME
    return scheme
