"""The rows that people add around a table's data: units under the header, and totals at the foot."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile

import numpy as np

from distsim.stats import Array

LABELLED = "is labelled as a total or a mean"
MOST_AT_FOOT = 10  # rows
FEWEST_TO_TELL = 5  # rows above a last one with no label; in fewer, a sum is often chance

_SUMS = (
    "total|totals|sum|sums|subtotal|overall|gesamt|gesamtsumme|gesamtergebnis|summe|insgesamt|totaal|som|"
    "totale|totali|totales|totais|somme|somma|suma|soma|summa|totalt|i alt|yhteensä|razem|ogółem|celkem|"
    "összesen|toplam|σύνολο|итого|итог|всего|сумма|разом|合计|合計|总计|總計|総計|計|합계|총계|المجموع|σ|∑"
)
_MEANS = (
    "mean|means|average|avg|mittelwert|mittel|durchschnitt|moyenne|media|média|promedio|gemiddelde|"
    "medel|medelvärde|gennemsnit|keskiarvo|średnia|průměr|átlag|ortalama|среднее|平均|平均值|平均値|평균|ø"
)
_OTHERS = (
    r"min|max|minimum|maximum|median|count|n|sd|std|stdev|st(d|andard)?\.? ?dev(iation)?|var|variance|se"
)


def _label(words: str) -> re.Pattern[str]:
    """Alone, qualified as in "Grand total (h)", or with its figure as in "Total: 12"."""
    before, after = r"((grand|overall|column) )?", r"( (général|general|generale|geral))?\.?"
    return re.compile(rf"\W*{before}({words}){after}(\s*[:=(].*)?[\s*]*", re.IGNORECASE)


_SUM, _TOTAL, _STATISTIC = (_label("|".join((_SUMS, _MEANS, _OTHERS)[:k])) for k in (1, 2, 3))
_BASE_UNITS = (
    r"[nµμumckM]?(s|m|g|l|L|W|Wh|J|Pa|V|A|Hz|N|B)|t|h|d|K|°[CF]?|[%‰$€£¥#1-]|"
    r"(?i:secs?|seconds?|mins?|minutes?|minuten|hrs?|hours?|std|stunden|days?|tage|weeks?|months?|"
    r"yrs?|years?|usd|eur|gbp|chf|jpy|dollars?|euros?|percent|count|units?|"
    r"jobs?|persons?|people|patients?|customers?|pcs|ft|lbs?|mph|bar|ppm)"
)
_UNIT = re.compile(rf"[(\[].*[)\]]|(in |per )?({_BASE_UNITS})\^?[23²³]?(\s?(/|\*|·|per )\s?\w+\^?[23²³]?)*")
_LONGEST_SYMBOL = 3

# That an ordinary last row matches: in every column, and in any one. The first leaves out a row that is
# at the mean, where it hardly matters.
_UNLIKELY_IN_ALL, _UNLIKELY_IN_ONE = 0.02, 1e-5
_ENOUGH_FOR_ONE = 20  # rows, for one column to decide against the others; a few round numbers often add up
_ROUGHLY = 0.01
_MOST_DECIMALS = 9
_SUMMING_ERROR = 1e-6  # relative, as of single precision


def are_units(cells: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a row of words gives the units of the ``names`` above it, and is no header under a title."""
    given = [(cell, name) for cell, name in zip(cells, names, strict=False) if cell]
    if len(cells) != len(names) or not given or not all(name for _, name in given):
        return False
    if len(cells) == 1 and (cells[0] == "t" or (len(cells[0]) > _LONGEST_SYMBOL and cells[0][0] not in "([")):
        return False  # as likely a name under a title
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell, _ in given) > len(given)


def is_sum_label(cell: object) -> bool:
    return isinstance(cell, str) and bool(_SUM.fullmatch(cell))


def labelled_rows(last_rows: Sequence[Sequence[object]], is_above: Callable[[str, int], bool]) -> int:
    """How many of these are labelled as a total or a mean, or as other statistics beside one.

    ``is_above(label, rows)`` says if a label is also above so many last rows, and so is only a category.
    """
    labels = list(takewhile(bool, map(_label_of, reversed(last_rows))))
    is_category = (labels.count(label) > 1 or is_above(label, len(labels)) for label in labels)
    labels = labels[: next((k for k, found in enumerate(is_category) if found), None)]
    return len(labels) if any(map(_TOTAL.fullmatch, labels)) else 0


def _label_of(row: Sequence[object]) -> str:
    cells = [cell.strip() for cell in row if isinstance(cell, str)]
    return next(filter(_STATISTIC.fullmatch, cells), "")


def could_be_totals(columns: Iterable[tuple[Array, Array]]) -> bool:
    """Of rows labelled among other names, as a firm called Total may be. Each column is in two parts."""
    each = [(body, foot) for body, foot in columns if len(body)]
    return not each or any(
        _is_far_out(body, last) or np.isclose(last, [body.sum(), body.mean()], rtol=_ROUGHLY).any()
        for body, foot in each
        for last in foot.tolist()
    )


def note_of_totals(where: str, count: int, why: str) -> str:
    others = f", with the {count - 1} under it" if count > 1 else ""
    cure = "If it is data, pass the columns as a dict."
    return f"{where[0].upper()}{where[1:]} {why}, so it was left out{others}. {cure}"


def ends_in_total(columns: Iterable[tuple[Array, Array]], rows: int) -> bool:
    """Whether last values are their columns' sums or means. Each comes with the values above it."""
    chances = [_chance_of_match(body, last) for body, (last,) in columns if not _is_counter(body, last)]
    if not chances:
        return False
    matched = [chance for chance in chances if chance is not None]
    in_all = len(matched) == len(chances) and float(np.prod(matched)) < _UNLIKELY_IN_ALL
    return in_all or (rows >= _ENOUGH_FOR_ONE and min(matched, default=1.0) < _UNLIKELY_IN_ONE)


def _is_counter(body: Array, last: float) -> bool:
    """Or a constant. Neither says anything of the last row."""
    return bool(last - body[-1] == body[-1] - body[-2] == body[1] - body[0])


def _chance_of_match(body: Array, last: float) -> float | None:
    """None if the last value is neither the sum nor the mean."""
    total, width = float(body.sum()), float(np.ptp(body))
    unit, own_unit = _last_digit(body[:1000]), _last_digit(np.array([last]))
    if _is_far_out(body, last):  # the values may have been rounded after they were added up
        rounding = (
            (unit * len(body) ** 0.5 if unit < 1 else 0.0)
            + min(own_unit / 2, _ROUGHLY * abs(total))
            + _SUMMING_ERROR * abs(total)
        )
        return 0.0 if abs(last - total) <= rounding else None
    close = min(unit, own_unit) / 2 + 1e-12 * max(abs(total), width)
    if min(abs(last - total), abs(last - total / len(body))) > close:
        return None
    return min(
        max(2 * close / (float(body.std()) or close), float(np.mean(np.abs(body - last) <= close))), 1.0
    )


def _is_far_out(body: Array, last: float) -> bool:
    return not body.min() - np.ptp(body) / 2 <= last <= body.max() + np.ptp(body) / 2


def _last_digit(values: Array) -> float:
    """The unit that they are rounded to, or 0."""
    return next((10.0**-k for k in range(_MOST_DECIMALS + 1) if (values.round(k) == values).all()), 0.0)
