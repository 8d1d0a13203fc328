"""Recognise the rows that people add around a table's data: units under the header, and totals at the foot.

Read as data, a row of totals would spoil every estimate. It is recognised by its label, in about twenty
languages, or by values that equal their columns' sums or means too closely for chance. A column's *footer* is
its values in the rows that may be totals, and its *body* is the values above those. The rules are distsim's
own, and their limits are judgements, which trade a missed total against real data left out with a note.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile

import numpy as np

from distsim.stats import Array

LABELLED_REASON = "is labelled as a total or a mean"
MAX_FOOTER_ROWS = 10  # enough for a total and the usual statistics beside it
MIN_ROWS_ABOVE_TOTAL = 5  # if it has no label; with fewer, a row often equals their sum by chance

_SUM_WORDS = (
    "total|totals|sum|sums|subtotal|overall|gesamt|gesamtsumme|gesamtergebnis|summe|insgesamt|totaal|som|"
    "totale|totali|totales|totais|somme|somma|suma|soma|summa|totalt|i alt|yhteensä|razem|ogółem|celkem|"
    "összesen|toplam|σύνολο|итого|итог|всего|сумма|разом|合计|合計|总计|總計|総計|計|합계|총계|المجموع|σ|∑"
)
_MEAN_WORDS = (
    "mean|means|average|avg|mittelwert|mittel|durchschnitt|moyenne|media|média|promedio|gemiddelde|"
    "medel|medelvärde|gennemsnit|keskiarvo|średnia|průměr|átlag|ortalama|среднее|平均|平均值|平均値|평균|ø"
)
_OTHER_STATISTIC_WORDS = (
    r"min|max|minimum|maximum|median|count|n|sd|std|stdev|st(d|andard)?\.? ?dev(iation)?|var|variance|se"
)


def _label_pattern(*word_lists: str) -> re.Pattern[str]:
    """Match one of the words alone, qualified as in "Grand total (h)", or with a figure as in "Total: 12"."""
    words = "|".join(word_lists)
    before = r"((grand|overall|column) )?"
    after = r"( (général|general|generale|geral))?\.?"
    return re.compile(rf"\W*{before}({words}){after}(\s*[:=(].*)?[\s*]*", re.IGNORECASE)


_SUM_LABEL = _label_pattern(_SUM_WORDS)
_SUM_OR_MEAN_LABEL = _label_pattern(_SUM_WORDS, _MEAN_WORDS)
_STATISTIC_LABEL = _label_pattern(_SUM_WORDS, _MEAN_WORDS, _OTHER_STATISTIC_WORDS)

_BASE_UNITS = (
    r"[nµμumckM]?(s|m|g|l|L|W|Wh|J|Pa|V|A|Hz|N|B)|t|h|d|K|°[CF]?|[%‰$€£¥#1-]|"
    r"(?i:secs?|seconds?|mins?|minutes?|minuten|hrs?|hours?|std|stunden|days?|tage|weeks?|months?|"
    r"yrs?|years?|usd|eur|gbp|chf|jpy|dollars?|euros?|percent|count|units?|"
    r"jobs?|persons?|people|patients?|customers?|pcs|ft|lbs?|mph|bar|ppm)"
)
# A unit is anything in brackets, or a base unit with any powers, products and quotients, as in "m/s^2".
_UNIT = re.compile(rf"[(\[].*[)\]]|(in |per )?({_BASE_UNITS})\^?[23²³]?(\s?(/|\*|·|per )\s?\w+\^?[23²³]?)*")
_MAX_SYMBOL_LENGTH = 3  # a longer unit, such as "hours", is also a likely name for a column

# An unlabelled row is a total if an ordinary row would match the sums or means as closely with less than this
# chance. This limit, for a match in every column, is lax because an ordinary row that passes it lies at the
# mean, so leaving it out hardly matters.
_CHANCE_LIMIT_FOR_ALL = 0.02
_CHANCE_LIMIT_FOR_ONE = 1e-5  # for a match in one column, whatever the others hold
_MIN_ROWS_FOR_ONE = 20  # before one column may decide, since a few round numbers often add up
_ROUGH_TOLERANCE = 0.01  # relative; a total may have been rounded to a few digits
_SUMMING_ERROR = 1e-6  # relative; a total may have been added up in single precision
_DOUBLE_ROUNDING = 1e-12  # relative; the same in double precision
_MAX_DECIMALS = 9  # values with more are taken as not rounded
_VALUES_FOR_PRECISION = 1000  # enough to see how a column was rounded


def are_units(cells: Sequence[str], names: Sequence[str]) -> bool:
    """Return whether a row of words gives the units of the ``names`` above it.

    The alternative is that this row is itself the header, and the row above it a title.
    """
    if len(cells) != len(names) or any(cell and not name for cell, name in zip(cells, names, strict=True)):
        return False
    filled = [cell for cell in cells if cell]
    if len(cells) == 1:
        is_plain_word = len(cells[0]) > _MAX_SYMBOL_LENGTH and cells[0][0] not in "(["
        if is_plain_word or cells[0] == "t":
            return False  # it is as likely to be the only column's name
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)


def is_sum_label(cell: object) -> bool:
    """Return whether a cell holds a word for a sum, such as "Total"."""
    return isinstance(cell, str) and bool(_SUM_LABEL.fullmatch(cell))


def count_labelled_totals(
    last_rows: Sequence[Sequence[object]], occurs_above: Callable[[str, int], bool]
) -> int:
    """Return how many of the last rows are labelled as a sum or a mean, or as other statistics beside one.

    ``occurs_above(label, k)`` says whether a label also occurs above the last k rows of the table. A label
    that occurs twice is only a category of the data.
    """
    labels = list(takewhile(bool, map(_statistic_label, reversed(last_rows))))  # from the last row upwards
    footer = []
    for label in labels:
        if labels.count(label) > 1 or occurs_above(label, len(labels)):
            break
        footer.append(label)
    return len(footer) if any(map(_SUM_OR_MEAN_LABEL.fullmatch, footer)) else 0


def _statistic_label(row: Sequence[object]) -> str:
    """Return the row's first cell that names a statistic, or "" if none does."""
    cells = [cell.strip() for cell in row if isinstance(cell, str)]
    return next(filter(_STATISTIC_LABEL.fullmatch, cells), "")


