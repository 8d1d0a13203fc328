"""Estimate the integrated autocorrelation time of a Markov chain, by Geyer's initial monotone sequence.

This time, tau, is the number of draws that are worth one independent draw. With rho_k the autocorrelation at
lag k, and the pair sums P_j = rho_2j + rho_(2j+1),

    tau = -1 + 2 * (P_0 + P_1 + ...).

The sum stops before the first P_j that is not positive, and each P_j is lowered to the least one so far.
Several chains are passed end to end, so that tau also grows when they disagree.
"""

import numpy as np

from distsim.stats import Array

# A lag-1 correlation counts only beyond this many standard errors. The limit is high so that no column of a
# wide table of independent draws passes it by chance.
_SIGNIFICANT_STDERRS = 4


def integrated_time(draws: Array) -> float:
    """Return tau for a series of draws, or 1 unless neighbouring draws are clearly correlated."""
    n = len(draws)
    if not np.ptp(draws):
        return 1.0
    scaled = (draws - draws.mean()) / np.ptp(draws)
    spectrum = np.abs(np.fft.rfft(scaled, 2 * n)) ** 2  # padded, so that the lags do not wrap around
    covariance = np.fft.irfft(spectrum)[: n - n % 2]
    correlation = covariance / covariance[0]
    if correlation[1] < _SIGNIFICANT_STDERRS / n**0.5:
        return 1.0
    pair_sums = correlation.reshape(-1, 2).sum(axis=1)
    first_nonpositive = int(np.append(pair_sums <= 0, True).argmax())
    monotone = np.minimum.accumulate(pair_sums[:first_nonpositive])
    return max(2 * float(monotone.sum()) - 1, 1.0)
