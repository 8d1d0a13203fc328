"""Draws from a sampler: xarray's and ArviZ's objects, and netCDF files. Their chains are laid end to end."""

import os
from collections.abc import Mapping
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks, tables, text
from distsim.inputs.tables import Table
from distsim.stats import Array

_OWN = ("chain__", "draw__")  # as CmdStan's columns, which no model is given unasked
_CHAIN = (_OWN[0], "chain", "chains", ".chain")
_DRAW = (_OWN[1], "draw", "draws", ".draw", "iteration", "sample", "samples")
_HDF, _CLASSIC = b"\x89HDF", (b"CDF\x01", b"CDF\x02", b"CDF\x05")  # how netCDF files begin
_GROUP = "posterior"


def read(source: Any, option: str = "outer") -> Table:
    """A posterior, or any other table."""
    if isinstance(source, str | os.PathLike) and (
        _magic(Path(source)) in (_HDF, *_CLASSIC) or Path(source).suffix == ".nc"
    ):
        return _file(Path(source))
    if hasattr(source, "dims") and hasattr(source, "coords") and not isinstance(source, Mapping):
        source = {source.name or "value": source}
    elif type(source).__module__.partition(".")[0] in ("xarray", "arviz"):
        source = _variables(source, option)
    if isinstance(source, Mapping) and any(_dimension(one, (*_CHAIN, *_DRAW)) for one in source.values()):
        return _stacked(source, "the posterior")
    index = getattr(source, "index", None)
    if levels := [
        name for name in getattr(index, "names", ()) if name in (*_CHAIN, *_DRAW) and name not in source
    ]:
        source = source.assign(
            **{_OWN[name in _DRAW]: source.index.get_level_values(name) for name in levels}
        )
    return tables.read(source)


def order_drawn(table: Table) -> Array | None:
    """Its rows by chain and by draw, if it says which chain each is of."""
    chain, draw = (_first_column(table, names) for names in (_CHAIN, _DRAW))
    return None if chain is None else np.lexsort([chain] if draw is None else [draw, chain])


def _first_column(table: Table, names: tuple[str, ...]) -> Array | None:
    for name in names:
        with suppress(InputError):
            if (column := table.column(name)).ndim == 1:
                return column
    return None


def _magic(path: Path) -> bytes:
    with suppress(OSError), text.existing(path).open("rb") as file:
        return file.read(len(_HDF))
    return b""


def _file(path: Path) -> Table:
    try:
        import xarray

        has_groups = _magic(path) not in _CLASSIC
        with (xarray.open_datatree if has_groups else xarray.open_dataset)(path) as tree:
            variables = {name: one.load() for name, one in _variables(tree, str(path)).items()}
    except InputError:
        raise
    except Exception as error:  # each of xarray's readers has errors of its own
        cause = str(error).partition("\n")[0][:200]
        raise InputError(
            f"{path} cannot be read as netCDF: {cause}. That needs the extra `posteriors`, which is `pip "
            "install xarray h5netcdf h5py`. If you have those, save the file again."
        ) from None
    return _stacked(variables, str(path))


def _variables(source: Any, origin: str) -> dict[str, Any]:
    """Of a Dataset, or of the posterior among the groups of a DataTree or an InferenceData."""
    groups = list(getattr(source, "children", ()) if hasattr(source, "data_vars") else source.groups())
    if _GROUP in groups:
        source = source[_GROUP]
    elif groups and not getattr(source, "data_vars", None):
        raise InputError(
            f"{origin} has no group {_GROUP!r}, only {checks.listing(groups)}. Pass the group that you "
            "mean, such as data.prior."
        )
    return {str(name): variable for name, variable in source.data_vars.items()}


def _dimension(variable: Any, names: tuple[str, ...]) -> str | None:
    own = {str(name).lower(): name for name in getattr(variable, "dims", ())}
    return next((own[name] for name in names if name in own), None)


def _stacked(variables: Mapping[str, Any], origin: str) -> Table:
    drawn = [one for one in variables.values() if _dimension(one, _DRAW)]
    if not drawn:
        found = dict.fromkeys(d for one in variables.values() for d in getattr(one, "dims", ()))
        raise InputError(
            f"No variable of {origin} has a dimension 'draw', only {checks.listing(found)}. Rename the one "
            "that counts the draws, as in data.rename(step='draw')."
        )
    fullest = max(drawn, key=lambda one: bool(_dimension(one, _CHAIN)))
    sizes = {d: fullest.sizes[d] for d in (_dimension(fullest, _CHAIN), _dimension(fullest, _DRAW)) if d}
    columns = {name: _rows(one, sizes) for name, one in variables.items()}
    if len(sizes) == 2:
        columns[_OWN[0]] = np.repeat(np.arange(next(iter(sizes.values()))), list(sizes.values())[1])
    elif "chain" in fullest.coords and fullest["chain"].ndim:  # stacked already, as by ArviZ's extract
        columns[_OWN[0]] = np.asarray(fullest["chain"])
    table = tables.read(columns)
    table.origin = origin
    return table


def _rows(variable: Any, sizes: Mapping[str, int]) -> Any:
    """One for each draw. What does not vary by chain or by draw is repeated."""
    rows, dims = prod(sizes.values()), getattr(variable, "dims", None)
    if dims is None or (not sizes.keys() & set(dims) and variable.shape[:1] == (rows,)):
        return variable  # a plain column
    lacking = {d: size for d, size in sizes.items() if d not in dims}
    values = np.asarray(variable.variable.set_dims(lacking | dict(variable.sizes)).transpose(*sizes, ...))
    return (
        values.reshape(rows, *values.shape[len(sizes) :])
        if values.dtype.kind in "biuf"
        else np.full(rows, np.nan)
    )
