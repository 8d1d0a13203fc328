"""Tables of standard draws that a compiled model reads in turn, and the words that say where it has got to.

A draw that the tables should have and lack is noted, and comes from the ordinary stream. The caller then
widens them and makes those replications again. So no result depends on their width.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, register_jitable

from distsim.sampling import KINDS, NORMAL
from distsim.sampling.rng.calls import rows_from, widened
from distsim.sampling.rng.points import Points, inverted
from distsim.stats import Array

# The places of the words. The last three begin a word for each kind: the address of its table, that of the
# present row in it, and its width, which is 0 if there is no table.
_DRAWN, _LENGTH, _FIRST_ROW, _MISSED, _HAS_MISSED = range(5)
_ROTATED_AT, _ROTATED_END, _ROTATED_WIDTH, _ROTATED_TABLE = range(5, 9)
_TABLE, _ROW, _WIDTH, WORDS = range(9, 9 + 4 * len(KINDS), len(KINDS))
_FLOAT_BYTES = 8
_ENTRIES = 2**17  # of all the tables at once, which must hide the Python between them
_INLINE = {"forceinline": True}


class Needs:
    """What the model has drawn so far in this process."""

    def __init__(self) -> None:
        self.width, self.kinds = 0, frozenset[int]()


class Tape:
    def __init__(self, points: Points, needs: Needs) -> None:
        self._points, self._strand, self._needs = points, points.strand(0), needs
        self._missed = np.zeros(self._strand.length, dtype=np.uint8)  # by draw, a bit for each kind
        self._rows, self._held = range(0), list[Array]()
        self.words = np.zeros(WORDS, dtype=np.int64)
        self.words[_LENGTH], self.words[_ROTATED_WIDTH] = self._strand.length, points.rotated
        self.words[_MISSED] = self._missed.ctypes.data

    def load(self, index: int, stop: int) -> int:
        """Get ready for some of the replications from ``index`` to ``stop``. Returns where those end."""
        if index not in self._rows:
            points, width, kinds = self._points, self._needs.width, sorted(self._needs.kinds)
            self._rows = rows = rows_from(index, stop, width * len(kinds) + points.rotated, points, _ENTRIES)
            uniforms, self._held = points.uniforms(rows, self._strand, range(width)), []
            self.words[_FIRST_ROW] = index
            for kind in kinds:
                self.words[_WIDTH + kind] = width
                self._hold(_TABLE + kind, inverted(kind, uniforms if kind == kinds[-1] else uniforms.copy()))
            if points.rotated:
                self._hold(_ROTATED_TABLE, points.rotated_normals(rows))
        return min(self._rows.stop, stop)

    def _hold(self, place: int, table: Array) -> None:
        self._held.append(table)
        self.words[place] = table.ctypes.data

    def was_short(self) -> bool:
        """Whether some draws were missed. If so, the next tables will have them."""
        if not self.words[_HAS_MISSED]:
            return False
        needs, needed = self._needs, int(np.flatnonzero(self._missed)[-1]) + 1
        needs.kinds |= {kind for kind in KINDS if len(self.missed(kind))}
        if needed > needs.width:
            needs.width = widened(needs.width, needed, self._strand)
        self._missed[:], self.words[_HAS_MISSED], self._rows = 0, 0, range(0)
        return True

    def missed(self, kind: int) -> Array:
        """The places of those draws in a replication."""
        return np.flatnonzero(self._missed & 1 << kind)


def pointer_to(item: Any) -> Any:
    pointer = types.CPointer(item)

    def build(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(pointer))

    return intrinsic(lambda typing, address: (pointer(types.int64), build))


words_at, _floats_at, _bytes_at = map(pointer_to, (types.int64, types.float64, types.uint8))


@register_jitable(**_INLINE)
def begin(words: Any, index: Any) -> None:
    row = index - words[_FIRST_ROW]
    words[_DRAWN] = 0
    for kind in KINDS:
        words[_ROW + kind] = words[_TABLE + kind] + row * words[_WIDTH + kind] * _FLOAT_BYTES
    words[_ROTATED_AT] = words[_ROTATED_TABLE] + row * words[_ROTATED_WIDTH] * _FLOAT_BYTES
    words[_ROTATED_END] = words[_ROTATED_AT] + words[_ROTATED_WIDTH] * _FLOAT_BYTES


@register_jitable(**_INLINE)
def take(words: Any, kind: Any) -> Any:
    """Whether there is a coordinate for the next draw, and the draw."""
    at, drawn = words[_ROTATED_AT], words[_DRAWN]
    if kind == NORMAL and at < words[_ROTATED_END]:
        words[_ROTATED_AT] = at + _FLOAT_BYTES
        return True, _floats_at(at)[0]
    if drawn < words[_WIDTH + kind]:
        words[_DRAWN] = drawn + 1
        return True, _floats_at(words[_ROW + kind])[drawn]
    if drawn < words[_LENGTH]:
        _bytes_at(words[_MISSED])[drawn] |= 1 << kind
        words[_DRAWN], words[_HAS_MISSED] = drawn + 1, 1
    return False, 0.0
