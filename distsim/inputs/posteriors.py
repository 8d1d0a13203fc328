"""Read the draws of a posterior distribution as a table, from xarray, ArviZ or a netCDF file.

Those hold each variable with the dimensions chain and draw. The table has a row for each draw, with the
chains laid end to end, and a column that says which chain a row came from. xarray is optional, so its objects
are recognised by their attributes.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks, sampler_output, tables, text_files
from distsim.inputs.tables import Table
from distsim.stats import Array

if TYPE_CHECKING:
    from xarray import DataArray, Dataset, DataTree

# The columns that are added here end in __, like CmdStan's. A model gets such columns only if it names them.
_CHAIN_COLUMN = tables.CHAIN_COLUMN
_DRAW_COLUMN = "draw__"
# These are the names that other tools give to those columns or dimensions, in order of preference.
_CHAIN_NAMES = sampler_output.CHAIN_NAMES
_DRAW_NAMES = (_DRAW_COLUMN, "draw", "draws", ".draw", "iteration", "sample", "samples")
_CHAIN_OR_DRAW_NAMES = _CHAIN_NAMES + _DRAW_NAMES
# A netCDF file begins with one of these. Only the kind that is based on HDF can have groups.
_HDF_SIGNATURE = b"\x89HDF"
_CLASSIC_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_POSTERIOR_GROUP = "posterior"


def read(source: Any, option: str = "outer") -> Table:
    """Read a posterior, or what ``sampler_output.read`` accepts. ``option`` names the source in messages."""
    if isinstance(source, str | os.PathLike) and _is_netcdf(Path(source)):
        return _read_netcdf(Path(source))
    if hasattr(source, "dims") and hasattr(source, "coords") and not isinstance(source, Mapping):  # DataArray
        source = {source.name or "value": source}
    elif type(source).__module__.partition(".")[0] in ("xarray", "arviz"):
        source = _posterior_variables(source, option)
    if isinstance(source, Mapping) and any(_find_dimension(v, _CHAIN_OR_DRAW_NAMES) for v in source.values()):
        return _stack_chains(source, "the posterior")

    # A data frame may number its chains and draws in its index, which a table does not keep.
    index_columns = {}
    for name in getattr(getattr(source, "index", None), "names", ()):
        if name in _CHAIN_OR_DRAW_NAMES and name not in source:
            column = _DRAW_COLUMN if name in _DRAW_NAMES else _CHAIN_COLUMN
            index_columns[column] = source.index.get_level_values(name)
    if index_columns:
        source = source.assign(**index_columns)
    return sampler_output.read(source)


def draw_order(table: Table) -> Array | None:
    """Return the row indices sorted by chain and then by draw, or None if no column gives the chain."""
    chain = _first_column(table, _CHAIN_NAMES)
    if chain is None:
        return None
    draw = _first_column(table, _DRAW_NAMES)
    return np.lexsort([chain] if draw is None else [draw, chain])


def _first_column(table: Table, names: tuple[str, ...]) -> Array | None:
    """Return the first of these columns that the table has with one number in each row, if there is one."""
    for name in names:
        with suppress(InputError):
            column = table.column(name)
            if column.ndim == 1:
                return column
    return None


def _is_netcdf(path: Path) -> bool:
    """Return whether a file is netCDF, by its first bytes or its suffix."""
    return _file_signature(path) in (_HDF_SIGNATURE, *_CLASSIC_SIGNATURES) or path.suffix == ".nc"


def _file_signature(path: Path) -> bytes:
    """Return the first four bytes of a file, or none if it cannot be opened."""
    with suppress(OSError), text_files.require_file(path).open("rb") as file:
        return file.read(len(_HDF_SIGNATURE))
    return b""


def _read_netcdf(path: Path) -> Table:
    """Read the posterior in a netCDF file."""
    try:
        import xarray

        is_classic = _file_signature(path) in _CLASSIC_SIGNATURES
        open_file = xarray.open_dataset if is_classic else xarray.open_datatree
        with open_file(path) as contents:
            variables = {name: v.load() for name, v in _posterior_variables(contents, str(path)).items()}
    except InputError:
        raise
    except Exception as error:  # each of xarray's readers has errors of its own
        cause = str(error).partition("\n")[0][:200]
        raise InputError(
            f"{path} cannot be read as netCDF: {cause}. That needs the extra `posteriors`, which is `pip "
            "install xarray h5netcdf h5py`. If you have those, save the file again."
        ) from None
    return _stack_chains(variables, str(path))


def _posterior_variables(source: "Dataset | DataTree", origin: str) -> dict[str, "DataArray"]:
    """Return the variables of a Dataset, or of the posterior group of a DataTree or ArviZ's InferenceData."""
    is_inference_data = not hasattr(source, "data_vars")
    groups = list(source.groups()) if is_inference_data else list(getattr(source, "children", ()))
    if _POSTERIOR_GROUP in groups:
        source = source[_POSTERIOR_GROUP]
    elif groups and not getattr(source, "data_vars", None):
        raise InputError(
            f"{origin} has no group {_POSTERIOR_GROUP!r}, only {checks.quoted_list(groups)}. Pass the group "
            "that you mean, such as data.prior."
        )
    return {str(name): variable for name, variable in source.data_vars.items()}


