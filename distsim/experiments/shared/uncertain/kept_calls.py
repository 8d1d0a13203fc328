"""This module keeps the single calls of a run with a small limit, so that its last analysis can use them all.

A small run cannot spare calls only to train a surrogate, which is a polynomial that serves as a control
variate. So it is *cross-fitted*. The randomizations of all the rounds are dealt into 16 independent *pools*,
and those into a few *folds*. Each fold gets a surrogate that is fitted to the other folds. No call helps to
fit the surrogate that it is compared with, so the control variate adds no bias.

The kept calls never affect which calls a run makes.
"""

from typing import NamedTuple

import numpy as np

from distsim.engine.policies import BaseEstimator
from distsim.engine.rule import StoppingRule
from distsim.engine.schema import ARRAY, INTEGER, record, sequence, with_default
from distsim.engine.stages import summary
from distsim.engine.stages.evidence import StageSample
from distsim.engine.stages.sampler import Setting
from distsim.experiments.shared.uncertain.rounds import MIN_RANDOMIZATIONS
from distsim.stats import Array

POOLS = MIN_RANDOMIZATIONS
FOLDS = 4  # each takes a fit; with more, a fit would gain at most a third more calls
# A limit is small up to this multiple of the least that the experiment accepts. By then, a round can spare
# the calls that train a surrogate, and single inputs can afford to share an orthogonal array.
_MAX_MULTIPLE_OF_LEAST = 30
# These bound the time of the fits and the size of a checkpoint, at some seconds and a few megabytes.
_MAX_CALLS, _MAX_COORDINATES, _MAX_OUTPUTS = 10_000, 64, 16
_MAX_ROW_WIDTH = 8192  # numbers; the engine's memory for a leaf of rows is bounded only up to this


class KeptRound(NamedTuple):
    """The calls of one round, in those of its rows that did not fail."""

    variant: int  # says how to read them: the replicates of Sobol's indices, or the subset that was learnt
    pools: Array  # the pool of each row
    values: Array  # of the model, with shape (values in a row, outputs, rows)
    uniforms: Array  # behind the inputs, with shape (uniforms in a row, rows)


SCHEMA = with_default(
    sequence(record("kept round", KeptRound, variant=INTEGER, pools=ARRAY, values=ARRAY, uniforms=ARRAY)), []
)


def is_small_run(least_calls: int, dimension: int, rule: StoppingRule, estimator: BaseEstimator) -> bool:
    """Return whether the limits are so small that the run should keep its calls."""
    max_calls = min(_MAX_MULTIPLE_OF_LEAST * least_calls, _MAX_CALLS)
    return estimator.max_cost(rule) <= max_calls and dimension <= _MAX_COORDINATES


def can_keep(rows: int, width: int, outputs: int) -> bool:
    """Return whether the driver would get a round's rows raw, if each had this width for each output."""
    row_width = width * outputs
    return (
        outputs <= _MAX_OUTPUTS and row_width <= _MAX_ROW_WIDTH and rows <= summary.leaf_size_for(row_width)
    )


def append(statistics: Array, values: Array, uniforms: Array) -> Array:
    """Return a block's statistics followed by its calls, whose shapes are as in ``KeptRound``."""
    return np.concatenate([statistics, values, np.repeat(uniforms[:, None], values.shape[1], axis=1)])


def read(sample: StageSample[Setting], variant: int, value_count: int, uniform_count: int) -> KeptRound:
    """Return the calls that ``append`` put at the end of a finished round's rows."""
    assert sample.raw_rows is not None  # `can_keep` has made sure
    succeeded = np.flatnonzero(~np.isnan(sample.raw_rows[0]))
    rows = sample.raw_rows.reshape(-1, len(sample.names), sample.raw_rows.shape[1])
    values, uniforms = rows[-value_count - uniform_count : -uniform_count], rows[-uniform_count:, 0]
    pools = succeeded % sample.layout.randomizations % POOLS
    return KeptRound(variant, pools, values[..., succeeded], uniforms[:, succeeded])


def training_order(pools: Array, fold: int) -> Array:
    """Return the indices of the rows outside a fold, pool by pool, so that a fit holds out whole pools."""
    order = pools.argsort(kind="stable")
    return np.asarray(order[pools[order] % FOLDS != fold])
