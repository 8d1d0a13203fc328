"""Prints the rows of the tables in docs/honesty.md. A star marks a figure beyond its limit."""

import argparse
import re
import warnings
from concurrent.futures import ProcessPoolExecutor

from benchmarks.honesty import ASIDE, FAMILIES, PROBLEMS, trials

MOST_SILENT, MOST_WARNED = 0.07, 0.03


def row(name: str, share: float) -> str:
    warnings.simplefilter("ignore")
    problem = PROBLEMS[name]
    found = trials.score(map(problem.trial, range(max(round(share * problem.repeats), 1))))
    misses = problem.kind != trials.UNSEEN and found.silent > MOST_SILENT
    cries_wolf = problem.kind == trials.SOUND and found.warned > MOST_WARNED
    cells = [
        name + " †" * (name in ASIDE),
        problem.kind,
        f"{found.repeats:,}",
        f"{found.coverage:.1%}".replace("nan%", "no interval"),
        f"{found.silent:.1%}" + "*" * bool(misses),
        f"{found.warned:.1%}" + "*" * bool(cries_wolf),
        f"{float(f'{found.work:.3g}'):,.0f}",
        f"{found.rmse:.2%}" if found.rmse < 1 else "",
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="a family, or a pattern in the names")
    parser.add_argument("--share", type=float, default=1.0, help="of the usual repeats")
    parser.add_argument("--tuning", action="store_true", help="leave out the problems that are kept aside")
    given = parser.parse_args()
    names = [
        problem.name
        for family, problems in FAMILIES.items()
        for problem in problems
        if re.search(given.pattern, f"{family} {problem.name}")
        and not (given.tuning and problem.name in ASIDE)
    ]
    print("| Problem | Kind | Repeats | Covers | Misses silently | Warns | Work | Relative RMSE |")
    with ProcessPoolExecutor() as pool:
        for line in pool.map(row, names, [given.share] * len(names)):
            print(line, flush=True)
