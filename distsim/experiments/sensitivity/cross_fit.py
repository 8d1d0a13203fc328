"""This module estimates the variances behind Sobol's indices from all the rows of a small run.

The rows' statistics are computed again from their kept calls, each with the control variate of its fold, as
``shared/uncertain/kept_calls.py`` describes. So the first round gains from a surrogate too, and a round that
a larger one has replaced still counts.
"""

from collections.abc import Sequence

import numpy as np

from distsim.experiments.sensitivity import products
from distsim.experiments.sensitivity.design import PickFreezeDesign
from distsim.experiments.sensitivity.surrogate import Surrogate, TrainingData
from distsim.experiments.shared.uncertain import kept_calls, round_summary
from distsim.experiments.shared.uncertain.kept_calls import FOLDS, KeptRound
from distsim.experiments.shared.uncertain.round_summary import RoundSummary

# A surrogate must explain this share of an output's variance, noise included, in the rows that it serves. A
# judgement: below it, the error of the fit costs about as much precision as the fit gains.
_MIN_EXPLAINED = 0.5


def summarize(
    design: PickFreezeDesign, kept: Sequence[KeptRound], is_vectorized: bool
) -> tuple[RoundSummary, Surrogate | None] | None:
    """Return the summary of all the kept rows, with a pool for a randomization, and one fold's surrogate.

    Return None if the surrogates explain too little of every output.
    """
    pools = np.concatenate([round_.pools for round_ in kept])
    replicates = np.concatenate([np.full(len(round_.pools), round_.variant) for round_ in kept])
    a, b = np.split(np.concatenate([round_.uniforms for round_ in kept], axis=-1), 2)
    values = np.array(np.split(np.concatenate([round_.values for round_ in kept], axis=-1), 2))  # by copy
    changes = products.changes_from_a(values).mean(axis=0)
    outputs = values.shape[2]

    plain, controlled = np.empty((2, design.statistic_count, outputs, len(pools)))
    residuals = changes[0].copy()  # from A to B
    for fold in range(FOLDS):
        others = kept_calls.training_order(pools, fold)
        training = TrainingData.from_first_rows(a[:, others], b[:, others], changes[..., others])
        surrogate = design.basis.fit(training)
        for count in np.unique(replicates).tolist():
            rows = (pools % FOLDS == fold) & (replicates == count)
            control = design.basis.control(surrogate, a[:, rows], b[:, rows], outputs) if surrogate else None
            plain[..., rows] = products.row_statistics(values[..., rows], count, None, is_vectorized)
            controlled[..., rows] = products.row_statistics(values[..., rows], count, control, is_vectorized)
            if control:
                residuals[:, rows] -= control.changes[0]
    is_explained = (residuals**2).sum(axis=1) < (1 - _MIN_EXPLAINED) * (changes[0] ** 2).sum(axis=1)
    if not is_explained.any():
        return None
    return round_summary.summarize_rows(np.where(is_explained[:, None], controlled, plain), pools), surrogate