def _find_dimension(variable: object, names: tuple[str, ...]) -> str | None:
    """Return the variable's dimension that has the first of these names, in any letter case, or None."""
    by_lower_case = {str(name).lower(): name for name in getattr(variable, "dims", ())}
    return next((by_lower_case[name] for name in names if name in by_lower_case), None)


def _stack_chains(variables: Mapping[str, "DataArray"], origin: str) -> Table:
    """Return a table with a column for each variable, and a row for each draw of each chain."""
    with_draws = [variable for variable in variables.values() if _find_dimension(variable, _DRAW_NAMES)]
    if not with_draws:
        dimensions = dict.fromkeys(d for v in variables.values() for d in getattr(v, "dims", ()))
        raise InputError(
            f"No variable of {origin} has a dimension 'draw', only {checks.quoted_list(dimensions)}. Rename "
            "the one that counts the draws, as in data.rename(step='draw')."
        )
    # The layout is that of the first variable that has chains, if any has.
    template = next((v for v in with_draws if _find_dimension(v, _CHAIN_NAMES)), with_draws[0])
    chain_and_draw = _find_dimension(template, _CHAIN_NAMES), _find_dimension(template, _DRAW_NAMES)
    sizes = {dimension: template.sizes[dimension] for dimension in chain_and_draw if dimension}
    columns = {name: _as_column(variable, sizes) for name, variable in variables.items()}
    if len(sizes) == 2:
        chains, draws = sizes.values()
        columns[_CHAIN_COLUMN] = np.repeat(np.arange(chains), draws)
    elif "chain" in template.coords and template["chain"].ndim:  # stacked already, as by ArviZ's `extract`
        columns[_CHAIN_COLUMN] = np.asarray(template["chain"])
    table = tables.read(columns)
    table.origin = origin
    return table


def _as_column(variable: "DataArray", sizes: Mapping[str, int]) -> object:
    """Return a variable's values with a row for each draw. ``sizes`` has the chain and draw dimensions.

    A variable that lacks one of those dimensions is repeated along it. One that is not numeric becomes NaN.
    """
    rows = prod(sizes.values())
    dims = getattr(variable, "dims", None)
    if dims is None or (sizes.keys().isdisjoint(dims) and variable.shape[:1] == (rows,)):
        return variable  # it is a plain column already
    missing = {dimension: size for dimension, size in sizes.items() if dimension not in dims}
    values = np.asarray(variable.variable.set_dims(missing | dict(variable.sizes)).transpose(*sizes, ...))
    if values.dtype.kind not in tables.NUMERIC_KINDS:
        return np.full(rows, np.nan)
    return values.reshape(rows, *values.shape[len(sizes) :])
