"""Writes network_posterior.csv: posterior draws of the network's rates, given made-up observations."""

from pathlib import Path

import numpy as np
from network import SHAPE

TRUE_RATES = {"arrival": 1.0, "rate_1": 1.6, "rate_2": 1.0, "rate_3": 0.8}
OBSERVED, DRAWS = 200, 1000


def write(path: Path) -> None:
    rng = np.random.default_rng(1)
    columns = []
    for rate in TRUE_RATES.values():
        times = rng.gamma(SHAPE, 1 / (SHAPE * rate), OBSERVED)
        # With the shape known, an exponential prior on the rate gives a gamma posterior.
        columns.append(rng.gamma(1 + SHAPE * OBSERVED, 1 / (1 + SHAPE * times.sum()), DRAWS))
    header = f"# Made by network_posterior.py\n{','.join(TRUE_RATES)}"
    np.savetxt(path, np.column_stack(columns), "%.4f", ",", header=header, comments="")


if __name__ == "__main__":
    write(Path(__file__).with_suffix(".csv"))
