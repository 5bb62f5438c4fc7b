"""Whether a row at the end of a table is a total or a note, and not a patient."""

import itertools
import re
from collections.abc import Callable

from trialkit._labels import label_key
from trialkit.tables.parsing.cells import means_missing, shown
from trialkit.tables.parsing.numerals import parse_numeral

#: Gives the first so many cells of the column at a position.
Cells = Callable[[int, int], list[str]]

_ROWS_COMPARED = 100
_TOTAL = re.compile(
    r"(?:(?:grand )?total(?:s|e|es|t)?|summe|gesamt|итого|合計|合计)(?:\s*[:(].*)?", re.IGNORECASE
)
# These may also be a name, initials or a site.
_STATISTIC = re.compile(
    r"(?:sum|mean|average|median|sd|min|minimum|max|maximum|count|n|overall):?", re.IGNORECASE
)


def is_footer(
    cells: list[str], first_cells: Cells, *, above: int, named: list[bool], set_apart: bool
) -> bool:
    """Whether a row is unlike the `above` rows before it. `named` is true of a named column."""
    filled = {at: text for at, text in enumerate(map(shown, cells)) if text}
    at, text = next(iter(filled.items()))
    width = sum(named)
    is_note = len(filled) == 1 < width and (" " in text or text.startswith(("#", "```")))
    is_heading = len(filled) < width and text.endswith(":")
    is_sparse = 2 * len(filled) <= width > 2 and not any(map(_is_value, filled.values()))
    if not (is_note or is_heading or is_sparse or _is_summary(text)):
        return False
    earlier = first_cells(at, above)
    if label_key(text) in map(label_key, set(earlier)):
        return False  # an arm may be called "total", as in knee replacement
    # A patient with nothing but a name is still a patient.
    if is_note and (set_apart or 2 * sum(" " in cell for cell in earlier) < above):
        return True
    if _is_summary(text) and _is_total(filled, earlier, first_cells, len(named)):
        return True
    if is_heading:
        return not earlier[0].endswith(":")
    return is_sparse and _is_remark(filled, first_cells, above, named.index(True))


def _is_value(text: str) -> bool:
    return parse_numeral(text) is not None or means_missing(text)


def _is_summary(text: str) -> bool:
    return bool(_TOTAL.fullmatch(text) or _STATISTIC.fullmatch(text))


def _is_total(filled: dict[int, str], earlier: list[str], first_cells: Cells, width: int) -> bool:
    at, text = next(iter(filled.items()))
    patients = itertools.takewhile(lambda cell: not _is_summary(cell), earlier)
    sample = list(itertools.islice(patients, _ROWS_COMPARED)) or earlier[:_ROWS_COMPARED]
    below_numbers = 2 * sum(parse_numeral(cell) is not None for cell in sample) > len(sample)
    only_numbers = all(parse_numeral(value) for place, value in filled.items() if place != at)
    lacks_cell = any(
        all(first_cells(place, len(sample))) for place in range(width) if place not in filled
    )
    if _TOTAL.fullmatch(text):
        return below_numbers or lacks_cell or len(set(earlier)) == len(earlier) > 2
    return only_numbers and (below_numbers or lacks_cell)


def _is_remark(filled: dict[int, str], first_cells: Cells, above: int, first: int) -> bool:
    """A few words that no patient has, in a row that lacks the ID with which the others begin."""
    for at, text in filled.items():
        if label_key(text) in map(label_key, set(first_cells(at, above))):
            return False
    # The later rows may be notes themselves.
    ids = first_cells(first, min((above + 1) // 2, _ROWS_COMPARED))
    if first not in filled:
        return all(ids)
    if " " in filled[first] and not any(" " in cell for cell in ids):
        return True
    return all(map(_has_digit, ids)) and not _has_digit(filled[first])


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))
