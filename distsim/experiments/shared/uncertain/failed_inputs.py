"""This module tests whether the skipped failures of a run depend on its inputs, and says where they lie.

Failures that strike at random only thin the sample. Others change the inputs' distribution, and differently
for each part of an estimate: a surrogate's variances are over the whole range, a pick-freeze row needs all
its points to work, and an outer point counts in full however few of its inner calls did. The result then need
not be right for any distribution of the inputs.

If failures are random, the inputs of each row's first failed call are a draw from the prior. ``stats.scan``
tests that for each input. If none stands out, it tests the product of the centred ranks of each pair, which
shows a region such as a diagonal band.
"""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from distsim.engine import stopping
from distsim.engine.analysis import Analysis
from distsim.engine.failures import FailureAtInputs, FailureLog
from distsim.engine.rule import StoppingRule
from distsim.sampling.distributions import InputDistribution
from distsim.sampling.sobol import SobolPoints
from distsim.sampling.streams import Streams
from distsim.stats import Array, Columns, scan

_FALSE_ALARM_RATE = 0.004  # of each of the two tests, so that together they stay under 1%
_REFERENCE_DRAWS = 4096  # of Sobol's points, whose error is small beside that of the 1,000 logged failures
_MAX_ENTRIES = 256  # numbers kept of each failed call, which bounds the size of a checkpoint
_MAX_PAIRED = 24  # inputs, whose 276 pairs take about a tenth of a second
_MAX_NAMED = 3  # inputs in the warning


def numeric_entries(inputs: Columns) -> Columns:
    """Return the first numeric inputs in order of name, with a column for each entry of a vector."""

    def entries() -> Iterator[tuple[str, Array]]:
        for name, column in sorted(inputs.items()):
            if column.dtype.kind not in "biuf":
                continue
            for index in np.ndindex(column.shape[1:]):
                yield f"{name}{list(index) or ''}", column[:, *index].astype(float)

    return dict(islice(entries(), _MAX_ENTRIES))


def describe(failures: FailureLog, prior: InputDistribution) -> str | None:
    """Return the clause of a warning about the failures, or None if they were tested and seem random."""
    if finding := _find_dependence(failures, prior):
        return (
            f"and the failures depend on the inputs: {finding}. So the estimates may be right neither for "
            "the inputs as given, nor for the region where the model works. Narrow the distributions to that "
            "region, or make the model return a value everywhere"
        )
    if all(isinstance(failure, FailureAtInputs) for failure in failures.skipped):
        return None
    return (
        "so the estimates hold only if the failures strike at random. That could not be tested, since a "
        "crash, or a vectorized call that raises, does not say which inputs failed. Return NaN for those"
    )


def block_stop(
    analysis: Analysis, failures: FailureLog, prior: InputDistribution, rule: StoppingRule
) -> None:
    """End a run as stalled, where it would end as precise, if its failures depend on the inputs.

    Testing only then keeps the false alarms to those of one test.
    """
    if rule.sequential and stopping.check_tolerance(rule, analysis).met and _find_dependence(failures, prior):
        analysis.block_stop(
            "The intervals are as narrow as the tolerance asks, but leave out the bias from the failures, "
            "which more work would not remove.",
            is_permanent=True,
        )


def _find_dependence(failures: FailureLog, prior: InputDistribution) -> str | None:
    """Return where the failures gather, or None if they seem random or their inputs are unknown."""
    first_by_row = {
        failure.index: failure.inputs
        for failure in reversed(failures.skipped)
        if isinstance(failure, FailureAtInputs)
    }
    if not any(first_by_row.values()):
        return None
    indices = np.arange(_REFERENCE_DRAWS)
    uniforms = SobolPoints(Streams(0)).at(0 * indices, indices, range(prior.dimension))
    reference = numeric_entries(prior.at(uniforms))
    failed = dict(zip(reference, np.array(list(first_by_row.values())).T, strict=True))
    return _describe_ranges(failed, reference) or _describe_pair(failed, reference)


def _describe_ranges(failed: Columns, reference: Columns) -> str | None:
    """Describe the ranges of single inputs in which the failures gather, with the clearest first."""
    ranges = {name: scan.densest_range(failed[name], reference[name]) for name in failed}
    findings: list[str] = []
    for name in sorted(ranges, key=ranges.__getitem__)[:_MAX_NAMED]:
        p_value, low, high, sample_share, reference_share = ranges[name]
        is_worth_naming = not findings or sample_share > 1 / 2
        if p_value * len(ranges) < _FALSE_ALARM_RATE and is_worth_naming:
            where = f"at {low:.4g}" if low == high else f"from {low:.4g} to {high:.4g}"
            findings.append(
                f"{sample_share:.0%} of those examined had {name!r} {where}, against "
                f"{100 * reference_share:.2g}% of all draws"
            )
    return "; ".join(findings) or None


def _describe_pair(failed: Columns, reference: Columns) -> str | None:
    """Name the pair of inputs on whose combination the failures most clearly depend, if there is one."""
    failed_ranks, reference_ranks = {}, {}
    for name in islice(failed, _MAX_PAIRED):
        ordered = np.sort(reference[name])
        failed_ranks[name] = ordered.searchsorted(failed[name]) - len(ordered) / 2
        reference_ranks[name] = ordered.searchsorted(reference[name]) - len(ordered) / 2
    p_values = {}
    for a, b in combinations(failed_ranks, 2):
        products = failed_ranks[a] * failed_ranks[b]
        p_values[a, b] = scan.densest_range(products, reference_ranks[a] * reference_ranks[b]).p_value
    if not p_values or min(p_values.values()) * len(p_values) >= _FALSE_ALARM_RATE:
        return None
    a, b = min(p_values, key=p_values.__getitem__)
    return f"they gather at some combinations of {a!r} and {b!r}"
