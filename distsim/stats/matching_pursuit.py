"""Fit a sparse linear model by orthogonal matching pursuit.

Each step adds the feature f with the largest (f . r)**2 / (f . f), where r is the residual, and refits all
the chosen features by least squares. The refit is kept up to date by Gram-Schmidt, as a QR factorization.
The last observations are held out of the fit, and their squared error decides how many features to keep.

BLAS is avoided, since its bits depend on the number of threads.
"""

import numpy as np

from distsim.stats import Array

# The first three limits are judgements.
_HELD_OUT_SHARE = 0.25  # more would choose the model's size better, but leave less to fit it with
_MIN_OBSERVATIONS_PER_FEATURE = 3  # with fewer, the features fit the noise
_PATIENCE = 8  # steps without a better held-out error; more would cost time, and seldom find one
_ROUNDING = 1e-20  # a squared length below this share of another is only rounding error


def fit(features: Array, target: Array, max_features: int) -> dict[int, float]:
    """Return the coefficients, by index, of the few features that best predict ``target``.

    ``features`` has the shape (features, observations), and ``target`` the shape (observations,).
    """
    n_train = len(target) - int(_HELD_OUT_SHARE * len(target))
    max_features = min(max_features, n_train // _MIN_OBSERVATIONS_PER_FEATURE, len(features))
    training = features[:, :n_train]
    squared_lengths = np.einsum("ki,ki->k", training, training)
    # The chosen features equal `triangle.T @ orthonormal`. Those rows are orthonormal over the training
    # observations only. Their held-out entries undergo the same operations, to predict the held-out target.
    orthonormal = np.empty((max_features, len(target)))
    triangle = np.zeros((max_features, max_features))
    projections = np.empty(max_features)  # of the target on those rows
    chosen: list[int] = []
    residual = target.copy()
    held_out_errors = [_squared_length(residual[n_train:])]  # with 0, 1, 2, ... features
    for k in range(max_features):
        inner_products = np.einsum("ki,i->k", training, residual[:n_train])
        gains = inner_products**2 / np.where(squared_lengths > 0, squared_lengths, np.inf)
        best = int(gains.argmax())
        if gains[best] <= _ROUNDING * _squared_length(target) or k - np.argmin(held_out_errors) >= _PATIENCE:
            break
        triangle[:k, k] = np.einsum("ki,i->k", orthonormal[:k, :n_train], training[best])
        new_part = features[best] - np.einsum("k,ki->i", triangle[:k, k], orthonormal[:k])
        new_squared_length = _squared_length(new_part[:n_train])
        if new_squared_length <= _ROUNDING * squared_lengths[best]:
            break  # it is a combination of those already chosen
        triangle[k, k] = new_squared_length**0.5
        orthonormal[k] = new_part / triangle[k, k]
        projections[k] = (orthonormal[k, :n_train] * residual[:n_train]).sum()
        residual -= projections[k] * orthonormal[k]
        chosen.append(best)
        held_out_errors.append(_squared_length(residual[n_train:]))
    kept = int(np.argmin(held_out_errors))
    coefficients = _back_substitute(triangle[:kept, :kept], projections[:kept])
    return dict(zip(chosen[:kept], coefficients.tolist(), strict=True))


def _squared_length(vector: Array) -> float:
    """Return the sum of the squares of the vector's entries."""
    return float((vector * vector).sum())


def _back_substitute(triangle: Array, right_side: Array) -> Array:
    """Solve ``triangle @ x = right_side`` for an upper triangular matrix."""
    solution = np.zeros(len(right_side))
    for k in reversed(range(len(right_side))):
        solution[k] = (right_side[k] - (triangle[k] * solution).sum()) / triangle[k, k]
    return solution
