"""This module warns if the first replications of a vectorized model depend on each other.

Each call of such a model makes a block of replications, and nothing stops it from mixing them. The tests, in
``stats/dependence.py``, use only rows that the run has made anyway. ``models/shared_draws.py`` complements
them with a sharper check for one cause, a draw that a whole block shares.
"""

from distsim.experiments.shared import heavy_tails
from distsim.inputs import curves
from distsim.models.model import CPU, Model
from distsim.models.outputs import Names
from distsim.models.shared_draws import CURE, WARNING_OPENING
from distsim.sampling.schemes.base import ErrorUnits, SamplingScheme
from distsim.stats import Array
from distsim.stats.dependence import Dependence, find_dependence

_MAX_TESTED_OUTPUTS = 8  # a fault in a model's draws nearly always shows in several outputs, so a few suffice
_MIN_ROWS = 32  # fewer could not make any of the tests significant

_FINDINGS = {
    Dependence.WHOLE_BLOCK: (
        "differs from call to call by more than chance, as if each call shared a random draw or the result "
        "depended on `size`",
        CURE,
    ),
    Dependence.NEXT_ROW: (
        "resembles that of the next replication in the same call",
        "Look for np.repeat, or for a sort, a cumulative sum or a recursion along the axis of `size`. For "
        "the steps of one long run, use SteadyState.",
    ),
    Dependence.OTHER_HALF: (
        "resembles that of its partner in the other half of the same call",
        'Give each replication its own draws. For antithetic pairs, use sampling="antithetic", which allows '
        "for them.",
    ),
    Dependence.NEXT_BLOCK: (
        "resembles that at the same position in the next call",
        "Draw from the model's first argument, and fix no seed inside the model.",
    ),
}


def dependence_warning(model: Model, scheme: SamplingScheme, names: Names, data: Array) -> str | None:
    """Return a warning if a run's first rows, of shape (outputs, rows), show dependence."""
    if data.shape[1] < _MIN_ROWS:
        return None
    tested = [j for j in heavy_tails.monitored_outputs(names)[:_MAX_TESTED_OUTPUTS] if names[j] != CPU]
    if not tested:
        return None
    starts = [0]
    while starts[-1] < data.shape[1]:
        starts.append(model.block_bounds(starts[-1])[1])
    # The first members of antithetic pairs are independent replications, and come from calls of their own.
    stride = scheme.group_size if scheme.error_units is ErrorUnits.CONSECUTIVE_RANDOMIZATIONS else 1
    is_point_set = scheme.error_units is ErrorUnits.INTERLEAVED_RANDOMIZATIONS
    block_starts = tuple(start // stride for start in starts)
    finding = find_dependence(data[tested, ::stride], block_starts, has_pairs=not is_point_set)
    if finding is None:
        return None
    kind, is_dependent = finding
    outputs = curves.abbreviated_list(
        names[j] for j, shows in zip(tested, is_dependent, strict=True) if shows
    )
    symptom, cure = _FINDINGS[kind]
    return f"{WARNING_OPENING}: the value of {outputs} {symptom}. So the intervals may be wrong. {cure}"
