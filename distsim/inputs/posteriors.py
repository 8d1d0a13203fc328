"""Draws from a sampler: xarray's and ArviZ's objects, and netCDF files. Their chains are laid end to end."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from distsim.errors import InputError
from distsim.inputs import checks, tables, text
from distsim.inputs.tables import Table
from distsim.stats import Array

_CHAIN = ("chain", "chains", "chain__", ".chain")
_DRAW = ("draw", "draws", "iteration", "sample", "samples")
_HDF, _CLASSIC = b"\x89HDF", (b"CDF\x01", b"CDF\x02", b"CDF\x05")  # how netCDF files begin
_GROUP = "posterior"


def read(source: Any) -> Table:
    """A posterior, or any other table."""
    if isinstance(source, str | os.PathLike) and (
        _magic(Path(source)) in (_HDF, *_CLASSIC) or Path(source).suffix == ".nc"
    ):
        return _file(Path(source))
    if hasattr(source, "dims") and hasattr(source, "coords") and not isinstance(source, Mapping):
        source = {source.name or "value": source}
    elif type(source).__module__.partition(".")[0] in ("xarray", "arviz"):
        source = _variables(source, "outer")
    if isinstance(source, Mapping) and any(_dimension(one, (*_CHAIN, *_DRAW)) for one in source.values()):
        return _stacked(source, "the posterior")
    return tables.read(source)


def chain_of_each_row(table: Table) -> Array | None:
    for name in _CHAIN:
        with suppress(InputError):
            return table.column(name)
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
            "mean, as in outer=data.prior."
        )
    return {str(name): variable for name, variable in source.data_vars.items()}


def _dimension(variable: Any, names: tuple[str, ...]) -> str | None:
    own = {str(name).lower(): name for name in getattr(variable, "dims", ())}
    return next((own[name] for name in names if name in own), None)


def _stacked(variables: Mapping[str, Any], origin: str) -> Table:
    """A variable that has no draws, such as a constant, is left out."""
    drawn = {name: one for name, one in variables.items() if _dimension(one, _DRAW)}
    if not drawn:
        found = dict.fromkeys(d for one in variables.values() for d in getattr(one, "dims", ()))
        raise InputError(
            f"No variable of {origin} has a dimension 'draw', only {checks.listing(found)}. Rename the one "
            "that counts the draws, as in data.rename(step='draw')."
        )
    columns = []
    for variable in drawn.values():
        leading = [d for d in (_dimension(variable, _CHAIN), _dimension(variable, _DRAW)) if d]
        values = np.asarray(variable.transpose(*leading, ...))
        rows = values.reshape(-1, *values.shape[len(leading) :])
        columns.append(rows if rows.dtype.kind in "biuf" else np.full(len(rows), np.nan))
    return Table(list(drawn), columns, origin)
