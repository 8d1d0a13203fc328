"""How many draws of a Markov chain are worth one independent draw.

This is the integrated autocorrelation time, cut off by Geyer's initial monotone sequence. Several chains are
laid end to end, so that it also grows when they disagree.
"""

import numpy as np

from distsim.stats import Array

_CLEAR = 4  # standard errors of a correlation, so that no column of a table of independent draws passes it


def integrated_time(draws: Array) -> float:
    """It is 1 unless neighbouring draws are clearly alike."""
    n = len(draws)
    if not np.ptp(draws):
        return 1.0
    spectrum = np.abs(np.fft.rfft((draws - draws.mean()) / np.ptp(draws), 2 * n)) ** 2
    covariance = np.fft.irfft(spectrum)[: n - n % 2]
    correlation = covariance / covariance[0]
    if correlation[1] < _CLEAR / n**0.5:
        return 1.0
    pairs = correlation.reshape(-1, 2).sum(axis=1)
    initial = pairs[: int(np.append(pairs <= 0, True).argmax())]
    return max(2 * float(np.minimum.accumulate(initial).sum()) - 1, 1.0)
