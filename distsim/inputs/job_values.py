"""Readers for the values that TOML cannot express: functions, distributions, ranges and None.

Each takes a key of a job file, its value and the job's folder. An experiment names the readers of its keys
when it registers its kind.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from distsim.errors import InputError
from distsim.inputs import checks, code

ValueReader = Callable[[str, Any, Path], object]

_MULTIVARIATE = {
    "multivariate_normal": ("mean", "cov"),
    "multivariate_t": ("loc", "shape", "df"),
    "dirichlet": ("alpha",),
}


def function(key: str, value: object, folder: Path) -> object:
    """Load ``"FILE.py:FUNCTION"``. Any other value, such as an expression, is returned as it is."""
    return code.function(value, folder, key) if code.is_reference(value) else value


def functions_by_name(key: str, value: object, folder: Path) -> object:
    """Read one function, or a table of them, as ``function`` does."""
    if isinstance(value, dict):
        return {name: functions_by_name(key, item, folder) for name, item in value.items()}
    return function(key, value, folder)


def distributions(key: str, value: object, folder: Path) -> object:
    """Read a table of distributions, in which the key ``"a, b"`` stands for the tuple of those names."""
    if not isinstance(value, dict):
        return value
    return {_name_or_names(names): frozen(table) for names, table in value.items()}


def distributions_or_function(key: str, value: object, folder: Path) -> object:
    """Read uncertain inputs that may also be given as a function of uniforms."""
    return distributions(key, function(key, value, folder), folder)


def number_or_none(key: str, value: object, folder: Path) -> object:
    """Read ``false`` and ``"none"`` as None."""
    return None if value is False or str(value).lower() == "none" else value


def integer_range(key: str, value: object, folder: Path) -> object:
    """Read ``{ start = 5, stop = 100 }`` as a range. A list is returned as it is."""
    if not isinstance(value, dict):
        return value
    checks.known(value, ("start", "stop"), f"key in {key}:")
    start = checks.count(f"start of {key}", value.get("start", 0), least=0)
    return range(start, checks.count(f"stop of {key}", value.get("stop"), least=0))


def _name_or_names(key: str) -> str | tuple[str, ...]:
    return tuple(name.strip() for name in key.split(",")) if "," in key else key


def frozen(value: Any) -> Any:
    """Replace each table such as ``{ dist = "gamma", a = 2 }``, at any depth, by SciPy's distribution."""
    if isinstance(value, list):
        return [frozen(item) for item in value]
    if not isinstance(value, dict):
        return value
    if not isinstance(value.get("dist"), str):
        return {name: frozen(item) for name, item in value.items()}
    from scipy import stats

    families = {
        k: v for k, v in vars(stats).items() if isinstance(v, stats.rv_continuous | stats.rv_discrete)
    }
    given = dict(value)
    if (name := given.pop("dist")) in _MULTIVARIATE:
        return _multivariate(getattr(stats, name), name, given)
    if name not in families:
        guess = checks.guess(name, [*families, *_MULTIVARIATE])
        raise InputError(
            f"scipy.stats has no distribution {name!r}. {guess}Use SciPy's names, such as norm or expon."
        )
    shapes = (families[name].shapes or "").replace(",", " ").split()
    placing = ["loc", "scale"] if isinstance(families[name], stats.rv_continuous) else ["loc"]
    checks.known(given, [*shapes, *placing], f"parameter of {name}:")
    if missing := [shape for shape in shapes if shape not in given]:
        raise InputError(f"The distribution {name} needs {checks.listing(missing)}. Add it.")
    for key, number in given.items():
        if number not in (float("inf"), -float("inf")):  # a truncation may be open
            checks.number(f"{key} of {name}", number)
    made = families[name](**given)
    if not made.support()[0] <= made.support()[1]:
        raise InputError(f"{given} are not valid parameters of {name}. See scipy.stats.{name}.")
    return made


def _multivariate(family: Any, name: str, given: dict[str, Any]) -> Any:
    checks.known(given, _MULTIVARIATE[name], f"parameter of {name}:")
    try:
        return family(**given)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{given} are not valid parameters of {name}: {error} See scipy.stats.{name}."
        ) from None
