"""From the tree of a format 1 checkpoint to that of format 2. Plain data goes in, and plain data comes out.

Format 1 stored each runner's attributes under their private names. Every value but a list and JSON's own was
tagged with its type, as in ``{"named": ["Moments", {...}]}``. Nothing here may follow the live code: the
figures below are those of that time.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from distsim.stats import Array

Record = dict[str, Any]

_PILOT_ROWS = 32
_MOST_PLOTTED = 600


def migrate(tree: Any, arrays: Mapping[str, Array]) -> Record | None:
    if tree is None:
        return None
    plan: Record = _untagged(tree, arrays)
    runs = [_chained(one) if "states" in one else _staged(one) for one in plan.pop("processes")]
    return plan | {"runs": runs}


def _untagged(value: Any, arrays: Mapping[str, Array]) -> Any:
    """Our own values, as lists and dicts. The state of a user's chain keeps its tags."""
    if isinstance(value, list):
        return [_untagged(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, body),) = value.items()
    if tag in ("array", "scalar"):
        return arrays[body] if tag == "array" else arrays[body].item()
    if tag in ("named", "object"):
        return {k: (_user_state if k == "state" else _untagged)(v, arrays) for k, v in body[1].items()}
    items = _untagged(body, arrays)
    return dict(items) if tag == "dict" else items


def _user_state(value: Any, arrays: Mapping[str, Array]) -> Any:
    """The tags are the same in both formats, but an array was given by its name."""
    if isinstance(value, list):
        return [_user_state(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, body),) = value.items()
    if tag in ("array", "scalar"):
        return {tag: arrays[body]}
    if tag in ("named", "object"):
        return {tag: [body[0], {name: _user_state(item, arrays) for name, item in body[1].items()}]}
    return {tag: _user_state(body, arrays)}


def _chained(old: Record) -> Record:
    """A chain's fields kept their names, as did those of moments, batches, sketches and failures."""
    return {"notes": sorted(old["notes"]), "position": old["position"], "chains": old["states"]}


def _staged(old: Record) -> Record:
    failures = {"first": old["failures"], "count": old["failed"]}
    return {"notes": sorted(old["notes"]), "failures": failures, "evidence": _evidence(old)}


def _evidence(old: Record) -> Record:
    histograms = old.get("histograms")
    new = {
        "names": old["names"],
        "finished": {"results": [], "stages": 0, "rows": 0, "successes": 0, "cost": 0.0},
        "stage": None,
        "prefix": {"position": old["position"], "tally": _tally(old["tally"]), "leaf_cost": old["leaf_cost"]},
        "previews": {
            "histograms": None if histograms is None else list(histograms.items()),
            "columns": None,
            "stage": 0,
        },
    }
    if "found" in old:
        return new | _nested(old)
    return new | _derivative(old) if old.get("setting") else new


def _tally(old: Record | None) -> Record | None:
    if old is None:
        return None
    layout = dict(old["layout"])
    layout["covaried"] = layout.pop("paired")
    layout["quantiles"] = [{"output": output, "levels": levels} for output, levels in layout["quantiles"]]
    rows = np.concatenate([np.empty((layout["width"], 0)), *old["chunks"]], axis=1)
    return {"layout": layout, "nodes": old["stack"], "rows": rows}


def _stage(setting: Record, rows: int | None, looks: str, **cost: Any) -> Record:
    return {
        "setting": setting,
        "rows": rows,
        "cost": {"per_row": 1, "output": None, "overrun": "drop", "exponent": 0.0} | cost,
        "looks": looks,
        "tuning": False,
        "histograms": False,
        "preview_stride": 0,
    }


def _derivative(old: Record) -> Record:
    widths = old["setting"]
    if widths["pilot"]:
        return {"stage": _stage(widths, _PILOT_ROWS, "never", output="cost") | {"tuning": True}}
    new = {"stage": _stage(widths, None, "regular", output="cost")}
    if old["spent"]:
        new["finished"] = {"results": [widths], "stages": 1, "rows": 0, "successes": 0, "cost": old["spent"]}
    return new


def _nested(old: Record) -> Record:
    split = dict(zip(("m", "t", "budget"), old["split"], strict=True))
    finished = {
        "results": [_nested_estimate(found, split) for found in old["found"]],
        "stages": old["stages"],
        "rows": old["offset"],
        "successes": old["counted"],
        "cost": old["spent"],
    }
    stage = _nested_stage(_design(old["setting"], split)) if old["setting"] else None
    return {"finished": finished, "stage": stage, "previews": _nested_previews(old["plotted"])}


def _design(old: Record, split: Record) -> Record:
    return {"replicated" if key == "twin" else key: value for key, value in old.items()} | {"split": split}


def _nested_stage(design: Record) -> Record:
    points = design["size"] * max(design["groups"], 1)
    looks = "sparse" if design["groups"] and not design["replicated"] else "never"
    if design["rule"] == "iid" and any(design["split"].values()):
        looks = "regular"
    stage = _stage(design, points or None, looks, per_row=sum(design["efforts"]) * (1 + design["replicated"]))
    is_in_order = design["rule"] in ("simpson", "gauss")
    return stage | {"preview_stride": -(-points // _MOST_PLOTTED) if is_in_order else 1}


def _nested_estimate(old: Record, split: Record) -> Record:
    bias = noise = None
    if old["first"] is not None:
        plain, remainder = (
            dict(zip(("size", "stderr"), old[k], strict=True)) for k in ("first", "remainder")
        )
        bias = {"plain": plain, "remainder": remainder, "not_falling": old["creeping"]}
    if old["noise"] is not None:
        parts = ("long", "middle", "covariance")
        noise = dict.fromkeys(parts) | dict(zip(parts, old["noise"], strict=False))
    return {
        key: old[key] for key in ("n", "value", "variance", "df", "correlation", "low", "high", "units")
    } | {
        "design": _design(old["stage"], split),
        "skewness": old["skew"],
        "variance_of_variance": old["wobble"],
        "point_variance": old["spread"],
        "quadrature_bias": old["integration"],
        "bias": bias,
        "noise": noise,
    }


def _nested_previews(plotted: Record) -> Record:
    """The plotted output is the column after "effort"."""
    if not plotted:
        return {"histograms": None, "columns": None, "stage": 0}
    values = plotted["values"]
    columns = plotted["inputs"] | {"effort": np.zeros(len(values), dtype=int), plotted["name"]: values}
    return {"histograms": None, "columns": list(columns.items()), "stage": plotted["stage"]}
