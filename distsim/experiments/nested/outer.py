"""This module reads the option ``outer``, the distribution of a nested run's uncertain inputs.

It may be SciPy distributions by name, a function of uniforms, or a table of draws. Each form becomes an
``InputDistribution``, which maps points of the unit cube to values of the inputs.
"""

from collections.abc import Mapping

from distsim._types import Params
from distsim.errors import InputError
from distsim.experiments.shared import inputs
from distsim.inputs import checks
from distsim.inputs.expressions import Formula
from distsim.models.params import Signature
from distsim.sampling.distributions import FunctionOfUniforms, IndependentInputs, InputDistribution


def build(
    option: object,
    signature: Signature,
    params: Params,
    weights: str | None,
    dimension: int | None,
    transforms: Mapping[str, Formula],
) -> InputDistribution:
    """Return the distribution, and reject one that does not suit the inner run or the other options."""
    in_transforms = [name for formula in transforms.values() for name in formula.names]
    outer = _read(option, signature, params, weights, dimension, in_transforms)
    inputs.check_not_in_params(outer.names, params, "outer")
    if not outer.model_input_names:
        raise InputError(
            f"{signature.label} takes none of outer's {checks.quoted_list(outer.names)}. Give it parameters "
            "of those names."
        )
    if weights is not None and not outer.rows:
        raise InputError("weights names a column, so it needs outer to be a table. Leave it out.")
    if dimension not in (None, outer.dimension) and not outer.rows:
        raise InputError(
            f"dimension is {dimension}, but outer has {outer.dimension} distribution(s). Leave it out."
        )
    return outer


def _read(
    option: object,
    signature: Signature,
    params: Params,
    weights: str | None,
    dimension: int | None,
    in_transforms: list[str],
) -> InputDistribution:
    """Tell which form ``outer`` has, and read it. The inner run need not take what only a transform uses."""
    if hasattr(option, "rvs") or hasattr(option, "icdf"):
        raise InputError('outer must name its parameter: write outer={"z": distribution}.')
    outer: InputDistribution
    if isinstance(option, Mapping) and inputs.has_distributions(option):
        outer = _from_distributions(option)
        outer.model_input_names = tuple(
            name for name in outer.names if name in signature.names or name not in in_transforms
        )
    elif callable(option):
        outer = FunctionOfUniforms(option, dimension, "outer")
        outer.model_input_names = tuple(
            name for name in outer.names if signature.takes_kwargs or name in signature.names
        )
    else:
        outer = inputs.read_draws(option, signature, params, weights, in_transforms, "outer")
    return outer


def _from_distributions(distributions: inputs.DistributionsByName) -> IndependentInputs:
    """Join the distributions. Multivariate ones get the first coordinates, which are stratified best."""
    names = inputs.input_names(distributions, "outer")
    # Only a tuple of names can repeat a name.
    if any(map(inputs.is_joint, distributions, distributions.values())):
        checks.names("outer", list(names))
    joint_first = sorted(distributions, key=lambda key: not inputs.is_joint(key, distributions[key]))
    blocks = [inputs.read_block(key, distributions[key], "outer") for key in joint_first]
    return IndependentInputs(blocks, names)
