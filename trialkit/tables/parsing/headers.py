"""Which row names the columns, and what the names are."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import attrs

from trialkit._labels import label_key, listing
from trialkit.errors import FileError, option
from trialkit.tables.parsing.cells import Row, means_missing, shown
from trialkit.tables.parsing.numerals import parse_numeral

#: How many rows with something in them are searched for the header.
ROWS_SEARCHED = 60
# So many columns are enough to tell names from values.
_COLUMNS_SEARCHED = 200
# A column of labels that occur this often on average is taken to hold a factor.
_USES_OF_A_LEVEL = 4


@attrs.frozen
class _Outline:
    """A row's number, and its words and numbers by the position of their column."""

    number: int
    filled: dict[int, str]
    numeric: set[int]

    @classmethod
    def of(cls, row: Row) -> "_Outline":
        cells = row[1][:_COLUMNS_SEARCHED]
        filled = {at: text for at, text in enumerate(map(shown, cells)) if text}
        return cls(row[0], filled, {at for at, text in filled.items() if parse_numeral(text)})


def find_header(rows: Sequence[Row], source: object) -> int:
    """The position of the header among a file's first rows that are not empty."""
    outlines = [_Outline.of(row) for row in rows]
    uses = Counter(at for outline in outlines for at in outline.filled)
    # A title fills the first column in every row, so the second column sets the standard.
    standard = sorted(uses.values())[-2:][:1]
    core = {at for at, count in uses.items() if 2 * count > standard[0]}
    if len(core) > 2 or (len(core) == 2 and min(core) not in outlines[0].filled):
        core.remove(min(core))  # R and pandas leave the column of row names unnamed
    at = next((at for at, row in enumerate(outlines) if core <= row.filled.keys()), 0)

    # A column without a name makes the first row of data look like the first full row.
    above = [row for row in outlines[:at] if _could_name(row, core)]
    if above and outlines[at].numeric:
        at = outlines.index(max(reversed(above), key=lambda row: len(row.filled)))
    elif above and above[-1].number + 1 == outlines[at].number and not _heads(outlines, at):
        raise _two_headers(above[-1], outlines[at], source)

    while at + 1 < len(outlines) and _is_second_header(outlines[at + 1], outlines[at + 2 :]):
        if outlines[at + 1].number == outlines[at].number + 1:
            raise _two_headers(outlines[at], outlines[at + 1], source)
        at += 1

    header = outlines[at]
    numeric = _numeric_columns(outlines[at + 1 :])
    if numeric & header.numeric and not _heads(outlines, at):
        raise FileError(
            f"Cannot find the names of the columns in {source}: row {header.number} holds "
            f"{listing(header.filled.values(), most=4)}, which look like data. Add a row of "
            f"names, or say which row has them, as in {option('header_row', header.number)}."
        )
    return at


def _could_name(row: _Outline, core: set[int]) -> bool:
    return len(row.filled) > 1 and 2 * len(core & row.filled.keys()) >= len(core)


def _numeric_columns(rows: Sequence[_Outline]) -> set[int]:
    numbers = Counter(at for row in rows for at in row.numeric)
    filled = Counter(
        at for row in rows for at, text in row.filled.items() if not means_missing(text)
    )
    return {at for at, count in numbers.items() if 2 * count > filled[at]}


def _words_over_numbers(row: _Outline, below: Sequence[_Outline]) -> set[str]:
    """The row's words that stand above columns of numbers, as names and units do."""
    columns = (_numeric_columns(below) & row.filled.keys()) - row.numeric
    return {row.filled[at] for at in columns if not means_missing(row.filled[at])}


def _heads(rows: Sequence[_Outline], at: int) -> bool:
    return bool(_words_over_numbers(rows[at], rows[at + 1 :]))


def _is_second_header(row: _Outline, below: Sequence[_Outline]) -> bool:
    """Whether a row has no number, and words that fit neither the numbers nor the levels below."""
    if row.numeric or len(below) < 2:
        return False
    old_levels = new_levels = 0
    for at in row.filled.keys() - _numeric_columns(below):
        word = label_key(row.filled[at])
        uses = Counter(label_key(other.filled[at]) for other in below if at in other.filled)
        old_levels += word in uses and any(map(str.isalpha, word)) and not means_missing(word)
        new_levels += word not in uses and 0 < _USES_OF_A_LEVEL * len(uses) <= uses.total()
    if old_levels > new_levels:
        return False  # a patient's arm or site
    seen = {text for other in below for text in other.filled.values()}
    words = [word for word in _words_over_numbers(row, below) - seen if word[0] not in "<>≤≥#"]
    lacks_id = 0 not in row.filled and all(0 in other.filled for other in below)
    return len(words) + lacks_id + new_levels > 1


def _two_headers(first: _Outline, second: _Outline, source: object) -> FileError:
    words = listing(dict.fromkeys(second.filled.values()), most=4)
    return FileError(
        f"In {source}, both row {first.number} and row {second.number} ({words}) look like "
        f"headers. If row {second.number} names the columns, pass "
        f"{option('header_row', second.number)}. If it holds units or descriptions, delete it. If "
        f"it is a patient, pass {option('header_row', first.number)}."
    )


_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']""")
#: Names that Qualtrics gives its own columns, each with the description that it puts below.
_QUALTRICS = {("responseid", "response id"), ("startdate", "start date"), ("v1", "responseid")}


def survey_rows(first: Sequence[Row], header_row: int | None) -> list[Row]:
    """Of a file's first rows, those of questions and import IDs that Qualtrics adds."""
    keys = [[label_key(shown(cell)) for cell in cells[:_COLUMNS_SEARCHED]] for _, cells in first]
    for at in range(1, len(first)):
        before_ids = at + 1 < len(first) and is_import_row(first[at + 1])
        described = _QUALTRICS.intersection(zip(keys[at - 1], keys[at], strict=False))
        if before_ids or described or is_import_row(first[at]):
            return [row for row in first[at : at + 1 + before_ids] if row[0] > (header_row or 0)]
    return []


def is_import_row(row: Row) -> bool:
    """Whether a row holds the import IDs of Qualtrics."""
    return bool(_IMPORT_ID.match(next(filter(None, map(shown, row[1])))))


_REDCAP_STATUS = "Complete?"
_REPEAT = re.compile(r"(.+) \(column [0-9]+\)")


def column_name(text: str, position: int) -> str:
    """A header on one line and without padding. A column that has none is named by its place."""
    return " ".join(text.split()) or f"unnamed_{position + 1}"


def distinct_names(names: Sequence[str], positions: Sequence[int]) -> list[str]:
    """Names of which each repeat says its place. `frames` refuses to use the first, in doubt."""
    # REDCap puts this after every form, and the first is no likelier to be meant.
    taken = {_REDCAP_STATUS} if names.count(_REDCAP_STATUS) > 1 else set()
    distinct = []
    for name, position in zip(names, positions, strict=True):
        while name in taken:
            name = f"{name} (column {position + 1})"
        taken.add(name)
        distinct.append(name)
    return distinct


def repeated_names(names: Iterable[object]) -> dict[object, list[str]]:
    """Each name that `distinct_names` found repeated, with what the repeats are now called."""
    repeated: dict[object, list[str]] = {}
    for name in names:
        if isinstance(name, str) and name.endswith(")") and (found := _REPEAT.fullmatch(name)):
            repeated.setdefault(found[1], []).append(name)
    return repeated


def as_in_file(name: str) -> str:
    """A name without what `distinct_names` added."""
    return found[1] if (found := _REPEAT.fullmatch(name)) else name
