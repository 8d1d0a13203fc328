"""Problems with known answers, to see whether an interval covers or its result says why not.

Usage: python -m benchmarks.honesty --help. docs/honesty.md has the figures.
"""

from benchmarks.honesty import (
    curves,
    inputs,
    levels,
    nested,
    recursions,
    replications,
    sampling,
    series,
    sweeps,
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
}
PROBLEMS = {problem.name: problem for family in FAMILIES.values() for problem in family}
# Leave these out while tuning, so that they can test the result.
ASIDE = {problem.name for family in FAMILIES.values() for problem in family[2::3]}
