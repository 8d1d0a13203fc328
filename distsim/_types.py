"""These aliases name the values whose types only the user knows."""

from collections.abc import Callable, Mapping
from typing import Any

UserFunction = Callable[..., Any]  # a model or a formula, whose signature is inspected at run time
Params = Mapping[str, Any]  # the values of a model's parameters, by name
JsonObject = dict[str, Any]  # data that is stored as JSON, such as a result's details
