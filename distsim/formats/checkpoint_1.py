"""Convert the tree of a format 1 checkpoint to that of format 2. Both are plain data.

A checkpoint's *tree* is the nested state of its runs. A run either advances chains, or samples in stages, and
then its *evidence* is all that it has learnt so far. Format 1 stored the attributes of each run under their
private names. Every value other than a list or one of JSON's scalars was tagged with its type, as in
``{"named": ["Moments", {...}]}``. docs/checkpoints.md lists the records and keys of format 2.

The keys and numbers here are fixed by the two formats. They must not follow changes in the live code.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from distsim._types import JsonObject
from distsim.stats import Array

_PILOT_ROWS = 32  # the size of a derivative's pilot stage in format 1
_MAX_PLOTTED_POINTS = 600  # the outer points that a nested run kept for its plot in format 1


def migrate(tree: JsonObject | None, arrays: Mapping[str, Array]) -> JsonObject | None:
    """Return the tree in format 2. ``arrays`` are those that the old tree refers to by name."""
    if tree is None:
        return None
    plan: JsonObject = _remove_tags(tree, arrays)
    runs = [_chained_run(old) if "states" in old else _staged_run(old) for old in plan.pop("processes")]
    return plan | {"runs": runs}


def _remove_tags(value: object, arrays: Mapping[str, Array]) -> Any:
    """Turn distsim's own tagged values into lists, dicts and arrays. A user's chain state keeps its tags."""
    if isinstance(value, list):
        return [_remove_tags(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, body),) = value.items()
    if tag == "array":
        return arrays[body]
    if tag == "scalar":
        return arrays[body].item()
    if tag in ("named", "object"):
        return {
            name: _user_state(item, arrays) if name == "state" else _remove_tags(item, arrays)
            for name, item in body[1].items()
        }
    items = _remove_tags(body, arrays)
    return dict(items) if tag == "dict" else items


def _user_state(value: object, arrays: Mapping[str, Array]) -> object:
    """Convert the state of a user's chain. Its tags stay, but the name of an array becomes the array."""
    if isinstance(value, list):
        return [_user_state(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, body),) = value.items()
    if tag in ("array", "scalar"):
        return {tag: arrays[body]}
    if tag in ("named", "object"):
        fields = {name: _user_state(item, arrays) for name, item in body[1].items()}
        return {tag: [body[0], fields]}
    return {tag: _user_state(body, arrays)}


def _chained_run(old: JsonObject) -> JsonObject:
    """Convert a run of chains. The fields of a chain have the same names in both formats."""
    return {"notes": sorted(old["notes"]), "position": old["position"], "chains": old["states"]}


def _staged_run(old: JsonObject) -> JsonObject:
    """Convert a run in stages. Moments, batches, sketches and failures keep the names of their fields."""
    failures = {"first": old["failures"], "count": old["failed"]}
    return {"notes": sorted(old["notes"]), "failures": failures, "evidence": _evidence(old)}


def _evidence(old: JsonObject) -> JsonObject:
    """Return a staged run's evidence: its finished stages, its present stage and its summary of rows."""
    histograms = None if old.get("histograms") is None else list(old["histograms"].items())
    evidence = {
        "names": old["names"],
        "finished": {"results": [], "stages": 0, "rows": 0, "successes": 0, "cost": 0.0},
        "stage": None,
        "prefix": {"position": old["position"], "tally": _tally(old["tally"]), "leaf_cost": old["leaf_cost"]},
        "previews": {"histograms": histograms, "columns": None, "stage": 0},
    }
    if "found" in old:
        return evidence | _nested_evidence(old)
    if old.get("setting"):
        return evidence | _derivative_evidence(old)
    return evidence


def _tally(old: JsonObject | None) -> JsonObject | None:
    """Convert the summary of a stage's rows: the roots of its merge tree, and the rows of its last leaf."""
    if old is None:
        return None
    layout = dict(old["layout"])
    layout["covaried"] = layout.pop("paired")
    layout["quantiles"] = [{"output": output, "levels": levels} for output, levels in layout["quantiles"]]
    rows = np.concatenate([np.empty((layout["width"], 0)), *old["chunks"]], axis=1)
    return {"layout": layout, "nodes": old["stack"], "rows": rows}


