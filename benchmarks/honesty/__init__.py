"""Problems with known answers, to see whether an interval covers or its result says why not.

Usage: python -m benchmarks.honesty --help. docs/honesty.md has the figures.
"""

from benchmarks.honesty import (
    curves,
    efforts,
    events,
    files,
    inputs,
    kinks,
    levels,
    methods,
    nested,
    recursions,
    replications,
    sampling,
    scenarios,
    series,
    shared_state,
    sweeps,
    vectorized,
)

FAMILIES = {
    "replications": replications.PROBLEMS,
    "sampling": sampling.PROBLEMS,
    "curves": curves.PROBLEMS,
    "sweeps": sweeps.PROBLEMS,
    "nested": nested.PROBLEMS,
    "series": series.PROBLEMS,
    "recursions": recursions.PROBLEMS,
    "levels": levels.PROBLEMS,
    "inputs": inputs.PROBLEMS,
    # These break an assumption of a method, or only look as if they might.
    "vectorized": vectorized.PROBLEMS,
    "events": events.PROBLEMS,
    "efforts": efforts.PROBLEMS,
    "kinks": kinks.PROBLEMS,
    "methods": methods.PROBLEMS,
    "files": files.PROBLEMS,
    "scenarios": scenarios.PROBLEMS,
    "state": shared_state.PROBLEMS,
}
PROBLEMS = {problem.name: problem for family in FAMILIES.values() for problem in family}
# Leave these out while tuning, so that they can test the result.
ASIDE = {problem.name for family in FAMILIES.values() for problem in family[2::3]}
