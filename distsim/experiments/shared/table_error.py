"""The error of taking a table of draws for the distribution that it was drawn from.

More work does not reduce it, so it is no part of an interval. If one draw would give an estimate the variance
v, it is sqrt(v * tau * sum(w**2)), where w are the weights of the rows and tau is their integrated
autocorrelation time.
"""

from collections.abc import Mapping
from statistics import NormalDist

import numpy as np

from distsim.engine.analysis import Analysis
from distsim.inputs import curves
from distsim.results import Result
from distsim.results.text import rounded
from distsim.sampling.distributions import Draws

_NOTABLE = 1 / 3  # of the half-width: an independent error of this size would add 5% to it


def record(analysis: Analysis, variances: Mapping[str, float], is_bound: bool, table: Draws) -> None:
    """Store the targets' errors. ``variances`` are those of one draw, or bounds on them if ``is_bound``."""
    per_draw = table.squared_masses * table.autocorrelation_time
    stderrs = dict(analysis.figures.get("draws", {}).get("stderr", {}))
    stderrs |= {name: np.sqrt(variances[name] * per_draw) for name in analysis.targets if name in variances}
    analysis.details["draws_stderr"] = stderrs.get(analysis.targets[0])
    analysis.figures["draws"] = {
        "rows": table.rows,
        "effective": 1 / per_draw,
        "is_bound": is_bound,
        "stderr": stderrs,
    }


def remarks(run: Result) -> list[str]:
    """Tell the user of the stored error, if it is notable beside an interval."""
    if not (draws := run._stored("figures").get("draws")):
        return []
    quantile = NormalDist().inv_cdf((1 + run.confidence) / 2)
    errors = {name: quantile * stderr for name, stderr in draws["stderr"].items() if stderr}
    notable = [name for name, error in errors.items() if error > _NOTABLE * (run[name].half_width or 0.0)]
    if not notable:
        return []
    name = max(notable, key=errors.__getitem__) if curves.entry(notable[0]) else notable[0]
    worth = ""
    if round(draws["effective"]) < draws["rows"]:
        worth = f", worth about {draws['effective']:,.0f} independent ones,"
    size = f"{'at most' if draws['is_bound'] else 'about'} ± {rounded(errors[name], errors[name])}"
    return [
        f"The intervals take the {draws['rows']:,} draws{worth} as the distribution itself. If they are a "
        f"sample from it, {name} has a further error of {size}, which only more draws can reduce."
    ]
