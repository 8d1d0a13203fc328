"""This module checks the options that ``run``, ``sweep``, ``select`` and ``study`` share.

The docstring of ``run`` says what each means. They come from a call's keywords, or from a job file and flags.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from distsim._types import JsonObject
from distsim.engine.executors.base import Placement
from distsim.engine.rule import StoppingRule
from distsim.errors import InputError
from distsim.inputs import checks
from distsim.models.guard import Guard
from distsim.running.continuation import Continuation

T = TypeVar("T")

RULE_KEYS = tuple(field.name for field in fields(StoppingRule))
KEYS = (
    *RULE_KEYS,
    *("seed", "workers", "address", "out", "name", "keep", "resume", "on_error", "timeout", "progress"),
    *("resources", "pip", "on_interrupt", "workdir"),
)
NO_STOPPING_RULE = (
    "Nothing says when to stop. Give a limit (n, budget or seconds) or a tolerance (atol or rtol)."
)
_STOPPING_KEYS = ("n", "budget", "seconds", "atol", "rtol")
_BYTES_BY_PREFIX = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}  # as in "4GB"
_PARAMETER_ADVICE = "A model's parameters go in distsim.Replications(model, params={...}). "
_MIN_MEMORY = 2**20  # bytes; a smaller number was surely meant in another unit
_MAX_TIMEOUT = 1e8  # seconds; three years is as good as none, and does not overflow a timer


@dataclass(frozen=True)
class RunOptions:
    """The checked options of one call."""

    rule: StoppingRule  # when to stop
    guard: Guard  # the timeout of one call of the model, and whether failed calls are skipped
    placement: Placement  # where the work runs
    seed: int | None
    out: Any  # as the user gave it; the store checks it
    name: str | None
    keep: bool
    resume: str | bool  # a run's id, or True for the latest run of this name, or else of this experiment
    progress: bool | None
    raises_interrupt: bool
    explicit_keys: frozenset[str]  # the options that the user set, which a resume does not inherit
    has_private_folders: bool = False  # whether each call of a Python model gets a folder of its own
    has_other_stopping_rule: bool = False  # whether something besides `rule` ends the work, such as `within`
    prints_unstored: bool = True  # whether to print a result that the store failed to take
    notes: tuple[str, ...] = ()  # warnings about how a job's parameters were read, for the result
    continuation: Continuation | None = None  # if the call is one attempt of a batch job

    def to_stored(self) -> JsonObject:
        """Return the options that decide the answer, as keywords of ``run``. Unset ones are left out."""
        on_error = "skip" if self.guard.skip else None
        others = {"keep": self.keep, "on_error": on_error, "timeout": self.guard.timeout}
        others["workdir"] = "private" if self.has_private_folders else None
        rule = {field.name: getattr(self.rule, field.name) for field in fields(self.rule)}
        return {name: value for name, value in (rule | others).items() if value}

    def inherit_from(self, stored: JsonObject) -> "RunOptions":
        """Return the options of a resumed run, which keeps each stored option that it is not given.

        The limits and tolerances go together: giving any one of them replaces them all.
        """
        if self.keep and not stored.get("keep"):
            raise InputError("The stored run did not keep its observations, so keep cannot be turned on now.")
        replaced = set(self.explicit_keys)
        if self.rule.has_limit or self.rule.sequential or self.has_other_stopping_rule:
            replaced.update(_STOPPING_KEYS)
        inherited = {key: value for key, value in stored.items() if key not in replaced}
        merged = parse({**self.to_stored(), **inherited, "out": self.out})
        return replace(
            self,
            keep=bool(stored.get("keep")),
            rule=merged.rule,
            guard=merged.guard,
            has_private_folders=merged.has_private_folders,
        )


def parse_call(function: Callable[..., object], arguments: Mapping[str, Any]) -> RunOptions:
    """Parse the options of a call of ``run`` or its like, given the call's ``locals()``.

    An option that is left at its default counts as not given, so that a resumed run takes it from the store.
    The function gathers any other keyword in ``**unknown``, to be rejected with a suggestion.
    """
    defaults = function.__kwdefaults__ or {}
    explicit = {key: arguments[key] for key in KEYS if arguments[key] is not defaults[key]}
    return parse(explicit | arguments["unknown"])


def parse(values: Mapping[str, object], folder: Path | None = None) -> RunOptions:
    """Check the options, of which any may be missing or None. ``folder`` is that of a job file."""
    for name in values.keys() - set(KEYS):
        advice = checks.did_you_mean(name, KEYS) or _PARAMETER_ADVICE
        raise InputError(f"Unknown option {name!r}. {advice}The options are: {', '.join(KEYS)}.")

    def get(name: str, check: Callable[[str, object], T]) -> T | None:
        return None if values.get(name) is None else check(name, values[name])

    rule = StoppingRule(
        n=get("n", checks.count),
        budget=get("budget", checks.positive),
        seconds=get("seconds", checks.positive),
        atol=get("atol", _checked_tolerance),
        rtol=get("rtol", _checked_tolerance),
        confidence=get("confidence", checks.fraction) or 0.95,
        targets=get("targets", checks.names),
        joint=get("joint", checks.flag) or False,
        min_n=get("min_n", checks.count),
    )
    if rule.joint and rule.names_with_tolerance:
        raise InputError(
            "joint=True judges one region, so atol and rtol must each be one number. Leave joint out."
        )
    resume = values.get("resume") or False
    if not isinstance(resume, str | bool):
        raise InputError(f"resume must be a run id or True, not {resume!r}.")
    keep = get("keep", checks.flag) or False
    if resume and values.get("out") is None:
        raise InputError("resume needs a store. Give out, a folder or a URI.")
    skips_failures = get("on_error", partial(checks.choice, choices=("raise", "skip"))) == "skip"
    workers = get("workers", checks.count)
    address = get("address", _checked_text)
    resources = _checked_resources(values.get("resources"))
    pip = None if values.get("pip") == [] else get("pip", checks.names)
    timeout = get("timeout", checks.positive)
    workdir = get("workdir", partial(checks.choice, choices=("shared", "private")))
    return RunOptions(
        rule,
        Guard(skips_failures, timeout and min(timeout, _MAX_TIMEOUT)),
        Placement(workers, address, **resources, pip=pip or (), folder=folder, keeps_driver_free=False),
        seed=get("seed", partial(checks.count, minimum=0)),
        out=values.get("out"),
        name=get("name", _checked_text),
        keep=keep,
        resume=resume,
        progress=get("progress", checks.flag),
        raises_interrupt=get("on_interrupt", partial(checks.choice, choices=("return", "raise"))) == "raise",
        explicit_keys=frozenset(key for key, value in values.items() if value is not None),
        has_private_folders=workdir == "private",
    )


def _checked_tolerance(name: str, value: object) -> float | dict[str, float]:
    """Return ``atol`` or ``rtol`` as one positive number, or as a dict of them by the estimates' names."""
    if not isinstance(value, Mapping):
        return checks.positive(name, value)
    by_name = checks.mapping(name, value, '{"cost": 10, "share": 0.01}')
    if not by_name:
        raise InputError(f"{name} is empty. Give a number, or one for each name.")
    return {key: checks.positive(f"{name} of {key!r}", tolerance) for key, tolerance in by_name.items()}


