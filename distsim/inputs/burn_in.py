"""Notice a Markov chain that starts far from the rest of its draws, as a log with its burn-in does.

RevBayes, BEAST and many other samplers log every iteration from the first, and nothing in the file says where
the burn-in ends. So it can only be suspected. The draws are averaged in blocks of 1, 2, 4, ... rows. Let d be
the distance of a block's mean from the median of the blocks in the later halves of all the chains. A chain
starts far if, for some size of block, its first block has

    d > d_max * max(1.5, d_max / d_90)   and   d > t * s * sqrt(1 + 1 / e).

Over the later blocks, d_max is the largest distance, d_90 the 90th percentile, s the standard deviation, and
e their effective number. t is a quantile of Student's distribution with e - 1 degrees of freedom. The first
condition allows for heavy tails, and the second for slow mixing. A long tail can still give a first
draw that is far out by chance. So the chain must start far on a second scale too: the logarithm if the draws
are positive, and then asinh of the standardized values if their kurtosis is high. The rule is distsim's own.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from distsim.errors import InputError
from distsim.inputs import chains, sampler_output
from distsim.inputs.tables import Table
from distsim.stats import Array

# In simulations with these four, at most 2% of tables of ten settled inputs in up to four chains warned,
# whether the inputs were normal, skewed, heavy-tailed or bimodal, with autocorrelations up to 0.99.
_TAIL_PROBABILITY = 2e-5
_MIN_EXCESS = 1.5
_BULK = 0.9
_MAX_KURTOSIS = 4.5
_MIN_ROWS, _MIN_BLOCKS = 32, 16  # in a chain; with fewer, its later half says too little about its spread
_MIN_EFFECTIVE = 3  # since with fewer, Student's quantile is so large that no start could be far
_MIN_DECAY = 1.2  # a judgement of how much further out a burn-in's first half is than its second
_MAX_SERIES, _MAX_CHAINS = 12, 8  # more would take time and add false alarms, but seldom show anything new
_LOG_DENSITY_NAMES = ("lp__", "posterior", "likelihood", "lnl")


def warnings(table: Table, draws: Mapping[str, Array]) -> list[str]:
    """Warn if a chain seems to start with burn-in, in the ``draws`` that are used or in its log density."""
    names = table.written_names
    log_density = _first_column(table, (name for name in names if name.lower() in _LOG_DENSITY_NAMES))
    counter = _first_column(table, filter(chains.has_counter_name, names))
    labels = sampler_output.chain_codes(table)
    is_sampler_log = bool(log_density or labels.any())
    for iterations in counter.values():
        restarts = np.append(False, iterations[1:] <= iterations[:-1])
        if not labels.any() and restarts.sum() * _MIN_BLOCKS < len(table):
            labels, is_sampler_log = restarts.cumsum(), True
    # A log density has a long lower tail. This root is like the distance from the mode, which has none.
    radii = {name: np.sqrt(values.max() - values.astype(float)) for name, values in log_density.items()}
    series = list(islice(_entries({**radii, **draws}), _MAX_SERIES))
    rows_by_chain = [rows for rows in chains.rows_by_chain(labels) if len(rows) >= _MIN_ROWS][:_MAX_CHAINS]
    for name, values in series:
        lengths = _burn_in_lengths([values[rows] for rows in rows_by_chain], is_sampler_log)
        for rows, length in zip(rows_by_chain, lengths, strict=True):
            if length and not any(_is_sorted(other[rows]) for _, other in series):
                return [
                    f"From {table.describe_row(int(rows[0]))}, the first {length:,} row(s) of {name!r} lie "
                    "far from the later ones, as a sampler's burn-in does, but every row was used as a draw. "
                    "If they are burn-in, delete at least that many rows from the start of each chain."
                ]
    return []


def _burn_in_lengths(draws_by_chain: Sequence[Array], is_sampler_log: bool) -> list[int]:
    """Return how many rows each chain takes to reach its later median if it starts far from it, or else 0.

    A table that is not known to be a sampler's log may well start with a base case, or with one component of
    a mixture. So its first row is passed over, and the next ones must approach that median.
    """
    skipped = 0 if is_sampler_log else 1
    series = [values[skipped:].astype(float) for values in draws_by_chain]
    sides = _sides_of_far_starts(series)
    if any(sides):
        sides = sides * (sides == _sides_of_far_starts(_with_light_tails(series)))
    counts = [0] * len(series)
    for k in np.flatnonzero(sides):
        deviations = sides[k] * (series[k] - np.median(series[k][len(series[k]) // 2 :]))
        departure = int((deviations > 0).argmax())
        length = departure + int((deviations[departure:] <= 0).argmax())
        early, late = np.array_split(deviations[:length], 2)
        if is_sampler_log or (length > 2 and np.median(early) > _MIN_DECAY * np.median(late)):
            counts[k] = skipped + length
    return counts


def _with_light_tails(series: Sequence[Array]) -> Sequence[Array]:
    """Return the chains on a scale on which their later draws have no long tail."""
    if min(map(np.min, series)) > 0:
        series = [np.log(values) for values in series]
    later = np.concatenate([values[len(values) // 2 :] for values in series])
    deviations = later - later.mean()
    if np.mean(deviations**4) <= _MAX_KURTOSIS * np.mean(deviations**2) ** 2:
        return series
    centre = np.median(later)
    scale = np.median(np.abs(later - centre)) or 1.0
    return [np.arcsinh((values - centre) / scale) for values in series]


def _sides_of_far_starts(series: Sequence[Array]) -> Array:
    """Return for each chain 1 if it starts far above the later draws, -1 if far below, or else 0."""
    sides = np.zeros(len(series), dtype=int)
    while series and min(map(len, series)) >= _MIN_BLOCKS:
        later = np.concatenate([blocks[len(blocks) // 2 :] for blocks in series])
        centre = np.median(later)
        distances = np.abs(later - centre)
        if not np.median(distances):  # most draws are equal, so there is no scale to go by
            break
        offsets = np.array([blocks[0] for blocks in series]) - centre
        furthest = distances.max()
        limit = furthest * max(_MIN_EXCESS, furthest / np.quantile(distances, _BULK))
        if np.abs(offsets).max() > limit:
            is_far = np.abs(offsets) > max(limit, _prediction_half_width(later))
            sides = np.where(is_far & (sides == 0), np.sign(offsets).astype(int), sides)
        series = [(blocks[:-1:2] + blocks[1::2]) / 2 for blocks in series]
    return sides


def _prediction_half_width(values: Array) -> float:
    """Return the half-width of a prediction interval for one more value of a normal autoregression."""
    from scipy.special import stdtrit

    deviations = values - values.mean()
    correlation = deviations[1:] @ deviations[:-1] / (deviations @ deviations)
    correlation = max(correlation + (1 + 3 * correlation) / len(values), 0)  # less its bias in a short series
    effective = max(len(values) * (1 - correlation) / (1 + correlation), _MIN_EFFECTIVE)
    return float(-stdtrit(effective - 1, _TAIL_PROBABILITY) * values.std(ddof=1) * (1 + 1 / effective) ** 0.5)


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
