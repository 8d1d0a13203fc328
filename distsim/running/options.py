"""The options that ``run``, ``sweep``, ``select`` and ``study`` share."""

import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

from distsim.engine.executors.base import Placement
from distsim.engine.rule import Rule
from distsim.errors import InputError
from distsim.inputs import checks
from distsim.models.guard import Guard

RULE_KEYS = tuple(field.name for field in fields(Rule))
KEYS = (
    *RULE_KEYS,
    *("seed", "workers", "address", "out", "name", "keep", "resume", "on_error", "timeout", "progress"),
    *("resources", "pip", "on_interrupt"),
)
_ENDS = ("n", "budget", "seconds", "atol", "rtol")
_BYTES = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}


@dataclass(frozen=True)
class Options:
    rule: Rule
    guard: Guard
    placement: Placement
    seed: int | None
    out: Any
    name: str | None
    keep: bool
    resume: str | bool
    progress: bool | None
    raises_interrupt: bool
    given: frozenset[str]
    has_own_end: bool = False  # whether the call says when to stop by other means than the rule
    prints_unstored: bool = True  # a command prints the result itself

    def stored(self) -> dict[str, Any]:
        """The options that decide the answer, as keywords of ``run``."""
        more = {
            "keep": self.keep,
            "on_error": "skip" if self.guard.skip else None,
            "timeout": self.guard.timeout,
        }
        return {name: value for name, value in (asdict(self.rule) | more).items() if value}

    def inheriting(self, stored: Mapping[str, Any]) -> "Options":
        """A resumed run keeps the options that it is not given. Limits and tolerances go as one."""
        if self.keep and not stored.get("keep"):
            raise InputError("The stored run did not keep its observations, so keep cannot be turned on now.")
        replaced = _ENDS if self.rule.limited or self.rule.sequential or self.has_own_end else ()
        kept = {key: value for key, value in stored.items() if key not in (*replaced, *self.given)}
        now = parse({**self.stored(), **kept, "out": self.out})
        return replace(self, keep=bool(stored.get("keep")), rule=now.rule, guard=now.guard)


def of_call(function: Callable[..., object], arguments: Mapping[str, Any]) -> Options:
    """Parse the options of a call of ``run`` or its like, given the call's ``locals()``.

    An option that is left at its default counts as not given, so that a resumed run takes it from the store.
    The function gathers any other keyword in ``**unknown``, to be refused with a suggestion.
    """
    defaults = function.__kwdefaults__ or {}
    given = {key: arguments[key] for key in KEYS if arguments[key] is not defaults[key]}
    return parse(given | arguments["unknown"])


def parse(given: Mapping[str, Any], folder: Path | None = None) -> Options:
    for name in given.keys() - set(KEYS):
        guess = (
            checks.guess(name, KEYS)
            or "A model's parameters go in distsim.Replications(model, params={...}). "
        )
        raise InputError(f"Unknown option {name!r}. {guess}The options are: {', '.join(KEYS)}.")

    def get(name: str, check: Any, default: Any = None) -> Any:
        return default if given.get(name) is None else check(name, given[name])

    rule = Rule(
        n=get("n", checks.count),
        budget=get("budget", checks.positive),
        seconds=get("seconds", checks.positive),
        atol=get("atol", _tolerance),
        rtol=get("rtol", _tolerance),
        confidence=get("confidence", checks.fraction, 0.95),
        targets=get("targets", checks.names),
        joint=get("joint", checks.flag, False),
        min_n=get("min_n", checks.count),
    )
    if rule.joint and rule.with_own_tolerance:
        raise InputError(
            "joint=True judges one region, so atol and rtol must each be one number. Leave joint out."
        )
    resume = given.get("resume") or False
    if not isinstance(resume, str | bool):
        raise InputError(f"resume must be a run id or True, not {resume!r}.")
    keep = get("keep", checks.flag, False)
    if resume and given.get("out") is None:
        raise InputError("resume needs a store. Give out, a folder or a URI.")
    skip = get("on_error", lambda name, value: checks.choice(name, value, ("raise", "skip"))) == "skip"
    placement = Placement(
        get("workers", checks.count), get("address", _text), **_resources(given.get("resources")),
        pip=get("pip", checks.names, ()) if given.get("pip") != [] else (), folder=folder,
    )  # fmt: skip
    return Options(
        rule,
        Guard(skip, get("timeout", lambda name, value: min(checks.positive(name, value), 1e8))),
        placement,
        get("seed", lambda name, value: checks.count(name, value, least=0)),
        given.get("out"),
        get("name", _text),
        keep,
        resume,
        get("progress", checks.flag),
        get("on_interrupt", lambda name, value: checks.choice(name, value, ("return", "raise"))) == "raise",
        frozenset(key for key, value in given.items() if value is not None),
    )


def _tolerance(name: str, value: Any) -> float | dict[str, float]:
    if not isinstance(value, Mapping):
        return checks.positive(name, value)
    if not (by_name := checks.mapping(name, value, '{"cost": 10, "share": 0.01}')):
        raise InputError(f"{name} is empty. Give a number, or one for each name.")
    return {key: checks.positive(f"{name} of {key!r}", one) for key, one in by_name.items()}


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise InputError(f"{name} must be text, not {value!r}.")
    return value.encode(errors="surrogateescape").decode(errors="replace")


def _resources(given: Any) -> dict[str, float]:
    asked = checks.mapping("resources", given, '{"cpus": 2, "gpus": 1, "memory": "4GB"}')
    checks.known(asked, ("cpus", "gpus", "memory"), "resource")
    if match := re.fullmatch(r"(\d+\.?\d*) ?([kmgt]?)i?b?", str(asked.get("memory")).lower()):
        asked["memory"] = int(float(match[1]) * _BYTES[match[2]])
    asked = {
        name: checks.positive(name, value) for name, value in asked.items() if value != 0 or name == "cpus"
    }
    if asked.get("memory", 2**20) < 2**20:
        raise InputError(f'memory is in bytes, and {asked["memory"]:g} is too few. Write it like "4GB".')
    if any(asked.get(name, 1) > 1 and asked[name] % 1 for name in ("cpus", "gpus")):
        raise InputError("Above 1, cpus and gpus must be whole numbers.")
    return asked