def _stage(setting: JsonObject, rows: int | None, interim_schedule: str, **cost: object) -> JsonObject:
    """Return a stage's record. ``rows`` is None if it has no end, and ``cost`` overrides the usual cost."""
    return {
        "setting": setting,
        "rows": rows,
        "cost": {"per_row": 1, "output": None, "overrun": "drop", "exponent": 0.0} | cost,
        "looks": interim_schedule,
        "tuning": False,
        "histograms": False,
        "preview_stride": 0,
    }


def _derivative_evidence(old: JsonObject) -> JsonObject:
    """Return the entries of the evidence that differ for a derivative, in its pilot or its main stage."""
    widths = old["setting"]
    if widths["pilot"]:
        return {"stage": _stage(widths, _PILOT_ROWS, "never", output="cost") | {"tuning": True}}
    entries = {"stage": _stage(widths, None, "regular", output="cost")}
    if old["spent"]:  # on the pilot
        totals = {"stages": 1, "rows": 0, "successes": 0, "cost": old["spent"]}
        entries["finished"] = {"results": [widths], **totals}
    return entries


def _nested_evidence(old: JsonObject) -> JsonObject:
    """Return the entries of the evidence that differ for a nested run."""
    split = dict(zip(("m", "t", "budget"), old["split"], strict=True))
    finished = {
        "results": [_nested_estimate(estimate, split) for estimate in old["found"]],
        "stages": old["stages"],
        "rows": old["offset"],
        "successes": old["counted"],
        "cost": old["spent"],
    }
    stage = _nested_stage(_nested_design(old["setting"], split)) if old["setting"] else None
    return {"finished": finished, "stage": stage, "previews": _nested_previews(old["plotted"])}


def _nested_design(old: JsonObject, split: JsonObject) -> JsonObject:
    """Convert a nested stage's setting, which in format 2 includes the user's split of the budget."""
    design = dict(old, split=split)
    if "twin" in design:
        design["replicated"] = design.pop("twin")
    return design


def _nested_stage(design: JsonObject) -> JsonObject:
    """Rebuild the record of a nested stage from its setting, which is all that format 1 stored."""
    outer_points = design["size"] * max(design["groups"], 1)
    if design["rule"] == "iid" and any(design["split"].values()):
        interim_schedule = "regular"
    elif design["groups"] and not design["replicated"]:
        interim_schedule = "sparse"
    else:
        interim_schedule = "never"
    cost_per_point = sum(design["efforts"]) * (1 + design["replicated"])
    stage = _stage(design, outer_points or None, interim_schedule, per_row=cost_per_point)
    stage["preview_stride"] = 1
    if design["rule"] in ("simpson", "gauss"):  # the points come in order, so the plot must span them all
        stage["preview_stride"] = -(-outer_points // _MAX_PLOTTED_POINTS)  # rounded up
    return stage


def _nested_estimate(old: JsonObject, split: JsonObject) -> JsonObject:
    """Convert the result of a finished nested stage."""
    bias = noise = None
    if old["first"] is not None:
        bias = {
            "plain": dict(zip(("size", "stderr"), old["first"], strict=True)),
            "remainder": dict(zip(("size", "stderr"), old["remainder"], strict=True)),
            "not_falling": old["creeping"],
        }
    if old["noise"] is not None:
        parts = ("long", "middle", "covariance")
        noise = dict.fromkeys(parts) | dict(zip(parts, old["noise"], strict=False))
    unchanged_keys = "n", "value", "variance", "df", "correlation", "low", "high", "units"
    return {
        **{key: old[key] for key in unchanged_keys},
        "design": _nested_design(old["stage"], split),
        "skewness": old["skew"],
        "variance_of_variance": old["wobble"],
        "point_variance": old["spread"],
        "quadrature_bias": old["integration"],
        "bias": bias,
        "noise": noise,
    }


def _nested_previews(plotted: JsonObject) -> JsonObject:
    """Convert the points kept for a nested run's plot. Format 2 plots the column that follows "effort"."""
    if not plotted:
        return {"histograms": None, "columns": None, "stage": 0}
    values = plotted["values"]
    columns = plotted["inputs"] | {"effort": np.zeros(len(values), dtype=int), plotted["name"]: values}
    return {"histograms": None, "columns": list(columns.items()), "stage": plotted["stage"]}
