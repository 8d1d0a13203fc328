"""This module feeds a sampling scheme's draws to a compiled model, which cannot call back into Python.

A tape is a set of tables of standard draws, one for each kind (uniform, normal, exponential), all inverted
from the same uniforms. They have a row for each replication, which the model reads from left to right. A
small integer array, the header, holds the tables' addresses and the model's position.

How much a model draws is not known beforehand. A draw that the tables should have but lack is recorded as
missed, and comes from the pseudo-random stream. The caller then widens the tables and makes those
replications again, so no result depends on their width.
"""

from dataclasses import dataclass

import numpy as np
from numba import types

from distsim.sampling import KINDS, NORMAL
from distsim.sampling.kernels.compiling import RawPointer, inline, pointer_cast
from distsim.sampling.rng.plain_models import next_width, table_rows
from distsim.sampling.rng.points import SchemePoints, invert_in_place
from distsim.stats import Array

# These are the positions of the header's fields.
_DRAWN = 0  # the number of draws that the present replication has made, apart from rotated ones (below)
_MAX_DRAWS = 1  # the most such draws for which the scheme has uniforms
_FIRST_ROW = 2  # the index of the replication in the tables' first row
_MISSED = 3  # the address of an array with a byte for each draw, in which a missed kind sets its bit
_HAS_MISSED = 4  # 1 if any of those bits is set
# The first normal draws may be rotated (see `sampling.rng.points`), and then have their own table. Its fields
# are the address of the next draw, the address of the present row's end, the table's width, and its address.
_ROTATED_NEXT, _ROTATED_END, _ROTATED_WIDTH, _ROTATED_TABLE = range(5, 9)
# Each kind of draw has three fields: its table's address at `_TABLE + kind`, its present row's address at
# `_ROW + kind`, and its table's width at `_WIDTH + kind`. The width is 0 if there is no table.
_TABLE, _ROW, _WIDTH, HEADER_LENGTH = range(9, 9 + 4 * len(KINDS), len(KINDS))

_FLOAT_BYTES = 8  # in a table's entry
_TOTAL_ENTRIES = 2**17  # in all the tables; enough that the Python between two loads takes little of the time


@dataclass
class TapeNeeds:
    """The most draws that a replication has needed so far in this process, and their kinds."""

    width: int = 0
    kinds: frozenset[int] = frozenset()


class Tape:
    """The Python side of a tape, which owns the tables and the header."""

    def __init__(self, points: SchemePoints, needs: TapeNeeds) -> None:
        self._points, self._needs = points, needs
        self._coordinates = points.coordinate_slice(0)
        self._missed = np.zeros(self._coordinates.length, dtype=np.uint8)
        self._rows = range(0)  # the replications in the present tables
        self._tables: list[Array] = []  # kept alive here, since the header has only their addresses
        self.header = np.zeros(HEADER_LENGTH, dtype=np.int64)
        self.header[_MAX_DRAWS] = self._coordinates.length
        self.header[_ROTATED_WIDTH] = points.rotated_count
        self.header[_MISSED] = self._missed.ctypes.data

    def load(self, index: int, stop: int) -> int:
        """Make sure that the tables hold replication ``index``. Return where they end, at most ``stop``."""
        if index not in self._rows:
            points, width = self._points, self._needs.width
            kinds = sorted(self._needs.kinds)
            total_width = width * len(kinds) + points.rotated_count
            self._rows = table_rows(index, stop, total_width, points, _TOTAL_ENTRIES)
            uniforms = points.uniforms(self._rows, self._coordinates, range(width))
            self._tables = []
            self.header[_FIRST_ROW] = index
            for kind in kinds:
                self.header[_WIDTH + kind] = width
                table = uniforms if kind == kinds[-1] else uniforms.copy()  # inversion overwrites it
                self._attach(_TABLE + kind, invert_in_place(kind, table))
            if points.rotated_count:
                self._attach(_ROTATED_TABLE, points.rotated_normals(self._rows))
        return min(self._rows.stop, stop)

    def _attach(self, field: int, table: Array) -> None:
        self._tables.append(table)
        self.header[field] = table.ctypes.data

    def grow_if_short(self) -> bool:
        """Return whether any draws were missed. If so, make sure that the next ``load`` includes them."""
        if not self.header[_HAS_MISSED]:
            return False
        needs = self._needs
        needs.kinds |= {kind for kind in KINDS if len(self.missed_positions(kind))}
        needed_width = int(np.flatnonzero(self._missed)[-1]) + 1
        if needed_width > needs.width:
            needs.width = next_width(needs.width, needed_width, self._coordinates)
        self._missed[:] = 0
        self.header[_HAS_MISSED] = 0
        self._rows = range(0)
        return True

    def missed_positions(self, kind: int) -> Array:
        """Return the positions, among a replication's draws, at which a draw of this kind was missed."""
        return np.flatnonzero(self._missed & (1 << kind))


header_at = pointer_cast(types.int64)
_floats_at = pointer_cast(types.float64)
_bytes_at = pointer_cast(types.uint8)


@inline
def begin_replication(header: RawPointer[int], index: int) -> None:
    """Move to the start of this replication's row in each table."""
    row = index - header[_FIRST_ROW]
    header[_DRAWN] = 0
    for kind in KINDS:
        header[_ROW + kind] = header[_TABLE + kind] + row * header[_WIDTH + kind] * _FLOAT_BYTES
    header[_ROTATED_NEXT] = header[_ROTATED_TABLE] + row * header[_ROTATED_WIDTH] * _FLOAT_BYTES
    header[_ROTATED_END] = header[_ROTATED_NEXT] + header[_ROTATED_WIDTH] * _FLOAT_BYTES


@inline
def next_draw(header: RawPointer[int], kind: int) -> tuple[bool, float]:
    """Return True and the next draw, or False and 0.0 if the pseudo-random stream must supply it."""
    rotated_address = header[_ROTATED_NEXT]
    drawn = header[_DRAWN]
    if kind == NORMAL and rotated_address < header[_ROTATED_END]:
        header[_ROTATED_NEXT] = rotated_address + _FLOAT_BYTES
        return True, _floats_at(rotated_address)[0]
    if drawn < header[_WIDTH + kind]:
        header[_DRAWN] = drawn + 1
        return True, _floats_at(header[_ROW + kind])[drawn]
    if drawn < header[_MAX_DRAWS]:
        _bytes_at(header[_MISSED])[drawn] |= 1 << kind
        header[_DRAWN] = drawn + 1
        header[_HAS_MISSED] = 1
    return False, 0.0
