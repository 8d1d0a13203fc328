"""Tell whether two names are spellings of the same thing.

``checks.did_you_mean`` suggests the nearest name once there is an error anyway. This test is stricter, since
it decides whether to warn about a run that may well be right.
"""

import re
from difflib import SequenceMatcher

# These are judgements of difflib's similarity. The first accepts a letter more or less in a name of four, and
# the second, for names of equal length, a wrong letter in a name of five.
_MIN_SIMILARITY, _MIN_SIMILARITY_AT_EQUAL_LENGTH = 0.85, 0.8
_MIN_LETTERS = 4  # among shorter names, a letter more or less makes another name


def is_nearly(name: str, other: str) -> bool:
    """Return whether ``other`` looks like another spelling of a parameter's name.

    Names that differ in a number or in a single letter that stands alone, as cost_a and cost_b do, are taken
    to be those of different things. But share1 or share_1 may be an entry of the vector share.
    """
    words = _words(name)
    other_words = _words(re.sub(r"\s*[(\[]\D*[)\]]$", "", other))  # without a unit, as in "rate (per day)"
    letters, other_letters = "".join(words), "".join(other_words)
    if not letters or letters in (other_letters, "".join(_words(other))):
        return bool(letters)
    if letters.isalpha() and letters == other_letters.rstrip("0123456789"):
        return True
    if _subscripts(words) != _subscripts(other_words):
        return False
    # Shared words say nothing: recovery_time is as far from recovery_rate as time from rate.
    rest = "".join(word for word in words if word not in other_words)
    other_rest = "".join(word for word in other_words if word not in words)
    if not rest or not other_rest:
        return rest == other_rest
    shorter, longer = sorted([rest, other_rest], key=len)
    is_abbreviated = rest != letters and len(shorter) >= _MIN_LETTERS - 1 and longer.startswith(shorter)
    return is_abbreviated or (len(letters) >= _MIN_LETTERS and _is_misspelling(rest, other_rest))


def _is_misspelling(word: str, other_word: str) -> bool:
    """Return whether two words start alike, and differ only by a slip such as swapped or missing letters."""
    limit = _MIN_SIMILARITY_AT_EQUAL_LENGTH if len(word) == len(other_word) else _MIN_SIMILARITY
    is_similar = (
        sorted(word) == sorted(other_word) or SequenceMatcher(None, word, other_word).ratio() >= limit
    )
    return word[0] == other_word[0] and is_similar


def _words(name: str) -> list[str]:
    """Return the words and the numbers in a name, in lower case."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _subscripts(words: list[str]) -> list[str]:
    """Return the words that are numbers or single letters."""
    return [word for word in words if len(word) == 1 or word.isdecimal()]
