"""Read ``outer``, the distribution of the uncertain inputs, in any of its forms."""

from collections.abc import Mapping
from typing import Any

from distsim.errors import InputError
from distsim.experiments.shared import inputs
from distsim.inputs import checks
from distsim.inputs.expressions import Formula
from distsim.models.params import Signature
from distsim.sampling.distributions import FunctionOfUniforms, Independent, InputDistribution


def build(
    given: Any,
    signature: Signature,
    params: Mapping[str, Any],
    weights: str | None,
    dimension: int | None,
    transforms: Mapping[str, Formula],
) -> InputDistribution:
    """Return the distribution, and refuse one that does not suit the inner run or the other options."""
    in_transforms = [name for formula in transforms.values() for name in formula.names]
    outer = _read(given, signature, params, weights, dimension, in_transforms)
    inputs.refuse_params(outer.names, params, "outer")
    if not outer.passed:
        raise InputError(
            f"{signature.label} takes none of outer's {checks.listing(outer.names)}. Give it parameters of "
            "those names."
        )
    if weights is not None and not outer.rows:
        raise InputError("weights names a column, so it needs outer to be a table. Leave it out.")
    if dimension not in (None, outer.dimension) and not outer.rows:
        raise InputError(
            f"dimension is {dimension}, but outer has {outer.dimension} distribution(s). Leave it out."
        )
    return outer


def _read(
    given: Any,
    signature: Signature,
    params: Mapping[str, Any],
    weights: str | None,
    dimension: int | None,
    in_transforms: list[str],
) -> InputDistribution:
    """Tell which form ``outer`` has, and read it. The inner run need not take what only a transform uses."""
    if hasattr(given, "rvs") or hasattr(given, "icdf"):
        raise InputError('outer must name its parameter: write outer={"z": distribution}.')
    outer: InputDistribution
    if inputs.has_distributions(given):
        outer = _of_distributions(given)
        outer.passed = tuple(
            name for name in outer.names if name in signature.names or name not in in_transforms
        )
    elif callable(given):
        outer = FunctionOfUniforms(given, dimension, "outer")
        outer.passed = tuple(name for name in outer.names if signature.takes_any or name in signature.names)
    else:
        outer = inputs.draws(given, signature, params, weights, in_transforms, "outer")
    return outer


def _of_distributions(given: inputs.ByName) -> Independent:
    """Give the multivariate inputs the first coordinates, which a point set stratifies best."""
    names = inputs.names_of(given, "outer")
    if any(map(inputs.is_joint, given, given.values())):  # only a tuple of names can repeat one
        checks.names("outer", list(names))
    joint_first = sorted(given, key=lambda key: not inputs.is_joint(key, given[key]))
    return Independent([inputs.block_of(key, given[key], "outer") for key in joint_first], names)
