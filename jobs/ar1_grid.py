"""Independent outer points on the AR(1) example: the measured MSE beside the exact one.

The splits are m = floor(l c**v) and t = floor(c / m), over the rates v and the multipliers l of
Andradóttir and Glynn, section 3.2. Usage: python jobs/ar1_grid.py [BUDGET [REPEATS]]
"""

import sys

import numpy as np
from ar1 import time_average
from scipy import stats

import distsim

RATES = [k / 30 for k in range(15, 25)]
MULTIPLIERS = [0.01, 0.1, 0.2, 0.5, 1, 2, 5, 10, 100]


def exact_mse(m: int, t: int, x0: float) -> float:
    nodes, weights = np.polynomial.legendre.leggauss(64)
    z, weights = 0.3 + 0.2 * nodes, weights / 2
    mean = z + x0 * (1 - z**t) / ((1 - z) * t)
    noise = (t - 2 * (1 - z**t) / (1 - z) + (1 - z ** (2 * t)) / (1 - z * z)) / ((1 - z) * t) ** 2
    return float((weights @ mean - 0.3) ** 2 + weights @ (noise + (mean - weights @ mean) ** 2) / m)


def compare(budget: float, repeats: int, x0: float, splits: list[tuple[float, float]]) -> list[dict]:
    best = (937.5 * x0**2 * np.log(1.8) ** 2) ** (-1 / 3)
    counts = {(v, k): int(k * best * budget**v) for v, k in splits}
    counts = {split: m for split, m in counts.items() if 1 <= m <= budget}
    prior = {"z": stats.uniform(0.1, 0.4)}
    experiments = {
        f"v={v:.3f}, l={k:g} l*": distsim.Nested(time_average, prior, params={"x0": x0}, rule="iid", m=m)
        for (v, k), m in counts.items()
    }
    rows = (
        distsim.study(experiments, budgets=[budget], repeats=repeats, truth=0.3, seed=1).table().to_pylist()
    )
    return [
        row | {"exact": exact_mse(m, int(budget // m), x0)}
        for row, m in zip(rows, counts.values(), strict=True)
    ]


if __name__ == "__main__":
    budget, repeats = float((sys.argv[1:] or [1e6])[0]), int((sys.argv[2:] or [400])[0])
    grid = list(dict.fromkeys([(v, 1) for v in RATES] + [(2 / 3, k) for k in MULTIPLIERS]))
    print(f"{'X0':>5}  {'split':22}{'measured':>10}{'exact':>10}{'gap in s.e.':>13}")
    for start in (0.1, 1.0, 10.0, 100.0):
        for row in compare(budget, repeats, start, grid):
            gap = (row["risk"] - row["exact"]) / row["risk_stderr"]
            print(f"{start:5g}  {row['experiment']:22}{row['risk']:10.3g}{row['exact']:10.3g}{gap:13.1f}")
