"""Parse one number as C, Fortran, Java, R or a shell prints it.

Python's ``float`` would both refuse too much, such as 1.0D+03 and NA, and accept too much, such as 1_000.
"""

import re
from math import inf, nan

_DECIMAL = re.compile(r"[+-]?(\d++\.?+\d*+|\.\d+)([edq][+-]?\d+)?", re.ASCII)
_FORTRAN_WIDE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)  # it leaves no room for the E
_HEXADECIMAL = re.compile(r"[+-]?0x[0-9a-f]++\.?+[0-9a-f]*+p[+-]?\d{1,4}", re.ASCII)  # from the format %a
_NOT_A_NUMBER = re.compile(r"[+-]?(nan(\(\w*\))?|1\.#(ind|qnan|snan)0*)")
_INFINITY = re.compile(r"[+-]?(inf|infinity|1\.#inf0*)")
_MISSING_IN_R = ("NA", "<NA>", "NA_real_", "NA_integer_")
_BOOLS = {"true": True, "false": False, ".true.": True, ".false.": False}


class UnreadableOutput(Exception):
    """The error for text that holds no outputs, or could be read in two ways.

    Its message continues the words "the output", and says what the program should print instead.
    """


def parse(word: str) -> float | None:
    """Return the number that a word spells, or None if it spells none. NA is NaN, and true is a bool."""
    text = word.lower().replace("\u2212", "-")  # Java prints a true minus sign in some locales
    if _DECIMAL.fullmatch(text):
        return float(text.replace("d", "e").replace("q", "e"))
    if text in _BOOLS:
        return _BOOLS[text]
    if word in _MISSING_IN_R or _NOT_A_NUMBER.fullmatch(text):
        return nan
    sign = -1 if text.startswith("-") else 1
    if _INFINITY.fullmatch(text):
        return sign * inf
    if match := _FORTRAN_WIDE_EXPONENT.fullmatch(text):
        return float("e".join(match.groups()))
    if _HEXADECIMAL.fullmatch(text):
        try:
            return float.fromhex(text)
        except OverflowError:
            return sign * inf
    return None


def parse_all(text: str) -> list[float] | None:
    """Return the numbers in a text that holds nothing else, or None.

    A comma separates two numbers only if a space follows it, since 1,5 and 1,234 may each be one number.
    """
    numbers = []
    for word in re.split(r"[,;]?\s+|;", text.strip()):
        number = parse(word)
        if number is None:
            return None
        numbers.append(number)
    return numbers
