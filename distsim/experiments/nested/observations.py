"""The columns that ``keep`` stores for an outer point. A name that is taken gains an underscore."""

import numpy as np

from distsim.experiments.nested.design import Design
from distsim.stats import Array, Columns

_OWN = ("weight", "stage", "effort")


def columns(
    design: Design, inputs: Columns, weights: Array, efforts: Array, inner: Columns, transformed: Columns
) -> Columns:
    kept = {input_column(name): column for name, column in inputs.items()}
    own = (weights, np.full(len(weights), design.number), efforts)
    kept |= zip(_OWN, own, strict=True)
    renamed = [(f"{name}_transformed" if name in inner else name, one) for name, one in transformed.items()]
    for name, column in (*inner.items(), *renamed):
        kept[f"{name}_" if name in kept else name] = column
    return kept


def input_column(name: str) -> str:
    return f"{name}_" if name in _OWN else name


def first_output(kept: Columns) -> str:
    names = list(kept)
    return names[names.index(_OWN[-1]) + 1]
