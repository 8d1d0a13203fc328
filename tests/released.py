"""What a release gave for each of the cases, in released.json. Later code must give the same bits.

To record a new case, and leave the others as they are: PYTHONPATH=.:jobs python tests/released.py
"""

import json
from hashlib import sha256
from pathlib import Path

import numba
import numpy as np
import scipy
from cases import CASES, perform
from scipy import special
from support import findings

FILE = Path(__file__).with_suffix(".json")


def figures(result):
    if result.kind == "study":
        return {"table": result.table().to_pylist(), "rates": result.rates().to_pylist()}
    if result.kind == "sweep":
        scenarios = [figures(one) for one in result.results]
        return {
            "scenarios": scenarios,
            "differences": result.differences().to_pylist(),
            "reason": result.reason,
        }
    if result.kind == "selection":
        own = {key: getattr(result, key) for key in ("n", "reason")} | {"details": findings(result)}
        return own | {"table": result.table().to_pylist(), "winner": figures(result.winner)}
    estimates = {name: vars(estimate) for name, estimate in result.estimates.items()}
    own = {key: getattr(result, key) for key in ("n", "cost", "reason")}
    return {"estimates": estimates} | own | {"details": findings(result)}


def arithmetic():
    """Last bits differ between processors and between versions of the libraries. So does this digest."""
    x = np.random.default_rng(1).random((64, 64)) + 0.01
    made = [
        np.exp(x),
        np.log(x),
        x**0.3,
        np.sin(x),
        x.sum(axis=1),
        x @ x,
        np.linalg.pinv(x),
        special.ndtri(x / 2),
    ]
    versions = " ".join(library.__version__ for library in (np, scipy, numba))
    return f"{versions} {sha256(b''.join(array.tobytes() for array in made)).hexdigest()[:16]}"


def recorded():
    return json.loads(FILE.read_text()) if FILE.exists() else {}


if __name__ == "__main__":
    cases = recorded()
    for name in CASES:
        if name not in cases:
            cases[name] = {"arithmetic": arithmetic(), "figures": figures(perform(name, workers=1))}
    lines = [f"{json.dumps(name)}: {json.dumps(case)}" for name, case in cases.items()]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
