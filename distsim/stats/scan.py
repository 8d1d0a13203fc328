"""Find a range of values in which a sample is denser than a reference distribution, by a scan statistic.

The candidate ranges end at the sample's order statistics, or are open on one side. Suppose that a range has
the probability s under the reference, and holds k of the n values besides any at its lower end that only
define it. Its p-value is that of the spacing of uniform order statistics,

    P(Binomial(n, s) >= k)

and the least of these is multiplied by the number of candidates, which is Bonferroni's correction. Ties, as
among discrete values, only make the test conservative.
"""

from typing import NamedTuple

import numpy as np

from distsim.stats import Array

_MAX_ENDS = 24  # evenly spaced order statistics; more would add little power, and raise the correction


class DenseRange(NamedTuple):
    """The range in which a sample is most clearly too dense."""

    p_value: float  # corrected for the search
    low: float  # the least of the sample's values in it
    high: float
    sample_share: float
    reference_share: float


def densest_range(sample: Array, reference: Array) -> DenseRange:
    """Return the range with the least p-value. ``reference`` is a large sample of the null distribution."""
    from scipy.special import bdtrc

    sample, reference = np.sort(sample), np.sort(reference)
    ends = np.unique(sample[np.linspace(0, len(sample) - 1, _MAX_ENDS).astype(int)])
    ends = np.array([-np.inf, *ends, np.inf])
    low, high = (ends[positions] for positions in np.triu_indices(len(ends)))
    start, stop = sample.searchsorted(low, "left"), sample.searchsorted(high, "right")
    in_reference = reference.searchsorted(high, "right") - reference.searchsorted(low, "left")
    share = np.minimum((in_reference + 1) / len(reference), 1.0)  # the reference may just have missed a range
    evidence = stop - start - (np.isfinite(low) & np.isfinite(high))
    p_values = bdtrc(evidence - 1, len(sample), share)
    # The p-values of a large sample underflow to 0, and the largest excess then decides.
    best = np.lexsort((share - evidence / len(sample), p_values))[0]
    inside = sample[start[best] : stop[best]] if stop[best] > start[best] else sample
    p_value = float(p_values[best]) * len(p_values)
    return DenseRange(p_value, inside[0], inside[-1], len(inside) / len(sample), float(share[best]))