def _checked_text(name: str, value: object) -> str:
    """Return a text that is not empty. Bytes that are not UTF-8, as a shell may pass, are replaced."""
    if not isinstance(value, str) or not value:
        raise InputError(f"{name} must be text, not {value!r}.")
    return value.encode(errors="surrogateescape").decode(errors="replace")


def _checked_resources(value: object) -> dict[str, float]:
    """Return what each Ray task needs, with the memory in bytes. A 0 for GPUs or memory is left out."""
    requested = checks.mapping("resources", value, '{"cpus": 2, "gpus": 1, "memory": "4GB"}')
    checks.require_known(requested, ("cpus", "gpus", "memory"), "resource")
    if match := re.fullmatch(r"(\d+\.?\d*) ?([kmgt]?)i?b?", str(requested.get("memory")).lower()):
        requested["memory"] = int(float(match[1]) * _BYTES_BY_PREFIX[match[2]])
    needed = [name for name, amount in requested.items() if amount != 0 or name == "cpus"]
    resources = {name: checks.positive(name, requested[name]) for name in needed}
    if resources.get("memory", _MIN_MEMORY) < _MIN_MEMORY:
        raise InputError(f'memory is in bytes, and {resources["memory"]:g} is too few. Write it like "4GB".')
    if any(resources.get(name, 1) > 1 and resources[name] % 1 for name in ("cpus", "gpus")):
        raise InputError("Above 1, cpus and gpus must be whole numbers.")
    return resources
