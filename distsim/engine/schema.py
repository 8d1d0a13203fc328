"""A schema converts a value to the plain data of a checkpoint, and back.

Schemas are built from the primitive ones below by combinators such as ``optional``, ``sequence`` and
``record``. A record's keys are spelt out where its schema is built, and docs/checkpoints.md lists them. So a
class may be renamed freely, and so may an attribute if ``attribute`` ties it to its stored key.
"""

from collections.abc import Callable, Mapping
from enum import Enum
from types import MappingProxyType
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

from distsim.stats import Array
from distsim.stats.batches import Batches
from distsim.stats.moments import Moments

PlainData = Any  # nested JSON values, among which there may be NumPy arrays
T = TypeVar("T")
Other = TypeVar("Other")
EnumT = TypeVar("EnumT", bound=Enum)


class Schema(NamedTuple, Generic[T]):
    """A pair of functions that encode a value as plain data, and decode it again."""

    encode: Callable[[T], PlainData]
    decode: Callable[[PlainData], T]
    # The next two matter only where this schema is a field of a record.
    default: PlainData = ...  # the stored value to assume if the key is missing; Ellipsis if it is required
    attribute: str | None = None  # the attribute's name, if it differs from the key
    # The keys of every record within this schema, by title. A test compares them with docs/checkpoints.md.
    records: Mapping[str, tuple[str, ...]] = MappingProxyType({})


FLAG: Schema[bool] = Schema(bool, bool)
INTEGER: Schema[int] = Schema(int, int)
REAL: Schema[float] = Schema(float, float)
TEXT: Schema[str] = Schema(str, str)
ARRAY: Schema[Array] = Schema(np.asarray, np.asarray)


def optional(schema: Schema[T]) -> Schema[T | None]:
    """Return a schema that also accepts None."""
    return Schema(
        lambda value: None if value is None else schema.encode(value),
        lambda stored: None if stored is None else schema.decode(stored),
        records=schema.records,
    )


def sequence(schema: Schema[T]) -> Schema[tuple[T, ...]]:
    """Return the schema of a tuple of any length, which is stored as a list."""
    return Schema(
        lambda values: [schema.encode(value) for value in values],
        lambda stored: tuple(map(schema.decode, stored)),
        records=schema.records,
    )


def by_name(schema: Schema[T]) -> Schema[dict[str, T]]:
    """Return the schema of a dict. It is stored as a list of pairs, so that no user's name becomes a key."""
    return Schema(
        lambda values: [[name, schema.encode(value)] for name, value in values.items()],
        lambda stored: {name: schema.decode(value) for name, value in stored},
        records=schema.records,
    )


def either(kind: type[T], schema: Schema[T], key: str, other: Schema[Other]) -> Schema[T | Other]:
    """Return the schema of a union of two records.

    Instances of ``kind`` use ``schema``, and all else uses ``other``. Only the first record may have ``key``,
    since that tells the stored forms apart.
    """
    return Schema(
        lambda value: schema.encode(value) if isinstance(value, kind) else other.encode(cast(Other, value)),
        lambda stored: schema.decode(stored) if key in stored else other.decode(stored),
        records={**schema.records, **other.records},
    )


def choice(kind: type[EnumT]) -> Schema[EnumT]:
    """Return the schema of an enum, whose members are stored by value."""
    return Schema(lambda member: member.value, kind)


def attribute(name: str, schema: Schema[T]) -> Schema[T]:
    """Mark a record's field as belonging to the attribute ``name``, which differs from its stored key."""
    return schema._replace(attribute=name)


def with_default(schema: Schema[T], default: PlainData) -> Schema[T]:
    """Give a record's field a stored value to fall back on, for checkpoints that lack its key."""
    return schema._replace(default=default)


def record(title: str, constructor: Callable[..., T], /, **fields: Schema[Any]) -> Schema[T]:
    """Return the schema of an object that is stored as a dict, with a key for each of ``fields``.

    ``constructor`` takes each field by the name of its attribute. ``title`` names the record in the docs.
    """
    named_fields = [(key, schema.attribute or key, schema) for key, schema in fields.items()]

    def encode(value: T) -> PlainData:
        return {key: schema.encode(getattr(value, name)) for key, name, schema in named_fields}

    def decode(stored: PlainData) -> T:
        arguments = {}
        for key, name, schema in named_fields:
            item = stored[key] if schema.default is ... else stored.get(key, schema.default)
            arguments[name] = schema.decode(item)
        return constructor(**arguments)

    inner_records = {name: keys for schema in fields.values() for name, keys in schema.records.items()}
    return Schema(encode, decode, records={title: tuple(fields)} | inner_records)


# The engine and several experiments share these.
TEXTS = sequence(TEXT)
NAMES = optional(TEXTS)
GROUPS = sequence(sequence(INTEGER))
MOMENTS = record("moments", Moments, n=INTEGER, mean=ARRAY, sums=ARRAY, low=ARRAY, high=ARRAY, total=ARRAY)
BATCHES = record("batches", Batches, first=INTEGER, size=INTEGER, n=ARRAY, mean=ARRAY, squares=ARRAY)
