"""This module gives the error of treating a table of draws as the distribution that it was drawn from.

More simulation does not reduce that error, so it is no part of an interval, and is reported beside it. If an
estimate from a single draw would have the variance v, then the table causes the standard error

    sqrt(v * tau * sum(w**2))

Here w has the rows' weights, which add up to 1, and sum(w**2) is ``table.collision_probability``. tau is
the rows' integrated autocorrelation time, which matters for draws from a Markov chain. So
1 / (tau * sum(w**2)) is the table's effective sample size.
"""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.inputs import curves
from distsim.results import Result
from distsim.results.text import rounded
from distsim.sampling.distributions import EmpiricalDistribution

_NOTABLE_SHARE = 1 / 3  # of the half-width: an independent error of this size would add 5% to it


def record(
    analysis: Analysis, variances: Mapping[str, float], is_bound: bool, table: EmpiricalDistribution
) -> None:
    """Store the standard error that the table causes in each target, beside any that are already stored.

    ``variances`` has v for each estimate, or an upper bound on v if ``is_bound``.
    """
    variance_factor = table.collision_probability * table.autocorrelation_time
    stderrs = dict(analysis.figures.get("draws", {}).get("stderr", {}))
    for name in analysis.targets:
        if name in variances:
            stderrs[name] = np.sqrt(variances[name] * variance_factor)
    analysis.details["draws_stderr"] = stderrs.get(analysis.targets[0])
    analysis.figures["draws"] = {
        "rows": table.rows,
        "effective": 1 / variance_factor,
        "is_bound": is_bound,
        "stderr": stderrs,
    }
    if table.remarks:
        analysis.figures["draws"]["remarks"] = list(table.remarks)


def remarks(run: Result) -> list[str]:
    """Return the remarks on how the table was read, and on the error that it causes."""
    draws = run._stored("figures").get("draws")
    return [*draws.get("remarks", ()), *_error_remarks(run, draws)] if draws else []


def _error_remarks(run: Result, draws: Mapping[str, Any]) -> list[str]:
    """Return a remark on the error that ``record`` stored, if it is notable beside a target's interval."""
    z = NormalDist().inv_cdf((1 + run.confidence) / 2)
    errors = {name: z * stderr for name, stderr in draws["stderr"].items() if stderr}
    notable = [name for name in errors if errors[name] > _NOTABLE_SHARE * (run[name].half_width or 0.0)]
    if not notable:
        return []
    name = notable[0]
    if curves.parse_entry(name):  # a curve's first entry is no more important than the others
        name = max(notable, key=errors.__getitem__)
    effective_size = ""
    if round(draws["effective"]) < draws["rows"]:
        effective_size = f", worth about {draws['effective']:,.0f} independent ones,"
    qualifier = "at most" if draws["is_bound"] else "about"
    size = f"{qualifier} ± {rounded(errors[name], errors[name])}"  # rounded to suit its own magnitude
    return [
        f"The intervals take the {draws['rows']:,} draws{effective_size} as the distribution itself. If they "
        f"are a sample from it, {name} has a further error of {size}, which only more draws can reduce."
    ]
