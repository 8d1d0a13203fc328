"""Estimate the bias and variance of a function of means, by the delete-one jackknife.

Let f be the function at the means of all n rows, and f_i its value with row i left out. Then

    bias = (n - 1) * (mean(f_i) - f),    variance = (n - 1) / n * sum((f_i - mean(f_i))**2).

Glynn and Heidelberger (1992), Jackknifing under a Budget Constraint, apply this to a run that a budget ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distsim.stats import Array


class JackknifeEstimates(NamedTuple):
    """The estimated bias and variance of a function of the sample means."""

    bias: float
    variance: float


def delete_one(function: Callable[..., Array], data: Array, mean: Array, value: float) -> JackknifeEstimates:
    """Apply the jackknife to data of the shape (outputs, rows), where ``value`` is ``function(*mean)``.

    ``function`` takes one array for each output, so that one call covers every row that is left out.
    """
    n = data.shape[1]
    with np.errstate(all="ignore"):
        delete_one_means = mean[:, None] - (data - mean[:, None]) / (n - 1)
        changes = function(*delete_one_means) - value
        return JackknifeEstimates((n - 1) * float(changes.mean()), (n - 1) * float(changes.var()))


def second_order_bias(hessian: Array, covariance: Array, n: int) -> float:
    """Return the bias by Taylor's expansion, trace(hessian @ covariance) / (2 n), without the rows.

    ``covariance`` is that of one row. The result agrees with the jackknife's to O(1 / n**2).
    """
    return float((hessian * covariance).sum()) / (2 * n)
