"""Notice the columns that nothing reads, but that their writer probably meant to be read.

A table often has many more columns than a model takes, so an unused one is no fault in itself. Two kinds are
suspect: a column of weights, and a column whose name is nearly that of a parameter that keeps its default.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from difflib import SequenceMatcher

import numpy as np

from distsim.errors import InputError
from distsim.inputs.tables import Table

_WEIGHT_NAME = re.compile(
    r"(?i)[\W_]*((log|ln|importance|imp|is|psis|sample|sampling|posterior|post|particle|draw|abc|smc|"
    r"(un)?norm(ali[sz]ed)?)[\W_]*)*(weight|wt|wgt)s?[\W_]*|[\W_]*(l|log|ln)[\W_]*w"
)
_LOG_WEIGHT_NAME = re.compile(r"(?i)(^|[\W_])(log|ln)[\W_]*(\w+_)?w|^lw$")
_PROBABILITY_NAME = re.compile(
    r"(?i)w|p|probs?|probability|mass"
)  # these are weights only if they add up to 1
_SUM_TOLERANCE = 0.01  # since probabilities are often rounded
# These are judgements of difflib's similarity. The first accepts a letter more or less in a name of four, and
# the second, for names of equal length, a wrong letter in a name of five.
_MIN_SIMILARITY, _MIN_SIMILARITY_AT_EQUAL_LENGTH = 0.85, 0.8
_MIN_LETTERS = 4  # among shorter names, a letter more or less makes another name


def holds_log_weights(name: str) -> bool:
    """Return whether a column's name says that it holds the logarithms of weights."""
    return bool(_WEIGHT_NAME.fullmatch(name) and _LOG_WEIGHT_NAME.search(name))


def find_weights(table: Table, unused: Iterable[str]) -> str | None:
    """Return the first of these columns whose name and values are those of unequal weights, or None."""
    for name in unused:
        is_named_weight = bool(_WEIGHT_NAME.fullmatch(name))
        if not is_named_weight and not _PROBABILITY_NAME.fullmatch(name):
            continue
        with suppress(InputError):
            if holds_log_weights(name):  # the logarithm of 0 is not finite, so the cells are not parsed
                codes = table.label_codes(table.index_of(name))
                if codes is not None and codes.any():
                    return name
            values = table.column(name).astype(float)
            could_be_weights = values.ndim == 1 and values.min() >= 0 and np.ptp(values) > 0
            if could_be_weights and (is_named_weight or abs(values.sum() - 1) < _SUM_TOLERANCE):
                return name
    return None


def is_nearly(name: str, column: str) -> bool:
    """Return whether a column's name looks like another spelling of a parameter's name.

    Names that differ in a number or in a single letter that stands alone, as cost_a and cost_b do, are taken
    to be those of different things. But share1 or share_1 may be an entry of the vector share.
    """
    words = _words(name)
    column_words = _words(re.sub(r"\s*[(\[]\D*[)\]]$", "", column))  # without a unit, as in "rate (per day)"
    letters, column_letters = "".join(words), "".join(column_words)
    if not letters or letters in (column_letters, "".join(_words(column))):
        return bool(letters)
    if letters.isalpha() and letters == column_letters.rstrip("0123456789"):
        return True
    if _subscripts(words) != _subscripts(column_words):
        return False
    # Shared words say nothing: recovery_time is as far from recovery_rate as time from rate.
    rest = "".join(word for word in words if word not in column_words)
    column_rest = "".join(word for word in column_words if word not in words)
    if not rest or not column_rest:
        return rest == column_rest
    shorter, longer = sorted([rest, column_rest], key=len)
    is_abbreviated = rest != letters and len(shorter) >= _MIN_LETTERS - 1 and longer.startswith(shorter)
    return is_abbreviated or (len(letters) >= _MIN_LETTERS and _is_misspelling(rest, column_rest))


def _is_misspelling(word: str, other: str) -> bool:
    """Return whether two words start alike, and differ only by a slip such as swapped or missing letters."""
    limit = _MIN_SIMILARITY_AT_EQUAL_LENGTH if len(word) == len(other) else _MIN_SIMILARITY
    is_similar = sorted(word) == sorted(other) or SequenceMatcher(None, word, other).ratio() >= limit
    return word[0] == other[0] and is_similar


def _words(name: str) -> list[str]:
    """Return the words and the numbers in a name, in lower case."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _subscripts(words: list[str]) -> list[str]:
    """Return the words that are numbers or single letters."""
    return [word for word in words if len(word) == 1 or word.isdecimal()]
