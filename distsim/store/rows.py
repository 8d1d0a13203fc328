"""From an analysis to the rows of the stored tables."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from math import isfinite
from typing import Any

from distsim.engine.analysis import Analysis
from distsim.inputs import curves
from distsim.stats.intervals import Estimate

Row = Mapping[str, Any]

_AS_THEY_ARE = frozenset({str, int, bool, type(None)})


class Later(Sequence[Row]):
    """Rows that are made when they are first wanted. A copy or a pickle of them is a plain list."""

    def __init__(self, make: Callable[[], list[Row]]) -> None:
        self._made = cache(make)

    def __getitem__(self, place: Any) -> Any:
        return self._made()[place]

    def __len__(self) -> int:
        return len(self._made())

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (self._made(),)


def trace(run_id: str, looks: Iterable[Analysis | Callable[[], Analysis]], confidence: float) -> list[Row]:
    return [
        row for look in looks for row in estimates(run_id, look() if callable(look) else look, confidence)
    ]


def estimates(run_id: str, analysis: Analysis, confidence: float) -> list[Row]:
    """An estimate that was not defined in every replication has its own count."""
    n, cost, counts = int(analysis.n), float(analysis.cost), analysis.counts
    return [
        {"run_id": run_id, "name": name, "confidence": confidence, "n": counts.get(name, n), "cost": cost}
        | {key: _finite(figure) for key, figure in vars(estimate).items()}
        for name, estimate in analysis.estimates.items()
    ]


def of_curves(run_id: str, analysis: Analysis) -> list[Row]:
    rows: list[Row] = []
    for curve, entries in curves.among(tuple(analysis.estimates)).items():
        labels = curves.labels(entries)
        for position, (name, label, at) in enumerate(
            zip(entries, labels, curves.positions(labels), strict=True)
        ):
            estimate, band = analysis.estimates[name], analysis.bands.get(name, Estimate())
            rows.append(
                {"run_id": run_id, "curve": curve, "position": position, "label": label, "name": name}
                | {"at": float(at) if isinstance(at, int | float) else None}
                | {key: _finite(getattr(estimate, key)) for key in ("value", "stderr", "low", "high")}
                | {"band_low": _finite(band.low), "band_high": _finite(band.high)}
                | {"n": analysis.counts.get(name, int(analysis.n))}
            )
    return rows


def _finite(figure: float | None) -> float | None:
    return float(figure) if figure is not None and isfinite(figure) else None


def plain(value: Any) -> Any:
    """Strict JSON's types only. A figure that is not finite is missing."""
    if (kind := type(value)) in _AS_THEY_ARE or (kind is float and isfinite(value)):
        return value
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, float):
        return value if isfinite(value) else None
    if isinstance(value, dict | Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value
