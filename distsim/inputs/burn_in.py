"""Notice a Markov chain that starts far from the rest of its draws, as a log with its burn-in does.

RevBayes, BEAST and many other samplers log every iteration from the first, and nothing in the file says where
the burn-in ends. So it can only be suspected. The draws are averaged in blocks of 1, 2, 4, ... rows, and the
first block's mean b is compared with the m block means of the later half, whose mean is c and whose standard
deviation is s. The start is far if, for some block size, both of these hold:

    |b - c| > t * s * sqrt(1 + 1 / e),   and   |b - c| > 1.5 * (the distance of the furthest of the m from c)

Here e is the effective number of the m blocks, and t is a quantile of Student's distribution with e - 1
degrees of freedom. The first condition allows for slow mixing, and the second for heavy tails. The rule is
distsim's own.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice

import numpy as np

from distsim.errors import InputError
from distsim.inputs import chains, sampler_output
from distsim.inputs.tables import Table
from distsim.stats import Array, autocorrelation

# These were chosen by simulation, so that under 1% of settled tables warn, even with many columns and chains.
_TAIL_PROBABILITY = 2e-5
_MIN_EXCESS = 1.5
_MIN_BLOCKS = 16  # so that the later half has eight
_MIN_DECAY = 1.2  # how much further out a burn-in's first half is than its second
_MAX_SERIES, _MAX_CHAINS = 12, 8  # more would take time and add false alarms, but seldom show anything new
_LOG_DENSITY_NAMES = ("lp__", "posterior", "likelihood", "deviance", "lnl")


def warnings(table: Table, draws: Mapping[str, Array]) -> list[str]:
    """Warn if a chain seems to start with burn-in, in the ``draws`` that are used or in its log density."""
    names = table.written_names
    log_density = _first_column(table, (name for name in names if name.lower() in _LOG_DENSITY_NAMES))
    counter = _first_column(table, filter(chains.has_counter_name, names))
    labels = sampler_output.chain_codes(table)
    is_log = bool(log_density or labels.any())
    for iterations in counter.values():
        restarts = np.append(False, iterations[1:] <= iterations[:-1])
        if not labels.any() and restarts.sum() * _MIN_BLOCKS < len(table):
            labels, is_log = restarts.cumsum(), True
    series = list(islice(_entries({**log_density, **draws}), _MAX_SERIES))
    for rows in chains.rows_by_chain(labels)[:_MAX_CHAINS]:
        lengths = [(burn_in_length(values[rows].astype(float), is_log), name) for name, values in series]
        length, name = max(lengths, default=(0, ""))
        if length and not any(_is_sorted(values[rows]) for _, values in series):
            return [
                f"From {table.describe_row(int(rows[0]))}, the first {length:,} row(s) of {name!r} lie far "
                "from the later ones, as a sampler's burn-in does, but every row was used as a draw. If they "
                "are burn-in, delete at least that many rows from the start of each chain."
            ]
    return []


def burn_in_length(values: Array, is_log: bool) -> int:
    """Return how many rows a series takes to reach its later median if it starts far from it, or else 0.

    Unless the series is known to be a sampler's log, those rows must also approach that median. Any other
    table may well start with a base case, or with one component of a mixture.
    """
    side = _side_of_far_start(values)
    if not side:
        return 0
    deviations = side * (values - np.median(values[len(values) // 2 :]))
    departure = int((deviations > 0).argmax())
    length = departure + int((deviations[departure:] <= 0).argmax())
    early, late = np.array_split(deviations[:length], 2)
    approaches = length > 2 and np.median(early) > _MIN_DECAY * np.median(late)
    return length if is_log or approaches else 0


def _side_of_far_start(values: Array) -> int:
    """Return 1 if the first block's mean is far above the later ones, -1 if it is far below, or else 0."""
    blocks = values
    while len(blocks) >= _MIN_BLOCKS:
        later = blocks[len(blocks) // 2 :]
        offset = blocks[0] - later.mean()
        if np.ptp(later) and abs(offset) > _MIN_EXCESS * np.abs(later - later.mean()).max():
            from scipy.special import stdtrit

            effective = max(len(later) / autocorrelation.integrated_time(later), 2)
            limit = -stdtrit(effective - 1, _TAIL_PROBABILITY) * (1 + 1 / effective) ** 0.5
            if abs(offset) > limit * later.std(ddof=1):
                return int(np.sign(offset))
        blocks = (blocks[:-1:2] + blocks[1::2]) / 2
    return 0


def _first_column(table: Table, names: Iterable[str]) -> dict[str, Array]:
    """Return the first of these columns that has one number in each row, by its name, or nothing."""
    for name in names:
        with suppress(InputError):
            if (values := table.column(name)).ndim == 1:
                return {name: values}
    return {}


def _entries(draws: Mapping[str, Array]) -> Iterator[tuple[str, Array]]:
    """Yield a series for each number in a draw, with the name of its variable."""
    for name, column in draws.items():
        for values in column.reshape(len(column), -1).T:
            yield name, values


def _is_sorted(values: Array) -> bool:
    """Return whether a series that varies only rises or only falls, as in a sorted table or a grid."""
    steps = np.diff(values.astype(float))
    return bool((steps > 0).any() != (steps < 0).any())
