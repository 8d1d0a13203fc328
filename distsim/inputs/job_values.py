"""Read the values in a job file that TOML cannot express: functions, distributions, ranges and None.

A reader takes a key of the job file, its value and the job's folder, and returns the value that the
experiment's class expects. Each kind of experiment names the readers of its keys, in ``Kind.job_keys``.
"""

from collections.abc import Callable
from math import inf
from pathlib import Path

from distsim.errors import InputError
from distsim.inputs import checks
from distsim.inputs.function_references import is_reference, load_function

ValueReader = Callable[[str, object, Path], object]

_MULTIVARIATE_PARAMETERS = {
    "multivariate_normal": ("mean", "cov"),
    "multivariate_t": ("loc", "shape", "df"),
    "dirichlet": ("alpha",),
}


def function(key: str, value: object, folder: Path) -> object:
    """Load ``"FILE.py:FUNCTION"``. Other values, such as expressions, are returned as they are."""
    return load_function(value, folder, key) if is_reference(value) else value


def functions_by_name(key: str, value: object, folder: Path) -> object:
    """Read one function, or a table of them, as ``function`` does."""
    if isinstance(value, dict):
        return {name: functions_by_name(key, item, folder) for name, item in value.items()}
    return function(key, value, folder)


def distributions(key: str, value: object, folder: Path) -> object:
    """Read a table of distributions, in which the key ``"a, b"`` stands for the tuple of those names."""
    if not isinstance(value, dict):
        return value
    return {_name_or_names(names): with_distributions(table) for names, table in value.items()}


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
    checks.require_known(value, ("start", "stop"), f"key in {key}:")
    start = checks.count(f"start of {key}", value.get("start", 0), minimum=0)
    stop = checks.count(f"stop of {key}", value.get("stop"), minimum=0)
    return range(start, stop)


def _name_or_names(key: str) -> str | tuple[str, ...]:
    """Split a key that has commas into a tuple of names."""
    return tuple(name.strip() for name in key.split(",")) if "," in key else key


def with_distributions(value: object) -> object:
    """Replace each table such as ``{ dist = "gamma", a = 2 }``, at any depth, by SciPy's distribution."""
    if isinstance(value, list):
        return [with_distributions(item) for item in value]
    if not isinstance(value, dict):
        return value
    if not isinstance(value.get("dist"), str):
        return {name: with_distributions(item) for name, item in value.items()}
    parameters = dict(value)
    name = parameters.pop("dist")
    if name in _MULTIVARIATE_PARAMETERS:
        return _multivariate_distribution(name, parameters)
    return _univariate_distribution(name, parameters)


def _univariate_distribution(name: str, parameters: dict[str, object]) -> object:
    """Return the frozen distribution of this name in ``scipy.stats``, after checking its parameters."""
    from scipy import stats  # slow to import, and most jobs do not need it

    family_types = stats.rv_continuous | stats.rv_discrete
    families = {key: family for key, family in vars(stats).items() if isinstance(family, family_types)}
    if name not in families:
        suggestion = checks.did_you_mean(name, [*families, *_MULTIVARIATE_PARAMETERS])
        raise InputError(
            f"scipy.stats has no distribution {name!r}. {suggestion}Use SciPy's names, such as norm or expon."
        )
    family = families[name]
    required = (family.shapes or "").replace(",", " ").split()
    optional = ["loc", "scale"] if isinstance(family, stats.rv_continuous) else ["loc"]
    checks.require_known(parameters, [*required, *optional], f"parameter of {name}:")
    if missing := [key for key in required if key not in parameters]:
        raise InputError(f"The distribution {name} needs {checks.quoted_list(missing)}. Add it.")
    for key, number in parameters.items():
        if number not in (inf, -inf):  # a truncation may be open at one end
            checks.number(f"{key} of {name}", number)
    distribution = family(**parameters)
    low, high = distribution.support()
    if not low <= high:  # SciPy gives NaN for invalid parameters
        raise InputError(f"{parameters} are not valid parameters of {name}. See scipy.stats.{name}.")
    return distribution


def _multivariate_distribution(name: str, parameters: dict[str, object]) -> object:
    """Return the frozen multivariate distribution of this name in ``scipy.stats``."""
    from scipy import stats

    checks.require_known(parameters, _MULTIVARIATE_PARAMETERS[name], f"parameter of {name}:")
    try:
        return getattr(stats, name)(**parameters)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{parameters} are not valid parameters of {name}: {error} See scipy.stats.{name}."
        ) from None
