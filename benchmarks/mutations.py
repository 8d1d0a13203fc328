"""Put deliberate errors into formulas, one at a time, and count how many `make test-fast` notices.

python -m benchmarks.mutations [--without-pins] [NUMBER ...]

Each error is made in a copy of the package. The pinned results notice almost any change, but cannot say
whether it is an error or a correction. With --without-pins, only the tests that know the right answer count.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
PINS = ("tests/test_released.py", "tests/test_pickles.py", "tests/store/test_formats.py")


class Mutation(NamedTuple):
    file: str
    right: str
    wrong: str


MUTATIONS = [
    Mutation("experiments/nested/tails/refinement.py", "[survives]] *= ROULETTE_WEIGHT", "[survives]] *= 1"),
    Mutation(
        "experiments/nested/tails/levels.py", "1 if self.is_pooled else 3", "1 if self.is_pooled else 2"
    ),
    Mutation("experiments/nested/extrapolation.py", "(long / short) ** order - 1", "(long / short) ** order"),
    Mutation("experiments/nested/quadrature.py", "% 2, 4.0, 2.0)", "% 2, 2.0, 4.0)"),
    Mutation(
        "experiments/nested/pooling.py",
        "(1 - slope * biases) / variances",
        "(1 + slope * biases) / variances",
    ),
    Mutation("experiments/nested/layers.py", "- 2 * g * (1 + g)", "- g * (1 + g)"),
    Mutation(
        "experiments/replications/fit.py",
        "unadjusted.mean - (slopes * control_errors)",
        "unadjusted.mean + (slopes * control_errors)",
    ),
    Mutation(
        "experiments/sensitivity/products.py",
        "half_squares = copy_1 * copy_2 / 2",
        "half_squares = copy_1 * copy_1 / 2",
    ),
    Mutation("experiments/information/regrets.py", "choices[::-1], axis=1", "choices, axis=1"),
    Mutation("experiments/multilevel/fit.py", "/ (1 - bias.ratio) ** 2", "/ (1 - bias.ratio)"),
    Mutation("experiments/multilevel/allocation.py", "self.variances / self.call_costs", "self.variances"),
    Mutation("experiments/derivative/scheme.py", "return 1 - self.lower_end", "return 1"),
    Mutation("experiments/rotation.py", "np.array([1.0, -value])", "np.array([1.0, value])"),
    Mutation("experiments/shared/table_error.py", "probability * table.autocorrelation_time", "probability"),
    Mutation("sampling/multivariate.py", "np.sqrt(df / chdtri(", "np.sqrt((df - 1) / chdtri("),
    Mutation(
        "compare/sweep/pairing.py",
        "+ 2 * a.stderr * b.stderr * decorrelation",
        "+ a.stderr * b.stderr * decorrelation",
    ),
    Mutation("stats/comparisons.py", "1 - 2 * error)", "1 - 4 * error)"),
    Mutation("stats/long_run.py", "* n / (b * (n - b))", "/ b"),
    Mutation("stats/jackknife.py", ".sum()) / (2 * n)", ".sum()) / n"),
    Mutation("stats/randomizations.py", "squares * size / max(size - 1, 1)", "squares"),
]


def mutated(mutation):
    source = (ROOT / "distsim" / mutation.file).read_text()
    assert source.count(mutation.right) == 1, f"{mutation.file} must hold {mutation.right!r} once."
    return source.replace(mutation.right, mutation.wrong)


def first_failure(mutation, with_pins):
    """Return the first fast test that fails with this error, or None if all pass."""
    with TemporaryDirectory() as folder:
        for name in ("distsim", "tests", "jobs", "benchmarks", "docs"):
            shutil.copytree(ROOT / name, Path(folder) / name)
        for name in ("pyproject.toml", "README.md", "cluster.yaml"):
            shutil.copy(ROOT / name, folder)
        (Path(folder) / "distsim" / mutation.file).write_text(mutated(mutation))
        # The tests that are nearest to the error come first, which only saves time.
        nearest = Path("tests", mutation.file).parent
        for tests in ([nearest] if (ROOT / nearest).exists() else []) + ["tests"]:
            left_out = [] if with_pins else [f"--ignore={pin}" for pin in PINS]
            words = ["tests/offline", sys.executable, "-m", "pytest", "-qx", "-n2", "-m", "not slow", "-rf"]
            env = os.environ | {"PYTHONPATH": folder}
            run = subprocess.run(
                [*words, *left_out, tests], cwd=folder, env=env, capture_output=True, text=True
            )
            if failed := [line for line in run.stdout.splitlines() if line.startswith("FAILED")]:
                return failed[0].split()[1]
            assert run.returncode == 0, run.stdout + run.stderr
    return None


def main(arguments):
    numbers = [int(word) for word in arguments if word.isdigit()] or range(1, len(MUTATIONS) + 1)
    caught = 0
    for number in numbers:
        test = first_failure(MUTATIONS[number - 1], "--without-pins" not in arguments)
        print(f"{number:2} {MUTATIONS[number - 1].file}: {test or 'MISSED'}", flush=True)
        caught += test is not None
    print(f"{caught} of {len(numbers)} errors were caught.")


if __name__ == "__main__":
    main(sys.argv[1:])
