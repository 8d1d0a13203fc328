"""This module reads a table of draws as the distribution of a model's uncertain inputs.

It gives each of the model's parameters its column, or the columns of its entries, and applies any weights. It
warns where the table may not mean what it was taken to mean. ``option`` is the keyword under which the user
gave the table, and serves only for messages.
"""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real

import numpy as np

from distsim._types import Params
from distsim.errors import InputError
from distsim.inputs import burn_in, checks, posteriors, similar_names, weight_columns
from distsim.inputs.draw_columns import DrawColumns
from distsim.inputs.tables import Table
from distsim.models.parameter_uses import ModelCode
from distsim.models.params import Signature
from distsim.sampling.distributions import EmpiricalDistribution
from distsim.stats import Array, Columns

# An array with at most so many rows, each at least so long, is more likely to hold Markov chains than a few
# draws of a long vector. These are judgements, and only decide a warning.
_MAX_CHAINS, _MIN_CHAIN_LENGTH = 16, 100
_MAX_SYMBOL_LENGTH = 2  # a name so short is a symbol, whose case tells it from another, as with R and r


def read(
    data: object, signature: Signature, params: Params, weights: str | None, extra: Sequence[str], option: str
) -> EmpiricalDistribution:
    """Return the distribution of the columns that the model takes, or that ``extra`` names."""
    table = posteriors.read(data, option)
    matcher = _ParameterMatcher(table, signature, params)
    columns = matcher.read([*signature.names, *extra])
    accepted = list(signature.names)
    if signature.takes_kwargs:  # CmdStan's diagnostic columns end in two underscores
        others = [name for name in table.numeric_names() if name != weights and not name.endswith("__")]
        accepted += others
        columns |= {name: np.array(table.column(name)) for name in others if name not in columns}
        columns = {name: columns[name] for name in [*accepted, *extra] if name in columns}
    if not set(columns) & set(accepted):
        raise InputError(
            f"{signature.label} takes none of the columns of {table.origin}: "
            f"{checks.quoted_list(table.written_names)}. Name its parameters after them."
        )
    notes = [*table.notes, *matcher.warnings(columns, weights), *_layout_warnings(data, columns, option)]
    order = posteriors.draw_order(table)
    row_weights = None
    if weights is None:
        notes += _unused_weight_warnings(table, matcher.unused()) or burn_in.warnings(table, columns)
    else:
        row_weights = _read_weights(table, weights, option)
        is_kept = row_weights > 0
        columns = {name: column[is_kept] for name, column in columns.items()}
        if order is not None:
            order = order.argsort()[is_kept].argsort()  # the same order, among the rows that are kept
        row_weights = row_weights[is_kept] / row_weights.max()
    distribution = EmpiricalDistribution(columns, row_weights, order)
    distribution.model_input_names = tuple(name for name in columns if name in accepted)
    distribution.notes, distribution.remarks = notes, table.remarks
    return distribution


