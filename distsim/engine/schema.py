"""The means to write down how a value is stored in a checkpoint.

A record's keys are spelt out where its schema is made, and docs/checkpoints.md lists them. Rename a class
freely. Rename an attribute too, and keep its key by ``attribute``.
"""

from collections.abc import Callable, Mapping
from enum import Enum
from types import MappingProxyType
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

from distsim.stats import Array

Plain = Any  # JSON's types, and arrays
T = TypeVar("T")
Other = TypeVar("Other")
Choice = TypeVar("Choice", bound=Enum)


class Schema(NamedTuple, Generic[T]):
    encode: Callable[[T], Plain]
    decode: Callable[[Plain], T]
    default: Plain = ...  # of its key, if that was added to a record that had been stored without it
    attribute: str | None = None  # as a field of a record, if that differs from its key
    records: Mapping[str, tuple[str, ...]] = MappingProxyType({})  # the keys of each one inside


def _simple(kind: Callable[[Any], T]) -> Schema[T]:
    return Schema(kind, kind)


FLAG, INTEGER, REAL, TEXT = _simple(bool), _simple(int), _simple(float), _simple(str)
ARRAY: Schema[Array] = _simple(np.asarray)


def optional(schema: Schema[T]) -> Schema[T | None]:
    return Schema(
        lambda value: None if value is None else schema.encode(value),
        lambda stored: None if stored is None else schema.decode(stored),
        records=schema.records,
    )


def sequence(schema: Schema[T]) -> Schema[tuple[T, ...]]:
    return Schema(
        lambda values: [schema.encode(value) for value in values],
        lambda stored: tuple(map(schema.decode, stored)),
        records=schema.records,
    )


def by_name(schema: Schema[T]) -> Schema[dict[str, T]]:
    """As a list of pairs, so that no name of the user's is a key."""
    return Schema(
        lambda values: [[name, schema.encode(value)] for name, value in values.items()],
        lambda stored: {name: schema.decode(value) for name, value in stored},
        records=schema.records,
    )


def either(kind: type[T], schema: Schema[T], key: str, other: Schema[Other]) -> Schema[T | Other]:
    """Of two records, of which only the first has this key."""
    return Schema(
        lambda value: schema.encode(value) if isinstance(value, kind) else other.encode(cast(Other, value)),
        lambda stored: (schema if key in stored else other).decode(stored),
        records={**schema.records, **other.records},
    )


def choice(kind: type[Choice]) -> Schema[Choice]:
    """By the members' values."""
    return Schema(lambda member: member.value, kind)


def attribute(name: str, schema: Schema[T]) -> Schema[T]:
    return schema._replace(attribute=name)


def added(schema: Schema[T], default: Plain) -> Schema[T]:
    return schema._replace(default=default)


def _at(stored: Plain, key: str, schema: Schema[Any]) -> Plain:
    return stored[key] if schema.default is ... else stored.get(key, schema.default)


def record(title: str, make: Callable[..., T], /, **fields: Schema[Any]) -> Schema[T]:
    """``make`` takes each field by the name of its attribute."""
    places = [(key, schema.attribute or key, schema) for key, schema in fields.items()]
    inside = {name: keys for schema in fields.values() for name, keys in schema.records.items()}
    return Schema(
        lambda value: {key: schema.encode(getattr(value, name)) for key, name, schema in places},
        lambda stored: make(
            **{name: schema.decode(_at(stored, key, schema)) for key, name, schema in places}
        ),
        records={title: tuple(fields)} | inside,
    )