def could_be_totals(columns: Iterable[tuple[Array, Array]]) -> bool:
    """Return whether any footer value is far outside its body's range, or near the body's sum or mean.

    Each column is a pair (body, footer). A label alone is not enough, since a firm may be called Total, but
    it is believed if there are no numbers.
    """
    pairs = [(body, value) for body, footer in columns if len(body) for value in footer.tolist()]
    return not pairs or any(
        _is_far_out(body, value) or np.isclose(value, [body.sum(), body.mean()], rtol=_ROUGH_TOLERANCE).any()
        for body, value in pairs
    )


def note_about_totals(where: str, count: int, reason: str) -> str:
    """Return the note that ``count`` rows were left out, of which the first is at ``where``."""
    others = f", with the {count - 1} under it" if count > 1 else ""
    advice = "If it is data, pass the columns as a dict."
    return f"{where[0].upper()}{where[1:]} {reason}, so it was left out{others}. {advice}"


def ends_in_total(columns: Iterable[tuple[Array, Array]], rows: int) -> bool:
    """Return whether the last of ``rows`` rows matches the columns' sums or means too closely for chance.

    Each column is a pair (body, footer), whose footer has one value.
    """
    chances = [_chance_of_match(body, last) for body, (last,) in columns if not _is_counter(body, last)]
    matches = [chance for chance in chances if chance is not None]
    if not matches:
        return False
    if len(matches) == len(chances) and float(np.prod(matches)) < _CHANCE_LIMIT_FOR_ALL:
        return True
    return rows >= _MIN_ROWS_FOR_ONE and min(matches) < _CHANCE_LIMIT_FOR_ONE


def _is_counter(body: Array, last: float) -> bool:
    """Return whether a column is a counter or a constant to its end, and so says nothing of its last row."""
    return bool(last - body[-1] == body[-1] - body[-2] == body[1] - body[0])


def _chance_of_match(body: Array, last: float) -> float | None:
    """Return the chance that an ordinary value would match the sum or the mean as ``last`` does.

    Return None if it matches neither.
    """
    total = float(body.sum())
    body_precision = _rounding_step(body[:_VALUES_FOR_PRECISION])
    last_precision = _rounding_step(np.array([last]))
    if _is_far_out(body, last):
        # No ordinary value lies here, so a rough match will do. Values with decimals may have been rounded
        # after they were added up, and those errors grow like the root of their number.
        body_rounding = body_precision * len(body) ** 0.5 if body_precision < 1 else 0.0
        last_rounding = min(last_precision / 2, _ROUGH_TOLERANCE * abs(total))
        tolerance = body_rounding + last_rounding + _SUMMING_ERROR * abs(total)
        return 0.0 if abs(last - total) <= tolerance else None
    size = max(abs(total), float(np.ptp(body)))
    tolerance = min(body_precision, last_precision) / 2 + _DOUBLE_ROUNDING * size
    if min(abs(last - total), abs(last - total / len(body))) > tolerance:
        return None
    by_spread = 2 * tolerance / (float(body.std()) or tolerance)
    by_frequency = float(np.mean(np.abs(body - last) <= tolerance))
    return min(max(by_spread, by_frequency), 1.0)


def _is_far_out(body: Array, value: float) -> bool:
    """Return whether a value lies outside the body's range by more than half of that range."""
    return not body.min() - np.ptp(body) / 2 <= value <= body.max() + np.ptp(body) / 2


def _rounding_step(values: Array) -> float:
    """Return the coarsest of 1, 0.1, 0.01 and so on to which the values are rounded, or 0 if they are not."""
    for decimals in range(_MAX_DECIMALS + 1):
        if (values.round(decimals) == values).all():
            return 10.0**-decimals
    return 0.0
