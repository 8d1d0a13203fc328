"""Sparse least squares by orthogonal matching pursuit. It avoids BLAS, whose bits depend on its threads."""

import numpy as np

from distsim.stats import Array

_HELD_OUT = 0.25  # of the equations, the last ones, which say how many columns to keep
_EQUATIONS_PER_COLUMN = 3  # at the least; with fewer, the columns fit the noise
_PATIENCE = 8  # columns in a row that do not help the equations held out
_ROUNDING = 1e-20  # of a squared length


def fit(columns: Array, target: Array, most: int) -> dict[int, float]:
    """The coefficients of the few ``columns``, one to a row, that best predict ``target``."""
    taught = len(target) - int(_HELD_OUT * len(target))
    most = min(most, taught // _EQUATIONS_PER_COLUMN, len(columns))
    own, residual = columns[:, :taught], target.copy()
    lengths = np.einsum("ki,ki->k", own, own)
    # The chosen columns are `triangle.T @ units`, and the units are orthonormal in the equations taught.
    units, triangle, loads = np.empty((most, len(target))), np.zeros((most, most)), np.empty(most)
    chosen, errors = list[int](), [_squared(residual[taught:])]
    for k in range(most):
        gains = np.einsum("ki,i->k", own, residual[:taught]) ** 2 / np.where(lengths > 0, lengths, np.inf)
        best = int(gains.argmax())
        triangle[:k, k] = np.einsum("ki,i->k", units[:k, :taught], own[best])
        new = columns[best] - np.einsum("k,ki->i", triangle[:k, k], units[:k])
        is_spent = gains[best] <= _ROUNDING * _squared(target) or k - np.argmin(errors) >= _PATIENCE
        if is_spent or _squared(new[:taught]) <= _ROUNDING * lengths[best]:
            break
        triangle[k, k] = _squared(new[:taught]) ** 0.5
        units[k] = new / triangle[k, k]
        loads[k] = (units[k, :taught] * residual[:taught]).sum()
        residual -= loads[k] * units[k]
        chosen.append(best)
        errors.append(_squared(residual[taught:]))
    kept = int(np.argmin(errors))
    return dict(zip(chosen, _solved(triangle[:kept, :kept], loads[:kept]).tolist(), strict=False))


def _squared(vector: Array) -> float:
    return float((vector * vector).sum())


def _solved(triangle: Array, right: Array) -> Array:
    solution = np.zeros(len(right))
    for k in reversed(range(len(right))):
        solution[k] = (right[k] - (triangle[k] * solution).sum()) / triangle[k, k]
    return solution
