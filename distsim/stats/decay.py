"""Estimate the rate of a geometric decay from noisy terms, by weighted least squares on their logarithms.

The model is |term_k| = c * 2 ** (-rate * k), as for the means and variances of the levels of a multilevel
run. So the rate is minus the slope of log2 |term_k| against k. A term with the relative standard error r_k
has the weight 1 / (r_k**2 + _MODEL_ERROR**2).
"""

from math import log
from typing import NamedTuple

import numpy as np

from distsim.stats import Array

# No term is assumed to follow the model with a smaller relative error than this. It is a judgement: a lower
# value lets one very precise term take all the weight, and a higher one gives noisy terms too much.
_MODEL_ERROR = 0.1


class DecayRate(NamedTuple):
    """A fitted rate of decay, in halvings for each term."""

    rate: float
    stderr: float  # from the terms' sampling errors alone, and not from any misfit of the model


def fit_rate(terms: Array, stderrs: Array) -> DecayRate | None:
    """Return the fitted rate, or None with fewer than two terms that are finite and not exactly 0.

    A term that is smaller than its standard error is replaced by that error, and so has little weight.
    """
    sizes = np.maximum(np.abs(terms), stderrs)
    k = np.flatnonzero((sizes > 0) & np.isfinite(sizes))
    if len(k) < 2:
        return None
    relative_errors = stderrs[k] / sizes[k]
    weights = 1 / (relative_errors**2 + _MODEL_ERROR**2)
    centred_k = k - (weights * k).sum() / weights.sum()
    # The slope is a linear combination of the logarithms, with these coefficients.
    coefficients = weights * centred_k / (weights * centred_k**2).sum()
    rate = -(coefficients * np.log2(sizes[k] / sizes[k[0]])).sum()
    stderr = np.sqrt(((coefficients * relative_errors) ** 2).sum()) / log(2)
    return DecayRate(float(rate), float(stderr))
