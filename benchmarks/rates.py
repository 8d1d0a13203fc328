"""The rate r and the value v that studies recover, beside theory's (Glynn and Whitt 1992).

Usage: python -m benchmarks.rates
"""

from dataclasses import replace
from math import e, log
from typing import Any, NamedTuple

import ar1
import recursive
from ar1_grid import exact_mse
from scipy import stats

import distsim
from benchmarks.honesty.series import long_memory
from distsim import Derivative, KieferWolfowitz, Limit, Nested, RobbinsMonro, Rotation


class Case(NamedTuple):
    experiment: Any
    rate: float
    value: float | None = None
    truth: float = 1.0
    budgets: tuple[float, ...] = (1e4, 1e5, 1e6)


def _nested(value: float | None, rate: float, x0: float = 1.0, **options: Any) -> Case:
    experiment = Nested(ar1.time_average, {"z": stats.uniform(0.1, 0.4)}, params={"x0": x0}, **options)
    return Case(experiment, rate, value, 0.3, (1e5, 1e6, 1e7))


_FORWARD = Derivative(recursive.objective, 1.5, width=1.0, scheme="forward", common=False)
# From the exact MSE at these budgets. The limit, 7.3, leaves out the inner noise, which fades slowly.
_IID_VALUE = 1 / stats.gmean(
    [c ** (2 / 3) * exact_mse(m := int(0.1456 * c ** (2 / 3)), int(c // m), 1.0) for c in (1e5, 1e6, 1e7)]
)
CASES = {
    "sample mean": Case(recursive.sample, 1, 1),
    # Variance: gain^2 / (2 gain slope - 1), with slope 2.
    "Robbins-Monro": Case(RobbinsMonro(recursive.gradient, 0.0), 1, 3),
    # Variance: gain^2 / (2 width^2 (2 gain slope - 2/3)) n^(-2/3), at two calls an iteration.
    "Kiefer-Wolfowitz": Case(KieferWolfowitz(recursive.objective, 0.0), 2 / 3, (20 / 3) / 2 ** (2 / 3)),
    # Variance 4/3 and squared bias 16/9, times n^(-1/2), at two calls a difference.
    "forward derivative": Case(_FORWARD, 1 / 2, 1 / ((4 / 3 + 16 / 9) * 2**0.5)),
    "rotation": Case(Rotation(recursive.density), 3 / 2, (e - 1) ** 2 / 0.348),
    # Theorem 5: variance n^(-2 gamma) / (2 - 2 gamma), and bias n^(-eta) / (1 - eta).
    "limit, noise leads": Case(Limit(recursive.term, params={"eta": 0.9, "gamma": 0.25}), 1 / 2, 1.5),
    "limit, level": Case(Limit(recursive.term, params={"eta": 0.5}), 1, 1 / 5),
    "limit, bias leads": Case(Limit(recursive.term, params={"eta": 0.25}), 1 / 2, 9 / 16),
    "long memory, H = 0.8": Case(long_memory(0.8), 0.4, None, 0.0, (1e3, 1e4, 1e5)),
    "nested, iid": _nested(_IID_VALUE, 2 / 3, rule="iid", m="0.1456 * c**(2/3)"),
    "nested, iid, debiased": _nested(None, 4 / 5, rule="iid", m="0.02 * c**(4/5)", debias=True),
    "nested, Sobol": _nested(
        1 / (2.222 + (log(1.8) / 0.4) ** 2), 1, rule="sobol", randomizations=0, m="c**(1/2)"
    ),
    "nested, Simpson": _nested(0.9 / 2.222, 1, rule="simpson", m="c**(1/4)"),
}
# The risk of 8 copies over that of one, at the same budget.
COPIES = {
    "Kiefer-Wolfowitz": (KieferWolfowitz(recursive.objective, 0.0), 8 ** (-1 / 3)),
    "sample mean": (Limit(recursive.term, params={"b": 0.0}), 1),
    "rotation": (Rotation(recursive.density), 8 ** (1 / 2)),
}


def measured(name: str, repeats: int, scale: float = 1.0, **where: Any) -> dict[str, Any]:
    case = CASES[name]
    budgets = [max(scale * budget, 0.05 * case.budgets[0]) for budget in case.budgets]
    found = distsim.study(
        case.experiment, budgets=budgets, repeats=repeats, truth=case.truth, seed=1, **where
    )
    return found.rates().to_pylist()[0]


def copies(name: str, repeats: int, budget: float, **where: Any) -> float:
    both = {str(k): replace(COPIES[name][0], chains=k) for k in (1, 8)}
    one, many = (
        distsim.study(both, budgets=[budget], repeats=repeats, truth=1, seed=1, **where)
        .table()["risk"]
        .to_pylist()
    )
    return many / one


if __name__ == "__main__":
    for label, known in CASES.items():
        row = measured(label, 600)
        print(
            f"{label:24}r {row['rate']:.3f} ± {row['rate_stderr']:.3f} ({known.rate:.3f})   "
            f"v {row['value']:.3f} ± {row['value_stderr']:.3f} ({known.value or float('nan'):.3f})",
            flush=True,
        )
    for label, (_, factor) in COPIES.items():
        print(f"8 copies of {label}: risk x {copies(label, 2000, 1e5):.2f} ({factor:.2f})", flush=True)