class _ParameterMatcher:
    """The choice of a variable of the table for each name, with warnings about the doubtful choices."""

    def __init__(self, table: Table, signature: Signature, params: Params) -> None:
        self._table, self._signature, self._params = table, signature, params
        self._columns = DrawColumns(table)
        self._used: set[str] = set()  # the table's variables that were chosen
        self._notes: list[str] = []

    def read(self, names: Sequence[str]) -> Columns:
        """Return the draws for each of these names that the table has. A required parameter must be there."""
        variables = {name: self._columns.find(name) for name in names}
        for name, variable in variables.items():
            has_single_default = isinstance(self._signature.defaults.get(name), Real)
            if variable and has_single_default and not self._columns.is_numbered(variable):
                variables[name] = None  # columns such as q.05 and q.95 are not the entries of q
        self._used = {variable for variable in variables.values() if variable is not None}
        has_exact_match = bool(self._used)
        draws = {}
        for name, spelt_alike in variables.items():
            variable = spelt_alike or self._in_another_case(name, has_exact_match)
            if variable is None:
                if self._is_required(name):
                    hint = checks.choices_hint(name, self._columns.variables)
                    raise InputError(f"There is no column {name!r} in {self._table.origin}. {hint}")
            elif name in self._params and name not in self._table.written_names:
                self._notes.append(
                    f"{name!r} is in params, so its draws in {self._table.origin} were not used. To use "
                    "them, leave it out of params."
                )
            else:
                draws[name] = self._columns.read(variable)
        return draws

    def _is_required(self, name: str) -> bool:
        return name in self._signature.names and name not in {*self._params, *self._signature.defaults}

    def _in_another_case(self, name: str, has_exact_match: bool) -> str | None:
        """Return a free variable whose name differs only in case, unless that is likely to be another one.

        If no other name has an exact match either, the table just follows another convention, as with CL
        and DOSE.
        """
        has_default = name in self._signature.defaults
        is_symbol = len(name) <= _MAX_SYMBOL_LENGTH
        if name in self._params or (has_default and is_symbol and has_exact_match):
            return None
        variable = self._columns.find_in_any_case(name)
        if (
            variable is None
            or variable in self._used
            or (has_default and not self._columns.is_numbered(variable))
        ):
            return None
        self._used.add(variable)
        if has_default and (is_symbol or has_exact_match):
            self._notes.append(
                f"The column {variable!r} of {self._table.origin} replaced the default of {name!r}, though "
                f"their letter case differs. If it should, rename it {name!r}. If not, give {name!r} in "
                "params."
            )
        return variable

    def unused(self) -> list[str]:
        """Return the variables that were not chosen, and that the model does not look up in its **kwargs."""
        used = self._used
        if self._signature.takes_kwargs:
            code = ModelCode(self._signature._function)
            used = used.union(code.strings, code.names, code.settings)
        return [variable for variable in self._columns.variables if variable not in used]

    def warnings(self, draws: Columns, weights: str | None) -> list[str]:
        """Return the warnings about the choices, and about the defaults that were kept or cut short."""
        notes = self._notes + self._columns.notes
        unused = [variable for variable in self.unused() if variable != weights]
        for name, default in self._signature.defaults.items():
            if name in draws:
                size = len(default) if isinstance(default, list | tuple) else getattr(default, "size", 0)
                if draws[name].ndim > 1 and isinstance(size, int) and draws[name][0].size < size:
                    notes.append(
                        f"{self._table.origin} has {draws[name][0].size} of the entries of {name!r}, but its "
                        f"default has {size}. If the model needs them all, add a column for each."
                    )
            elif name not in self._params and (column := self._nearly(name, unused)):
                notes.append(
                    f"{name!r} kept its default, and the column {column!r} of {self._table.origin} was not "
                    f"used. If they are the same thing, give them the same name. If not, give {name!r} in "
                    "params."
                )
        return notes

    def _nearly(self, name: str, variables: Collection[str]) -> str | None:
        """Return a column of these variables whose name is nearly this one, or None."""
        for variable in variables:
            columns = [column for _, column in self._columns.variables[variable]]
            if similar_names.is_nearly(name, variable):
                return columns[0]
            if name[-1].isdecimal() and name[0] == variable[:1]:  # as beta0 may be the entry beta[0]
                for column in columns:
                    if similar_names.is_nearly(name, column):
                        return column
        return None


def _read_weights(table: Table, name: object, option: str) -> Array:
    """Return the named column's weights. Raise InputError if one is negative or all are zero."""
    if not isinstance(name, str):
        raise InputError(f"weights must be the name of a column of {option}. Add the weights to the table.")
    is_log = weight_columns.holds_logarithms(name)
    weights = table.column(name, allow_minus_infinity=is_log).astype(float)
    if weights.ndim > 1:
        raise InputError(f"The column {name!r} holds lists. Give each row one weight.")
    if is_log:
        weights = np.exp(weights - np.nan_to_num(weights.max()))
    if weights.min() < 0:
        raise InputError(
            f"The weight at {table.describe_row(int(weights.argmin()))} is negative. Weights must be 0 or "
            "more. If these are their logarithms, call the column log_weight."
        )
    if not weights.any():
        raise InputError(f"The weights in {name!r} are all zero. At least one must be above 0.")
    return weights


def _unused_weight_warnings(table: Table, unused: Sequence[str]) -> list[str]:
    """Warn if one of the unused columns seems to hold the rows' weights."""
    name = weight_columns.find(table, unused)
    if name is None:
        return []
    return [
        f"The column {name!r} of {table.origin} was not used, so all rows count equally. If it holds their "
        f"weights, give weights={name!r}. If not, rename it or leave it out."
    ]


def _layout_warnings(data: object, columns: Mapping[str, Array], option: str) -> list[str]:
    """Warn if the rows seem to be whole Markov chains, or the two ends of a range, and so are no draws."""
    if isinstance(data, Mapping) and all(isinstance(v, tuple) and len(v) == 2 for v in data.values()):
        return [
            f"{option} was read as a table of two draws. If the pairs are ranges, give each as "
            "scipy.stats.uniform(low, high - low). If they are draws, give them as lists."
        ]
    first_shape, *other_shapes = {column.shape[:2] for column in columns.values()}
    if other_shapes or len(first_shape) < 2:
        return []
    rows, length = first_shape
    if rows > _MAX_CHAINS or length < _MIN_CHAIN_LENGTH:
        return []
    return [
        f"{option} was read as {rows} draws, each a vector of {length:,}. If those are {rows} chains of "
        f"{length:,} draws, that is wrong: lay them end to end with np.concatenate, or pass an xarray "
        "Dataset."
    ]
